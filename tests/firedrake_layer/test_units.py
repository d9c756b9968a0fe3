"""Accuracy that depends neither on units, nor on how the form happens to be written."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, conditional, div, ds, dx, grad, inner, ln, sqrt
from firedrake_layer.reference import Case, Square, assert_fields_agree, direct

import rbpc
from rbpc.firedrake._solving.balanced import Balanced
from rbpc.firedrake._solving.routes import Routes
from rbpc.firedrake._solving.summed import Summed

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:rbpc. ParametricSolver assembles")
parallel = pytest.mark.parallel([1, 2])
DEFAULT = {"ksp_rtol": 1e-8}


class Rescaled:
    """A problem whose unknowns, equations and lengths have units, which are all 1 at first."""

    def __init__(self, kind):
        self.square = s = Square(8)
        self.unknowns, self.equations = Constant([1.0, 1.0]), Constant([1.0, 1.0])
        self.length, self.source = Constant(1.0), fd.Function(s.V).assign(1)
        self.x, self.y = s.x / self.length, s.y / self.length
        self.given = {}
        self.case = kind(self, s)

    def arguments(self, W):
        trials = [u / self.unknowns[k] for k, u in enumerate(fd.TrialFunctions(W))]
        tests = [v * self.equations[k] for k, v in enumerate(fd.TestFunctions(W))]
        return trials, tests

    def grad(self, u):
        return self.length * grad(u)

    def rescale(self, generator):
        unknowns, equations = 10 ** generator.uniform(-12, 12, (2, 2))
        length = 10 ** generator.uniform(-12, 12)
        self.unknowns.assign(unknowns)
        # Some draws keep a symmetric form symmetric.
        self.equations.assign(equations if generator.random() < 0.7 else 1 / unknowns)
        self.length.assign(length)
        self.square.mesh.coordinates.dat.data[:] *= length
        return unknowns


def coupled(p, s):
    W = s.V * s.V
    (T, c), (v, w) = p.arguments(W)
    a = (1 + s.mu * p.x) * inner(p.grad(T), p.grad(v)) + inner(p.grad(c), p.grad(w))
    a += s.mu * (c - T) * w + p.grad(c)[0] * w
    bcs = [DirichletBC(W.sub(0), 3 * p.unknowns[0], 1), DirichletBC(W.sub(1), 0, 2)]
    return Case(a * dx, p.source * (v + p.y * w) * dx, bcs, [s.mu])


def stokes(p, s):
    W = fd.VectorFunctionSpace(s.mesh, "CG", 2) * s.V
    (u, r), (v, q) = p.arguments(W)
    a = (1 + s.mu * p.x) * inner(p.grad(u), p.grad(v)) - p.length * (r * div(v) + q * div(u))
    inflow = p.unknowns[0] * fd.as_vector([p.y**2 * (1 - p.y), 0])
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]
    return Case(a * dx, p.source * p.x * v[1] * dx, bcs, [s.mu])


def cavity(p, s):
    case = stokes(p, s)
    case.bcs = [DirichletBC(case.V.sub(0), 0, "on_boundary")]
    constants = fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    p.given = {"nullspace": fd.MixedVectorSpaceBasis(case.V, [case.V.sub(0), constants])}
    return case


def darcy(p, s):
    """The unknowns of its first field are fluxes, and so hold a length."""
    W = fd.FunctionSpace(s.mesh, "RT", 1) * fd.FunctionSpace(s.mesh, "DG", 0)
    (u, r), (v, q) = p.arguments(W)
    u, v = p.length * u, p.length * v
    a = (1 + s.mu * p.x) * inner(u, v) - p.length * (r * div(v) + q * div(u))
    return Case(a * dx, p.source * p.x * q * dx, [], [s.mu])


def penalised(p, s):
    (u,), (v,) = p.arguments(s.V)
    wall = 1e12 * p.length * v
    a = (1 + s.mu * p.x) * inner(p.grad(u), p.grad(v)) * dx + wall * u * ds(1)
    return Case(a, 9 * p.source * v * dx + wall * (1 + p.y) * ds(1), [], [s.mu])


@pytest.mark.parametrize("kind", [coupled, stokes, cavity, darcy, penalised])
@pytest.mark.parametrize("seed", range(10))
@parallel
def test_each_field_is_right_in_any_units(seed, kind):
    """First from the terms, and then with a load that changes."""
    problem = Rescaled(kind)

    def steps():
        for step in range(7):
            problem.case.draw(step)
            problem.source.assign(max(1, step - 2))
            yield

    # In the other units, not even a direct solver is to be trusted.
    solutions = [direct(problem.case, **problem.given) for _ in steps()]
    units = problem.rescale(np.random.default_rng(seed))
    solver = problem.case.solver(DEFAULT, **problem.given)
    for exact, _ in zip(solutions, steps(), strict=True):
        solver.solve()
        for field, unit in zip(exact.dat, units, strict=False):
            field.data[:] *= unit
        assert_fields_agree(problem.case.u, exact, 1e-5)


@parallel
def test_units_that_defeat_the_smoother_once_leave_no_trace():
    problem = Rescaled(darcy)
    coordinates = problem.square.mesh.coordinates.dat.data
    original, solver = coordinates.copy(), problem.case.solver(DEFAULT)

    def fail(*arguments):
        raise rbpc.ConvergenceError("as the smoother might in these units")

    problem.rescale(np.random.default_rng(4))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Routes, "_certify", fail)
        patch.setattr(Balanced, "solve", Summed.solve, raising=False)
        patch.setattr(Summed, "solve", fail)
        solver.solve()
    assert "sum of terms" in repr(solver)
    for constant in problem.unknowns, problem.equations, problem.length:
        constant.dat.data[...] = 1
    coordinates[:] = original
    for step in range(20):
        problem.case.draw(step)
        solver.solve()
    assert "from the terms" in repr(solver)
    assert_fields_agree(problem.case.u, direct(problem.case), 1e-5)


@pytest.mark.parametrize("moving", [False, True], ids=["terms", "sum"])
@pytest.mark.parametrize("cancels", ["a", "L", "constraint"])
@parallel
def test_terms_that_cancel_give_way_to_assembly(cancels, moving, square, assemblies):
    s, source = square, fd.Function(square.V).assign(1)
    inside = fd.Function(fd.FunctionSpace(s.mesh, "DG", 0)).interpolate(
        conditional(s.x > 0.5, 1, 0)
    )
    lossy, exact = 300 + (s.mu - 300) * inside, conditional(inside > 0.5, s.mu, 300)
    walls = [DirichletBC(s.V, 0, "on_boundary")]
    if cancels == "constraint":
        W = fd.FunctionSpace(s.mesh, "RT", 1) * inside.function_space()
        (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
        a = (inner(u, v) - p * div(v) + lossy * q * div(u)) * dx
        case = Case(a, source * exact * q * dx, [], [s.mu])
    elif cancels == "a":
        case = Case(lossy * s.laplace * dx, source * s.v * dx, walls, [s.mu])
    else:
        case = Case(exact * s.laplace * dx, (lossy + exact * source) * s.v * dx, walls, [s.mu])
    solver = case.solver(DEFAULT)
    for step, value in enumerate([1, 2, 3, 2.0**-41, 2.0**-40, 4]):
        s.mu.assign(value)
        source.assign(1 + moving * step)
        assemblies.clear()
        solver.solve()
        assert_fields_agree(case.u, direct(case), 1e-6)
    assert assemblies == []


@pytest.mark.parametrize(
    "guarded",
    [
        lambda s, w: conditional(s.mu > 1, sqrt(w), 0),
        lambda s, w: conditional(s.mu > 1, s.x / Constant(0.0), 0),
        lambda s, w: conditional(s.mu > 1, sqrt(s.mu * s.x - 1), s.mu),
        lambda s, w: conditional(w > 1, ln(s.mu - 1), s.mu),
        lambda s, w: conditional(w < 1, s.mu, 1 / (s.mu - 0.25)),
    ],
)
@parallel
def test_a_branch_that_is_not_taken_need_have_no_value(guarded, square):
    s = square
    term = guarded(s, fd.Function(s.V).interpolate(s.x - 0.5))
    case = s.plain(a=(2 + term) * s.laplace * dx, L=(1 + term) * s.v * dx, bcs=s.wall(term))
    solver = case.solver()
    for value in (0.5, 0.25, 0.3):
        s.mu.assign(value)
        case.check(solver)
