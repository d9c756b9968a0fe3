"""Boundary values are those that Firedrake would apply, whatever code works them out."""

import firedrake as fd
import pytest
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake_layer.reference import norm, values
from pyadjoint import set_working_tape

from rbpc.firedrake import NotAffineError, affine_system

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:rbpc. ParametricSolver assembles")
parallel = pytest.mark.parallel([1, 2])


class Scaled(fd.DirichletBC):
    level = 1.0

    @fd.DirichletBC.function_arg.getter
    def function_arg(self):
        return self.level * super().function_arg


class Replaced(fd.DirichletBC):
    """It keeps nothing where Firedrake does."""

    level = 1.0

    @property
    def function_arg(self):
        return fd.as_ufl(self.level)

    @function_arg.setter
    def function_arg(self, value):
        pass


class Applied(fd.DirichletBC):
    level = 1.0

    def apply(self, r, u=None):
        r.assign(self.level, subset=self.node_set)


def patched(*arguments):
    bc = fd.DirichletBC(*arguments)
    bc.level, bc.apply = 1.0, lambda r, u=None: r.assign(bc.level, subset=bc.node_set)
    return bc


def hooked(*arguments):
    bc = fd.DirichletBC(*arguments)
    bc.level, bc._function_arg_update = 1.0, lambda: bc._function_arg.assign(bc.level)
    return bc


def exact(case, bc):
    """Firedrake's solution, for the values that the condition applies now."""
    bc.apply(g := fd.Function(case.V))
    fd.solve(case.a == case.L, u := fd.Function(case.V), fd.DirichletBC(case.V, g, 1))
    return values(u)


@pytest.mark.parametrize("kind", [Scaled, Replaced, Applied, patched, hooked])
@parallel
def test_a_value_that_no_expression_shows(kind, square, assemblies):
    bc = kind(square.V, square.mu * square.y, 1)
    case = square.plain(bcs=[bc])
    solver = case.solver()
    for step, level in enumerate([1.0, 3.0, 3.0, -2.0, *[0.5] * 8, 0.0]):
        bc.level = level
        case.draw(step)
        solver.solve()
        if step in (0, 1, 3, 11, 12):
            assert norm(values(case.u) - exact(case, bc)) <= 1e-7 * norm(values(case.u))
        if step == 0:
            assemblies.clear()
    assert assemblies == []


@parallel
def test_terms_are_made_unless_the_value_hides_a_parameter(square):
    bc = Scaled(square.V, square.y, 1)
    case = square.plain(bcs=[bc])
    bc.level = 2.0
    solver = case.solver()
    solver.train([(0, 1)], 30)
    assert case.check(solver).iterations == 0
    bc.level = square.mu
    with pytest.raises(NotAffineError, match="subclass of DirichletBC"):
        affine_system(case.a, case.L, case.mus, case.bcs)


@parallel
def test_the_tape_replays_the_value_of_its_time(square):
    k = fd.Function(fd.FunctionSpace(square.mesh, "R", 0), val=2.0)
    for value in (square.y, k * square.y):
        bc = Scaled(square.V, value, 1)
        case = square.plain(a=k * square.laplace * dx, bcs=[bc], mus=[k])
        bc.level = 3.0
        with set_working_tape():
            continue_annotation()
            case.solver().solve()
            J = ReducedFunctional(recorded := fd.assemble(case.u**2 * dx), Control(k))
            pause_annotation()
            bc.level = 5.0
            assert J(k) == pytest.approx(float(recorded))
            if value is square.y:
                assert float(J.derivative(apply_riesz=True)) < 0
            else:
                with pytest.raises(TypeError, match="bc 0 depends on a control"):
                    J.derivative()
