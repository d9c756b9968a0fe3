"""Fields: sets of unknowns that share a unit.

An entry that is small beside the rest of its field need not be accurate: it may lie where the
solution has decayed. A field that is small beside the others must be.
"""

from typing import Protocol

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rbpc._petsc import Array, PETSc, destroy, diagonal
from rbpc._petsc.comm import Comm

# Neighbours share a unit if their diagonal entries, and their coupling, are within these factors.
_DIAGONALS = 10.0
_COUPLING = 1e3


class Fields(Protocol):
    """A partition of the unknowns. Its methods are collective."""

    counts: Array
    """For each of this rank's unknowns, how many there are in its field."""

    def largest(self, values: Array) -> Array:
        """For each of this rank's unknowns, the largest of the values ≥ 0 in its field."""

    def sizes(self, magnitudes: Array) -> Array:
        """For each of this rank's unknowns, the size against which its error counts."""

    def settle(self, b: Array, pivots: Array, x: Array) -> None:
        """Solve the equations of any fields that are one uncoupled unknown."""


class _Partition:
    """This rank's unknowns in numbered sets."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels, self.counts = labels, np.bincount(labels, minlength=count)
        self._order = np.argsort(labels, kind="stable")
        self._filled = self.counts > 0
        self._starts = (np.cumsum(self.counts) - self.counts)[self._filled]

    def maxima(self, values: Array) -> Array:
        maxima = np.zeros(len(self.counts))
        maxima[self._filled] = np.maximum.reduceat(values[self._order], self._starts)
        return maxima


class NamedFields:
    """Fields that the caller knows: a label from 0 for each of this rank's unknowns."""

    def __init__(self, comm: Comm, labels: Array) -> None:
        self._comm = comm
        self._sets = _Partition(labels, int(comm.max([labels.max(initial=0)])[0]) + 1)
        self.counts: Array = comm.sum(self._sets.counts)[labels]

    def largest(self, values: Array) -> Array:
        return self._comm.max(self._sets.maxima(values))[self._sets.labels]

    def sizes(self, magnitudes: Array) -> Array:
        return self.largest(magnitudes)

    def settle(self, b: Array, pivots: Array, x: Array) -> None:
        pass


class FoundFields:
    """The connected parts of a matrix's graph, once the edges between unlike entries are cut.

    A cut too many costs iterations, not accuracy. A field's count is of this rank's part of it.
    """

    def __init__(self, comm: Comm, A: PETSc.Mat) -> None:
        self._comm, self._layout = comm, A.getSizes()[0]
        starts, columns, entries = _rows(A)
        pivots, (first, stop) = abs(diagonal(A)), A.getOwnershipRange()
        size = len(pivots)
        rows = np.arange(size, dtype=columns.dtype).repeat(np.diff(starts))
        self._lone = (np.bincount(rows[entries != 0], minlength=size) == 1) & (pivots > 0)

        own = pivots[rows]
        foreign = (columns < first) | (columns >= stop)
        other = pivots.take(columns - first, mode="clip")
        other[foreign] = self._fetch(pivots, columns[foreign])
        alike = _within(_COUPLING, abs(entries), own) & _within(_DIAGONALS, other, own)
        inner = alike & ~foreign
        ends = np.concatenate([[0], np.cumsum(inner)])[starts]
        graph = csr_matrix((np.ones(ends[-1]), columns[inner] - first, ends), (size, size))
        # Strongly connected, since what a large field drives weakly may be far smaller.
        count, labels = connected_components(graph, connection="strong")
        self._sets = _Partition(labels, count)
        self._links = labels[rows[alike & foreign]], columns[alike & foreign]
        self.counts: Array = self._sets.counts[labels]

        # Units may drift along a field. The diagonal shows it, but not whether in rows or columns.
        pivots[pivots == 0] = 1
        drifts = comm.any(bool((self.largest(pivots) > 100 * pivots).any()))
        self._units = [pivots, np.sqrt(pivots)] if drifts else []

    def largest(self, values: Array) -> Array:
        maxima, (fields, neighbours) = self._sets.maxima(values), self._links
        while self._comm.size > 1:
            beyond = self._fetch(maxima[self._sets.labels], neighbours)
            if not self._comm.any(bool((beyond > maxima[fields]).any())):
                break
            np.maximum.at(maxima, fields, beyond)
        return maxima[self._sets.labels]

    def sizes(self, magnitudes: Array) -> Array:
        sizes = self.largest(magnitudes)
        for unit in self._units:
            sizes = np.minimum(sizes, self.largest(magnitudes * unit) / unit)
        return sizes

    def settle(self, b: Array, pivots: Array, x: Array) -> None:
        np.divide(b, pivots, out=x, where=self._lone & (pivots != 0))

    def _fetch(self, values: Array, indices: Array) -> Array:
        """The entries of a distributed real vector at global indices."""
        if self._comm.size == 1:
            return values[indices]
        source = PETSc.Vec().createWithArray(values, self._layout, comm=self._comm.petsc)
        target = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices, PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(source, wanted, target, None)
        scatter.scatter(source, target)
        fetched: Array = target.array_r.real.copy()
        destroy(scatter, wanted, target, source)
        return fetched


def _rows(A: PETSc.Mat) -> tuple[Array, Array, Array]:
    plain = A if A.getType().endswith(("seqaij", "mpiaij")) else A.convert("aij", PETSc.Mat())
    starts, columns, entries = plain.getValuesCSR()
    if plain is not A:
        destroy(plain)
    return starts, columns, entries


def _within(factor: float, these: Array, those: Array) -> Array:
    within: Array = (these < factor * those) & (those < factor * these)
    return within
