"""The smoother that chooses itself."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import CG, RBPC, chain, context_of, counting, make_ksp, solve, to_mat, to_vec, uniform

import rbpc
from rbpc._smoother import rungs

parallel = pytest.mark.parallel([1, 2, 3])
GMRES = "-ksp_type gmres -ksp_norm_type unpreconditioned"
EXACT = ("cholesky", "lu")


def membrane(side, weights=1.0):
    line = chain(np.ones(side - 1))
    return sp.csr_matrix(sp.kronsum(chain(weights * np.ones(side - 1)), line))


def work(ksp, matrices, loads):
    """All the iterations, rbpc's own included."""
    steps = sum(solve(ksp, to_mat(S), to_vec(f)) for S, f in zip(matrices, loads, strict=True))
    return steps + (context_of(ksp).extra_iterations if ksp.pc.type == "python" else 0)


def rung(ksp):
    return context_of(ksp)._smoother.name.split()[0]


def noise(count, size):
    return np.random.default_rng(0).normal(size=(count, size))


def resonances(count, side=40):
    return [membrane(side) - k * sp.eye(side**2) for k in np.linspace(0.5, 0.52, count)]


@parallel
def test_it_stays_with_a_cheap_smoother_where_solves_are_short(case1):
    ksp = make_ksp(f"{CG} {RBPC}")
    with counting("RBSmootherSetUp") as set_ups:
        for mu in uniform(20):
            solve(ksp, case1.matrix(mu), case1.rhs(mu))
    assert rung(ksp) in ("sor", "icc")
    assert set_ups[0] < 15


@parallel
def test_one_matrix_and_unrelated_loads_come_to_a_strong_smoother():
    ksp, S, loads = make_ksp(f"{CG} {RBPC}"), membrane(60), noise(40, 3600)
    ours = work(ksp, [S] * 40, loads)
    assert rung(ksp) in EXACT
    assert ours < 40 * work(make_ksp(f"{CG} -pc_type sor"), [S], loads[:1]) / 4


@parallel
def test_the_first_solve_climbs_where_sor_cannot_solve_it():
    matrices, load = resonances(30), np.linspace(0, 1, 1600)
    stock = make_ksp(f"{GMRES} -pc_type sor -ksp_max_it 1000")
    stock.setOperators(to_mat(matrices[0]))
    stock.solve(to_vec(load), to_vec(0 * load))
    assert stock.reason < 0
    ksp = make_ksp(f"{GMRES} {RBPC} -ksp_max_it 1000")
    with counting("RBSmootherSetUp") as set_ups:
        assert work(ksp, matrices, [load] * 30) < 2000
    assert rung(ksp) in EXACT
    assert set_ups[0] < 20, "a factorisation serves nearby matrices"


@parallel
@pytest.mark.parametrize(("fault", "count"), [("NaN", 1), ("NaN", 3), ("no solution", 1)])
def test_bad_systems_do_not_spoil_the_later_ones(fault, count):
    matrices, loads = resonances(10), noise(10, 1600)
    ksp = make_ksp(f"{GMRES} {RBPC} -ksp_max_it 150")
    work(ksp, matrices[:6], loads[:6])
    bad = matrices[0].tolil()
    if fault == "NaN":
        bad[1, 2] = np.nan
    else:
        bad[:2], bad[:, :2] = 0, 0
        bad[:2, :2] = 1
    for _ in range(count):
        ksp.setOperators(to_mat(bad))
        ksp.solve(to_vec(loads[0]), to_vec(0 * loads[0]))
        assert ksp.reason < 0
    work(ksp, matrices[6:], loads[6:])
    assert rung(ksp) in EXACT


@parallel
def test_a_zero_on_the_diagonal():
    constraint = sp.eye(10, 100) + sp.eye(10, 100, k=50)
    blocks = ([[membrane(10, 1 + mu), constraint.T], [constraint, None]] for (mu,) in uniform(5))
    ksp = make_ksp(f"{GMRES} {RBPC}")
    assert work(ksp, [sp.bmat(rows) for rows in blocks], noise(5, 110)) < 100


@parallel
def test_no_factorisation_beyond_the_bound_on_memory(monkeypatch):
    monkeypatch.setattr(rungs, "FACTOR_BYTES", 10**4)
    ksp = make_ksp(f"{CG} {RBPC}")
    work(ksp, [membrane(60)] * 40, noise(40, 3600))
    assert rung(ksp) not in EXACT


@parallel
def test_a_factorisation_that_fails_leaves_the_solve_to_another_rung(monkeypatch):
    offered = rungs._factorisations

    def broken(*arguments):
        for candidate, smoother in offered(*arguments):
            smoother._settings = {"pc_type": "lu", "pc_factor_mat_solver_type": "missing"}
            tried.append(candidate)
            yield candidate, smoother

    tried, ksp = [], make_ksp(f"{CG} {RBPC}")
    monkeypatch.setattr(rungs, "_factorisations", broken)
    work(ksp, [membrane(60)] * 40, noise(40, 3600))
    assert any(candidate.backoff.pause for candidate in tried)
    assert rung(ksp) not in EXACT


@parallel
def test_a_named_smoother_is_never_replaced():
    S, loads = membrane(30), noise(20, 900)
    ours = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type sor -pc_rb_learn false")
    assert work(ours, [S] * 20, loads) == work(make_ksp(f"{CG} -pc_type sor"), [S] * 20, loads)


@parallel
def test_the_papers_cycle_keeps_sor():
    ksp = make_ksp(f"{CG} -pc_rb_cycle symmetric", rbpc.RBIPC(rbpc.Basis([to_vec(np.ones(3600))])))
    work(ksp, [membrane(60)] * 8, noise(8, 3600))
    assert context_of(ksp)._smoother.name == "sor"


def test_the_monitor_and_the_view_say_which_and_why(capfd):
    ksp = make_ksp(f"{CG} {RBPC} -pc_rb_monitor")
    work(ksp, [membrane(60)] * 4, noise(4, 3600))
    ksp.view(PETSc.Viewer.STDOUT())
    PETSc.Viewer.STDOUT().flush()
    text = capfd.readouterr().out
    assert "; smoother cholesky (petsc): it promises less work than" in text
    assert "smoother auto has chosen cholesky (petsc): it promises less work than" in text
