"""The reduced basis."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from rbpc._basis import storage
from rbpc._basis.block import NOVELTY, Block
from rbpc._petsc import Array, PETSc, require_doubles
from rbpc._petsc.comm import Comm


@dataclass(frozen=True)
class Step:
    """How one vector of a basis was found."""

    mu: Array
    """The parameter of the snapshot."""
    residual: float
    """The true relative residual of the Galerkin solution at ``mu``, before this vector."""
    iterations: int
    """The iterations that the snapshot took."""


class Basis:
    """Orthonormal vectors W_N, distributed like the rows of the matrix.

    `greedy` and `from_samples` make one. ``Basis(vectors)`` orthonormalises Vecs of your own and
    drops those that add nothing, which is collective. ``Basis()`` is empty, for a learner to fill.

    Attributes:
        samples: The parameters whose solutions went into the basis, one in each row, if known.
        history: For each of them, the ``mu``, ``residual`` and ``iterations`` of its step.
        stop_reason: Why `greedy` stopped: ``"rtol"``, ``"max_size"`` or ``"stagnation"``.
    """

    def __init__(self, vectors: Iterable[PETSc.Vec] = ()) -> None:
        require_doubles()
        self.samples: Array = np.empty((0, 0))
        self.history: tuple[Step, ...] = ()
        self.stop_reason: str | None = None
        self._block: Block | None = None
        for index, vector in enumerate(vectors):
            if not isinstance(vector, PETSc.Vec):
                raise TypeError(f"vector {index} is a {type(vector).__name__}, not a PETSc Vec")
            if self._block is None:
                self._block = Block(Comm(vector.comm), vector.getSizes())
            if not self._block.fits(self._block.comm, vector.getSizes()):
                raise ValueError(f"vector {index} differs from vector 0 in length or layout")
            if not np.isfinite(self._block.extend(vector.array_r, NOVELTY)).all():
                raise ValueError(f"vector {index} holds NaN or infinity")

    def __len__(self) -> int:
        return 0 if self._block is None else len(self._block)

    def __repr__(self) -> str:
        if self._block is None:
            return "<Basis, empty>"
        stopped = f", stopped by {self.stop_reason}" if self.stop_reason else ""
        return f"<Basis of {len(self)} vectors of length {self._block.sizes[1]}{stopped}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Basis:
        twin = Basis()
        twin.samples, twin.history = self.samples.copy(), self.history
        twin.stop_reason = self.stop_reason
        twin._block = None if self._block is None else self._block.copy()
        return twin

    def __copy__(self) -> Basis:
        twin = Basis()
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if self._block is not None:
            raise TypeError("a Basis is spread over ranks, so cannot be pickled; use Basis.save")
        return vars(self)

    @property
    def vectors(self) -> list[PETSc.Vec]:
        """The columns of W_N, as views on the basis: do not write to them. Collective."""
        if (block := self._block) is None:
            return []
        block.orthonormalise()
        return [block.as_vec(row) for row in block.rows]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the vectors and samples to one file, atomically. Collective."""
        block = Block(Comm(PETSc.COMM_SELF), (0, 0)) if self._block is None else self._block
        block.orthonormalise()
        storage.save(path, block, self.samples)

    @classmethod
    def load(cls, path: str | PathLike[str], comm: Any = None) -> Basis:
        """Read a basis that any number of ranks saved. Collective on ``comm``.

        ``comm`` is a PETSc or mpi4py communicator, by default the world.
        """
        return cls._from_block(*storage.load(path, Comm(comm)))

    @classmethod
    def _from_block(cls, block: Block, samples: Array) -> Basis:
        basis = cls()
        basis._block, basis.samples = block, samples
        return basis

    def _laid_out(self, comm: Comm, sizes: tuple[int, int]) -> tuple[Basis, Block]:
        """This basis, or a copy if its rows are split differently, and its block. Collective."""
        block = self._block
        if block is not None and block.fits(comm, sizes):
            return self, block
        if block is None:
            self._block = Block(comm, sizes)
            return self, self._block
        if len(block) == 0:
            return Basis()._laid_out(comm, sizes)
        if block.sizes[1] != sizes[1]:
            raise ValueError(
                f"the basis vectors have length {block.sizes[1]} but the matrix has {sizes[1]} "
                "rows; to carry a basis to another mesh, use from_samples(system, basis.samples)"
            )
        if not block.comm.same_ranks(comm):
            raise ValueError(
                f"the basis and the matrix live on different communicators, of {block.comm.size} "
                f"and {comm.size} ranks; pass the matrix's to Basis.load"
            )
        moved = block.redistributed(sizes)
        return self._from_block(moved, self.samples), moved

    def _record(self, step: Step) -> None:
        """Note how the newest vector was found."""
        # A basis from a problem with other parameters keeps its vectors, but not its samples.
        known = list(self.samples) if self.samples.shape[1] == len(step.mu) else []
        self.samples = np.array([*known, step.mu])
        self.history += (step,)
