"""What the program has tuned stays in force, and what stock PETSc solves raises nothing."""

import os

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plugin.promise import (
    AS_PC,
    RBKSP,
    REASONS,
    STOCK,
    each_host,
    error,
    parallel,
    plate,
    residual,
    solution,
)
from support import RBPC, counting, make_ksp, sweep

F, RANDOM = np.ones(144), np.random.default_rng(0).random(3600)
JACOBI = f"{RBKSP} -pc_type jacobi"
WAVE = sp.csr_matrix(plate(24) + 0.04 * (sp.eye(576) - sp.eye(576, k=-1)) - 0.3 * sp.eye(576))


@parallel
@pytest.mark.parametrize("way", ["option", "call", "option of the inner KSP"])
def test_the_restart_of_gmres(way):
    text = {"option": "-ksp_gmres_restart 300", "call": ""}
    more = text.get(way, "-ksp_rb_inner_ksp_gmres_restart 300")
    ksp, stock = make_ksp(f"{JACOBI} -ksp_max_it 1000 {more}"), STOCK.ksp("jacobi", "gmres")
    for solver in (ksp, stock)[way != "call" :]:
        solver.setGMRESRestart(300)
    for solver in (ksp, stock):
        solution(solver, WAVE, np.arange(576.0) ** 2)
    assert ksp.reason > 0
    assert ksp.its <= 1.5 * stock.its


@parallel
def test_the_orthogonalisation_of_gmres():
    ksp = make_ksp(f"{JACOBI} -ksp_gmres_modifiedgramschmidt")
    with counting("VecMDot") as classical:
        solution(ksp, plate(12), F)
    assert classical == [0] < [ksp.its]


def test_the_option_of_another_method_is_named_in_a_warning():
    with pytest.warns(RuntimeWarning, match="ksp_bcgsl_ell has no effect.*inner_ksp_type"):
        make_ksp(f"{JACOBI} -ksp_bcgsl_ell 4")


@parallel
@pytest.mark.parametrize("text", [JACOBI, AS_PC.options("jacobi")], ids=["RBKSP", "RBIPC"])
def test_estimates_of_the_spectrum_in_every_solve(text):
    ours, stock = make_ksp(text), STOCK.ksp("jacobi")
    for ksp in (ours, stock):
        ksp.setComputeEigenvalues(True)
    for mu in (0, 0, 1, 0.5):
        for ksp in (ours, stock):
            solution(ksp, plate(12, mu), F)
        extremes = stock.computeExtremeSingularValues()
        assert ours.computeExtremeSingularValues() == pytest.approx(extremes, rel=1e-6)
        assert ours.computeEigenvalues() == pytest.approx(stock.computeEigenvalues(), rel=1e-6)


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("reread", [False, True])
def test_the_reuse_flag_set_after_a_guess_has_passed(reuse, reread):
    ksp = make_ksp(f"{RBKSP} -pc_type lu")
    for _ in range(3):
        solution(ksp, plate(12), F)
    if reuse:
        ksp.pc.setReusePreconditioner(True)
    if reread:
        ksp.setFromOptions()
    with counting("MatLUFactorNum") as factorisations:
        for mu in (1, 2, 3):
            solution(ksp, plate(12, mu), RANDOM[144 * mu :][:144])
    assert factorisations == [0 if reuse else 3]


@parallel
@pytest.mark.parametrize("limit", [5, 40, 120])
@pytest.mark.parametrize("learned", [False, True])
def test_the_limit_on_iterations(limit, learned):
    ksp, seen = make_ksp(JACOBI), []
    if learned:
        solution(ksp, plate(60), np.ones(3600))
    ksp.setTolerances(max_it=limit)
    ksp.setMonitor(lambda _, step, norm: seen.append(step))
    solution(ksp, plate(60), RANDOM)
    assert (ksp.reason, ksp.its, max(seen)) == (REASONS.DIVERGED_MAX_IT, limit, limit)
    assert learned or len(seen) <= limit + 5


@parallel
@pytest.mark.parametrize("kind", ["indefinite", "unsymmetric"])
def test_gmres_takes_over_where_cg_fails(kind):
    ksp = make_ksp(JACOBI)
    for mu in np.linspace(0, 1, 6):
        solution(ksp, plate(12, mu), RANDOM[:144] ** (1 + 9 * mu))
    S = plate(12) + (-0.2 * sp.eye(144) if kind == "indefinite" else sp.eye(144, k=1))
    assert residual(solution(ksp, S, RANDOM[-144:]), S, RANDOM[-144:]) <= 1e-8
    assert ksp.reason > 0


@parallel
@each_host
@pytest.mark.parametrize("units", [1e-8, 1e8])
def test_the_symmetric_side(host, units):
    ksp = host.ksp("jacobi", "gmres", "-ksp_pc_side symmetric")
    for mu in np.random.default_rng(0).random(16):
        assert residual(solution(ksp, S := units * plate(12, mu), F), S, F) <= 1e-8
    assert host.context(ksp).stats.hits >= 6


@parallel
@pytest.mark.parametrize("text", [RBPC, AS_PC.options("jacobi")], ids=["auto", "jacobi"])
def test_a_method_that_knows_only_the_symmetric_side(text):
    ksp = make_ksp(f"{text} -ksp_type qcg -ksp_qcg_trustregionradius 1e6")
    assert error(-solution(ksp, plate(12), F), plate(12), F) < 1e-6


@parallel
@pytest.mark.parametrize("text", [RBPC, AS_PC.options("jacobi"), JACOBI])
def test_the_rate_of_convergence_is_viewed_after_a_guess_that_passes(text):
    ksp = make_ksp(f"{text} -ksp_converged_rate :{os.devnull}")
    for _ in range(3):
        solution(ksp, plate(12), F)
    assert (ksp.reason, ksp.its) == (REASONS.CONVERGED_RTOL, 0)


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 20), reason="needs -ksp_converged_neg_curve")
def test_negative_curvature_ends_a_solve_if_the_program_asks():
    ksp = make_ksp(f"{RBKSP} -pc_type none -ksp_converged_neg_curve")
    solution(ksp, plate(12) - 0.2 * sp.eye(144), RANDOM[:144])
    assert ksp.reason == REASONS.CONVERGED_NEG_CURVE


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("-pc_rb_load {file} -pc_rb_share taken", "pc_rb_load is ignored.*'taken'"),
        ("-pc_rb_load {file} -pc_rb_max_size 2", "max_size bounds only a basis that learns"),
        ("-ksp_type fcg -pc_rb_cycle guess -pc_rb_adaptive_gamma 2", "gamma has no effect"),
    ],
)
def test_an_option_that_another_overrules_is_named(case1, basis, tmp_path, more, message):
    basis.save(file := tmp_path / "basis.rb")
    sweep(make_ksp(f"{RBPC} -pc_rb_share taken"), case1, [[0.3]])
    with pytest.warns(RuntimeWarning, match=message):
        sweep(make_ksp(f"{RBPC} {more.format(file=file)}"), case1, [[0.3]])
