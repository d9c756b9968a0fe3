"""The size of a sparse factor: a quick estimate, and a count before any memory is spent on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.fill import dissected_counts
from rbpc._smoother.base import Task

_COUNT = 350  # In products.


@dataclass(frozen=True)
class Fill:
    """A Cholesky factor under nested dissection."""

    entries: float
    operations: float
    has_dense_rows: bool
    price: float
    """The work of a count that is still to be made, in products."""


def estimate(task: Task, bound: int) -> Fill:
    """From the graph's breadth, for some twenty products. Good to a factor of two on a plain mesh."""
    rows, stored, ranks = task.prices.rows, task.prices.stored, task.system.comm.size
    with _as_aij(task.system.P) as P:
        dense = np.sum([np.diff(part.starts) for part in native.parts(P)], 0) > _dense(task)
        reached, width = _breadth(P, dense, task.traits.hermitian)
    # A rank's part has the dimension of the whole, so its breadth grows by the same power.
    power = math.log(width) / math.log(max(reached, 2))
    whole = reached * ranks
    cut, has_dense_rows = task.system.comm.max([whole**power, np.any(dense)])
    per_row, slab = max(stored / rows, 1), cut**2 / rows
    # The first term is the fill of a plane mesh, and the second that of separators in a solid one.
    each = 0.35 * per_row * math.log2(cut + 4) + 28 * slab**0.7 / per_row**0.5
    # A small factor fits even if it is dense. Over many ranks, only MUMPS can take it, with a cap.
    needs_count = 12 * rows**2 > bound and (ranks == 1 or task.prices.product < bound / 4)
    return Fill(rows * each, 2 * rows * each**2, bool(has_dense_rows), _COUNT * needs_count)


def count(task: Task, estimated: Fill) -> Fill:
    """By symbolic analysis, for a few hundred products and a copy of the matrix on each rank."""
    if not estimated.price:
        return estimated
    with _as_aij(task.system.P) as P:
        counts = dissected_counts(P, _dense(task))
    return replace(estimated, entries=counts.sum(), operations=counts @ counts, price=0.0)


def _dense(task: Task) -> int:
    """The entries beyond which a row, such as a constraint on a mean, is no part of the mesh."""
    return int(max(task.prices.rows**0.5, 10 * task.prices.stored / task.prices.rows))


@contextmanager
def _as_aij(P: PETSc.Mat) -> Iterator[PETSc.Mat]:
    converted = None if native.has_rows(P) else P.convert("aij", PETSc.Mat())
    yield converted or P
    destroy(converted)


def _breadth(P: PETSc.Mat, dense: Array, symmetric: bool) -> tuple[int, int]:
    """For a typical vertex of this rank's graph, the size of its component and of its level."""
    (starts, columns, *_), rows = native.parts(P)[0], len(dense)
    # The search reads no weights, so one number can stand for them all.
    graph = csr_matrix((np.broadcast_to(1.0, len(columns)), columns, starts), (rows, rows))
    if dense.any():
        graph = graph[~dense][:, ~dense]
    if graph.nnz == 0:
        return 1, 1
    start = np.searchsorted(graph.indptr, graph.nnz // 2, "right") - 1
    end = breadth_first_order(graph, start, symmetric, return_predecessors=False)[-1]
    order, predecessors = breadth_first_order(graph, end, symmetric)
    # In that order, a vertex comes about the width of a level after its predecessor.
    position = np.empty(rows, int)
    position[order] = np.arange(len(order))
    widths = np.arange(1, len(order)) - position[predecessors[order[1:]]]
    return len(order), int(np.median(widths)) if len(widths) else 1
