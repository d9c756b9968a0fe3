"""Forms that are not symmetric positive definite: flow, waves, saddle points, singular ones."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, conditional, div, ds, dx, exp, grad, inner
from firedrake_layer.reference import Case, Square, assert_fields_agree, direct

pytestmark = pytest.mark.filterwarnings("error:rbpc")
everywhere = pytest.mark.parallel([1, 2, 3])


def convection(s):
    wind = fd.as_vector([40 * s.mu * s.y * (1 - s.y), 10 * s.nu])
    a = (s.laplace + inner(wind, grad(s.u)) * s.v) * dx
    return Case(a, conditional(s.x > 0.5, 1, 0) * s.v * ds((3, 4)), s.wall(s.y), [s.mu, s.nu])


def waves(s):
    """Through the first three resonances."""
    a = (s.laplace - (22 * s.mu) ** 2 * s.u * s.v) * dx
    source = exp(-30 * ((s.x - 0.2) ** 2 + (s.y - 0.6) ** 2))
    return Case(a, source * s.v * dx, [DirichletBC(s.V, 0, "on_boundary")], [s.mu])


def damped_waves(s):
    """The real and imaginary parts: indefinite and not symmetric, so that ILU stalls."""
    W = s.V * s.V
    (re, im), (v, w) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = inner(grad(re), grad(v)) + inner(grad(im), grad(w)) - 200 * s.mu * (re * v + im * w)
    bcs = [DirichletBC(W.sub(k), 0, 1) for k in (0, 1)]
    return Case((a + 3 * (re * w - im * v)) * dx, s.x * v * dx, bcs, [s.mu])


def taylor_hood(s):
    W = fd.VectorFunctionSpace(s.mesh, "CG", 2) * s.V
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = ((1 + 4 * s.mu * s.x) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    return W, a, s.x * v[1] * dx


def channel(s):
    W, a, L = taylor_hood(s)
    inflow = fd.as_vector([s.y**2 * (1 - s.y), 0])
    return Case(a, L, [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))], [s.mu])


def pinned_pressure(s):
    """A condition on rows that have no diagonal entry."""
    W, a, L = taylor_hood(s)
    return Case(a, L, [DirichletBC(W.sub(0), 0, (1, 3)), DirichletBC(W.sub(1), s.y, 2)], [s.mu])


def mixed_poisson(s):
    W = fd.FunctionSpace(s.mesh, "RT", 1) * fd.FunctionSpace(s.mesh, "DG", 0)
    (flux, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(flux, v) / conditional(s.x < 0.5, s.mu, 1) - p * div(v) + q * div(flux)) * dx
    return Case(a, s.y * q * dx, [DirichletBC(W.sub(0), Constant([0, 0]), 3)], [s.mu])


@pytest.mark.parametrize("kind", [convection, waves, channel, pinned_pressure, mixed_poisson])
@everywhere
def test_a_sweep_is_right_and_ends_without_iterations(kind, assemblies):
    case = kind(Square(10))
    solver, iterations = case.solver({"ksp_rtol": 1e-8}), []
    for seed in range(50):
        case.draw(seed)
        iterations.append(solver.solve().iterations)
        if seed == 0:
            assemblies.clear()
        if seed % 12 == 0:
            assert_fields_agree(case.u, direct(case), 1e-6)
    assert np.median(iterations[-10:]) == 0
    assert assemblies == []


def test_a_smoother_that_stalls_is_left():
    case = damped_waves(Square(8))
    case.draw(0)
    case.solver({"ksp_rtol": 1e-8}).solve()
    assert_fields_agree(case.u, direct(case), 1e-6)


def neumann(s):
    constants = fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    return s.plain(L=(s.x - s.y) * s.v * dx, bcs=[]), {"nullspace": constants}


def inconsistent(s):
    case, given = neumann(s)
    case.L = s.x**2 * s.v * dx
    return case, given | {"transpose_nullspace": given["nullspace"]}


def cavity(s):
    W, a, L = taylor_hood(s)
    constants = fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    lid = fd.as_vector([s.y * s.x * (1 - s.x), 0])
    case = Case(a, L, [DirichletBC(W.sub(0), lid, "on_boundary")], [s.mu])
    return case, {"nullspace": fd.MixedVectorSpaceBasis(W, [W.sub(0), constants])}


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("kind", [neumann, inconsistent, cavity])
@everywhere
def test_null_spaces(kind, moving, square):
    (case, given), size = kind(square), fd.Function(square.V).assign(1)
    case.L = fd.Form([i.reconstruct(size * i.integrand()) for i in case.L.integrals()])
    solver = case.solver(**given)
    for seed in range(5):
        case.draw(seed)
        size.assign(1 + seed * moving)
        solver.solve()
        assert_fields_agree(case.u, direct(case, **given), 1e-7)


def test_a_null_space_of_the_wrong_size_is_named(square):
    case, _ = cavity(square)
    pressure = fd.VectorSpaceBasis([fd.Function(square.V).assign(1)])
    pressure.orthonormalize()
    with pytest.raises(ValueError, match="MixedVectorSpaceBasis"):
        case.solver(nullspace=pressure)
    with pytest.raises(TypeError, match="transpose_nullspace must be a VectorSpaceBasis"):
        case.solver(transpose_nullspace=[1])


@everywhere
def test_a_saddle_point_can_be_trained(square):
    case = channel(square)
    solver = case.solver({"ksp_rtol": 1e-8})
    solver.train([(0.1, 0.45)], 50)
    case.draw(0)
    assert solver.solve().iterations == 0
    assert_fields_agree(case.u, direct(case), 1e-6)
