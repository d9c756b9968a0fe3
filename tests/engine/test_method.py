"""The paper's method: its lemmas, its cycles, and the adaptive N."""

import re

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc
from support import (
    CG,
    make_ksp,
    random_vec,
    solve,
    to_array,
    to_dense,
    to_sparse,
    to_vec,
    true_residual,
)

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
RBI = "-ksp_type richardson -pc_rb_cycle post"
MU = [0.3]


def galerkin(A, basis, r):
    W = to_dense(basis)
    return W @ np.linalg.solve(W.T @ (to_sparse(A) @ W), W.T @ r)


NO_SMOOTHER = "-pc_rb_smoother_pc_type python -pc_rb_smoother_pc_python_type support.Nothing"


def run_steps(A, b, basis, steps, text=""):
    ksp = make_ksp(f"{RBI} -ksp_norm_type none -ksp_max_it {steps} {text}", rbpc.RBIPC(basis))
    ksp.setOperators(A)
    x = b.duplicate()
    ksp.solve(b, x)
    return to_array(x)


@parallel
def test_lemma_1_a_solution_in_the_basis_takes_one_step(case1, basis):
    A, exact = case1.matrix(MU), to_dense(basis) @ [1.0, -2.0, 0.5]
    b = to_vec(to_sparse(A) @ exact, A.getLocalSize()[0])
    np.testing.assert_allclose(run_steps(A, b, basis, 1), exact, atol=1e-13)


@parallel
def test_lemma_2_without_a_smoother_it_stagnates_at_the_galerkin_solution(case1, basis):
    A = case1.matrix(MU)
    b = random_vec(A, 0)
    expected = galerkin(A, basis, to_array(b))
    for steps in (1, 2, 7):
        np.testing.assert_allclose(run_steps(A, b, basis, steps, NO_SMOOTHER), expected, atol=1e-12)


@parallel
def test_lemma_3_the_correction_is_the_best_approximation_of_the_error(case1, basis):
    A = case1.matrix(MU)
    error = random_vec(A, 1)
    correction = run_steps(A, A * error, basis, 1, NO_SMOOTHER)
    root, W = scipy.linalg.cholesky(to_sparse(A).toarray()), to_dense(basis)
    best = W @ np.linalg.lstsq(root @ W, root @ to_array(error), rcond=None)[0]
    np.testing.assert_allclose(correction, best, atol=1e-12)


@parallel
def test_richardson_with_post_is_algorithm_2(case1, basis):
    A, b = case1.matrix(MU), case1.rhs(MU)
    matrix, rhs = to_sparse(A).toarray(), to_array(b)
    owner = np.searchsorted(A.getOwnershipRanges(), np.arange(len(rhs)), side="right")
    sweep = np.tril(matrix) * (owner[:, None] == owner)
    x = np.zeros_like(rhs)
    for _ in range(3):
        x += galerkin(A, basis, rhs - matrix @ x)
        x += scipy.linalg.solve_triangular(sweep, rhs - matrix @ x, lower=True)
    np.testing.assert_allclose(run_steps(A, b, basis, 3), x, atol=1e-13)


def as_matrix(pc, A, transpose=False):
    r, z = A.createVecs()
    columns = []
    for j in range(A.getSize()[0]):
        r.array[:] = np.arange(*r.owner_range) == j
        (pc.applyTranspose if transpose else pc.apply)(r, z)
        columns.append(to_array(z))
    return np.array(columns).T


def small_pc(text):
    system = rbpc.gallery.case1(4)
    A, basis = system.matrix(MU), rbpc.from_samples(system, [[0.0], [1.0]])
    pc = make_ksp(text, rbpc.RBIPC(basis)).pc
    pc.setOperators(A)
    return pc, A, basis


@parallel
@pytest.mark.parametrize("smoother", ["sor", "jacobi", "icc", "gamg", "none"])
def test_the_symmetric_cycle_is_symmetric_and_positive(smoother):
    pc, A, _ = small_pc(f"-pc_rb_cycle symmetric -pc_rb_smoother_pc_type {smoother}")
    B = as_matrix(pc, A)
    np.testing.assert_allclose(B, B.T, atol=1e-12 * abs(B).max())
    assert np.linalg.eigvalsh(B).min() > 1e-3


@parallel
def test_a_bare_apply_includes_the_coarse_correction():
    pc, A, basis = small_pc("")
    W = to_dense(basis)
    np.testing.assert_allclose(as_matrix(pc, A) @ to_sparse(A) @ W, W, atol=1e-12)


@parallel
def test_apply_transpose_is_the_transpose():
    pc, A, _ = small_pc("-pc_rb_cycle post -pc_rb_smoother_pc_type jacobi")
    B = as_matrix(pc, A)
    assert abs(B - B.T).max() > 1e-3
    np.testing.assert_allclose(as_matrix(pc, A, transpose=True), B.T, atol=1e-12)


@parallel
@pytest.mark.parametrize(
    "text", [f"{CG} -pc_rb_cycle symmetric", "-ksp_type fcg -pc_rb_cycle post"]
)
def test_a_larger_basis_takes_fewer_steps(case1, text):
    A, b, samples = (
        case1.matrix(MU),
        case1.rhs(MU),
        np.array([[0], [1], [0.5], [0.8], [0.15], [0.65]]),
    )
    steps = [
        solve(make_ksp(text, rbpc.RBIPC(rbpc.from_samples(case1, samples[:size]))), A, b)
        for size in (1, 4, 6)
    ]
    assert steps[0] > steps[1] > steps[2] == 0


@parallel
@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("-pc_rb_cycle post", "-pc_rb_cycle symmetric"),
        ("-pc_rb_smoother_pc_sor_local_forward", "smoother is not symmetric.*fcg"),
        ("-pc_rb_adaptive_gamma 10", "adaptive_gamma.*fcg"),
    ],
)
def test_cg_warns_once_of_a_preconditioner_that_it_cannot_take(case1, basis, recwarn, text, remedy):
    ksp = make_ksp(f"{CG} -ksp_max_it 5 {text}", rbpc.RBIPC(basis))
    for mu in (0.2, 0.3):
        ksp.setOperators(case1.matrix([mu]))
        ksp.solve(case1.rhs([mu]), case1.rhs([mu]).duplicate())
    messages = [str(warning.message) for warning in recwarn]
    assert len(messages) == (PETSc.COMM_WORLD.rank == 0)
    assert all(re.search(remedy, message) for message in messages)


@parallel
def test_gamma_takes_more_vectors_while_steps_gain_little(case1):
    basis = rbpc.greedy(case1, rbpc.sample([(0, 1)], 30))
    A, b = case1.matrix(MU), case1.rhs(MU)
    text = "-ksp_type fcg -ksp_norm_type unpreconditioned -pc_rb_adaptive_gamma"
    eager, reluctant = (make_ksp(f"{text} {gamma}", rbpc.RBIPC(basis)) for gamma in (1e9, 1.001))
    steps = np.array([[solve(ksp, A, b) for _ in range(3)] for ksp in (eager, reluctant)])
    assert steps[0, 0] > 0, "it starts on one vector"
    assert steps[0, -1] == 0, "and comes to use them all"
    assert steps[1, -1] > 0, "unless the steps are good enough"


@parallel
def test_the_solver_converges_while_gamma_changes_the_preconditioner(case1, basis):
    result = rbpc.Solver(case1, basis, options={"pc_rb_adaptive_gamma": 10}).solve(MU)
    assert result.iterations > 0
    assert true_residual(case1.matrix(MU), case1.rhs(MU), result.x) <= 1e-8


@parallel
def test_nearly_equal_snapshots_stay_orthonormal(case1):
    A = case1.matrix(MU)
    first = random_vec(A, 0)
    vectors = [first + size * random_vec(A, 1 + i) for i, size in enumerate([1e-6, 1e-10, 1e-13])]
    W = to_dense(rbpc.Basis([first, *vectors, first, 0 * first]))
    assert W.shape[1] == 4
    assert abs(W.T @ W - np.eye(4)).max() < 1e-12
    W = to_dense(rbpc.from_samples(case1, 0.5 + 1e-5 * np.arange(6)[:, None], rtol=1e-12))
    assert abs(W.T @ W - np.eye(W.shape[1])).max() < 1e-12
