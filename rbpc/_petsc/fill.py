"""The size of a sparse factor: a quick estimate, and a count before any memory is spent on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.comm import Comm
from rbpc._petsc.elimination import column_counts


@dataclass(frozen=True)
class Fill:
    """A Cholesky factor under PETSc's nested dissection, with any dense rows ordered last."""

    entries: float
    operations: float
    has_dense_rows: bool
    counted: bool


def estimate(comm: Comm, P: PETSc.Mat, symmetric: bool) -> Fill:
    """From the graph's breadth, for some twenty products. Collective.

    On a mesh it is good to a factor of about two. Other graphs can fool it, in either direction.
    """
    with _as_aij(P) as A:
        lengths = np.sum([np.diff(part.starts) for part in native.parts(A)], axis=0)
        rows = P.getSize()[0]
        per_row = max(comm.sum([lengths.sum()])[0] / rows, 1)
        reached, width = _breadth(A, dense := _is_dense(lengths, rows, per_row), symmetric)
    # A rank's part has the dimension of the whole, so its breadth grows by the same power.
    power = math.log(width) / math.log(max(reached, 2))
    cut, has_dense_rows = comm.max([min(reached * comm.size, rows) ** power, dense.any()])
    # Fitted to counts: the fill of a plane mesh, and that of the separators in a solid one.
    each = 0.35 * per_row * math.log2(cut + 4) + 28 * (cut**2 / rows) ** 0.7 / per_row**0.5
    return Fill(rows * each, 2 * rows * each**2, bool(has_dense_rows), counted=False)


def count(P: PETSc.Mat) -> Fill:
    """By symbolic analysis, for a few hundred products. Each rank does it all. Collective."""
    with _as_aij(P) as A:
        made = [A.getRedundantMatrix(A.comm.size, PETSc.COMM_SELF)] if A.comm.size > 1 else []
        whole = made[0] if made else A
        lengths = np.diff(native.parts(whole)[0].starts)
        sparse = np.flatnonzero(~_is_dense(lengths, len(lengths), lengths.mean()))
        if last := len(lengths) - len(sparse):
            rows = PETSc.IS().createGeneral(sparse.astype(PETSc.IntType), PETSc.COMM_SELF)
            made += rows, (whole := whole.createSubMatrix(rows, rows))
        order, same_order = whole.getOrdering("nd")
        starts, columns, *_ = native.parts(whole)[0]
        counts = np.append(column_counts(starts, columns, order.getIndices()) + last, range(last))
        destroy(order, same_order, *made)
    return Fill(counts.sum() + last, counts @ counts, last > 0, counted=True)


def _is_dense(lengths: Array, rows: int, per_row: float) -> Array:
    """Which rows are no part of the mesh, such as a constraint on a mean."""
    return lengths > max(math.sqrt(rows), 10 * per_row)


@contextmanager
def _as_aij(P: PETSc.Mat) -> Iterator[PETSc.Mat]:
    converted = None if native.has_rows(P) else P.convert("aij", PETSc.Mat())
    yield converted or P
    destroy(converted)


def _breadth(A: PETSc.Mat, dense: Array, symmetric: bool) -> tuple[int, int]:
    """For a typical vertex of this rank's graph, the size of its component and of its level.

    A typical level would not do: a thin part has many levels, and few of the vertices.
    """
    (starts, columns, *_), rows = native.parts(A)[0], len(dense)
    # The search reads no weights, so one number can stand for them all.
    graph = csr_matrix((np.broadcast_to(1.0, len(columns)), columns, starts), (rows, rows))
    if dense.any():
        graph = graph[~dense][:, ~dense]
    if graph.nnz == 0:
        return 1, 1
    start = np.diff(graph.indptr).argmax()
    end = breadth_first_order(graph, start, directed=symmetric, return_predecessors=False)[-1]
    order, predecessors = breadth_first_order(graph, end, directed=symmetric)
    # In that order, a vertex comes about the width of a level after its predecessor.
    position = np.empty(rows, int)
    position[order] = np.arange(len(order))
    widths = np.arange(1, len(order)) - position[predecessors[order[1:]]]
    return len(order), int(np.median(widths)) if len(widths) else 1
