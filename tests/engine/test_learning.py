"""Learning from solves: what it gains, what it costs, and when it gives up."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import (
    CG,
    RBPC,
    Counted,
    chain,
    context_of,
    counting,
    make_ksp,
    random_vec,
    solve,
    sweep,
    to_dense,
    to_mat,
    to_vec,
    true_residual,
    uniform,
)

import rbpc
from rbpc._petsc.comm import Comm

parallel = pytest.mark.parallel([1, 2, 3])
LEARN = f"{CG} {RBPC}"


def learned(system, text=LEARN):
    ksp = make_ksp(text)
    sweep(ksp, system, [[0.0], [1.0], *uniform(25)])
    return ksp


def total(ksp, steps):
    return sum(steps) + context_of(ksp).extra_iterations


@parallel
@pytest.mark.parametrize(("text", "norms"), [(LEARN, 0), (RBPC, 2), (f"-ksp_type cg {RBPC}", 2)])
def test_a_learned_solve_is_one_product_and_what_its_norm_takes(case1, text, norms):
    ksp = learned(case1, f"{text} -pc_rb_smoother_pc_type sor")
    assert len(context_of(ksp).basis) <= 10
    x = case1.rhs([0])
    for mu in uniform(5, seed=1):
        A, b, before = case1.matrix(mu), case1.rhs(mu), Comm.reductions
        ksp.setOperators(A)
        with counting("MatMult") as products, counting("MatSOR") as sweeps:
            ksp.solve(b, x)
        assert (ksp.its, products, sweeps) == (0, [1], [norms])
        assert Comm.reductions - before <= 3
        assert true_residual(A, b, x) <= 1e-8


@parallel
def test_a_matrix_free_family_costs_two_products(case1):
    ksp = make_ksp(LEARN)
    for mu in [[0.0], [1.0], *uniform(25)]:
        A, b = case1.matrix(mu), case1.rhs(mu)
        counted = Counted(A)
        ksp.setOperators(counted.as_mat(), A)
        ksp.solve(b, x := b.duplicate())
        assert true_residual(A, b, x) <= 1e-8
    assert counted.products == 2
    ksp.solve(b, x)
    assert counted.products == 3, "an unchanged matrix needs no projection"


@parallel
def test_a_matrix_free_operator_that_changes_unseen(case1):
    ksp, counted = make_ksp(LEARN), Counted(case1.matrix([0.5]))
    ksp.setOperators(counted.as_mat(), counted.A)
    b, steps = case1.rhs([0]), []
    for mu in [[0.5], [0.5], [0.5], [0.0], [1.0], *uniform(25)]:
        counted.A = case1.matrix(mu)
        ksp.solve(b, x := b.duplicate())
        assert true_residual(counted.A, b, x) <= 1e-8
        steps.append(ksp.its)
    assert steps[-5:] == [0] * 5


@parallel
def test_a_change_in_one_row_is_found_though_sampled_rows_miss_it(case1):
    base, b = case1.matrix([0.5]), case1.rhs([0])
    spike, ksp, steps = to_vec(np.arange(1331) == 665, b.getLocalSize()), make_ksp(LEARN), []
    for strength in [0, 0, 0, *uniform(12)[:, 0]]:
        A = base.copy()
        A.setDiagonal(base.getDiagonal() + float(strength) * spike)
        steps.append(solve(ksp, A, b))
    assert steps[-8:] == [0] * 8


@parallel
def test_a_change_in_one_entry_of_the_load_is_found():
    system = rbpc.gallery.case1(20)
    A, b, ksp = system.matrix([0.5]), system.rhs([0]), make_ksp(LEARN)
    spike = to_vec(np.arange(21**3) == 21**3 // 2, b.getLocalSize())
    steps = [solve(ksp, A, b + strength * spike) for strength in (0, 0, 0, 1, 2, 3, 4, 5, 6, 7)]
    assert steps[3] > 0
    assert steps[-3:] == [0] * 3


@parallel
def test_a_family_that_is_not_affine_gains():
    ksp, alone, steps, plain = make_ksp(LEARN), make_ksp(f"{CG} -pc_type sor"), [], []
    for (mu,) in uniform(50):
        A, b = rbpc.gallery.diffusion(8, lambda x, y, z, mu=mu: np.exp(mu * x), lambda x, y, z: 1)
        steps.append(solve(ksp, A, b))
        plain.append(solve(alone, A, b))
    assert total(ksp, steps) < sum(plain) / 4


@parallel
def test_two_parameters_that_are_not_affine_cost_far_fewer_than_n_products():
    ksp, products, steps = make_ksp(LEARN), [], []
    for s, t in uniform(90, 2):
        A, b = rbpc.gallery.diffusion(
            12, lambda x, y, z, s=s, t=t: np.exp(2 * s * x + t * y), lambda x, y, z: 1
        )
        with counting("MatMult") as count, counting("MatMatMultNum") as batches:
            steps.append(solve(ksp, A, b))
        products.append(count[0] + 8 * batches[0])
    assert len(context_of(ksp).basis) > 30
    assert np.median(steps[-20:]) == 0
    assert np.median(products[-20:]) < 10


@parallel
def test_the_users_guess_is_built_upon(case1):
    ksp = make_ksp(f"{LEARN} -ksp_initial_guess_nonzero")
    steps = sweep(ksp, case1, [[0.0], [1.0], *uniform(30)], x=case1.rhs([0]))
    assert sum(steps[-10:]) <= 2
    A = case1.matrix([0.5])
    exact = random_vec(A, 0)
    assert solve(ksp, A, A * exact, exact.copy()) == 0


def heat_steps(ksp, count):
    """Implicit Euler with a drifting coefficient and a moving source."""
    system, steps = rbpc.gallery.case1(10), []
    b = system.rhs([0])
    u, inside = 0 * b, b.array_r != 0
    x = np.arange(*b.owner_range) % 11 / 10
    A = system.matrix([0])
    for t in np.arange(count) / count:
        system.matrix([3 + 2 * np.sin(6 * t)], A)
        A.shift(0.02)
        b.array[:] = 0.02 * u.array_r + inside * np.exp(-20 * (x - t) ** 2)
        steps.append(solve(ksp, A, b, u))
    return steps


@parallel
def test_a_full_basis_is_renewed_along_a_drift():
    warm = "-ksp_initial_guess_nonzero"
    ksp = make_ksp(f"{LEARN} {warm} -pc_rb_max_size 10")
    steps, plain = heat_steps(ksp, 200), heat_steps(make_ksp(f"{CG} {warm} -pc_type sor"), 200)
    W = to_dense(context_of(ksp).basis)
    assert W.shape[1] <= 10
    assert abs(W.T @ W - np.eye(W.shape[1])).max() < 1e-12
    assert total(ksp, steps) < sum(plain) / 2
    assert sum(steps[100:]) < sum(plain[100:]) / 8


@parallel
@pytest.mark.parametrize("max_size", [1, 2, 3])
def test_a_tiny_bound_holds(case1, max_size):
    ksp = make_ksp(f"{LEARN} -pc_rb_max_size {max_size}")
    sweep(ksp, case1, uniform(10))
    assert len(context_of(ksp).basis) == max_size


@parallel
def test_it_backs_off_from_random_loads_and_comes_back(case1):
    A, work = case1.matrix([0.5]), []
    for text in (f"{CG} -pc_type sor", f"{LEARN} -pc_rb_smoother_pc_type sor"):
        ksp = make_ksp(text)
        with counting("MatMult") as products, counting("MatSOR") as sweeps:
            for seed in range(200):
                solve(ksp, A, random_vec(A, seed))
        work.append(products[0] + 2 * sweeps[0])
    assert work[1] < 1.05 * work[0]
    assert len(context_of(ksp).basis) < 50
    assert [solve(ksp, A, case1.rhs([0])) for _ in range(60)][-5:] == [0] * 5


@parallel
def test_a_fixed_basis_stays_as_given(case1, basis):
    sweep(make_ksp(CG, rbpc.RBIPC(basis)), case1, uniform(3))
    assert len(basis) == 3
    sweep(make_ksp(f"{CG} -pc_rb_learn", rbpc.RBIPC(basis)), case1, uniform(1))
    assert len(basis) == 4
    ksp = make_ksp(f"{LEARN} -pc_rb_learn false")
    sweep(ksp, case1, uniform(2))
    assert len(context_of(ksp).basis) == 0


@parallel
def test_share_carries_the_basis_across_solvers(case1, blocks):
    steps = []
    for mu in [[0.0], [1.0], *uniform(20)]:
        ksp = make_ksp(f"{LEARN} -pc_rb_share sweep")
        steps += sweep(ksp, case1, [mu])
        ksp.destroy()
    assert steps[0] > 0
    assert steps[-3:] == [0] * 3
    assert sweep(make_ksp(f"{LEARN} -pc_rb_share other"), case1, [[0.5]])[0] > 0
    assert sweep(make_ksp(f"{LEARN} -pc_rb_share sweep"), blocks, [np.ones(4)])[0] > 0
    assert sweep(make_ksp(f"{LEARN} -pc_rb_share sweep"), case1, [[0.5]]) == [0]


@parallel
def test_multigrid_is_kept_until_it_is_stale(blocks):
    ksp, A = make_ksp(f"{LEARN} -pc_rb_learn false -pc_rb_smoother_pc_type gamg"), None
    b = blocks.rhs(np.ones(4))
    with counting("RBSmootherSetUp") as set_ups:
        for mu in 1 + uniform(6, 4) / 2:
            assert solve(ksp, A := blocks.matrix(mu, A), b) < 20
    assert set_ups == [1]
    with counting("RBSmootherSetUp") as set_ups:
        assert solve(ksp, blocks.matrix([1e-4, 1, 100, 1], A), b) < 20
    assert set_ups == [1]


@parallel
@pytest.mark.parametrize(("shift", "ratio"), [(0.0, 0.9), (100.0, 1.0)])
def test_the_default_smoother_chooses_its_relaxation(shift, ratio):
    system = rbpc.gallery.case1(40)  # Over-relaxation needs each rank's part to be thick.
    A, b = system.matrix([0.5]), system.rhs([0])
    A.shift(shift)
    plain = solve(make_ksp(f"{CG} -pc_type sor"), A, b)
    assert solve(make_ksp(LEARN), A, b) <= ratio * plain
    assert solve(make_ksp(f"{LEARN} -pc_rb_smoother_pc_type sor"), A, b) == plain


@parallel
def test_a_solve_left_to_the_tuned_smoother_meets_the_true_tolerance(case1):
    A, ksp = case1.matrix([0.5]), make_ksp(RBPC)
    for seed in range(60):
        solve(ksp, A, random_vec(A, seed))
    assert len(context_of(ksp).basis) < 40


@parallel
@settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(4, 60),
    terms=st.integers(1, 4),
    decades=st.integers(0, 3),
    digits=st.integers(3, 9),
    max_size=st.sampled_from([2, 5, 100]),
    method=st.sampled_from(["cg", "fcg", "gmres", "minres"]),
    smoother=st.sampled_from(["sor", "jacobi", "icc"]),
    warm=st.booleans(),
)
def test_converged_solves_of_random_families_meet_the_tolerance(
    seed, size, terms, decades, digits, max_size, method, smoother, warm
):
    random = np.random.default_rng(seed)
    factors = [scipy.sparse.random(size, size, 0.1, random_state=seed + q) for q in range(terms)]
    loads = random.normal(size=(size, 2))
    text = f"-ksp_type {method} -pc_rb_smoother_pc_type {smoother} -pc_rb_max_size {max_size}"
    norm = "" if method == "minres" else "-ksp_norm_type unpreconditioned"
    ksp = make_ksp(f"{RBPC} {text} {norm} -ksp_initial_guess_nonzero {warm}", rtol=10.0**-digits)
    x = to_vec(np.zeros(size))
    for _ in range(10):
        weights = 10 ** random.uniform(-decades / 2, decades / 2, terms)
        A = chain(np.ones(size - 1)) + sum(
            w * F @ F.T for w, F in zip(weights, factors, strict=True)
        )
        b = to_vec(loads @ random.normal(size=2))
        solve(ksp, to_mat(A), b, x, within=10 if method == "minres" else 1.01)
