"""RBIPC behaves as a PETSc PC does."""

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
    options,
    run,
    solve,
    sweep,
    to_array,
    to_mat,
    to_sparse,
    to_vec,
    true_residual,
    uniform,
)

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
MUS = [[0.0], [1.0], *uniform(22)]


def settings_of(ksp):
    flags = ksp.getInitialGuessNonzero(), ksp.getErrorIfNotConverged(), ksp.getNormType()
    return *flags, ksp.getTolerances(), ksp.getType()


@parallel
@pytest.mark.parametrize("method", ["cg", "fcg", "gmres", "fgmres", "minres", "richardson", "bcgs"])
@pytest.mark.parametrize("cycle", ["auto", "symmetric"])
def test_krylov_methods_under_their_default_norm(case1, method, cycle):
    ksp = make_ksp(f"{RBPC} -ksp_type {method} -pc_rb_cycle {cycle}")
    steps = sweep(ksp, case1, MUS)
    assert steps[0] > 0
    assert sum(steps[-6:]) <= 2


@parallel
@pytest.mark.parametrize("cycle", ["guess", "symmetric", "post"])
def test_the_default_norm_does_not_stop_too_soon(case1, basis, cycle):
    text = f"-ksp_type gmres -pc_rb_cycle {cycle} -pc_rb_smoother_pc_type gamg"
    assert all(sweep(make_ksp(text, rbpc.RBIPC(basis)), case1, uniform(4)))


@parallel
def test_penalised_boundary_values_do_not_hide_the_interior():
    ksp, size = make_ksp(f"{RBPC} -ksp_type cg"), 30
    for seed in range(6):
        matrix = chain(1 + uniform(size - 1, seed=seed)[:, 0], ends=1e30)
        rhs = np.ones(size)
        rhs[[0, -1]] = 1e30
        x = to_vec(np.zeros(size))
        solve(ksp, to_mat(matrix), to_vec(rhs), x)
        np.testing.assert_allclose(to_array(x), np.linalg.solve(matrix.toarray(), rhs), rtol=1e-5)


@parallel
def test_preonly_applies_the_whole_cycle(case1, basis):
    ksp = make_ksp("-ksp_type preonly", rbpc.RBIPC(basis))
    assert sweep(ksp, case1, [[0.5]]) == [1]
    assert not ksp.getInitialGuessNonzero()


@parallel
def test_a_tolerance_relative_to_the_first_residual_gets_no_guess(case1):
    ksp = make_ksp(f"{CG} {RBPC}")
    with options("-ksp_converged_use_initial_residual_norm", ksp.getOptionsPrefix()):
        ksp.setFromOptions()
        steps = sweep(ksp, case1, MUS)
    assert steps[-1] == 1


@parallel
@pytest.mark.parametrize("kind", ["baij", "sbaij"])
def test_matrix_formats(case1, kind):
    ksp = make_ksp(f"{CG} {RBPC}")
    for mu in MUS:
        A = case1.matrix(mu)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        steps = solve(ksp, A.convert(kind), case1.rhs(mu))
    assert steps == 0


@parallel
@pytest.mark.parametrize("smoother", ["sor", "icc", "gamg", "bjacobi"])
@pytest.mark.parametrize("reuse", [False, True])
def test_amat_changes_and_pmat_does_not(case1, smoother, reuse):
    ksp = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type {smoother}")
    ksp.pc.setReusePreconditioner(reuse)
    A, P, b = case1.matrix([0]), case1.matrix([0.5]), case1.rhs([0])
    ksp.setOperators(A, A if reuse else P)
    with counting("RBSmootherSetUp") as set_ups:
        for mu in [[30.0], *MUS]:
            case1.matrix(mu, A)
            ksp.solve(b, x := b.duplicate())
            assert true_residual(A, b, x) <= 1e-8
    assert ksp.its == 0
    assert set_ups == [1]


@parallel
@pytest.mark.parametrize("wind", [0.0, 0.3])
def test_transposed_solves_mixed_with_plain_ones(wind):
    ksp, size = make_ksp(RBPC), 30
    b = to_vec(np.linspace(1, 2, size))
    for (mu,) in uniform(6):
        matrix = chain(np.full(size - 1, 1 + mu)) + wind * scipy.sparse.eye(size, k=1)
        matrix = matrix + 0.5 * scipy.sparse.eye(size)
        solve(ksp, to_mat(matrix), b)
        ksp.solveTranspose(b, x := b.duplicate())
        assert ksp.reason > 0
        assert true_residual(to_mat(matrix.T), b, x) <= 1e-7


@parallel
@pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolve"), reason="this petsc4py has no matSolve")
@pytest.mark.parametrize("method", ["cg", "richardson"])
def test_mat_solve(case1, method):
    A, b = case1.matrix([0.5]), case1.rhs([0])
    B = PETSc.Mat().createDense((b.getSizes(), (None, 3)))
    B.setUp()
    B.getDenseArray()[:] = np.transpose([b.array_r, b.array_r**2, 3 * b.array_r])
    B.assemble()
    X, ksp = B.duplicate(), make_ksp(f"{RBPC} -ksp_type {method} -ksp_norm_type unpreconditioned")
    ksp.setOperators(A)
    ksp.matSolve(B, X)
    for j in range(3):
        assert true_residual(A, B.getColumnVector(j), X.getColumnVector(j)) <= 1e-7


@parallel
def test_inside_fieldsplit(case1):
    ksp, steps = make_ksp("-ksp_type fgmres -pc_type fieldsplit"), []
    inner = " ".join(
        f"-fieldsplit_{word[1:]}" if word[0] == "-" else word
        for word in f"{CG} {RBPC} -ksp_rtol 1e-10".split()
    )
    with options(
        inner.replace("fieldsplit_", "fieldsplit_0_")
        + " "
        + inner.replace("fieldsplit_", "fieldsplit_1_"),
        ksp.getOptionsPrefix(),
    ):
        for mu in MUS:
            pair = scipy.sparse.kron(to_sparse(case1.matrix(mu)), np.diag([1.0, 2.0]), "csr")
            rows = 2 * case1.vectors[0].getLocalSize()
            A, b = to_mat(pair, rows), to_vec(np.repeat(to_array(case1.rhs(mu)), 2), rows)
            if not steps:
                start = A.getOwnershipRange()[0]
                fields = [PETSc.IS().createStride(rows // 2, start + i, 2) for i in (0, 1)]
                ksp.pc.setFieldSplitIS(("0", fields[0]), ("1", fields[1]))
            solve(ksp, A, b)
            steps.append([sub.its for sub in ksp.pc.getFieldSplitSubKSP()])
    assert min(steps[0]) > 5
    assert max(steps[-1]) <= 1


@parallel
def test_inside_snes(case1):
    A, f = case1.matrix([0.5]), case1.rhs([0])

    def function(snes, u, F):
        A.mult(u, F)
        F.array[:] += 1e-2 * u.array_r**3 - f.array_r

    def jacobian(snes, u, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + 3e-2 * u * u)

    snes, u = PETSc.SNES().create(), 0 * f
    snes.setKSP(make_ksp(f"{CG} {RBPC}"))
    snes.setFunction(function, f.duplicate())
    snes.setJacobian(jacobian, A.copy())
    counts = []
    for _ in range(2):
        u.zeroEntries()
        snes.solve(None, u)
        assert snes.reason > 0
        assert snes.getFunctionNorm() <= 1e-8 * f.norm()
        counts.append(snes.getLinearSolveIterations())
    assert counts[1] < counts[0] / 3


@parallel
def test_inside_ts(case1):
    A, f, ends, counts = case1.matrix([0.5]), case1.rhs([0]), [], []

    def function(ts, t, u, rate, F):
        A.mult(u, F)
        F.array[:] += 1e-3 * rate.array_r - np.cos(t) * f.array_r

    def jacobian(ts, t, u, rate, shift, J, P):
        A.copy(P)
        P.shift(1e-3 * shift)

    for text in ("-pc_type sor", RBPC):
        ts, u = PETSc.TS().create(), 0 * f
        ts.setType("beuler")
        ts.getSNES().setKSP(make_ksp(f"{CG} {text}"))
        ts.getSNES().setType("ksponly")
        ts.setIFunction(function, f.duplicate())
        ts.setIJacobian(jacobian, A.copy())
        ts.setTimeStep(0.05)
        ts.setMaxSteps(40)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.solve(u)
        ends.append(to_array(u))
        counts.append(ts.getKSPIterations())
    np.testing.assert_allclose(ends[1], ends[0], atol=1e-7)
    assert counts[1] < counts[0] / 2


@parallel
@pytest.mark.parametrize("smoother", ["sor", "jacobi"])
def test_a_null_space(smoother):
    ksp, size = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type {smoother}"), 30
    rhs = np.cos(np.arange(size) / 5)
    for (mu,) in uniform(25):
        A = to_mat(chain(1 + mu * np.linspace(0, 1, size - 1), ends=0.0))
        A.setNullSpace(constants := PETSc.NullSpace().create(constant=True))
        A.setTransposeNullSpace(constants)
        ksp.setOperators(A)
        ksp.solve(to_vec(rhs), x := to_vec(0 * rhs))
        assert true_residual(A, to_vec(rhs - rhs.mean()), x) <= 1e-8
        assert abs(x.sum()) < 1e-9 * x.norm()
    assert ksp.its == 0


@parallel
@pytest.mark.parametrize("smoother", ["sor", "icc", "gamg"])
def test_reset_and_a_change_of_size(case1, smoother):
    ksp = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type {smoother}")
    sweep(ksp, case1, MUS)
    ksp.reset()
    assert sweep(ksp, case1, [[0.5]]) == [0]
    ksp.reset()
    steps = sweep(ksp, rbpc.gallery.case1(6), MUS)
    assert steps[0] > steps[-1] == 0


@parallel
def test_a_repeated_set_from_options_keeps_the_basis(case1, basis):
    ksp = make_ksp(f"{CG} -pc_rb_learn -pc_rb_smoother_pc_type gamg", rbpc.RBIPC(basis))
    with options(RBPC, ksp.getOptionsPrefix()), counting("RBSmootherSetUp") as set_ups:
        for mu in MUS:
            ksp.setFromOptions()
            steps = sweep(ksp, case1, [mu])
    assert steps == [0]
    assert context_of(ksp).basis is basis
    assert set_ups == [1]


@parallel
def test_two_solvers_side_by_side(case1, blocks):
    one, other = make_ksp(f"{CG} {RBPC}"), make_ksp(f"{RBPC} -pc_rb_max_size 2")
    for mu in MUS:
        steps = sweep(one, case1, [mu])
        sweep(other, blocks, [[1, 2, 3, 1 + mu[0]]], within=10)
    assert steps == [0]
    assert len(context_of(other).basis) == 2


@parallel
def test_the_ksp_is_left_as_it_was(case1):
    ksp, seen = make_ksp(f"{CG} {RBPC} -ksp_error_if_not_converged"), []
    ksp.setMonitor(lambda ksp, step, norm: seen.append(step))
    before = settings_of(ksp)
    for mu in MUS[:10]:
        seen.clear()
        (steps,) = sweep(ksp, case1, [mu])
        assert seen == list(range(steps + 1))
        assert settings_of(ksp) == before


PROGRAM = """
import sys
import rbpc
assert not {"petsc4py.PETSc", "firedrake", "matplotlib"} & set(sys.modules)
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
system, ksp = rbpc.gallery.case1(8), PETSc.KSP().create()
ksp.setOptionsPrefix("heat_")
ksp.setFromOptions()
ksp.view()
for mu in 0, 1, 1:
    ksp.setOperators(system.matrix([mu]))
    ksp.solve(system.rhs([mu]), system.rhs([mu]))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_the_command_line_prints(ranks, tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    flags = "pc_type python,pc_python_type rbpc.RBIPC,pc_rb_monitor,pc_rb_smoother_pc_type jacobi"
    flags = [word for flag in f"{flags},ksp_view".split(",") for word in f"-heat_{flag}".split()]
    reports = ["-log_view", "-options_left", "-citations", "-help"]
    process = run([sys.executable, program, *flags, *reports], ranks)
    assert process.returncode == 0, process.stderr
    for text, count in {
        "rbpc (heat_): N = 1, first residual 1.00e+00": 1,
        " 0 iterations + 0 extra, not learned": 1,
        "reduced basis: N = 0, learning": 1,
        "reduced basis: N = 2, learning": 2,
        "type: jacobi": 4,
        "-heat_pc_rb_max_size <int>": 1,
        "RBProject": 1,
        "RBLearn": 1,
        "arXiv:1804.06363": 1,
        "There are no unused options": 1,
    }.items():
        assert process.stdout.count(text) == count, text
