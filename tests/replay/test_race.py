"""Every candidate is held to the same true residual, and all its work is counted."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse
from support import chain, counting, options, solve, to_vec

from rbpc._petsc import COMPLEX, PETSc
from rbpc._petsc.comm import Comm
from rbpc._replay.budget import Budget
from rbpc._replay.candidates import Field
from rbpc._replay.limits import Limit
from rbpc._replay.race import Race
from rbpc._replay.recording import Recording
from rbpc._replay.runner import timed
from rbpc._replay.runs import fastest

parallel = pytest.mark.parallel([1, 2])

SIDE = 10
LAPLACIAN = scipy.sparse.kronsum(*2 * [chain(np.ones(SIDE - 1))]).tocsr()
REACTION = scipy.sparse.diags(np.linspace(0, 0.1, SIDE**2))
DRIFT = scipy.sparse.diags([-0.1, 0.1], [-1, 0], shape=LAPLACIAN.shape)
MUS = np.arange(1, 17) * 0.618 % 1
ONES = np.ones(SIDE**2)


@pytest.fixture
def runs_of(save, untimed):
    def runs(matrices, vectors=(ONES,), **given):
        recording = Recording(Comm(), [save("A.bin", matrices)], [save("b.bin", vectors)])
        race = Race(recording, Field(recording, given), Budget(Comm()))
        return {run.candidate.name: run for run in race}

    return runs


@pytest.mark.parametrize(("term", "method"), [(REACTION, "cg"), (DRIFT, "gmres")])
@parallel
def test_all_reach_the_tolerance_and_rbpc_learns(runs_of, term, method):
    runs = runs_of([LAPLACIAN + mu * term for mu in MUS])
    for run in runs.values():
        options = run.candidate.options
        assert run.status == "ok", run.failure
        assert options.get("ksp_rb_inner_ksp_type", options["ksp_type"]) == method
        assert len(run.residuals) == len(MUS) and max(run.residuals) <= 1e-8
        assert (run.basis_size is not None) == run.candidate.name.startswith("rbpc")
    ours = [run for run in runs.values() if run.candidate.is_rbpc]
    assert [run.candidate.has_rbipc for run in ours] == [True, False, False]
    assert "pc_rb_smoother_pc_type" not in ours[0].candidate.options
    for run in ours:
        assert run.stats.solves == len(MUS) and run.stats.iterations == sum(run.iterations)
        assert sum(run.iterations[-4:]) < sum(runs["sor"].iterations[-4:]) / 4


@parallel
def test_stock_solvers_start_from_the_last_solution_and_rbpc_s_own_steps_count(runs_of):
    runs = runs_of([LAPLACIAN], [ONES, ONES], pc_rb_smoother_pc_type="sor")
    assert runs["sor"].iterations[1] == 0
    assert any("Fischer" in name for name in runs)
    # Both start as CG with SOR, and rbpc then goes on to a tighter snapshot.
    assert runs["rbpc"].iterations[0] > runs["sor"].iterations[0] > 0


@parallel
def test_a_kept_preconditioner_is_set_up_once(save, untimed):
    matrices = [LAPLACIAN, 1.1 * LAPLACIAN, LAPLACIAN + REACTION]
    recording = Recording(Comm(), [save("A.bin", matrices)], [save("b.bin", [ONES])])
    *_, direct, _ = (item for item in Field(recording, {}).stock() if item.is_direct)
    assert direct.name.endswith(", kept")
    with counting("MatCholFctrNum") as factorisations:
        run = timed(recording, direct, Limit())
    assert factorisations == [1]
    assert run.iterations[:2] == [1, 1] and run.iterations[2] > 1


def test_the_options_of_each_row_make_its_solver_in_a_plain_program(runs_of):
    # Far enough from the first matrix that a kept preconditioner goes stale.
    matrices = [LAPLACIAN + 100 * mu * REACTION for mu in (0, 1, 1.1, 1.2)]
    runs = runs_of(matrices)
    with closing(Recording(Comm(), ["A.bin"], ["b.bin"])) as recording:
        for name, run in runs.items():
            if run.status == "failed":
                continue
            text = " ".join(
                f"-{key} {value}" for key, value in (run.candidate.options | run.tuned).items()
            )
            with options(text):
                ksp = PETSc.KSP().create()
                ksp.setFromOptions()
                x = to_vec(0 * ONES)
                steps = [solve(ksp, A, b, x) for A, b, _ in recording.play()]
            if not (run.candidate.has_rbipc or run.candidate.is_eisenstat):
                assert steps == run.iterations, name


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
def test_a_zero_right_hand_side_is_solved(runs_of):
    runs = runs_of([LAPLACIAN], [ONES, 0 * ONES, 2 * ONES])
    assert {(run.status, run.residuals[1]) for run in runs.values()} == {("ok", 0.0)}


@parallel
def test_a_saddle_point_with_zeros_on_one_rank_s_diagonal(runs_of):
    constraint = scipy.sparse.csr_matrix(ONES)
    saddle = scipy.sparse.bmat([[LAPLACIAN, constraint.T], [constraint, None]])
    runs = runs_of([saddle], [np.append(ONES, 1.0)])
    assert runs["jacobi"].status == runs["rbpc"].status == runs["rbpc + jacobi"].status == "ok"


@parallel
def test_newton_s_shrinking_corrections_put_no_stock_solver_out(runs_of):
    loads = np.random.default_rng(0).random((6, SIDE**2)) * np.c_[[1, 1e-2, 1e-8] * 2]
    runs = runs_of([LAPLACIAN], list(loads))
    assert {run.status for run in runs.values()} == {"ok"}
    assert sum(runs["sor, from zero"].iterations) < sum(runs["sor"].iterations)


def test_eisenstat_is_held_to_the_true_residual_and_no_further(runs_of):
    scales = scipy.sparse.diags(np.logspace(0, 2, SIDE**2))
    loads = list(np.random.default_rng(0).normal(size=(8, SIDE**2)))
    runs = runs_of([scales @ LAPLACIAN @ scales], loads)
    run = runs["eisenstat"]
    assert run.status == "ok" and max(run.residuals) <= 1e-8
    assert sum(run.iterations[4:]) <= 1.15 * sum(runs["sor"].iterations[4:])


def test_over_relaxation_takes_part_with_several_unknowns_at_a_node(runs_of):
    runs = runs_of([scipy.sparse.kron(LAPLACIAN, [[2, 1], [1, 2]])], [np.tile(ONES, 2)])
    assert [run.status for name, run in runs.items() if name.startswith(("sor 1", "eis"))] == [
        "ok"
    ] * 3


@parallel
def test_a_positive_diagonal_does_not_bind_an_indefinite_system_to_cg(runs_of):
    runs = runs_of([LAPLACIAN - (0.25 + 0.01 * mu) * scipy.sparse.eye(SIDE**2) for mu in MUS[:3]])
    assert runs["sor, gmres"].status == "ok"
    assert fastest([*runs.values()], rbpc=True) is not None


@parallel
def test_rbksp_is_tried_around_the_user_s_own_preconditioner(runs_of):
    runs = runs_of([LAPLACIAN], [ONES, 2 * ONES], pc_type="asm", ksp_type="bcgs")
    ours = runs["rbpc + yours (asm)"]
    assert ours.candidate.options["ksp_rb_inner_ksp_type"] == "bcgs"
    assert ours.iterations[1] == 0 < runs["yours (asm)"].iterations[1]


@pytest.mark.parametrize("sign", [1, -1], ids=["complex symmetric", "Hermitian"])
@pytest.mark.parametrize("suffix", [".bin", "_{}.mtx"])
@parallel
def test_complex_systems_need_a_complex_petsc(save, untimed, sign, suffix):
    twist = scipy.sparse.diags([0.01j, sign * 0.01j], [-1, 1], shape=LAPLACIAN.shape)
    names = (
        [save(f"A{suffix}", [LAPLACIAN + twist, LAPLACIAN + 2 * twist])],
        [save("b.bin", [ONES])],
    )
    if not COMPLEX:
        with pytest.raises(ValueError, match="complex numbers, but this PETSc is real"):
            Recording(Comm(), *names)
        return
    recording = Recording(Comm(), *names)
    field = Field(recording, {})
    assert field.method == ("cg" if sign < 0 else "gmres")
    assert {run.status for run in Race(recording, field, Budget(Comm()))} == {"ok"}
