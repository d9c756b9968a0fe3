"""Fields: sets of unknowns that share a unit.

An entry that is small beside the rest of its field need not be accurate: it may lie where the
solution has decayed. A field that is small beside the others must be.
"""

from abc import ABC, abstractmethod
from collections import deque
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.comm import Comm
from rbpc._petsc.system import System

# Neighbours share a unit if their diagonal entries, and their coupling, are within these factors.
_DIAGONALS = 10.0
_COUPLING = 1e3
# Along a field whose diagonal varies by more than this factor, the unit may vary too.
_DRIFT = 100.0
# The entries that are examined at a time: their temporaries stay in the cache.
_PIECE = 2**15
# Fields that were found at one θ serve another until the terms' proportions differ by this factor.
_NEW_PROPORTIONS = 1e4
# The most partitions to keep, and the most unknowns in them on each rank, at about 40 bytes each.
_KEPT, _KEPT_UNKNOWNS = 32, 2**20


class Fields(ABC):
    """A partition of the unknowns. Construction, `maxima` and `sizes` are collective.

    Attributes:
        counts: How many unknowns each field has.
    """

    def __init__(self, comm: Comm, labels: Array, count: int) -> None:
        self._comm, self._labels = comm, labels.astype(np.intp, copy=False)
        self.counts: Array = np.bincount(self._labels, minlength=count)
        self._order = np.argsort(labels, kind="stable")
        self._filled = self.counts > 0
        self._starts = (np.cumsum(self.counts) - self.counts)[self._filled]

    @abstractmethod
    def maxima(self, values: Array) -> Array:
        """For each field, the largest of these values ≥ 0 over all ranks."""

    def spread(self, values: Array) -> Array:
        """From a value for each field, one for each of this rank's unknowns."""
        if len(values) == 1:
            return np.broadcast_to(values, self._labels.shape)
        return values.take(self._labels)

    def sizes(self, magnitudes: Array) -> Array:
        """For each of this rank's unknowns, the size against which its error counts."""
        return self.spread(self.maxima(magnitudes))

    def solve_uncoupled(self, b: Array, pivots: Array, x: Array) -> None:  # noqa: B027
        """Solve the equations of any fields that are one uncoupled unknown."""

    @cached_property
    def random(self) -> Array:
        """A number for each unknown. Not ±1, with which a stencil would often cancel exactly."""
        return np.random.default_rng(self._comm.rank).uniform(-2, 2, len(self._labels))

    def _own_maxima(self, values: Array) -> Array:
        if len(self.counts) == 1:
            return np.array([values.max(initial=0.0)])
        maxima = np.zeros(len(self.counts))
        maxima[self._filled] = np.maximum.reduceat(values.take(self._order), self._starts)
        return maxima


class NamedFields(Fields):
    """Fields that the caller knows: a label from 0 for each of this rank's unknowns."""

    def __init__(self, comm: Comm, labels: Array) -> None:
        super().__init__(comm, labels, int(comm.max([labels.max(initial=0)])[0]) + 1)
        self.counts = np.maximum(comm.sum(self.counts), 1)

    def maxima(self, values: Array) -> Array:
        return self._comm.max(self._own_maxima(values))


class FoundFields(Fields):
    """The connected parts of a matrix's graph, once the edges between unlike entries are cut.

    A cut too many costs iterations, not accuracy. Each rank numbers and counts its own parts.
    """

    def __init__(self, comm: Comm, A: PETSc.Mat, diagonal: Array) -> None:
        self._comm, self._layout, pivots = comm, A.getSizes()[0], abs(diagonal)
        plain = A if native.has_rows(A) else A.convert("aij", PETSc.Mat())
        own, *others = native.parts(plain)
        ends, columns, nonzeros = _edges(own, pivots, pivots)
        graph = csr_matrix((np.ones(len(columns)), columns, ends), (len(pivots), len(pivots)))
        # Strongly connected, since what a large field drives weakly may be far smaller.
        count, labels = connected_components(graph, connection="strong")
        super().__init__(comm, labels, count)
        for part in others:
            assert part.ghosts is not None
            ends, columns, more = _edges(part, pivots, self._fetch(pivots, part.ghosts))
            self._links = labels.repeat(np.diff(ends)), part.ghosts[columns]
            nonzeros += more
        if plain is not A:
            destroy(plain)
        self._uncoupled = np.flatnonzero((nonzeros == 1) & (pivots > 0))

        # The diagonal shows a drift of the unit, but not whether it is in the rows or the columns.
        pivots[pivots == 0] = 1
        drifts = comm.any(bool((super().sizes(pivots) > _DRIFT * pivots).any()))
        self._units = [pivots, np.sqrt(pivots)] if drifts else []

    def maxima(self, values: Array) -> Array:
        maxima = self._own_maxima(values)
        while self._comm.size > 1:
            fields, neighbours = self._links
            beyond = self._fetch(maxima.take(self._labels), neighbours)
            if not self._comm.any(bool((beyond > maxima[fields]).any())):
                break
            np.maximum.at(maxima, fields, beyond)
        return maxima

    def sizes(self, magnitudes: Array) -> Array:
        sizes = super().sizes(magnitudes)
        for unit in self._units:
            sizes = np.minimum(sizes, super().sizes(magnitudes * unit) / unit)
        return sizes

    def solve_uncoupled(self, b: Array, pivots: Array, x: Array) -> None:
        rows = self._uncoupled[pivots[self._uncoupled] != 0]
        x[rows] = b[rows] / pivots[rows]

    def _fetch(self, values: Array, indices: Array) -> Array:
        """The entries of a distributed real vector at global indices."""
        source = PETSc.Vec().createWithArray(values, self._layout, comm=self._comm.petsc)
        target = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices, PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(source, wanted, target, None)
        scatter.scatter(source, target)
        fetched: Array = target.array_r.real.copy()
        destroy(scatter, wanted, target, source)
        return fetched


class Partitions:
    """The fields of an affine system, for each θ. Construction and `at` are collective."""

    def __init__(self, comm: Comm, rows: int, labels: Array | None) -> None:
        """``labels`` are those of `NamedFields`, if they are known."""
        self._comm, self._named = comm, None if labels is None else NamedFields(comm, labels)
        count = min(max(_KEPT_UNKNOWNS * comm.size // max(rows, 1), 1), _KEPT)
        self._found: deque[tuple[Array, Fields]] = deque(maxlen=count)

    def at(self, theta: Array, system: System) -> Fields:
        """Those of the system's matrix, which is the sum of the terms with these coefficients."""
        if self._named is not None:
            return self._named
        thetas = np.array([known for known, _ in self._found]).reshape(-1, len(theta))
        products = abs(thetas[:, :, None] * theta)
        unlike = (products > _NEW_PROPORTIONS * products.transpose(0, 2, 1)).any(axis=(1, 2))
        if len(alike := np.flatnonzero(self._comm.max(unlike) == 0)):
            return self._found[alike[0]][1]
        self._found.appendleft((theta, FoundFields(self._comm, system.A, system.diagonal)))
        return self._found[0][1]


def _edges(part: native.Part, pivots: Array, column_pivots: Array) -> tuple[Array, Array, Array]:
    """The compressed rows of the edges between like unknowns, and each row's nonzero count."""
    rows, lengths = len(pivots), np.diff(part.starts)
    step = max(_PIECE * rows // max(len(part.values), 1), 1)
    kept, nonzeros, columns = lengths.copy(), lengths.copy(), [part.columns[:0]]
    for first in range(0, rows, step):
        piece, starts = slice(first, first + step), part.starts[first : first + step + 1]
        stored = slice(starts[0], starts[-1])
        own, values = pivots[piece].repeat(lengths[piece]), abs(part.values[stored])
        alike = _within(_DIAGONALS, column_pivots.take(part.columns[stored]), own)
        alike &= _within(_COUPLING, values, own)
        columns.append(part.columns[stored][alike])
        cut = np.flatnonzero(~alike)
        kept[piece] -= np.diff(np.searchsorted(cut, starts - starts[0]))
        nonzeros[piece] -= np.diff(np.searchsorted(cut[values[cut] == 0], starts - starts[0]))
    ends = np.concatenate([[0], np.cumsum(kept)]).astype(part.starts.dtype)
    return ends, np.concatenate(columns), nonzeros


def _within(factor: float, these: Array, those: Array) -> Array:
    within: Array = (these < factor * those) & (those < factor * these)
    return within
