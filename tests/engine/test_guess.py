"""The guess: what it costs, and what its few rows must not miss."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import CG, RBPC, chain, context_of, counting, make_ksp, solve, to_mat, to_vec, uniform

import rbpc
from rbpc._context import sharing
from rbpc._engine import guess
from rbpc._petsc.comm import Comm

parallel = pytest.mark.parallel([1, 2, 3])
SOR = "-pc_rb_smoother_pc_type sor"
SIDE = 48


def plate(mu, wind=0.0):
    """Not affine in mu, and far larger than a sample."""
    along = chain(np.exp(mu * np.linspace(0, 1, SIDE - 1))) - wind * sp.eye(SIDE, k=-1)
    return sp.csr_matrix(sp.kronsum(along, chain(np.ones(SIDE - 1))) + sp.eye(SIDE**2) / 3)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    ("text", "ours"),
    [
        ("-ksp_type gmres -ksp_norm_type unpreconditioned", 1),
        ("-ksp_type gmres", 2),
        ("-ksp_type gmres -ksp_norm_type unpreconditioned -ksp_initial_guess_nonzero", 2),
        (CG, 1),
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_learned_solve_takes_one_product_and_few_reductions(text, ours, transposed):
    ksp, b, x = make_ksp(f"{text} {RBPC} {SOR}"), to_vec(np.ones(SIDE**2)), to_vec(np.ones(SIDE**2))
    for mu in [0, 1, *uniform(30)[:, 0]]:
        ksp.setOperators(to_mat(plate(mu, wind=0.3 * ("gmres" in text))))
        before = Comm.reductions
        with (
            counting("MatMultTranspose" if transposed else "MatMult") as products,
            counting("VecNorm") as norms,
            counting("VecMDot") as dots,
        ):
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    assert (ksp.its, products) == (0, [1])
    assert Comm.reductions - before <= ours
    # From any guess at all, PETSc's CG may take two inner products besides.
    assert norms[0] + dots[0] <= 2


@parallel
def test_plain_and_transposed_solves_of_one_load_in_turn():
    ksp, b = make_ksp(f"{RBPC} -ksp_norm_type unpreconditioned"), to_vec(np.ones(SIDE**2))
    for mu in [0, 1, *uniform(25)[:, 0]]:
        ksp.setOperators(to_mat(plate(mu, wind=0.3)))
        with counting("MatMult") as forth, counting("MatMultTranspose") as back:
            ksp.solve(b, b.duplicate())
            ksp.solveTranspose(b, b.duplicate())
    assert forth == back == [1]


@parallel
def test_a_pattern_that_changes_from_solve_to_solve():
    ksp, steps = make_ksp(f"{CG} {RBPC} {SOR}"), []
    for index, mu in enumerate([0, 1, *uniform(25)[:, 0]]):
        S = plate(mu).tocoo()
        far = np.arange(index % 5, SIDE**2, 7)
        entries = np.r_[S.data, 0.0 * far], (np.r_[S.row, far], np.r_[S.col, far[::-1]])
        steps.append(solve(ksp, to_mat(sp.csr_matrix(entries)), to_vec(np.ones(SIDE**2))))
    assert steps[-5:] == [0] * 5


@parallel
@pytest.mark.parametrize("row", [0, SIDE**2 // 2, SIDE**2 // 3 - 1])
def test_a_coupling_that_the_sample_missed_is_found_even_between_ranks(row):
    ksp, edge, steps = make_ksp(f"{CG} {RBPC} {SOR}"), np.zeros((SIDE**2, 1)), []
    edge[[row, -1]] = [[1.0], [-1.0]]
    edge, b = sp.csr_matrix(edge), to_vec(np.linspace(0, 1, SIDE**2))
    for strength in (0, 0, 0, 1, 2, 3, 0.5, 1.5, 2.5):
        steps.append(solve(ksp, to_mat(plate(0) + strength * edge @ edge.T), b))
    assert steps[3] > 0
    assert steps[-3:] == [0] * 3


@parallel
def test_a_drifting_sequence_keeps_a_short_memory():
    ksp, A, sizes, steps = make_ksp(f"{CG} {RBPC} {SOR}"), to_mat(plate(0)), [], []
    for time in np.linspace(0, 1, 300):
        load = np.exp(-((np.linspace(0, 1, SIDE**2) - time) ** 2) / 0.02)
        steps.append(
            solve(ksp, A, to_vec(load + np.cos(40 * time * np.linspace(0, 1, SIDE**2)) / 9))
        )
        sizes.append(len(context_of(ksp).basis))
    assert max(sizes) == 32 > min(sizes[sizes.index(32) :])
    assert np.mean(steps[-100:]) < steps[0] / 8


@parallel
def test_a_full_basis_follows_the_sequence_to_another_region():
    ksp, A = make_ksp(f"{CG} {RBPC} {SOR} -pc_rb_max_size 6"), to_mat(plate(0))
    generator = np.random.default_rng(0)
    for _ in range(3):
        loads = generator.normal(size=(4, SIDE**2))
        steps = [solve(ksp, A, to_vec(generator.normal(size=4) @ loads)) for _ in range(80)]
        assert max(steps[-10:]) <= 1 < steps[0] / 5


def test_galerkin_gives_a_weak_smoother_a_better_start(monkeypatch):
    system, totals = rbpc.gallery.thermal_block(16), []
    for threshold in (guess._WORTH_GALERKIN, np.inf):
        monkeypatch.setattr(guess, "_WORTH_GALERKIN", threshold)
        ksp = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type none")
        mus = rbpc.sample([(0.001, 10)] * 4, 20, log=True)
        totals.append(sum(solve(ksp, system.matrix(mu), system.rhs(mu)) for mu in mus))
    assert totals[0] < totals[1]


def test_solvers_made_for_one_solve_each_are_told_to_share(case1, recwarn, monkeypatch):
    monkeypatch.setattr(sharing, "_newcomers", sharing._Newcomers())
    for mu in uniform(12):
        solve(make_ksp(RBPC), case1.matrix(mu), case1.rhs(mu))
    assert ["-pc_rb_share NAME" in str(warning.message) for warning in recwarn] == [True]
