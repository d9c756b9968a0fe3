"""Every positive reason passes the judge: in a first solve, a rerun, or after backing off."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plugin.promise import (
    AS_PC,
    RBKSP,
    REASONS,
    each_host,
    error,
    parallel,
    pinned,
    plate,
    residual,
    solution,
)
from support import RBPC, context_of, counting, make_ksp, options, to_array, to_mat, to_vec

F = np.ones(144)
VARYING = "-pc_type bjacobi -pc_bjacobi_blocks 3 -sub_ksp_type gmres -sub_ksp_rtol 0.1"


def noise(count, size=144):
    return np.random.default_rng(0).normal(size=(count, size))


@parallel
@pytest.mark.parametrize("more", ["", "-ksp_norm_type natural", "-ksp_rb_inner_ksp_type gmres"])
def test_a_pc_that_varies_gives_a_true_solution(more):
    ksp = make_ksp(RBKSP)
    with options(f"{VARYING} {more}", ksp.getOptionsPrefix()):
        ksp.setFromOptions()
        norm = ksp.getNormType()
        for mu in (0, 5, 2, 9, 1):
            x = solution(ksp, plate(12, mu), F)
            assert ksp.reason > 0
            assert residual(x, plate(12, mu), F) <= 1e-8
    assert ksp.getNormType() == norm


@parallel
@pytest.mark.parametrize("text", [RBPC, AS_PC.options("sor"), f"{RBKSP} -pc_type sor"])
def test_a_stale_start_cannot_hide_behind_a_penalty(text):
    ksp = make_ksp(f"{text} -ksp_norm_type unpreconditioned -ksp_initial_guess_nonzero")
    x = to_vec(0 * F)
    for load in noise(30):
        S, f = pinned(plate(12), load, range(12))
        ksp.setOperators(to_mat(S))
        ksp.solve(to_vec(f), x)
        assert ksp.reason > 0
        assert error(to_array(x), S, f) < 1e-4


@parallel
@each_host
def test_the_true_residual_is_met_from_the_first_solve_and_after_backing_off(host):
    scale = sp.diags(np.where(np.arange(1600) % 7, 1, 1e3))
    S, ksp = scale @ (plate(40) + sp.eye(1600)), host.ksp("jacobi", "gmres", rtol=1e-4)
    for f in noise(30, 1600):
        assert residual(solution(ksp, S, f), S, f) <= 1e-4
    assert " 0 backed off" not in str(host.context(ksp).stats)


@parallel
@each_host
def test_a_happy_breakdown_is_checked(host):
    S = sp.diags(np.where(np.arange(144) % 2, 1, 1e4) * np.linspace(1, 2, 144))
    ksp = host.ksp("none", "gmres", "-ksp_gmres_haptol 1e3", rtol=1e-6)
    x = solution(ksp, S, F)
    assert ksp.reason < 0 or residual(x, S, F) <= 1e-6


@parallel
def test_a_rerun_keeps_an_explicit_transpose():
    heavy, wind = 1e6 * (np.arange(144) == 17), sp.eye(144) - sp.eye(144, k=-1)
    S, f, runs = sp.csr_matrix(plate(12) + wind + sp.diags(heavy)), 1 + heavy, []
    ksp = AS_PC.ksp("sor", "gmres", "-ksp_norm_type unpreconditioned -ksp_use_explicittranspose")

    def test(ksp, step, norm):
        runs.extend([norm] * (step == 0))
        return REASONS.CONVERGED_RTOL if norm <= 1e-8 * np.linalg.norm(f) else REASONS.ITERATING

    ksp.setConvergenceTest(test)
    with counting("KSPSolveTranspose"):  # The log insists that each event ends as it has begun.
        assert error(solution(ksp, S, f, transposed=True), S.T, f) < 1e-5
    assert len(runs) == 2


@each_host
def test_the_last_reason_printed_is_the_ksps(host, tmp_path):
    units = sp.diags(np.where(np.arange(900) % 2, 1, 1e3))
    ksp = host.ksp("jacobi", more="-ksp_max_it 30", rtol=1e-2)
    with options(f"-ksp_converged_reason :{tmp_path}/said", ksp.getOptionsPrefix()):
        ksp.setFromOptions()
        solution(ksp, units @ plate(30) @ units, np.ones(900))
    assert ksp.reason < 0
    ksp.destroy()
    assert "did not converge" in (tmp_path / "said").read_text().splitlines()[-1]


@parallel
@pytest.mark.parametrize("transposed", [False, True])
def test_preonly_gives_the_solution_and_learns(transposed):
    ksp = make_ksp(f"-ksp_type preonly {RBPC}")
    for mu in [0, 1, *np.linspace(0.1, 0.9, 18)]:
        S = plate(12, mu) + 0.3 * sp.eye(144, k=1)
        x = solution(ksp, S, F, transposed)
        assert residual(x, S.T if transposed else S, F) <= 1e-10
        assert ksp.reason > 0
    assert context_of(ksp).stats.hits >= 5
    assert not solution(ksp, S, 0 * F).any()


@parallel
@pytest.mark.parametrize("fault", ["NaN load", "NaN matrix", "no solution"])
def test_preonly_reports_what_it_cannot_solve(fault):
    ksp, S, f = make_ksp(f"-ksp_type preonly {RBPC}"), plate(4).tolil(), np.arange(16.0)
    if fault == "NaN load":
        f[3] = np.nan
    elif fault == "NaN matrix":
        S[3, 3] = np.nan
    else:
        S = plate(4, ends=0.0)
    solution(ksp, S, f)
    assert ksp.reason < 0
    assert residual(solution(ksp, plate(4), F[:16]), plate(4), F[:16]) <= 1e-10
    assert ksp.reason > 0


@pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolve"), reason="this petsc4py has no matSolve")
def test_preonly_solves_each_column_of_a_matrix():
    ksp, loads = make_ksp(f"-ksp_type preonly {RBPC}"), noise(3).T
    ksp.setOperators(to_mat(plate(12)))
    B = to_mat(loads @ np.eye(3, 144)).convert("dense")
    ksp.matSolve(B, X := B.duplicate())
    assert residual(X.getDenseArray()[:, :3], plate(12), loads) <= 1e-10


@parallel
def test_preonly_applies_a_named_smoother_once():
    x = solution(AS_PC.ksp("jacobi", "preonly"), plate(12), F)
    assert x == pytest.approx(F / plate(12).diagonal())


@parallel
def test_a_penalty_on_a_row_that_the_sample_has_missed():
    ksp = AS_PC.ksp("sor", more="-ksp_norm_type unpreconditioned -ksp_initial_guess_nonzero")
    loads = noise(3, 3600) * (np.arange(3600) != 1234)
    for f in loads[:2]:
        solution(ksp, pinned(plate(60), f, [1234])[0], f)
    S, f = pinned(plate(60), loads[2], [1234])
    ksp.setOperators(to_mat(S))
    ksp.solve(to_vec(f), x := to_vec(np.arange(3600) == 1234))
    assert error(to_array(x), S, f) < 1e-4


@parallel
@pytest.mark.parametrize("method", ["gmres", "cg"])
@pytest.mark.parametrize("excess", [1.0, 1e-4])
def test_an_x_that_has_blown_up_is_no_solution(method, excess):
    """The program has forgotten the null space, and its load has no solution."""
    ksp, S, f = (
        make_ksp(f"{RBPC} -ksp_type {method} -ksp_max_it 300"),
        plate(12, ends=0.0),
        noise(1)[0],
    )
    solution(ksp, S, f - f.mean() + excess)
    assert ksp.reason < 0


@pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolve"), reason="this petsc4py has no matSolve")
def test_preonly_reports_a_column_that_it_cannot_solve():
    ksp = make_ksp(f"-ksp_type preonly -ksp_rtol PETSC_DEFAULT {RBPC}")
    ksp.setOperators(to_mat(plate(4, ends=0.0)))
    B = to_mat(np.diag(np.arange(16) == 0) * 1.0).convert("dense")
    ksp.matSolve(B, B.duplicate())
    assert ksp.reason < 0


@parallel
@pytest.mark.filterwarnings("ignore:.*would need its transpose")
def test_a_method_that_needs_the_transpose_gets_no_cycle():
    ksp = AS_PC.ksp("jacobi", "bicg", rb="-cycle post")
    for mu in (0, 1, 0.5):
        assert AS_PC.iterations(ksp, plate(12, mu) + 0.3 * sp.eye(144, k=1), F) < 80
