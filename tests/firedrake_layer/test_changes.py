"""No change to the problem may go unnoticed, and none may cost more than assembling does."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, exp
from firedrake_layer.reference import Case, Square, norm, values

from rbpc.firedrake._inputs.problem import Problem

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:.*not affine in its parameters")
parallel = pytest.mark.parallel([1, 2])

LAST = fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1


class Rich:
    """A problem with something of each kind that is not named as a parameter."""

    def __init__(self, s):
        self.square = s
        self.kappa, self.wall = fd.Function(s.V).assign(1), fd.Function(s.V).assign(1)
        self.pair, self.vector = (
            fd.Function(s.V * s.V),
            fd.Function(s.mesh.coordinates.function_space()),
        )
        self.real = fd.Function(fd.FunctionSpace(s.mesh, "R", 0), val=1.0)
        self.in_a, self.in_factor, self.in_bc = Constant(1.0), Constant(1.0), Constant(1.0)
        self.load = fd.assemble(s.v * dx)
        self.view, self.coordinates = self.kappa.dat.data, s.mesh.coordinates.dat.data
        self.bc = fd.DirichletBC(s.V, fd.sin(self.in_bc * s.y), 1)
        a = (self.in_a * self.kappa + exp(self.in_factor * s.mu) * s.x) * s.laplace * dx
        L = (self.pair[1] + self.vector[0] + self.real) * s.v * dx + self.load
        self.case = Case(a, L, [self.bc, fd.DirichletBC(s.V, self.wall, 2)], [s.mu])

    def through_vec(self):
        with self.kappa.dat.vec as vector:
            vector.scale(2)


CHANGES = {
    "assign": lambda p: p.kappa.assign(2),
    "interpolate": lambda p: p.kappa.interpolate(1 + p.square.y),
    "data": lambda p: p.kappa.dat.data.fill(2),
    "kept view": lambda p: p.view.fill(2),
    "kept view on one rank": lambda p: LAST and p.view.fill(2),
    "data on one rank": lambda p: LAST and p.kappa.dat.data.fill(2),
    "vec": Rich.through_vec,
    "subfunction": lambda p: p.pair.subfunctions[1].assign(2),
    "component": lambda p: p.vector.sub(0).assign(2),
    "cofunction": lambda p: p.load.assign(2 * p.load),
    "real": lambda p: p.real.assign(2),
    "constant": lambda p: p.in_a.assign(2),
    "constant beside a parameter": lambda p: p.in_factor.assign(2),
    "constant in a bc": lambda p: p.in_bc.assign(2),
    "function in a bc": lambda p: p.wall.assign(2),
    "set_value": lambda p: p.bc.set_value(2.0),
    "function_arg": lambda p: setattr(p.bc, "function_arg", p.square.mu * p.square.y),
    "homogenize": lambda p: p.bc.homogenize(),
    "mesh": lambda p: p.square.mesh.coordinates.assign(2 * p.square.mesh.coordinates),
    "mesh through a kept view": lambda p: np.multiply(p.coordinates, 2, out=p.coordinates),
}


@pytest.mark.parametrize("change", CHANGES)
@parallel
def test_a_change_is_noticed_and_the_terms_return(change, square, assemblies):
    problem = Rich(square)
    case, solver = problem.case, problem.case.solver()
    solver.solve()
    before = values(case.u)
    CHANGES[change](problem)
    case.check(solver)
    assert norm(values(case.u) - before) > 1e-3 * norm(before)

    for seed in range(4):
        case.draw(seed)
        solver.solve()
    assemblies.clear()
    case.draw(4)
    case.check(solver)
    assert assemblies == []


@parallel
def test_changes_are_noticed_while_it_assembles(square):
    problem = Rich(square)
    solver = problem.case.solver()
    solver.solve()
    for change in ("kept view", "constant", "mesh", "set_value", "interpolate", "real"):
        CHANGES[change](problem)
        problem.case.check(solver)


@parallel
def test_a_constant_that_came_with_a_new_boundary_value_is_watched(square):
    case, level = square.plain(), Constant(1.0)
    solver = case.solver()
    solver.solve()
    case.bcs[0].set_value(level)
    for _ in range(6):
        solver.solve()
    level.assign(2)
    case.check(solver)
    assert "assembly" in repr(solver)


@parallel
def test_a_write_that_changes_nothing_costs_nothing(square, assemblies):
    problem = Rich(square)
    solver = problem.case.solver()
    solver.solve()
    assemblies.clear()
    problem.kappa.assign(1)
    problem.in_a.assign(1)
    assert solver.solve().iterations == 0
    assert assemblies == []


@pytest.mark.parametrize("in_place", [False, True])
@parallel
def test_a_time_loop_assembles_nothing(in_place, square, assemblies):
    s, old = square, fd.Function(square.V).assign(1)
    a = (s.u * s.v + s.mu * s.laplace) * dx
    case = Case(a, old * s.v * dx, s.wall(), [s.mu], u=old if in_place else None)
    solver = case.solver()
    basis, iterations = solver.basis, []
    for step in range(20):
        if step == 3:
            assemblies.clear()
        case.draw(step)
        iterations.append(case.check(solver).iterations)
        old.assign(case.u)
    assert assemblies == []
    assert solver.basis is basis
    assert sum(iterations[-5:]) <= iterations[0]


LOADS = {
    "gradient": lambda s, w: fd.inner(fd.grad(w), fd.grad(s.v)) * s.mu * dx + w * s.v * fd.ds(2),
    "weighted": lambda s, w: (exp(s.mu) * s.x * (w - 3) + fd.sin(s.y)) / s.mu * s.v * dx,
    "branch": lambda s, w: fd.conditional(s.x < 0.5, s.mu * w, 1) * s.v * dx,
    "facets": lambda s, w: fd.avg(w) * fd.avg(s.v) * fd.dS,
    "square": lambda s, w: (w * w + s.mu * w + s.x) * s.v * dx,
    "quotient": lambda s, w: (w / (2 + w) + s.mu) * s.v * dx,
    "threshold": lambda s, w: fd.conditional(w > 0.5, s.mu, 1) * s.v * dx,
}


@pytest.mark.parametrize("kind", LOADS)
@parallel
def test_only_a_load_that_is_not_linear_in_its_function_is_assembled(kind, square, assemblies):
    w = fd.Function(fd.FunctionSpace(square.mesh, "DG", 1))
    shape = fd.Function(w.function_space()).interpolate(square.x * square.y)
    case = square.plain(L=LOADS[kind](square, w), bcs=square.wall(square.mu * square.y))
    solver = case.solver()
    for step in range(6):
        if step == 3:
            assemblies.clear()
        w.assign(shape + 0.1 * step)
        case.draw(step)
        case.check(solver)
    assert assemblies == ([1] * 3 if kind in ("square", "quotient", "threshold") else [])


@parallel
def test_a_time_loop_on_a_mixed_space_with_two_earlier_states(square, assemblies):
    W = fd.VectorFunctionSpace(square.mesh, "CG", 1) * square.V
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    old, older, dt = fd.Function(W).assign(1), fd.Function(W), square.mu
    a = (fd.inner(u, v) + p * q + dt * (fd.inner(fd.grad(p), v) - fd.inner(u, fd.grad(q)))) * dx
    L = (fd.inner(fd.split(old)[0], v) + (2 * old.subfunctions[1] - older[2]) * q) * dx
    case = Case(a, L, [fd.DirichletBC(W.sub(1), 0, 1)], [dt])
    solver = case.solver()
    for step in range(6):
        if step == 3:
            assemblies.clear()
        case.draw(step)
        case.check(solver)
        older.assign(old)
        old.assign(case.u)
    assert assemblies == []


@pytest.mark.parametrize("cause", ["parameter", "function"])
@pytest.mark.parametrize("where", ["boundary", "subdomain"])
@parallel
def test_a_term_that_is_not_affine_is_assembled_alone(where, cause, monkeypatch):
    s = Square(halved=True)
    w, measure = fd.Function(s.V), fd.ds(2) if where == "boundary" else dx(1)
    odd = exp(s.mu * s.y) if cause == "parameter" else 1 + w**2
    a = (exp(s.x**3 * s.y**3) + s.mu) * s.laplace * dx + s.mu * odd * s.u * s.v * measure
    case = s.plain(a=a, bcs=s.wall(s.y))
    solver, forms, assemble = case.solver(), [], Problem.assemble
    for step in range(6):
        if step == 3:
            monkeypatch.setattr(
                Problem, "assemble", lambda p, f, *k: forms.append(f) or assemble(p, f, *k)
            )
        w.assign(step)
        case.draw(step)
        case.check(solver)
    assert len(forms) == 3
    found = {(i.integral_type(), *np.ravel(i.subdomain_id())) for i in forms[0].integrals()}
    assert found == {(measure.integral_type(), measure.subdomain_id())}


@parallel
def test_a_mesh_that_keeps_moving(square):
    case = square.plain(bcs=square.wall(square.mu * square.y))
    solver = case.solver()
    for step in range(5):
        square.mesh.coordinates.dat.data[:, 0] *= 1.1
        case.draw(step)
        case.check(solver)


@parallel
def test_what_was_learned_survives_a_change(square):
    source = fd.Function(square.V).assign(1)
    case = square.plain(L=source * square.v * dx)
    solver = case.solver()
    solver.train([(0, 1)], 50)
    for seed in range(3):
        source.assign(2 + seed)
        case.draw(seed)
        assert case.check(solver).iterations == 0


@parallel
@pytest.mark.parametrize("affine", [True, False])
def test_a_constant_that_keeps_changing_is_split_off_if_it_can_be(affine, square, assemblies):
    t = Constant(0.0)
    value = fd.cos(t) * square.y if affine else fd.cos(t * square.y)
    case = square.plain(bcs=square.wall(value))
    solver = case.solver()
    for step in range(20):
        if step == 8:
            assemblies.clear()
        t.assign(step)
        case.check(solver)
    assert assemblies == []
    assert solver.basis.samples.shape[1] == 1


@parallel
def test_terms_that_never_pay_are_made_ever_more_rarely(square, assemblies):
    source = fd.Function(square.V)
    solver = square.plain(L=exp(source) * square.v * dx).solver()
    for step in range(48):
        if step == 24:
            assemblies.clear()
        source.assign(1 + step // 6)
        solver.solve()
    assert assemblies == [1] * 4
