"""Matrices that are stored as one triangle, as PETSc writes an SBAIJ matrix. Collective."""

import numpy as np
import scipy.sparse

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.comm import Comm
from rbpc._replay.readers.records import Arrays

# Where no file gives the block size, these are tried. A block on the diagonal is stored whole.
_BLOCK_SIZES = range(1, 13)


def upper_block_size(comm: Comm, csr: Arrays, rows: range, size: int, given: int) -> int:
    """The size of the blocks in which the matrix is upper triangular and not diagonal; else 0."""
    row, column = _entries(csr, rows)
    below, above = comm.max([(row - column).max(initial=0), (column - row).max(initial=0)])
    for block in sorted({given, *_BLOCK_SIZES}):
        if above and below < block and size % block == 0:
            side = column // block - row // block
            if not comm.any((side < 0).any()):
                return block if comm.any(side.any()) else 0
    return 0


def is_lower(comm: Comm, csr: Arrays, rows: range) -> bool:
    """Whether the matrix is lower triangular and not diagonal."""
    row, column = _entries(csr, rows)
    above, below = comm.max([(column > row).any(), (column < row).any()])
    return bool(below and not above)


def may_be_hermitian(comm: Comm, csr: Arrays, rows: range) -> bool:
    """Whether it has complex entries, but none on its diagonal."""
    row, column = _entries((*csr[:2], csr[2].imag), rows)
    anywhere, on_diagonal = comm.max([len(row) > 0, (row == column).any()])
    return bool(anywhere and not on_diagonal)


def mirrored(comm: Comm, csr: Arrays, rows: range, size: int, block: int) -> Arrays:
    """This rank's rows of the symmetric matrix whose upper triangle of blocks is given."""
    shape, sizes = (len(rows), size), (len(rows), size)
    half = scipy.sparse.csr_matrix(csr[::-1], shape)
    strict = half.copy()
    strict.data[strict.indices // block <= _row_numbers(csr[0], rows) // block] = 0
    strict.eliminate_zeros()
    upper = PETSc.Mat().createAIJ((sizes, sizes), csr=_arrays(strict), comm=comm.petsc)
    lower = upper.transpose(PETSc.Mat())
    whole = half + scipy.sparse.csr_matrix(lower.getValuesCSR()[::-1], shape)
    destroy(upper, lower)
    return _arrays(whole)


def _entries(csr: Arrays, rows: range) -> tuple[Array, Array]:
    """The row and the column of each entry that is not zero."""
    starts, columns, values = csr
    nonzero = values != 0
    return _row_numbers(starts, rows)[nonzero], columns[nonzero]


def _row_numbers(starts: Array, rows: range) -> Array:
    return np.repeat(np.arange(rows.start, rows.stop, dtype=starts.dtype), np.diff(starts))


def _arrays(part: scipy.sparse.csr_matrix) -> Arrays:
    part.sort_indices()
    return part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data
