"""The default smoother on odd systems, awkward graphs, and every format of Mat and Vec."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import CG, RBPC, chain, context_of, counting, make_ksp, solve, to_mat, to_vec

from rbpc._petsc import fill
from rbpc._smoother import rungs

parallel = pytest.mark.parallel([1, 2])
GMRES = "-ksp_type gmres -ksp_norm_type unpreconditioned"


def box(side, *weights):
    matrix = weights[0] * chain(np.ones(side - 1))
    return (
        matrix if len(weights) == 1 else sp.csr_matrix(sp.kronsum(matrix, box(side, *weights[1:])))
    )


def steps(ksp, S, seed):
    """All the iterations of a solve for a random load, and the smoother that ended it."""
    ours = context_of(ksp) if ksp.pc.type == "python" else None
    before = ours.extra_iterations if ours else 0
    count = solve(ksp, to_mat(S), to_vec(np.random.default_rng(seed).normal(size=S.shape[0])))
    count += ours.extra_iterations - before if ours else 0
    return count, getattr(ours and ours._smoother, "name", "")


def attempt(ksp, S):
    ksp.setOperators(to_mat(S))
    ksp.solve(to_vec(np.ones(S.shape[0])), to_vec(np.zeros(S.shape[0])))
    return ksp.reason


def spoiled(S, fault):
    S = S.tolil()
    if fault == "indefinite":
        return S - 0.6 * S[0, 0] * sp.eye(S.shape[0])
    row, column, value = {
        "zero": (9, 9, 0),
        "negative": (9, 9, -1),
        "unsymmetric": (9, 10, 3),
        "NaN": (9, 10, np.nan),
        "infinite": (9, 9, np.inf),
    }[fault]
    S[row, column] = value
    return S


@parallel
@pytest.mark.parametrize("position", [0, 4])
@pytest.mark.parametrize("fault", ["zero", "negative", "unsymmetric", "NaN", "indefinite"])
def test_one_odd_system_leaves_no_trace(fault, position):
    ksp, fresh = (make_ksp(f"{GMRES} {RBPC} -pc_rb_learn false -ksp_max_it 300") for _ in "12")
    S = box(9, 1, 1, 1) + 2 * sp.eye(729)
    for seed in range(position + 20):
        if seed == position:
            attempt(ksp, spoiled(S, fault))
        steps(ksp, S * (1 + seed), seed)
    steps(fresh, S, 0)
    work = [steps(k, S, 0)[0] * (2 + context_of(k)._smoother.apply_cost) for k in (ksp, fresh)]
    assert work[0] <= 1.5 * work[1]


@parallel
@pytest.mark.parametrize("smoother", ["gamg", "icc", "redundant"])
@pytest.mark.parametrize(("fault", "position"), [("NaN", 0), ("NaN", 2), ("infinite", 2)])
def test_a_named_smoother_outlives_a_matrix_that_is_not_finite(smoother, fault, position):
    ksp = make_ksp(f"{GMRES} {RBPC} -pc_rb_smoother_pc_type {smoother} -ksp_max_it 200")
    for seed in range(4):
        if seed == position:
            assert attempt(ksp, spoiled(box(12, 1, 2), fault)) < 0
        steps(ksp, box(12, 1, 1 + seed), seed)


@parallel
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("mean", [False, True])
def test_one_multiplier_is_no_reason_to_factorise(first, mean):
    cube = box(16, 1, 1, 1) + sp.eye(4096)
    row = sp.csr_matrix(np.full((1, 4096), 1 / 64)) if mean else sp.eye(1, 4096, 5)
    S = sp.bmat([[None, row], [row.T, cube]] if first else [[cube, row.T], [row, None]])
    ksp = make_ksp(f"{GMRES} {RBPC}")
    for seed in range(2):
        count, name = steps(ksp, S, seed)
        assert name == "ilu" and count < 35


@parallel
@pytest.mark.parametrize("matrix", ["anisotropic", "mass"])
def test_where_petscs_default_is_good_it_takes_no_more_iterations(matrix):
    line = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (50, 50))
    S = box(50, 1e4, 1) if matrix == "anisotropic" else sp.kron(line, line)
    ours, stock = make_ksp(f"{CG} {RBPC} -pc_rb_learn false"), make_ksp(f"{CG} -pc_type bjacobi")
    counts = [sum(steps(ksp, S, seed)[0] for seed in range(6)) for ksp in (ours, stock)]
    assert counts[0] <= counts[1] + 3


@parallel
def test_the_bound_on_memory_holds_where_the_estimate_is_fooled(monkeypatch):
    monkeypatch.setattr(rungs, "FACTOR_BYTES", 4 * 10**6)
    monkeypatch.setattr(fill, "estimate", lambda *_: fill.Fill(1e4, 1e4, False, False))
    ksp = make_ksp(f"{CG} {RBPC}")
    with counting("MatCholFctrSym") as analyses:
        names = {steps(ksp, box(21, 1, 1, 1), seed)[1] for seed in range(6)}
    assert analyses == [0] and not any(name.startswith("cholesky") for name in names)
    prices = [r.costs.build for r in context_of(ksp)._smoother._ladder.rungs.values() if r.exact]
    assert set(prices) == {np.inf}


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
@parallel
def test_mumps_is_held_to_the_bound_where_nothing_is_counted(monkeypatch):
    monkeypatch.setattr(rungs, "FACTOR_BYTES", 2 * 10**6)
    monkeypatch.setattr(rungs, "_needs_count", lambda task: False)
    monkeypatch.setattr(fill, "estimate", lambda *_: fill.Fill(1e4, 1e4, False, False))
    ksp, S = make_ksp(f"{GMRES} {RBPC} -ksp_max_it 100"), box(20, 1, 1, 1) - sp.eye(8000)
    with counting("MatCholFctrSym") as analyses:
        assert attempt(ksp, S) < 0, "only a factorisation could solve it"
    assert analyses[0] > 0
    monkeypatch.setattr(rungs, "FACTOR_BYTES", 10**8)
    assert attempt(make_ksp(f"{GMRES} {RBPC} -ksp_max_it 100"), S) > 0


@parallel
def test_cholesky_is_left_when_the_symmetry_goes():
    ksp, S, drift = make_ksp(f"{GMRES} {RBPC}"), box(40, 1, 1), sp.eye(1600, k=1)
    assert [steps(ksp, S, seed)[1] for seed in range(4)][-1].startswith("cholesky")
    for seed in range(1, 6):
        count, name = steps(ksp, flow := S + 0.1 * seed * (drift - drift.T), seed)
    assert count <= 1.2 * steps(make_ksp(f"{GMRES} -pc_type bjacobi"), flow, 5)[0]
    assert not name.startswith(("cholesky", "icc"))


@parallel
@pytest.mark.parametrize("method", ["cg", "gmres", "cg -ksp_max_it 9 -ksp_rtol 1e-2"])
@pytest.mark.parametrize(
    ("form", "block"),
    [
        ("sbaij", 1),
        ("sbaij", 2),
        ("baij", 2),
        ("aij", 2),
        ("dense", 1),
        ("sell", 1),
        ("aijperm", 1),
    ],
)
def test_every_format_of_matrix(form, block, method):
    S = to_mat(box(12, 1, 1) + sp.eye(144) * (1 if "max_it" in method else 0.0))
    A = PETSc.Mat().createAIJ(S.getSizes(), bsize=block, csr=S.getValuesCSR())
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    A, ksp = A.convert(form), make_ksp(f"-ksp_type {method} {RBPC}")
    for seed in range(4):
        solve(ksp, A, to_vec(np.random.default_rng(seed).normal(size=144)))


@parallel
@pytest.mark.parametrize("nested", [False, True])
def test_nested_matrices_and_vectors(nested):
    A, ksp = to_mat(box(8, 1, 1)), make_ksp(f"{CG} {RBPC}")
    nest = PETSc.Mat().createNest([[A, None], [None, A]])
    for seed in range(3):
        parts = [to_vec(load) for load in np.random.default_rng(seed).normal(size=(2, 64))]
        b = PETSc.Vec().createNest(parts)
        solve(ksp, nest, b if nested else to_vec(np.random.default_rng(seed).normal(size=128)))


@parallel
@pytest.mark.parametrize("chosen", ["-pc_rb_smoother_pc_type auto", ""])
def test_an_option_that_the_smoother_ignores_is_named(chosen, recwarn):
    make_ksp(f"{CG} {RBPC} {chosen} -pc_rb_smoother_pc_gamg_threshold 0.1")
    make_ksp(f"{CG} {RBPC} {chosen or '-pc_rb_smoother_pc_sor_omega 1.2'}")
    said = [str(warning.message) for warning in recwarn if "ignores" in str(warning.message)]
    assert len(said) == (PETSc.COMM_WORLD.rank == 0)
    assert all("pc_rb_smoother_pc_gamg_threshold" in text for text in said)
