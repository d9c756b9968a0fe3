"""Values, gradients, tangents and Hessians through the tape, and what they cost."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import Constant, DirichletBC, Function, assemble, ds, dx, exp, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_annotating,
    taylor_test,
    taylor_to_dict,
)
from firedrake_layer.reference import Square
from support import counting

from rbpc.firedrake import ParametricSolver

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:rbpc. ParametricSolver assembles")
parallel = pytest.mark.parallel([1, 2])
TIGHT = {"ksp_rtol": 1e-12}


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        yield tape
        pause_annotation()


def real(s, value):
    return Function(fd.FunctionSpace(s.mesh, "R", 0), val=value)


def field(V, expression):
    with stop_annotating():
        return Function(V).interpolate(expression)


def solved(a, L, bcs, parameters=(), **settings):
    u = Function(a.arguments()[0].function_space())
    settings |= {"parameters": parameters, "solver_parameters": TIGHT}
    ParametricSolver(a, L, u, bcs, **settings).solve()
    return u


def parameter_everywhere(s):
    m = real(s, 0.7)
    a = ((1 + m**2 * s.x) * s.laplace + exp(m) * s.u.dx(0) * s.v) * dx
    L = fd.sin(m) * s.v * dx + m**2 * assemble(s.x * s.v * dx)
    bcs = [DirichletBC(s.V, m**2 * s.y + m, 1), DirichletBC(s.V, 3 * m, 3)]
    return solved(a, L, bcs, [m]), m, real(s, 1.0)


def parameter_not_affine(s):
    m = real(s, 0.7)
    a = (1 + m) * s.laplace * dx + exp(m * s.y) * s.u * s.v * ds(2)
    return solved(a, s.v * dx, s.wall(fd.cos(m * s.y)), [m]), m, real(s, 1.0)


def parameter_not_named(s):
    m = real(s, 0.7)
    return solved((1 + m * s.x) * s.laplace * dx, s.v * dx, s.wall(m)), m, real(s, 1.0)


def coefficient(s):
    m = field(s.V, s.x)
    a = (exp(m) * s.laplace + s.u.dx(1) * s.v) * dx
    return solved(a, m**2 * s.v * dx, s.wall(1)), m, field(s.V, 1 + s.y)


def source(s):
    m = field(fd.FunctionSpace(s.mesh, "DG", 0), s.x)
    return solved(s.laplace * dx, 5 * m * s.v * dx, s.wall()), m, field(m.function_space(), s.y)


def cofunction(s):
    m = field(s.V, s.x)
    return solved(s.laplace * dx, assemble(m**2 * s.v * dx), s.wall()), m, field(s.V, 1 + s.y)


def overlapping_boundary_values(s):
    m = field(s.V, 1 + s.x)
    bcs = [DirichletBC(s.V, m, 1), DirichletBC(s.V, m**2, 3)]
    return solved(s.laplace * dx, s.v * dx, bcs), m, field(s.V, 1 + s.y)


def stokes(s):
    W = fd.VectorFunctionSpace(s.mesh, "CG", 2) * s.V
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    m = field(W.sub(0).collapse(), fd.as_vector([s.y * (1 - s.y), 0]))
    a = (inner(grad(u), grad(v)) - p * fd.div(v) + q * fd.div(u)) * dx
    bcs = [DirichletBC(W.sub(0), m, 1), DirichletBC(W.sub(0), 0, (3, 4))]
    return solved(a, 0, bcs), m, field(m.function_space(), fd.as_vector([s.y, s.y**2]))


def singular(s):
    m, constants = real(s, 0.7), fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    a, L = (1 + m * s.x) * s.laplace * dx, 9 * (s.x - s.y) * s.v * dx
    return solved(a, L, None, [m], nullspace=constants), m, real(s, 1.0)


def shape(s):
    m = Function(s.mesh.coordinates.function_space())
    s.mesh.coordinates.assign(s.mesh.coordinates + m)
    direction = field(m.function_space(), fd.as_vector([s.x * s.y, s.x**2]))
    return solved((1 + s.x) * s.laplace * dx, s.v * dx, s.wall(1)), m, direction


def time_loop(s):
    m, t, u = real(s, 0.7), Constant(0.0), field(s.V, s.x)
    a, L = (s.u * s.v + 0.1 * m * s.laplace) * dx, (u + m * t) * s.v * dx
    bcs = s.wall()
    solver = ParametricSolver(a, L, u, bcs, parameters=[m], solver_parameters=TIGHT)
    for step in range(5):
        t.assign(float(step))
        bcs[0].set_value(0.1 * step)
        solver.solve()
    return u, m, real(s, 1.0)


KINDS = [
    parameter_everywhere,
    parameter_not_affine,
    parameter_not_named,
    coefficient,
    source,
    cofunction,
    overlapping_boundary_values,
    stokes,
    singular,
    shape,
    time_loop,
]


@pytest.mark.parametrize("kind", KINDS)
@parallel
def test_taylor_remainders(kind, square):
    u, m, direction = kind(square)
    value = assemble(inner(u, u) ** 2 * dx)
    J = ReducedFunctional(value, Control(m))
    pause_annotation()
    at, step = m.copy(deepcopy=True), direction.copy(deepcopy=True).assign(0.3 * direction)
    rates = taylor_to_dict(J, at, step)
    assert min(rates["R1"]["Rate"]) > 1.9
    assert min(rates["R2"]["Rate"]) > 2.8
    assert J(at) == pytest.approx(value, rel=1e-9)
    assert J.tlm(step) == pytest.approx(J.derivative()._ad_dot(step), rel=1e-7)


@parallel
def test_a_replay_gives_the_value_elsewhere_and_leaves_the_inputs_alone(square):
    u, m, _ = parameter_everywhere(square)
    J = ReducedFunctional(assemble(u**2 * dx), Control(m))
    pause_annotation()
    before = u.dat.data_ro.copy()
    replayed = J(real(square, 0.2))
    assert float(m) == 0.7
    assert np.array_equal(u.dat.data_ro, before)

    s, m = square, Constant(0.2)
    a = ((1 + m**2 * s.x) * s.laplace + exp(m) * s.u.dx(0) * s.v) * dx
    bcs = [DirichletBC(s.V, m**2 * s.y + m, 1), DirichletBC(s.V, 3 * m, 3)]
    fd.solve(a == (fd.sin(m) + m**2 * s.x) * s.v * dx, u, bcs)
    assert replayed == pytest.approx(assemble(u**2 * dx), rel=1e-9)


def test_a_constant_that_was_the_same_in_all_solves_takes_its_present_value(square):
    m, size = real(square, 1.0), Constant(1.0)
    u = solved(m * square.laplace * dx, size * square.v * dx, square.wall(), [m])
    value = assemble(u * dx)
    J = ReducedFunctional(value, Control(m))
    pause_annotation()
    size.assign(3)
    assert J(m) == pytest.approx(3 * value)


def test_a_constant_as_the_control_is_refused(square):
    u = solved(square.mu * square.laplace * dx, square.v * dx, square.wall(), [square.mu])
    J = ReducedFunctional(assemble(u * dx), Control(square.mu))
    with pytest.raises(TypeError, match=r"mu is a control.*Real space"):
        J.derivative()


@parallel
def test_gradients_by_parameters_assemble_nothing_and_learn(assemblies):
    s = Square(16)
    m, n = real(s, 1.0), real(s, 1.0)
    a = ((1 + m * s.x) * s.laplace + s.u.dx(0) * s.v) * dx
    u = Function(s.V)
    ParametricSolver(a, s.v * dx, u, s.wall(n * s.y), parameters=[m, n]).solve()
    J = ReducedFunctional(assemble(u**2 * dx), [Control(m), Control(n)])
    pause_annotation()
    assemblies.clear()
    products = []
    for point in np.random.default_rng(0).uniform(0.5, 1, (40, 2)):
        with counting("MatMult") as count:
            J([real(s, value) for value in point])
            J.derivative()
        products += count
    # The functional's own blocks hold the same function, and so are counted too.
    assert sorted(assemblies) == [0] * 40 + [1] * 40
    assert np.median(products[-10:]) <= 8
    assert taylor_test(J, [m, n], [real(s, 1.0), real(s, -2.0)]) > 1.9


def test_a_time_loop_is_differentiated_by_its_kept_matrices(square, assemblies):
    s = square
    start, u = field(s.V, s.x), Function(s.V)
    u.assign(start)
    solver = ParametricSolver((s.u * s.v + 0.1 * s.laplace) * dx, u * s.v * dx, u, s.wall())
    for _ in range(12):
        solver.solve()
    J = ReducedFunctional(assemble(u**2 * dx), Control(start))
    pause_annotation()
    assemblies.clear()
    J.derivative()
    assert assemblies == [1]
    assert taylor_test(J, start, field(s.V, s.y)) > 1.9


def test_a_time_loop_may_be_checkpointed(square, tape):
    tape.enable_checkpointing(Revolve(6, 2))
    s, m, u, old = square, real(square, 1.0), Function(square.V), Function(square.V)
    a = (s.u * s.v + 0.1 * m * s.laplace) * dx
    solver = ParametricSolver(a, (old + 1) * s.v * dx, u, s.wall(), parameters=[m])
    for _ in tape.timestepper(iter(range(6))):
        solver.solve()
        old.assign(u)
    J = ReducedFunctional(assemble(u**2 * dx), Control(m))
    pause_annotation()
    assert taylor_test(J, real(s, 1.0), real(s, 1.0)) > 1.9


def test_nothing_but_the_solve_is_recorded(square, tape):
    case = square.plain()
    tape.clear_tape()
    solver = case.solver()
    solver.train([(0, 1)], 10)
    solver.solve()
    with stop_annotating():
        solver.solve()
    assert [str(block) for block in tape.get_blocks()] == ["ParametricSolver"]
