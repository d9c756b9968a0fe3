"""Every candidate is held to the same true residual, and all its work is counted."""

import numpy as np
import pytest
import scipy.sparse
from support import chain, counting

from rbpc._petsc.comm import Comm
from rbpc._replay import race
from rbpc._replay.candidates import Field
from rbpc._replay.recording import Recording

parallel = pytest.mark.parallel([1, 2])

SIDE = 10
LAPLACIAN = scipy.sparse.kronsum(*2 * [chain(np.ones(SIDE - 1))]).tocsr()
REACTION = scipy.sparse.diags(np.linspace(0, 0.1, SIDE**2))
DRIFT = scipy.sparse.diags([-0.1, 0.1], [-1, 0], shape=LAPLACIAN.shape)
MUS = np.arange(1, 17) * 0.618 % 1
ONES = np.ones(SIDE**2)


@pytest.fixture
def runs_of(save, monkeypatch):
    monkeypatch.setattr(race, "_REPEATS", 0)
    monkeypatch.setattr(race, "_PATIENCE_SECONDS", np.inf)

    def runs(matrices, vectors=(ONES,), **given):
        recording = Recording(Comm(), [save("A.bin", matrices)], [save("b.bin", vectors)])
        return {run.candidate.name: run for run in race.race(recording, Field(recording, given))}

    return runs


@pytest.mark.parametrize(("term", "method"), [(REACTION, "cg"), (DRIFT, "gmres")])
@parallel
def test_all_reach_the_tolerance_and_rbpc_learns(runs_of, term, method):
    runs = runs_of([LAPLACIAN + mu * term for mu in MUS])
    for run in runs.values():
        assert (run.status, run.candidate.options["ksp_type"]) == ("ok", method)
        assert len(run.residuals) == len(MUS) and max(run.residuals) <= 1e-8
        assert (run.basis_size is not None) == run.candidate.name.startswith("rbpc")
    assert sum(runs["rbpc"].iterations[-4:]) < sum(runs["sor"].iterations[-4:]) / 4


@parallel
def test_stock_solvers_start_from_the_last_solution_and_rbpc_s_own_steps_count(runs_of):
    runs = runs_of([LAPLACIAN], [ONES, ONES])
    assert runs["sor"].iterations[1] == 0
    assert any("Fischer" in name for name in runs)
    # Both start as CG with SOR, and rbpc then goes on to a tighter snapshot.
    assert runs["rbpc"].iterations[0] > runs["sor"].iterations[0] > 0


@parallel
def test_a_kept_preconditioner_is_renewed_only_when_it_has_gone_stale(save):
    stiff = LAPLACIAN + scipy.sparse.diags(np.logspace(-3, 4, SIDE**2))
    matrices = [LAPLACIAN, 1.1 * LAPLACIAN, stiff, 1.1 * stiff, 1.2 * stiff]
    recording = Recording(Comm(), [save("A.bin", matrices)], [save("b.bin", [ONES])])
    direct = Field(recording, {}).stock()[-1]
    assert direct.kept
    with counting("MatCholFctrNum") as factorisations:
        run = race._run(recording, direct, np.inf)
    assert factorisations == [2]
    assert run.iterations[:2] == run.iterations[3:] == [1, 1]


@parallel
def test_a_solver_that_claims_success_but_misses_has_failed(runs_of):
    run = runs_of([LAPLACIAN], ksp_type="preonly", pc_type="jacobi")["yours (jacobi)"]
    assert run.status == "failed"
    exact = np.linalg.norm(ONES - LAPLACIAN @ (ONES / 4)) / np.linalg.norm(ONES)
    assert run.residuals == [pytest.approx(exact)]


@parallel
def test_the_user_s_options_reach_every_candidate(runs_of):
    runs = runs_of([LAPLACIAN + mu * REACTION for mu in MUS], ksp_rtol="1e-11", pc_rb_max_size="3")
    assert max(max(run.residuals) for run in runs.values()) <= 1e-11
    assert runs["rbpc"].basis_size <= 3


@parallel
def test_a_hopeless_candidate_is_stopped(save):
    recording = Recording(Comm(), [save("A.bin", [LAPLACIAN])], [save("b.bin", [ONES] * 3)])
    run = race._run(recording, Field(recording, {}).stock()[0], limit=0.0)
    assert (run.status, len(run.seconds)) == ("stopped", 1)


@parallel
def test_a_zero_right_hand_side_is_solved(runs_of):
    runs = runs_of([LAPLACIAN], [ONES, 0 * ONES, 2 * ONES])
    assert {(run.status, run.residuals[1]) for run in runs.values()} == {("ok", 0.0)}


@parallel
def test_a_saddle_point_with_zeros_on_one_rank_s_diagonal(runs_of):
    constraint = scipy.sparse.csr_matrix(ONES)
    saddle = scipy.sparse.bmat([[LAPLACIAN, constraint.T], [constraint, None]])
    runs = runs_of([saddle], [np.append(ONES, 1.0)])
    assert runs["jacobi"].status == runs["rbpc + jacobi"].status == "ok"
