"""What the tests share: small problems, a KSP from an options string, and dense references."""

import itertools
import os
import subprocess
from contextlib import contextmanager

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

RBPC = "-pc_type python -pc_python_type rbpc.RBIPC"
CG = "-ksp_type cg -ksp_norm_type unpreconditioned"

_prefixes = itertools.count()


def run(args, ranks=1, **settings):
    """Run a program outside the MPI job of the tests, and capture its output."""
    inherited = ("OMPI_", "PMIX_", "PRTE_", "OPAL_", "ORTE_")
    kept = ("OMPI_ALLOW_", "OMPI_MCA_mpi_yield", "OMPI_MCA_rmaps", "PRTE_MCA_rmaps")
    env = {
        name: value
        for name, value in settings.pop("env", os.environ).items()
        if name.startswith(kept) or not name.startswith(inherited)
    }
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    settings = {"capture_output": True, "text": True, "timeout": 200, **settings}
    return subprocess.run([*launcher, *map(str, args)], env=env, **settings)


@contextmanager
def options(text, prefix=""):
    """Hold options in PETSc's database for the length of a block."""
    database = PETSc.Options(prefix)
    names = [word[1:] for word in text.split() if word[0] == "-" and word[1].isalpha()]
    database.insertString(
        " ".join(f"-{prefix}{word[1:]}" if word[1:] in names else word for word in text.split())
    )
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


def make_ksp(text, context=None, comm=None, rtol=1e-8):
    """A KSP that has read the options in ``text``, which are then withdrawn."""
    ksp = PETSc.KSP().create(comm or PETSc.COMM_WORLD)
    ksp.setOptionsPrefix(f"test{next(_prefixes)}_")
    ksp.setTolerances(rtol=rtol)
    if context is not None:
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(context)
    with options(text, ksp.getOptionsPrefix()):
        ksp.setFromOptions()
    return ksp


def context_of(ksp):
    return ksp.pc.getPythonContext()


def true_residual(A, b, x):
    r = b.duplicate()
    A.mult(x, r)
    r.axpy(-1, b)
    norm = r.norm() / b.norm()
    r.destroy()
    return norm


def solve(ksp, A, b, x=None, within=1.0):
    """Solve, insist on convergence in the true residual, and return the iterations."""
    x = b.duplicate() if x is None else x
    ksp.setOperators(A)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert true_residual(A, b, x) <= within * ksp.rtol
    return ksp.getIterationNumber()


def sweep(ksp, system, mus, **settings):
    """The iterations at each of ``mus``."""
    return [solve(ksp, system.matrix(mu), system.rhs(mu), **settings) for mu in mus]


def uniform(count, size=1, seed=0):
    return np.random.default_rng(seed).uniform(size=(count, size))


def to_mat(matrix, rows=None, comm=None):
    """A distributed Mat from a dense or sparse matrix that every rank holds."""
    comm = comm or PETSc.COMM_WORLD
    matrix = scipy.sparse.csr_matrix(matrix)
    start, stop = _owned(matrix.shape[0], rows, comm)
    local, sizes = matrix[start:stop], (stop - start, matrix.shape[0])
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)


def to_vec(array, rows=None, comm=None):
    comm = comm or PETSc.COMM_WORLD
    start, stop = _owned(len(array), rows, comm)
    local = np.array(array[start:stop], dtype=PETSc.ScalarType)
    return PETSc.Vec().createWithArray(local, (stop - start, len(array)), comm=comm)


def to_array(vector):
    return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r))


def to_sparse(A):
    starts, columns, values = A.getValuesCSR()
    shape = (A.getLocalSize()[0], A.getSize()[1])
    local = scipy.sparse.csr_matrix((values, columns, starts), shape=shape)
    return scipy.sparse.vstack(A.comm.tompi4py().allgather(local)).tocsr()


def to_dense(basis):
    return np.array([to_array(w) for w in basis.vectors]).T


def random_vec(A, seed):
    rows = A.getLocalSize()[0]
    return to_vec(np.random.default_rng(seed).normal(size=A.getSize()[0]), rows, A.comm)


def chain(weights, ends=1.0):
    """The 1-D diffusion matrix with these edge weights, and ``ends`` added at both ends."""
    main = np.append(weights, ends) + np.insert(weights, 0, ends)
    return scipy.sparse.diags([-weights, main, -weights], [-1, 0, 1]).tocsr()


def _owned(size, rows, comm):
    comm = PETSc.Comm(comm).tompi4py()
    if rows is None:
        rows = size // comm.size + (comm.rank < size % comm.size)
    stop = comm.scan(rows, MPI.SUM)
    return stop - rows, stop


class Nothing:
    """A smoother that makes no correction."""

    def apply(self, pc, r, z):
        z.zeroEntries()


class Counted:
    """A matrix-free Mat's context that counts its products."""

    def __init__(self, A):
        self.A, self.products = A, 0

    def mult(self, mat, x, y):
        self.products += 1
        self.A.mult(x, y)

    def as_mat(self):
        shell = PETSc.Mat().createPython(self.A.getSizes(), self, comm=self.A.comm)
        shell.setUp()
        return shell


@contextmanager
def counting(event):
    """Yields a list that, after the block, holds how often PETSc logged the event."""
    PETSc.Log.begin()
    count, logged = [], PETSc.Log.Event(event)
    # In a stage of its own: an error in an earlier test leaves its event open, and uncounted.
    with PETSc.Log.Stage("counted"):
        before = logged.getPerfInfo()["count"]
        yield count
        count.append(logged.getPerfInfo()["count"] - before)
