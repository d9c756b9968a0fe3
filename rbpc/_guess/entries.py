"""A few rows of a sparse operator, read in place, beside the entries of W that they touch."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from rbpc._basis.block import Block
from rbpc._petsc import Array, PETSc, Scalar, native
from rbpc._petsc.comm import Comm
from rbpc._petsc.system import System


@dataclass(frozen=True)
class Sample:
    """Rows drawn from all the ranks, in ascending order."""

    rows: Array
    """This rank's, counted from its first."""
    own: slice
    """Where they stand in the whole sample."""
    numbers: Array
    """The global numbers of all."""
    weights: Array
    """For all, 1 / √chance, which makes sums of squares unbiased."""

    @classmethod
    def of(cls, comm: Comm, rows: Array, first: int, chances: Array) -> "Sample":
        """From each rank's rows. Collective."""
        numbers, weights = zip(
            *comm.gather((rows + first, np.minimum(chances, 1) ** -0.5)), strict=True
        )
        offset = sum(map(len, numbers[: comm.rank]))
        own = slice(offset, offset + len(rows))
        return cls(rows, own, np.concatenate(numbers), np.concatenate(weights))


class Entries:
    """This rank's entries in the sampled rows of A or Aᵀ: its products sum over the ranks.

    Only their places are kept, so it serves any later matrix of the same pattern. Construction
    and the products are collective.
    """

    def __init__(self, system: System, sample: Sample, block: Block) -> None:
        self._block, self._first = block, system.A.getOwnershipRange()[0]
        parts = native.parts(system.A)
        locate = self._in_columns if system.transposed else self._in_rows
        self._places, row_lists, column_lists = zip(
            *(locate(part, sample) for part in parts), strict=True
        )
        self._sample = sample
        self._pattern = self._pattern_of(parts)

        rows, columns = np.concatenate(row_lists), np.concatenate(column_lists)
        self._order = np.argsort(rows, kind="stable")
        self._rows = rows[self._order]
        needed, local = np.unique(columns[self._order], return_inverse=True)
        starts = np.searchsorted(self._rows, np.arange(len(sample.weights) + 1))
        shape = (len(sample.weights), len(needed))
        self._matrix = csr_matrix((np.zeros(len(rows), Scalar), local, starts), shape)

        # Every rank learns the few entries that any rank needs of another.
        owned = self._owns(needed)
        self._mine = np.where(owned, needed - self._first, 0)
        shared = np.unique(np.concatenate(block.comm.gather(needed[~owned])))
        self._lent = np.flatnonzero(self._owns(shared)), shared[self._owns(shared)] - self._first
        self._borrowed = np.flatnonzero(~owned), np.searchsorted(shared, needed[~owned])
        self._shared = len(shared)
        self._near: list[Array] = []
        """The entries of W that the rows touch, in pieces of a few vectors each."""
        self._epoch, self._last_product = (
            block.epoch,
            (np.empty(0), np.empty((shape[0], 0), Scalar)),
        )

    def read(self, A: PETSc.Mat) -> bool:
        """Take the values from the matrix, if its pattern is still the same on this rank."""
        parts = native.parts(A)
        if self._pattern_of(parts) != self._pattern:
            return False
        values = [part.values[places] for part, places in zip(parts, self._places, strict=True)]
        self._matrix.data = values[0] if len(parts) == 1 else np.concatenate(values)
        self._matrix.data = self._matrix.data[self._order]
        return True

    @property
    def values(self) -> Array:
        """The entries last read. Set them to stand for another matrix of the same pattern."""
        return self._matrix.data

    @values.setter
    def values(self, values: Array) -> None:
        self._matrix.data = values

    def magnitudes(self) -> Array:
        """The sum of the absolute values in each row."""
        return np.bincount(self._rows, np.abs(self._matrix.data), self._matrix.shape[0])

    def times(self, local: Array) -> Array:
        """The product with a distributed vector."""
        return self._matrix @ self._fetch(local[None])[:, 0]

    def times_basis(self) -> Array:
        """The product with W. Do not write to it."""
        block, near = self._block, self._near
        if self._epoch != block.epoch:
            near.clear()
            self._epoch = block.epoch
        if (known := sum(piece.shape[1] for piece in near)) < len(block):
            near.append(np.ascontiguousarray(self._fetch(block.rows[known:])))
            # Pieces of like width are joined, so that they stay few and are seldom copied.
            while len(near) > 1 and near[-2].shape[1] <= 2 * near[-1].shape[1]:
                near[-2:] = [np.hstack(near[-2:])]
        values, images = self._last_product
        if not (known and np.array_equal(values, self.values)):
            images = images[:, :0]
        start, products = 0, []
        for piece in near:
            first, start = start, start + piece.shape[1]
            products.append(
                images[:, first:start] if start <= images.shape[1] else self._matrix @ piece
            )
        self._last_product = self.values.copy(), np.hstack([images[:, :0], *products])
        return self._last_product[1]

    def _fetch(self, vectors: Array) -> Array:
        near = vectors.take(self._mine, axis=1).T
        if self._shared:
            shared = np.zeros((self._shared, len(vectors)), Scalar)
            shared[self._lent[0]] = vectors[:, self._lent[1]].T
            near[self._borrowed[0]] = self._block.comm.sum(shared)[self._borrowed[1]]
        return near

    def _owns(self, numbers: Array) -> Array:
        return (numbers >= self._first) & (numbers < self._first + self._block.sizes[0])

    def _numbered(self, part: native.Part, columns: Array) -> Array:
        return columns + self._first if part.ghosts is None else part.ghosts[columns]

    def _in_rows(self, part: native.Part, sample: Sample) -> tuple[Array, Array, Array]:
        """The places in the part of the sample's entries, and their rows and global columns."""
        starts = part.starts[sample.rows]
        counts = part.starts[sample.rows + 1] - starts
        places = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        rows = np.repeat(np.arange(sample.own.start, sample.own.stop), counts)
        return places, rows, self._numbered(part, part.columns[places])

    def _in_columns(self, part: native.Part, sample: Sample) -> tuple[Array, Array, Array]:
        """The same for the transpose, whose rows lie scattered over the ranks."""
        width = self._block.sizes[0] if part.ghosts is None else len(part.ghosts)
        numbers = self._numbered(part, np.arange(width))
        places = np.flatnonzero(np.isin(numbers, sample.numbers)[part.columns])
        rows = np.searchsorted(sample.numbers, numbers[part.columns[places]])
        return places, rows, np.searchsorted(part.starts, places, "right") - 1 + self._first

    def _pattern_of(self, parts: list[native.Part]) -> list[object]:
        pattern: list[object] = [len(parts)]
        for part, places in zip(parts, self._places, strict=False):
            pattern += [len(part.columns), part.starts[self._sample.rows].tobytes()]
            if len(places) and len(part.columns):
                columns = part.columns.take(places, mode="clip")
                pattern.append((columns if part.ghosts is None else part.ghosts[columns]).tobytes())
        return pattern
