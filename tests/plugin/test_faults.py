"""Bad input to the preconditioner, and solves that fail."""

import sys

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import (
    CG,
    RBPC,
    chain,
    context_of,
    counting,
    make_ksp,
    run,
    solve,
    sweep,
    to_mat,
    to_vec,
    true_residual,
    uniform,
)

import rbpc
from rbpc import _petsc

parallel = pytest.mark.parallel([1, 2, 3])
MUS = [[0.0], [1.0], *uniform(22)]
SOR = "-pc_rb_smoother_pc_type sor"
HOSTS = [f"{CG} {RBPC}", RBPC]


@parallel
@pytest.mark.parametrize("text", HOSTS)
@pytest.mark.parametrize("warm", [False, True])
def test_a_zero_load(case1, text, warm):
    ksp, zero = make_ksp(f"{text} -ksp_initial_guess_nonzero {warm}"), 0 * case1.rhs([0])
    for size in (0, 1):
        ksp.setOperators(case1.matrix([0.3]))
        ksp.solve(zero, x := case1.rhs([0]))
        assert ksp.reason > 0
        assert x.norm() < 1e-7
        assert len(context_of(ksp).basis) == size
        sweep(ksp, case1, [[0.5]])


@parallel
@pytest.mark.parametrize("text", [*HOSTS, f"{CG} {RBPC} -pc_rb_smoother_pc_type icc"])
def test_any_scale_of_load_and_matrix(case1, text):
    ksp, steps = make_ksp(text), []
    for i, mu in enumerate(MUS):
        A, b = case1.matrix(mu), case1.rhs(mu)
        A.scale([1e-16, 1e16, 1][i % 3])
        b.scale([1e16, 1e-16][i % 2])
        steps.append(solve(ksp, A, b))
    assert sum(steps[-6:]) <= 1


@parallel
def test_a_negative_definite_matrix(case1):
    ksp = make_ksp(f"{CG} {RBPC}")
    assert [solve(ksp, -case1.matrix(mu), case1.rhs(mu)) for mu in MUS][-1] == 0


@parallel
def test_an_indefinite_matrix_is_solved_without_a_guess():
    ksp, b = make_ksp(f"{RBPC} -pc_rb_smoother_pc_type none"), to_vec(np.ones(12))
    for shift in 0.9 + uniform(8)[:, 0] / 10:
        solve(ksp, to_mat(chain(np.ones(11)) - shift * scipy.sparse.eye(12)), b)


@parallel
@pytest.mark.parametrize("text", HOSTS)
@pytest.mark.parametrize("smoother", ["sor", "icc"])
@pytest.mark.parametrize("where", ["load", "matrix"])
@pytest.mark.parametrize("solves", [0, 2, len(MUS)])
def test_nan_is_reported_and_teaches_nothing(case1, text, smoother, where, solves):
    ksp = make_ksp(f"{text} -pc_rb_smoother_pc_type {smoother}")
    sweep(ksp, case1, MUS[:solves])
    size, A, b = len(context_of(ksp).basis), case1.matrix([0.3]), case1.rhs([0])
    if where == "load":
        b.setValue(665, np.nan)
        b.assemble()
    else:
        A.setValue(665, 665, np.nan)
        A.assemble()
    ksp.setOperators(A)
    ksp.solve(b, x := b.duplicate())
    assert ksp.reason < 0
    assert len(context_of(ksp).basis) == size
    assert not ksp.getInitialGuessNonzero()
    assert sweep(ksp, case1, MUS, x=x)[-1] == 0


@parallel
def test_a_failure_that_raises_restores_the_ksp():
    # CG raises for an indefinite matrix from within the solve, while rbpc still has the settings.
    A, b = to_mat(np.diag([1.0, 1.0, -1.0])), to_vec(np.ones(3))
    basis = rbpc.Basis([to_vec([1.0, 0.0, 0.0])])
    text = f"{CG} -pc_rb_learn -pc_rb_smoother_pc_type none -ksp_error_if_not_converged"
    ksp = make_ksp(text, rbpc.RBIPC(basis))
    tolerances = ksp.getTolerances()
    with pytest.raises(PETSc.Error):
        solve(ksp, A, b)
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
    assert ksp.getErrorIfNotConverged()
    assert not ksp.getInitialGuessNonzero()
    assert (ksp.getTolerances(), len(basis)) == (tolerances, 1)


@parallel
def test_a_monitor_that_raises_leaves_the_next_solve_unharmed(case1, basis):
    ksp = make_ksp(CG, rbpc.RBIPC(basis))
    ksp.setMonitor(lambda *_: 1 / 0)
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        sweep(ksp, case1, [[0.3]])
    ksp.monitorCancel()
    sweep(ksp, case1, [[0.3]], x=np.nan * case1.rhs([0]))
    assert not ksp.getInitialGuessNonzero()


@parallel
def test_a_guess_with_a_huge_residual_is_no_divergence():
    A, b = to_mat(np.diag([1.0, 1e12, 1.0])), to_vec([1.0, 0.0, 0.0])
    basis = rbpc.Basis([to_vec([1.0, 1e-6, 0.0])])
    assert solve(make_ksp(f"{CG} -pc_rb_cycle symmetric", rbpc.RBIPC(basis)), A, b) > 0


@parallel
def test_rows_zeroed_without_their_columns(recwarn):
    cg, gmres, b = (
        make_ksp(f"{CG} {RBPC} {SOR} -ksp_max_it 5"),
        make_ksp(RBPC),
        to_vec(np.ones(20)),
    )
    for (mu,) in uniform(25):
        matrix = chain(1 + mu * np.linspace(0, 1, 19)).tolil()
        matrix[0, 1] = matrix[-1, -2] = 0
        steps = solve(gmres, to_mat(matrix), b)
        cg.setOperators(to_mat(matrix))
        cg.solve(b, b.duplicate())
    assert steps == 0
    messages = [str(warning.message) for warning in recwarn]
    assert len(messages) == (PETSc.COMM_WORLD.rank == 0)
    assert all("MatZeroRowsColumns" in message for message in messages)


@parallel
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-pc_rb_cycle w", "pc_rb_cycle must be one of auto, post, symmetric, guess; got 'w'"),
        ("-pc_rb_max_size 0", "pc_rb_max_size must be a positive integer"),
        ("-pc_rb_max_size many", "pc_rb_max_size must be a positive integer"),
        ("-pc_rb_learn perhaps", "pc_rb_learn must be true or false"),
        ("-pc_rb_adaptive_gamma 0.5", "pc_rb_adaptive_gamma must be a number above 1"),
        ("-pc_rb_share", "pc_rb_share must be a name"),
        ("-pc_rb_smoother_pc_type magic", "'magic' is no PC"),
    ],
)
def test_a_bad_option_value(text, message):
    with pytest.raises(Exception) as caught:
        make_ksp(f"{RBPC} {text}")
    assert message in str(caught.value) + str(caught.value.__cause__)


@parallel
def test_a_single_precision_build_is_refused(monkeypatch):
    monkeypatch.setattr(_petsc.PETSc, "ScalarType", np.float32)
    with pytest.raises(TypeError, match=r"double precision only.*float32"):
        rbpc.Basis()


ONE_RANK_RAISES = """
from rbpc._petsc.comm import Comm

def work():
    comm = Comm()
    try:
        with comm.together():
            if comm.rank == 1:
                raise KeyError("only here")
    except KeyError:
        print("caught", flush=True)

work()
"""


def test_an_error_on_one_rank_reaches_all_and_the_job_ends():
    process = run([sys.executable, "-c", ONE_RANK_RAISES], ranks=2, timeout=60)
    assert (process.returncode, process.stdout.count("caught")) == (0, 2)


def convection(wind, size=40, penalty=0.0):
    upwind = scipy.sparse.eye(size) - scipy.sparse.eye(size, k=-1)
    return chain(np.ones(size - 1), ends=1 + penalty) + wind * upwind


@parallel
@pytest.mark.parametrize(("wind", "penalty"), [(0.5, 1e10), (1e-7, 0.0)])
def test_a_transposed_solve_is_finished_as_one(wind, penalty):
    """Neither asymmetry is easy to see."""
    ksp, matrix = (
        make_ksp(f"{RBPC} -ksp_gmres_restart 50", rtol=1e-10),
        convection(wind, 40, penalty),
    )
    b = to_vec(np.linspace(1, 2, 40))
    ksp.setOperators(to_mat(matrix))
    for _ in range(2):
        ksp.solveTranspose(b, x := b.duplicate())
        assert true_residual(to_mat(matrix.T), b, x) <= 1e-10


@parallel
def test_a_sequence_that_starts_symmetric_and_does_not_stay_so():
    ksp, b = make_ksp(f"{RBPC} {SOR}"), to_vec(np.ones(40))
    steps = [solve(ksp, to_mat(convection(wind)), b) for wind in [0, *(1 + uniform(25)[:, 0])]]
    assert steps[-1] == 0
    assert context_of(ksp).extra_iterations < sum(steps)


@parallel
def test_a_load_slightly_outside_the_range_of_a_singular_matrix():
    ksp, rhs = make_ksp(RBPC), np.cos(np.pi * (np.arange(20) + 0.5) / 20)
    for (mu,) in uniform(6):
        A = to_mat(chain(1 + mu * np.linspace(0, 1, 19), ends=0.0))
        A.setNullSpace(PETSc.NullSpace().create(constant=True))
        ksp.setOperators(A)
        ksp.solve(to_vec(rhs + 1e-7), x := to_vec(0 * rhs))
        assert true_residual(A, to_vec(rhs), x) < 1e-7
    assert context_of(ksp).extra_iterations < 6 * 20


@parallel
def test_running_out_of_steps_keeps_the_smoother_and_teaches_nothing(case1):
    ksp = make_ksp(f"{CG} {RBPC} -ksp_max_it 2 -pc_rb_smoother_pc_type gamg")
    ksp.setOperators(case1.matrix([0.5]))
    with counting("RBSmootherSetUp") as set_ups:
        for _ in range(3):
            ksp.solve(b := case1.rhs([0]), b.duplicate())
            assert ksp.reason < 0
    assert set_ups == [1]
    assert len(context_of(ksp).basis) == 0


def test_a_direct_smoother_is_not_kept_where_few_steps_are_allowed(case1):
    ksp = make_ksp(f"{CG} {RBPC} -ksp_max_it 2 -pc_rb_smoother_pc_type cholesky")
    assert max(sweep(ksp, case1, uniform(4))) == 1


@parallel
def test_a_matrix_that_is_not_square():
    A = PETSc.Mat().createAIJ((6, 3))
    A.setUp()
    A.assemble()
    ksp = make_ksp(f"{RBPC} -ksp_type lsqr")
    ksp.setOperators(A, to_mat(np.eye(3)))
    with pytest.raises(Exception) as caught:
        ksp.setUp()
    assert "square matrix" in str(caught.value) + str(caught.value.__cause__)
