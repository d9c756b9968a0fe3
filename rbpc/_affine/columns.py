"""The vectors that every residual is made of, in the coordinates of their QR factorisation.

The residual Σ φ_r·f_r − Σ θ_q·a_n·A_q·w_n combines a fixed set of vectors, the columns, so its
norm is that of R times the coefficients. Their Gram matrix would be cheaper, but it squares the
norm and so loses everything below 1e-8.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbpc._affine.accuracy import Accuracy
from rbpc._affine.system import AffineSystem, Point
from rbpc._basis.block import Block
from rbpc._petsc import EPS, Array, PETSc, Scalar, square
from rbpc._petsc.comm import Comm
from rbpc._petsc.product import product
from rbpc._petsc.traits import Prices

# A vector folded to this length keeps its norm to about 2%. A prime suits no grid's strides.
_FOLDED = 2039
# The rows of each term in which the size of the solution is watched.
_WATCHED = 8
# To orthogonalise a column, Gram-Schmidt reads each earlier one about this many times.
_PASSES = 5


class Columns:
    """R in the QR factorisation of [f_r, A_q·w_n], grown a column at a time. Collective."""

    exact = True

    def __init__(self, comm: Comm, sizes: tuple[int, int]) -> None:
        self._comm, self._range = comm, Block(comm, sizes)
        self.factor: Array = np.empty((0, 0), Scalar)
        self.roundings: list[float] = []
        """The rounding error of each column."""

    def __len__(self) -> int:
        return len(self.roundings)

    def __bool__(self) -> bool:
        return True

    def price(self, width: int, prices: Prices) -> float:
        """The products that it takes to grow to ``width`` columns. Not collective."""
        length = min(self._range.sizes[1] / prices.rows, 1)
        # There are no more independent columns than rows.
        earlier = min((width + len(self)) / 2, prices.rows)
        return (width - len(self)) * _PASSES * (1 + earlier * length) * prices.vector

    def append(self, column: Array, scrambled: Array) -> None:
        """Add a column; ``scrambled`` is what it would be if nothing in it had cancelled."""
        self._extend(column, self._comm.sum([square(scrambled)])[0])

    def _extend(self, column: Array, squared_size: float) -> None:
        if not math.isfinite(squared_size):
            raise ValueError("a matrix of the system, or the basis, holds NaN or infinity")
        entries = self._range.extend(column, EPS)
        factor = np.zeros((len(entries), len(self) + 1), Scalar)
        factor[: len(self.factor), :-1] = self.factor
        factor[:, -1] = entries
        self.factor = factor
        self.roundings.append(EPS * math.sqrt(squared_size))


class FoldedColumns(Columns):
    """The same for random foldings of the columns, which take no memory but give estimates."""

    exact = False

    def __init__(self, comm: Comm, signs: Array) -> None:
        super().__init__(Comm(PETSc.COMM_SELF), (_FOLDED, _FOLDED))
        self._comm, self._signs = comm, signs

    def append(self, column: Array, scrambled: Array) -> None:
        whole = len(column) - len(column) % _FOLDED
        signed = column * self._signs
        folded = signed[:whole].reshape(-1, _FOLDED).sum(axis=0)
        folded[: len(column) - whole] += signed[whole:]
        # Or the first rows of every rank would share their sums, however few there are.
        folded = np.roll(folded, self._comm.rank * _FOLDED // self._comm.size)
        sums = self._comm.sum(np.append(folded, square(scrambled)))
        self._extend(sums[:-1], sums[-1].real)


@dataclass(frozen=True)
class _Watch:
    """A few rows, each at its place in a short vector."""

    comm: Comm
    rows: Array
    places: Array
    length: int

    def entries(self, local: Array) -> Array:
        entries = np.zeros(self.length, Scalar)
        entries[self.places] = local[self.rows]
        return self.comm.sum(entries)

    @staticmethod
    def among_the_large(comm: Comm, vectors: Sequence[Array]) -> _Watch:
        """For each vector of magnitudes, rows drawn from all along it."""
        generator = np.random.default_rng(comm.rank)
        rows, scores = np.zeros(len(vectors) * _WATCHED, int), np.zeros(len(vectors) * _WATCHED)
        for index, vector in enumerate(vectors):
            start, pieces = 0, np.array_split(vector * generator.random(len(vector)), _WATCHED)
            for place, piece in enumerate(pieces, index * _WATCHED):
                if len(piece):
                    rows[place], scores[place] = start + piece.argmax(), piece.max()
                start += len(piece)
        places = np.flatnonzero((scores == comm.max(scores)) & (scores > 0))
        return _Watch(comm, rows[places], places, len(rows))


@dataclass(frozen=True)
class Weighting:
    """The row weights of one solution, and what shows whether they suit another."""

    weights: Array
    plain_floor: float
    """The rounding error of its plain residual, as far as the units are to blame."""
    absent: Array
    """Which of φ and θ have been zero so far. The rows of those terms may have no weight."""
    watch: _Watch
    sizes: Array
    """Of the watched rows, where nothing cancels."""

    @classmethod
    def of(
        cls,
        system: AffineSystem,
        point: Point,
        scrambled: Array,
        accuracy: Accuracy,
        old: Weighting | None,
    ) -> Weighting:
        """For a solution, given with random signs; ``old`` fills its gaps. Collective."""
        weights, absent = accuracy.weights, _absent(point)
        parts = [f.array_r for f in system.vectors]
        parts += [product(A, scrambled) for A in system._sum.terms]
        watch = _Watch.among_the_large(system._comm, [abs(part) * weights for part in parts])
        sizes = abs(np.concatenate([point.phi, -point.theta]) @ [*map(watch.entries, parts)])
        if old:
            weights, absent = np.where(weights > 0, weights, old.weights), absent & old.absent
        return cls(weights, accuracy.plain_limit(0), absent, watch, sizes)

    def covers(self, point: Point) -> bool:
        """Whether it knows every term that is at work at that point."""
        return not (self.absent & ~_absent(point)).any()

    def differs_from(self, accuracy: Accuracy) -> bool:
        """Whether that solution weighs some row far more, or far less. Collective."""
        old, new = self.weights, accuracy.weights
        return self.watch.comm.any(bool(((new > 1e3 * old) | (old > 1e3 * new))[new > 0].any()))


class WeightedColumns(FoldedColumns):
    """The folded columns under the row weights of one solution.

    At another μ those weights are too small for any part of the system that has shrunk. So it also
    keeps a few rows of the scrambled columns, whose combination shows how large each part is.
    """

    def __init__(self, weighting: Weighting, signs: Array) -> None:
        super().__init__(weighting.watch.comm, signs)
        self.weighting = weighting
        self.watched: Array = np.empty((np.count_nonzero(weighting.sizes), 0), Scalar)
        """Relative to the sizes that the weights were made for."""

    def append(self, column: Array, scrambled: Array) -> None:
        weights, sizes = self.weighting.weights, self.weighting.sizes
        super().append(column * weights, scrambled * weights)
        entries = self.weighting.watch.entries(scrambled)[sizes > 0] / sizes[sizes > 0]
        self.watched = np.column_stack([self.watched, entries])


def _absent(point: Point) -> Array:
    absent: Array = np.concatenate([point.phi, point.theta]) == 0
    return absent
