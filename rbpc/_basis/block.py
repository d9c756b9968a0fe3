"""Distributed vectors, stored so that a pass over them is one BLAS call."""

import copy
from typing import Any

import numpy as np

from rbpc._basis.weights import Weights
from rbpc._petsc import COMPLEX, Array, PETSc, Scalar, destroy, square
from rbpc._petsc.comm import Comm

NOVELTY = 1e-14
"""Less than this share of a vector is rounding error, not a new direction."""


class Block:
    """A growing set W of vectors. Each rank keeps its entries in one array.

    ``rows[i]`` is this rank's part of vector i. They are orthonormal unless some came by `append`
    since the last `orthonormalise`. Methods that communicate say so.
    """

    def __init__(self, comm: Comm, sizes: tuple[int, int], rows: Array | None = None) -> None:
        """An empty block of (local, global) length ``sizes``, or one that adopts ``rows``."""
        self.comm = comm
        self.sizes = sizes
        self.rows: Array = np.asarray(np.empty((0, sizes[0])) if rows is None else rows, Scalar)
        self.epoch = 0
        """Counts the changes other than growth, which outdate whatever was projected on W."""
        self.weights = Weights(len(self.rows))
        """How much each direction matters. They follow every change of coordinates."""
        self._store = self.rows
        self._orthonormal = len(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        if self.comm.size > 1:
            raise TypeError(
                f"this Basis is spread over {self.comm.size} ranks, so cannot be pickled; "
                "use Basis.save"
            )
        return vars(self) | {"comm": None, "_store": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=Comm(PETSc.COMM_SELF))
        self.rows = self._store = np.require(self.rows, Scalar, ["C", "W"])

    @property
    def is_orthonormal(self) -> bool:
        """Whether no vector has come by `append` since the last `orthonormalise`."""
        return self._orthonormal == len(self)

    def fits(self, comm: Comm, sizes: tuple[int, int]) -> bool:
        """Whether vectors of that communicator and length are laid out like ours. Collective."""
        return not comm.any(sizes != self.sizes or not comm.same_ranks(self.comm))

    def as_vec(self, local: Array) -> PETSc.Vec:
        """A Vec of the block's layout that is a view on ``local``."""
        return PETSc.Vec().createWithArray(local, self.sizes, comm=self.comm.petsc)

    def dots(self, local: Array, size: int | None = None) -> Array:
        """Wᴴv on the first ``size`` vectors, for a v or for each row of a stack. Collective."""
        rows = self.rows[:size]
        # Conjugating the few vectors spares a copy of the many.
        return self.comm.sum((local.conj() @ rows.T).conj() if COMPLEX else local @ rows.T)

    def combine(self, coefficients: Array, out: Array | None = None) -> Array:
        """This rank's part of W·a, for a vector a or for each row of a stack."""
        return np.dot(coefficients, self.rows[: coefficients.shape[-1]], out=out)

    def append(self, local: Array, norm: float) -> None:
        """Add a vector of that norm as it is, which takes no pass over the others."""
        size = len(self)
        self._reserve(size + 1)
        np.multiply(local, 1 / norm, out=self._store[size])
        self.rows = self._store[: size + 1]

    def append_orthonormal(self, coefficients: Array, rows: Array) -> None:
        """Add the combinations coefficients·rows, which leave an orthonormal block so."""
        size, grown = len(self), len(self) + len(coefficients)
        self._reserve(grown)
        np.matmul(coefficients, rows, out=self._store[size:grown])
        self.rows, self._orthonormal = self._store[:grown], grown

    def extend(self, local: Array, rtol: float, null_space: PETSc.NullSpace | None = None) -> Array:
        """Add what is new in a vector, unless that is under ``rtol`` of its norm. Collective.

        The block is kept clear of ``null_space``, where rounding errors would otherwise pile up
        until WᴴAW is singular. Returns the vector's coefficients in the block as it then stands.
        """
        self.orthonormalise()
        size = len(self)
        self._reserve(size + 1)
        new = self._store[size]
        new[:] = local
        coefficients = np.zeros(size + 1, Scalar)
        (before,) = self.comm.sum([square(new)])
        floor = rtol**2 * before
        # One pass leaves a remainder that is orthogonal only relative to the norm before the pass,
        # so repeat while a pass takes most of the norm away: twice, for nearly equal snapshots.
        while floor < before < np.inf:
            if null_space:  # First, since vectors from before it appeared are not clear of it.
                null_space.remove(view := self.as_vec(new))
                destroy(view)
            coefficients[:size] += (dots := self.dots(new))
            new -= self.combine(dots)
            (after,) = self.comm.sum([square(new)])
            if after > max(before / 2, floor):
                coefficients[size] = np.sqrt(after)
                new /= coefficients[size]
                self.rows, self._orthonormal = self._store[: size + 1], size + 1
                return coefficients
            before = after
        return coefficients[:size] + self.dots(new)

    def orthonormalise(self) -> None:
        """Make the vectors orthonormal, dropping any that add nothing. Collective."""
        if not self.is_orthonormal:
            old_in_new, done = np.eye(len(self), dtype=Scalar), self._orthonormal
            self.rows, pending = self.rows[:done], self.rows[done:]
            self.epoch += 1
            for row, coordinates in zip(pending, old_in_new[done:], strict=True):
                found = self.extend(row, NOVELTY)
                coordinates[:] = np.pad(found, (0, len(coordinates) - len(found)))
            self.weights.express(old_in_new[:, : len(self)])

    def rotate(self, rotation: Array, orthonormal: bool) -> None:
        """Replace W by W·U, for a U that is the same on every rank and may be ``orthonormal``."""
        size = rotation.shape[1]
        self._orthonormal = size if orthonormal and self.is_orthonormal else 0
        # A piece at a time, so that a full basis needs no second copy.
        for start in range(0, self.sizes[0], 2048):
            piece = self.rows[:, start : start + 2048]
            piece[:size] = rotation.T @ piece
        self.rows = self._store[:size]
        self.weights.rotate(rotation)
        self.epoch += 1

    def copy(self) -> "Block":
        """A block with the same vectors, in memory of its own."""
        twin = Block(self.comm, self.sizes, self.rows.copy())
        twin.epoch = self.epoch
        twin._orthonormal, twin.weights = self._orthonormal, copy.deepcopy(self.weights)
        return twin

    def redistributed(self, sizes: tuple[int, int]) -> "Block":
        """A copy whose entries are split among the ranks as ``sizes`` says. Collective."""
        moved = Block(self.comm, sizes, np.empty((len(self), sizes[0]), Scalar))
        moved._orthonormal, moved.weights = self._orthonormal, copy.deepcopy(self.weights)
        for old, new in zip(self.rows, moved.rows, strict=True):
            source, target = self.as_vec(old), moved.as_vec(new)
            owned = PETSc.IS().createStride(sizes[0], target.owner_range[0], 1, self.comm.petsc)
            scatter = PETSc.Scatter().create(source, owned, target, owned)
            scatter.scatter(source, target)
            destroy(scatter, owned, source, target)
        return moved

    def _reserve(self, size: int) -> None:
        if size > len(self._store):
            # Pages that nothing has written to take no memory.
            self._store = np.empty((max(4 * size, 16), self.sizes[0]), Scalar)
            self._store[: len(self)] = self.rows
            self.rows = self._store[: len(self)]
