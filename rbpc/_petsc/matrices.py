"""What a smoother finds out about a matrix, and does to its own copy and PC. All is collective."""

import math

import numpy as np
from scipy.sparse import csr_matrix

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.comm import Comm
from rbpc._petsc.symmetry import balancing
from rbpc._petsc.system import write


def spread(comm: Comm, old: Array, new: Array) -> float:
    """How unevenly a diagonal has changed: a lower bound on one matrix's condition in the other."""
    with np.errstate(all="ignore"):
        ratios = (new / old).real
    # Where both are zero the ratio is NaN, which these two pass over.
    extremes = [np.fmax.reduce(ratios, initial=0), -np.fmin.reduce(ratios, initial=np.inf)]
    high, low = comm.max(extremes) * [1, -1]
    return max(float(high / low), 1.0) if 0 < low < math.inf else math.inf


def is_finite(A: PETSc.Mat) -> bool:
    """Whether all its entries are, found by one product."""
    ones, sums = A.createVecs()
    A.mult(write(ones, 1.0), sums)
    norm = sums.norm(PETSc.NormType.N1)
    destroy(ones, sums)
    return math.isfinite(norm)


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give the target the source's null spaces, and no others."""
    for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
        if (space := getattr(source, f"get{kind}")()) or getattr(target, f"get{kind}")():
            getattr(target, f"set{kind}")(space)


def balance(A: PETSc.Mat, diagonal: Array) -> list[Array]:
    """Scale the rows and the columns so that the entries are near 1, and return their factors."""
    factors = [balancing(A, abs(diagonal), mult) for mult in (A.mult, A.multTranspose)]
    rows, columns = (write(A.createVecLeft(), part) for part in factors)
    A.diagonalScale(rows, columns)
    destroy(rows, columns)
    return factors


def replace_zero_pivots(A: PETSc.Mat, diagonal: Array, sizes: Array) -> None:
    """Replace each zero on an AIJ matrix's diagonal by what eliminating the rest would put there.

    That is estimated from the diagonal of this rank's block or, failing that, the row ``sizes``.
    """
    (starts, columns, values, _), zeros = native.parts(A)[0], diagonal == 0
    block = csr_matrix((values, columns, starts), (len(diagonal),) * 2)
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=~zeros)
    schur, added = block[zeros].multiply(block[:, zeros].T) @ inverses, np.zeros_like(diagonal)
    added[zeros] = np.where(schur != 0, -schur, sizes[zeros])
    # To insert the entries that are not stored, one by one, would take quadratic time.
    shift = PETSc.Mat().createAIJ(A.getSizes(), A.getBlockSize(), (1, 0), comm=A.comm)
    shift.setDiagonal(entries := write(A.createVecLeft(), added))
    A.axpy(1.0, shift, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    destroy(shift, entries)


def spare_pivoting(pc: PETSc.PC) -> None:
    """If MUMPS has found its matrix definite, have it renew without scaling or a search for pivots.

    That is up to an eighth faster. Should a later matrix need them, the PC fails and is made anew.
    """
    if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
        factor = pc.getFactorMatrix()
        negative_pivots, may_be_singular = factor.getMumpsInfog(12), factor.getMumpsIcntl(24)
        if not (negative_pivots or may_be_singular):
            factor.setMumpsIcntl(8, 0)
            factor.setMumpsCntl(1, 0.0)
        destroy(factor)


def release_blocks(pc: PETSc.PC) -> None:
    """Let the blocks of a PC that has been reused follow its new set-up.

    Block Jacobi tells them whether to keep theirs only when it is applied, and not if transposed.
    """
    if pc.getType() == "bjacobi":
        zero, result = pc.getOperators()[1].createVecs()
        pc.apply(zero, result)
        destroy(zero, result)
