"""What a sparse factorisation would take, from the breadth of the matrix's graph."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from rbpc._petsc import Array, PETSc, native
from rbpc._petsc.comm import Comm

_LEVELS = 1000
_STARTS = 4


@dataclass(frozen=True)
class Fill:
    """An estimate of a Cholesky factor under nested dissection, good to a factor of about two."""

    rows: int
    entries: float
    narrow: bool = False
    """Whether the graph is a chain, on which an incomplete factorisation is nearly complete."""

    @property
    def operations(self) -> float:
        """Those of the factorisation."""
        return 2.2 * self.entries**2 / self.rows

    @classmethod
    def of(cls, comm: Comm, P: PETSc.Mat, stored: float, symmetric: bool) -> "Fill":
        """For a matrix with so many entries. Collective."""
        rows = P.getSize()[0]
        reached, width = _breadth(P, symmetric)
        # A rank's part has the dimension of the whole, so its breadth grows by the same power.
        power = math.log(width) / math.log(max(reached, 2))
        (cut,) = comm.max([width * (rows / reached) ** power])
        per_row = max(stored / rows, 1)
        # A sparse stencil has narrower levels than its separators, above all in three dimensions.
        separators = (
            12 * cut**2 / rows * max(25 / per_row, 1) ** (0.75 + 0.25 * (cut**2 > 2 * rows))
        )
        entries = rows * min(per_row / 2 * math.log2(cut + 1) + separators, rows / 2 + 1)
        return cls(rows, max(entries, stored / 2), bool(cut <= per_row))


def _breadth(P: PETSc.Mat, symmetric: bool) -> tuple[int, float]:
    """The vertices in a large component of this rank's graph, and the width of a typical level."""
    rows = P.getLocalSize()[0]
    if native.has_rows(P):
        starts, columns, *_ = native.parts(P)[0]
    if rows == 0 or not native.has_rows(P):
        return max(rows, 1), max(rows, 1) ** (2 / 3)
    if not symmetric:
        both = csr_matrix((np.ones(len(columns), bool), columns, starts), (rows, rows))
        both += both.T
        edges = both.indices, both.indptr
    else:
        edges = columns, starts
    # The search reads no weights, so one number can stand for them all.
    graph = csr_matrix((np.broadcast_to(1.0, len(edges[0])), *edges), (rows, rows))
    # Rows with many entries cannot be isolated, as Dirichlet rows often are.
    unseen = np.diff(starts) > 1
    best = np.zeros(1, int)
    for _ in range(_STARTS):
        if unseen.sum() > len(best):
            order = breadth_first_order(graph, unseen.argmax(), return_predecessors=False)
            unseen[order] = False
            best = max(best, order, key=len)
    if unseen.sum() > rows / 2:
        return rows, rows ** (2 / 3)
    return len(best), float(np.median(_widths(*breadth_first_order(graph, best[-1]))))


def _widths(order: Array, predecessors: Array) -> Array:
    position = np.empty(len(predecessors), int)
    position[order] = np.arange(len(order))
    parents = position[predecessors[order[1:]]]
    ends = [0, 1]
    while ends[-1] < len(order) and len(ends) < _LEVELS:
        ends.append(1 + int(np.searchsorted(parents, ends[-1])))
    return np.diff(ends)
