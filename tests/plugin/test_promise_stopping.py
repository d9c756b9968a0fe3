"""The program's own way of ending a solve is honoured: its test, tolerances and trust region."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plugin.promise import (
    AS_PC,
    DIRECT,
    REASONS,
    STOCK,
    each_host,
    error,
    parallel,
    plate,
    residual,
    solution,
)
from support import chain, options, to_array, to_mat, to_vec

S, F, RAMP = plate(12), np.ones(144), np.linspace(0, 1, 144)


def below(limit):
    return lambda ksp, step, norm: REASONS.CONVERGED_ATOL if norm < limit else REASONS.ITERATING


@parallel
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres"])
@pytest.mark.parametrize("shared", [False, True])
def test_an_own_test_that_is_stricter_than_rtol(host, method, shared):
    rb = f"-share strict_{host.name}_{method}" * shared
    ksp = host.ksp("sor", method, rb=rb, rtol=1e-4)
    solution(ksp, S, F)
    if shared:
        ksp = host.ksp("sor", method, rb=rb, rtol=1e-4)
    ksp.setConvergenceTest(below(1e-10))
    assert error(solution(ksp, S, F), S, F) < 1e-10
    assert ksp.reason == REASONS.CONVERGED_ATOL


@parallel
@each_host
@pytest.mark.parametrize("change", [1e-4, 1e-7])
def test_an_own_test_is_met_with_the_named_smoother(host, change):
    ksp = host.ksp(DIRECT, rtol=1e-3)
    ksp.setConvergenceTest(below(1e-10))
    for f in (F, F + change * RAMP, F + change * RAMP**2):
        assert host.iterations(ksp, S, f) <= 1


@parallel
@each_host
def test_an_own_test_may_give_up(host):
    ksp = host.ksp("sor")
    solution(ksp, S, F)
    ksp.setConvergenceTest(lambda *_: REASONS.DIVERGED_BREAKDOWN)
    solution(ksp, S, F)
    assert (ksp.reason, ksp.its) == (REASONS.DIVERGED_BREAKDOWN, 0)


@parallel
@each_host
def test_an_own_test_sees_the_norm_of_the_stock_pc(host):
    seen, ksp = [], host.ksp("jacobi", rtol=1e-2)
    solution(ksp, S, F)

    def test(ksp, step, norm):
        seen.append((norm, to_array(ksp.buildSolution())))
        return REASONS.CONVERGED_ITS if step == 2 else REASONS.ITERATING

    ksp.setConvergenceTest(test)
    solution(ksp, S, F)
    assert len(seen) == 3
    for norm, x in seen:
        assert norm == pytest.approx(np.linalg.norm((F - S @ x) / S.diagonal()), rel=1e-6)


@parallel
@each_host
@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_atol_is_in_the_norm_of_the_program(host, units):
    atol = 1e-6 / units
    ksp = host.ksp("jacobi", more=f"-ksp_atol {atol}", rtol=1e-30)
    for mu in (0, 1, 1 + 1e-5, 0.5, 0.5 + 1e-3):
        A = units * plate(12, mu)
        assert np.linalg.norm((F - A @ solution(ksp, A, F)) / A.diagonal()) <= atol
        assert ksp.reason == REASONS.CONVERGED_ATOL


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 20), reason="needs -ksp_min_it")
@parallel
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_the_least_number_of_iterations(host, method):
    ksp = host.ksp("sor", method, "-ksp_min_it 3")
    for _ in range(3):
        assert residual(solution(ksp, S, F), S, F) <= 1e-8
        assert ksp.reason > 0
        assert ksp.its >= 3


@parallel
@each_host
@pytest.mark.parametrize("which", ["initial", "min_initial"])
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_a_tolerance_relative_to_the_first_residual(host, which, method):
    """The option has left the database by the time of the solves."""
    more = f"-ksp_converged_use_{which}_residual_norm"
    ours, theirs = (
        sum(host.iterations(ksp, (1 + step) * S, F) for step in range(8))
        for host in (host, STOCK)
        for ksp in [host.ksp("sor", method, more)]
    )
    assert ours <= 1.2 * theirs


@parallel
@each_host
@pytest.mark.parametrize("pc", [DIRECT, "sor"])
def test_chebyshev_estimates_the_eigenvalues_of_the_smoother(host, pc):
    ours, theirs = (
        sum(host.iterations(ksp, plate(8, mu), F[:64]) for mu in np.linspace(0, 1, 12))
        for host in (host, STOCK)
        for ksp in [host.ksp(pc, "chebyshev", "-ksp_max_it 1000")]
    )
    assert ours <= theirs


@parallel
@pytest.mark.parametrize("method", ["stcg", "nash", "gltr"])
@pytest.mark.parametrize("room", [0.5, 1.5])
def test_a_step_stays_in_its_trust_region(method, room):
    f = (-1.0) ** np.arange(144) + 0.05
    free = solution(STOCK.ksp("sor", method, "-ksp_cg_radius 1e9", rtol=0.3), S, f)
    radius = room * np.linalg.norm(free)
    ours, stock = (
        h.ksp("sor", method, f"-ksp_cg_radius {radius}", rtol=0.3) for h in (AS_PC, STOCK)
    )
    for mu in (0, 0, 0.1, 0.2):
        x, theirs = (solution(ksp, plate(12, mu), f) for ksp in (ours, stock))
        assert np.linalg.norm(x) <= max(radius, np.linalg.norm(theirs)) * (1 + 1e-8)
        assert ours.reason == stock.reason


def newton(host, kind, method):
    """Solve S·x + x³ = 10·F. Returns x, and the length of each step."""
    A, J, steps = to_mat(S), to_mat(S), []

    def function(snes, x, y):
        A.mult(x, y)
        y.array += x.array_r**3 - 10

    def jacobian(snes, x, J, P):
        A.copy(J)
        J.setDiagonal(3 * x * x, addv=True)

    snes = PETSc.SNES().create()
    snes.setOptionsPrefix("newton_")
    snes.setFunction(function, A.createVecLeft())
    snes.setJacobian(jacobian, J)
    snes.setMonitor(lambda snes, *_: steps.append(to_array(snes.getSolution())))
    text = f"-snes_type {kind} -snes_rtol 1e-10 -snes_max_it 200 -ksp_rtol 1e-8"
    with options(f"{text} {host.options('sor', method)}", "newton_"):
        snes.setFromOptions()
        snes.solve(None, x := to_vec(0 * F))
    assert snes.reason > 0
    return to_array(x), np.linalg.norm(np.diff(steps, axis=0), axis=1)


@parallel
@each_host
@pytest.mark.parametrize("kind", ["newtontr", "newtontrdc"])
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_the_trust_region_of_a_snes(host, kind, method):
    (x, ours), (expected, theirs) = (newton(h, kind, method) for h in (host, STOCK))
    assert x == pytest.approx(expected, rel=1e-8)
    assert ours[0] <= 1.01 * theirs[0]
    assert len(ours) <= len(theirs) + 2


@parallel
@each_host
@pytest.mark.parametrize("method", ["preonly", "cg", "gmres"])
@pytest.mark.parametrize("last", [False, True], ids=["first rank", "last rank"])
@pytest.mark.parametrize("learned", [False, True])
def test_a_zero_pivot_gives_the_reason_of_the_stock_pc(host, method, last, learned):
    good, blocks = chain(np.ones(31)), [np.ones((2, 2)), chain(np.ones(29))]
    bad, f = sp.block_diag(blocks[::-1] if last else blocks, "csr"), F[:32]
    ours, stock = (h.ksp("bjacobi", method) for h in (host, STOCK))
    for matrix in [good] * learned + [bad]:
        for ksp in (ours, stock):
            solution(ksp, matrix, f)
        assert ours.reason == stock.reason
    assert method == "preonly" or ours.reason == REASONS.DIVERGED_PCSETUP_FAILED


@each_host
def test_a_solve_after_a_failed_set_up(host):
    good, ksp = chain(np.ones(31)), host.ksp("ilu", "gmres")
    solution(ksp, sp.block_diag([np.ones((2, 2)), chain(np.ones(29))], "csr"), F[:32])
    assert residual(solution(ksp, good, F[:32]), good, F[:32]) <= 1e-8
    assert ksp.reason > 0
