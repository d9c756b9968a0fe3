"""Families that are not symmetric, not definite, or singular."""

from dataclasses import replace

import families
import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import chain, counting, to_array, to_dense, to_vec, true_residual

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
KINDS = [families.convection, families.helmholtz, families.stokes]


@pytest.mark.parametrize("kind", KINDS)
@parallel
def test_a_solver_learns_with_no_option(kind):
    family = kind()
    system = family.system()
    solver = rbpc.Solver(system)
    for mu in family.points(60):
        family.check(mu, solver.solve(mu))
    assert len(solver.basis) < 20
    with counting("MatMult") as products, counting("MatAXPY") as sums:
        solver.solve_many(family.points(5, seed=1))
    assert products == sums == [0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("indicator", ["residual", "l1"])
@parallel
def test_the_greedy_serves_its_training_set(kind, indicator):
    family = kind()
    system, training = family.system(), rbpc.sample(family.ranges, 40)
    basis = rbpc.greedy(system, training, indicator=indicator)
    assert basis.stop_reason == "rtol"
    assert len(basis) < 20
    for trained in (basis, rbpc.from_samples(system, basis.samples)):
        results = rbpc.Solver(system, trained, rtol=2e-8).solve_many(training)
        assert not any(result.iterations for result in results)
        assert max(map(family.error, training, (result.x for result in results))) < 1e-6


@parallel
def test_definite_families_get_the_galerkin_solution_and_others_the_least_residual():
    for family in (families.diffusion(), families.convection()):
        system, (low, high) = family.system(), family.ranges[0]
        basis, mu = rbpc.from_samples(system, [[low], [high]]), [(low + high) / 2]
        x = to_array(rbpc.Solver(system, basis, rtol=0.5).solve(mu).x)
        (A, b), W = family.at(mu), to_dense(basis)
        tests = W if abs(A - A.T).max() == 0 else A @ W
        np.testing.assert_allclose(x, W @ np.linalg.solve(tests.T @ A @ W, tests.T @ b), atol=1e-12)


@parallel
def test_a_definite_family_may_turn_indefinite(case1, basis):
    solver = rbpc.Solver(case1, basis)
    for mu in ([0.3], [-30.0], [0.6]):
        assert true_residual(case1.matrix(mu), case1.rhs(mu), solver.solve(mu).x) <= 1e-8


@parallel
def test_a_long_sweep_goes_beyond_the_memory_bound(monkeypatch):
    monkeypatch.setattr("rbpc._affine.reduced._SPARE_BYTES", 0)
    family = families.helmholtz(20)
    family = replace(
        family,
        matrices=[*family.matrices, *families.second_differences(20, lambda x: x)],
        theta=lambda mu: [1, -(mu[0] ** 2), 0.3, mu[0] / 50],
        ranges=[(3, 25)],
    )
    system = family.system()
    solver = rbpc.Solver(system, rbpc.greedy(system, rbpc.sample(family.ranges, 200)))
    # Each snapshot gets a factorisation, with few tries of the last one.
    assert np.median([step.iterations for step in solver.basis.history]) == 1
    assert 128 < 4 * len(solver.basis) < 300
    mus = [mu for mu in family.points(20) if solver.solve(mu).iterations == 0]
    assert len(mus) >= 19
    with counting("MatMult") as products:
        results = solver.solve_many(mus)
    assert products == [4 * len(mus)]
    assert max(map(family.error, mus, (result.x for result in results))) < 1e-6


def resonator(size=31):
    """Singular at μ = 2, in floating point too."""
    matrices, load = [chain(np.ones(size - 1)), sp.eye(size)], np.arange(size) ** 2.0
    return families.Family(
        matrices, lambda mu: [1, -mu[0]], [load], families.constant, [(1.9, 2.1)]
    )


@pytest.mark.parametrize("solves_before", [0, 3, 30])
@parallel
def test_a_resonance_raises_and_changes_nothing(solves_before):
    family = resonator()
    solver, out = rbpc.Solver(family.system()), to_vec(np.full(31, 7.0))
    solver.solve_many(family.points(solves_before))
    before = to_dense(solver.basis), solver.basis.samples.copy()
    with pytest.raises(rbpc.ConvergenceError, match=r"mu = \[2\.\].*singular"):
        solver.solve([2.0], out)
    assert (to_array(out) == 7).all()
    assert np.array_equal(to_dense(solver.basis), before[0])
    assert np.array_equal(solver.basis.samples, before[1])
    assert family.error([2.001], solver.solve([2.001], out).x) < 1e-6


@parallel
def test_a_diagonal_that_cancels_is_no_resonance():
    family = resonator(30)
    family.vectors = [np.eye(30)[0]]
    family.check([2.0], rbpc.Solver(family.system()).solve([2.0]))


@parallel
def test_a_resonance_that_rounding_blurs_raises_too():
    family = families.helmholtz()
    lowest = np.sqrt(8) * 13 * np.sin(np.pi / 26)
    with pytest.raises(rbpc.ConvergenceError, match="singular"):
        rbpc.Solver(family.system()).solve([lowest])
    with pytest.raises(rbpc.ConvergenceError, match="singular"):
        rbpc.greedy(family.system(), [[3.0], [lowest]])


def floating(drift, mean):
    """Diffusion on a ring, which the constants solve with no load, as they do the transpose."""
    size = 40
    step = sp.eye(size) - sp.eye(size, k=1) - sp.eye(size, k=1 - size)
    matrices = [step.T @ step + drift * step, step.T @ sp.diags(np.linspace(0, 1, size)) @ step]
    load = np.sin(2 * np.pi * np.arange(size) / size) + mean
    return families.Family(matrices, lambda mu: [1, *mu], [load], families.constant, [(0, 2)])


def with_constants(family, transposed):
    system, constants = family.system(), PETSc.NullSpace().create(constant=True)
    for A in system.matrices:
        A.setNullSpace(constants)
        if transposed:
            A.setTransposeNullSpace(constants)
    return system


@pytest.mark.parametrize("drift", [0.0, 0.5])
@pytest.mark.parametrize(("transposed", "mean"), [(False, 0.0), (True, 0.3)])
@parallel
def test_a_known_null_space(drift, transposed, mean):
    family = floating(drift, mean)
    system = with_constants(family, transposed)
    polluted = rbpc.Basis([to_vec(np.ones(40)), to_vec(np.arange(40))])
    solvers = [
        rbpc.Solver(system),
        rbpc.Solver(system, rbpc.greedy(system, rbpc.sample(family.ranges, 30))),
        rbpc.Solver(system, polluted, learn=True),
    ]
    for solver in solvers:
        for mu in family.points(25):
            (A, b), result = family.at(mu), solver.solve(mu)
            exact = np.linalg.pinv(A.toarray(), 1e-10) @ b
            np.testing.assert_allclose(to_array(result.x), exact, atol=1e-6 * abs(exact).max())
        assert result.iterations == 0


@parallel
def test_a_load_that_no_solution_matches_is_refused():
    system = with_constants(floating(0.0, 0.3), transposed=False)
    with pytest.raises(rbpc.ConvergenceError, match="setTransposeNullSpace"):
        rbpc.Solver(system).solve([1.0])
