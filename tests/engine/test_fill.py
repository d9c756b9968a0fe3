"""The size of a factor is counted exactly, whatever the shape of the graph."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import chain, to_mat

from rbpc._petsc import fill
from rbpc._petsc.comm import Comm


def box(*sides):
    matrix = chain(np.ones(sides[0] - 1))
    return matrix if len(sides) == 1 else sp.csr_matrix(sp.kronsum(matrix, box(*sides[1:])))


def joined(*parts):
    """Each part is tied to the next by one edge."""
    whole = sp.block_diag(parts).tolil()
    for first in np.cumsum([part.shape[0] for part in parts[:-1]]):
        whole[first, first - 1] = whole[first - 1, first] = -1e-3
    return whole.tocsr()


def scattered(size):
    edges = sp.random(size, size, 2 / size, random_state=0)
    return sp.csr_matrix(edges + edges.T + 50 * sp.eye(size))


SHAPES = {
    "wire": lambda: joined(box(12, 12, 12), box(150)),
    "blocks on a wire": lambda: joined(box(9, 9, 9), box(300), box(9, 9, 9), box(20, 20)),
    "rod": lambda: box(5, 5, 60),
    "parts": lambda: sp.block_diag([sp.eye(500), box(9, 9, 9), box(7, 7, 7)]),
    "scattered": lambda: scattered(600),
    "diagonal": lambda: sp.eye(20),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_count_is_what_petsc_allocates(shape):
    S, pc = SHAPES[shape](), PETSc.PC().create(PETSc.COMM_SELF)
    pc.setType("cholesky")
    pc.setFactorOrdering("nd")
    pc.setOperators(to_mat(S, comm=PETSc.COMM_SELF))
    pc.setUp()
    entries = pc.getFactorMatrix().getInfo()["nz_used"]
    A = to_mat(S)
    assert fill.count(A).entries == entries
    if A.comm.size == 1:
        ratio = fill.estimate(Comm(), A, symmetric=True).entries / entries
        assert 1 / 3 < ratio < (5 if shape in ("scattered", "diagonal") else 3)


@pytest.mark.parallel([1, 3])
def test_a_dense_row_adds_one_entry_to_each_column():
    square, row = box(30, 30), np.ones((1, 900))
    plain, bordered = to_mat(square), to_mat(sp.bmat([[sp.eye(1), row], [row.T, square]]))
    assert fill.count(bordered).entries == fill.count(plain).entries + 901
    estimated = fill.estimate(Comm(), bordered, symmetric=True)
    assert estimated.has_dense_rows and estimated.entries < 3 * fill.count(plain).entries
