"""Problems that other people wrote."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from petsc4py import PETSc
from support import CG, RBPC, context_of, make_ksp, random_vec, solve, to_mat, to_vec, true_residual

import rbpc

parallel = pytest.mark.parallel([1, 2])
BOX = [(1e-6, 1e2)] * 4


def thermal_block(data, as_stored):
    stored = scipy.io.loadmat(data / "thermal_block" / "ABCE.mat")
    terms = [-scipy.sparse.csr_matrix(stored[f"A{q}"]) for q in range(5)]
    load = scipy.sparse.csr_matrix(stored["B"]).toarray().ravel()
    if not as_stored:
        free = np.diff(sum(abs(term) for term in terms).indptr) > 1
        terms, load = [term[free][:, free] for term in terms], load[free]
        assert len(load) == 7416
    matrices = [to_mat(term) for term in terms]
    return rbpc.AffineSystem(matrices, lambda mu: [1, *mu], [to_vec(load)], lambda mu: [1])


@parallel
def test_the_thermal_block_at_parameters_not_trained_on(data):
    system = thermal_block(data, as_stored=False)
    settings = {"options": {"pc_rb_smoother_pc_type": "gamg"}}
    basis = rbpc.greedy(system, rbpc.sample(BOX, 200, log=True), max_size=40, **settings)
    solver = rbpc.Solver(system, basis, **settings)
    for mu in 10 ** np.random.default_rng(1).uniform(-6, 2, (100, 4)):
        assert true_residual(system.matrix(mu), system.rhs(mu), solver.solve(mu).x) <= 1e-8


@parallel
def test_the_thermal_block_as_stored(data, recwarn):
    system = thermal_block(data, as_stored=True)
    gmres, rescued = make_ksp(f"{RBPC} -ksp_gmres_restart 100"), make_ksp(f"{CG} {RBPC}")
    cg = make_ksp(f"{CG} {RBPC} -ksp_max_it 20 -pc_rb_smoother_pc_type sor")
    for mu in rbpc.sample([(0.1, 10)] * 4, 3, log=True):
        A, b = system.matrix(mu), system.rhs(mu)
        solve(gmres, A, b)
        solve(rescued, A, b)
        cg.setOperators(A)
        cg.solve(b, b.duplicate())
    messages = [str(w.message) for w in recwarn if "Dirichlet rows" in str(w.message)]
    assert len(messages) == (PETSc.COMM_WORLD.rank == 0)


@parallel
def test_the_fracture_sequence_takes_fewer_iterations(data):
    ksp, alone = (make_ksp(f"{CG} {text}", rtol=1e-10) for text in (RBPC, "-pc_type sor"))
    ours = theirs = 0
    for step in range(400, 410):
        A = to_mat(scipy.io.mmread(str(data / "fracture" / f"A_{step}.mtx.gz")))
        b = to_vec(np.ravel(scipy.io.mmread(str(data / "fracture" / f"b_{step}.mtx.gz"))))
        ours, theirs = ours + solve(ksp, A, b), theirs + solve(alone, A, b)
    assert ours + context_of(ksp).extra_iterations <= 0.85 * theirs


@parallel
@pytest.mark.parametrize(("name", "host"), [("bar", CG), ("unit_square", CG), ("recirc_flow", "")])
def test_single_matrices(data, name, host):
    A = to_mat(scipy.io.loadmat(data / "single" / f"{name}.mat")["A"])
    if name == "unit_square":
        A.setNullSpace(PETSc.NullSpace().create(constant=True))
    smoother = "jacobi" if name == "recirc_flow" else "sor"
    ksp = make_ksp(f"{host} {RBPC} -pc_rb_smoother_pc_type {smoother}")
    loads = [A * random_vec(A, seed) for seed in (0, 1)]
    steps = [solve(ksp, A, loads[0] + weight * loads[1]) for weight in (0, 1, 0.5, -1)]
    assert steps[2:] == [0, 0]
