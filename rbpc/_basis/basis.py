"""The reduced basis."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from rbpc._basis import storage
from rbpc._basis.block import NOVELTY, Block
from rbpc._basis.merge import merged
from rbpc._basis.storage import Arrays, Contents
from rbpc._basis.weights import Weights
from rbpc._petsc import Array, PETSc, Scalar, require_doubles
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
        self._arrays: Callable[[], Arrays] = Arrays
        self._trained: tuple[int, int] | None = None
        for index, vector in enumerate(vectors):
            if not isinstance(vector, PETSc.Vec):
                raise TypeError(f"vector {index} is a {type(vector).__name__}, not a PETSc Vec")
            if self._block is None:
                self._block = Block(Comm(vector.comm), vector.getSizes())
            if not self._block.fits(self._block.comm, vector.getSizes()):
                raise ValueError(f"vector {index} differs from vector 0 in length or layout")
            if not np.isfinite(self._block.extend(vector.array_r, NOVELTY)).all():
                raise ValueError(f"vector {index} holds NaN or infinity")
        if self._block is not None:
            self._block.weights = Weights(len(self._block))

    def __len__(self) -> int:
        return 0 if self._block is None else len(self._block)

    def __repr__(self) -> str:
        if self._block is None:
            return "<Basis, empty>"
        stopped = f", stopped by {self.stop_reason}" if self.stop_reason else ""
        return f"<Basis of {len(self)} vectors of length {self._block.sizes[1]}{stopped}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Basis:
        twin = copy.copy(self)
        twin.samples = self.samples.copy()
        if self._block is not None:
            twin._block = self._block.copy()
            twin._keep(copy.deepcopy(self._arrays()))
        return twin

    def __copy__(self) -> Basis:
        twin = Basis()
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arrays": self._arrays()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Basis()) | state)
        self._keep(state.get("_arrays", Arrays()))

    @property
    def vectors(self) -> list[PETSc.Vec]:
        """The columns of W_N, as views on the basis: do not write to them. Collective."""
        if (block := self._block) is None:
            return []
        block.orthonormalise()
        return [block.as_vec(row) for row in block.rows]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the vectors, their weights and the samples to one file, atomically. Collective."""
        if self._block is not None:
            self._block.orthonormalise()
        storage.save(path, self._contents())

    @classmethod
    def load(cls, path: str | PathLike[str], comm: Any = None) -> Basis:
        """Read a basis that any number of ranks saved. Collective on ``comm``.

        ``comm`` is a PETSc or mpi4py communicator, by default the world.
        """
        return cls._from_contents(storage.load(path, Comm(comm)))

    @classmethod
    def merge(cls, bases: Iterable[Basis], *, max_size: int | None = None) -> Basis:
        """One basis for all that several have learned, without what they repeat. Collective.

        Args:
            bases: On one communicator, with vectors of one length. They are left as they are, and
                only one is needed at a time, so a generator can load any number of files.
            max_size: A bound on the number of vectors. The least important are left out.
        """
        if max_size is not None and (not isinstance(max_size, int | np.integer) or max_size < 1):
            raise ValueError(f"max_size must be a positive integer or None; got {max_size!r}")
        samples: dict[tuple[float, ...], None] = {}

        def blocks() -> Iterable[Block]:
            for index, basis in enumerate(bases):
                if not isinstance(basis, Basis):
                    raise TypeError(
                        f"basis {index} is a {type(basis).__name__}, not a Basis; "
                        "Basis.load reads a file"
                    )
                samples.update(dict.fromkeys(map(tuple, basis.samples)))
                yield Block(Comm(PETSc.COMM_SELF), (0, 0)) if basis._block is None else basis._block

        result = cls()
        result._block = merged(blocks(), max_size)
        if len({*map(len, samples)}) == 1:  # Those of different parameters would mean nothing.
            result.samples = np.array(list(samples))
        return result

    @classmethod
    def _from_contents(cls, contents: Contents) -> Basis:
        basis, block, whole = cls(), contents.block, dict(contents.arrays.whole)
        basis._block, basis.samples = block, contents.samples
        block.weights = Weights.from_arrays(whole, len(block)) or block.weights
        others = {name: array for name, array in whole.items() if name not in Weights.NAMES}
        basis._keep(Arrays(others, contents.arrays.by_row))
        return basis

    def _contents(self) -> Contents:
        """What its file holds, once the block is orthonormal. It does not communicate."""
        if (block := self._block) is None:
            return Contents(Block(Comm(PETSc.COMM_SELF), (0, 0)), self.samples)
        arrays, weighed = self._arrays(), self._trained != (block.epoch, len(block))
        weights = block.weights.to_arrays(len(block)) if weighed else {}
        return Contents(block, self.samples, Arrays({**arrays.whole, **weights}, arrays.by_row))

    def _attach(self, supplier: Callable[[], Arrays]) -> None:
        """Have every save include the arrays that ``supplier`` then gives, as ``_arrays()`` does.

        It must not communicate, and its arrays must have the same shapes on all ranks.
        """
        self._arrays = supplier

    def _keep(self, arrays: Arrays) -> None:
        """Attach these arrays, for as long as the vectors keep their coordinates."""
        if (block := self._block) is None:
            self._attach(Arrays)
        else:
            epoch = block.epoch
            self._attach(lambda: arrays if block.epoch == epoch else Arrays())

    def _end_training(self) -> None:
        """Leave the weights out of its file until it changes.

        Programs read the files of `greedy` with NumPy, in the layout of format version 1.
        """
        if self._block is not None:
            self._trained = self._block.epoch, len(self._block)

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
        moved, arrays = block.redistributed(sizes), self._arrays()
        by_row = {name: _moved(array, block, sizes) for name, array in arrays.by_row.items()}
        contents = Contents(moved, self.samples, Arrays(arrays.whole, by_row))
        return self._from_contents(contents), moved

    def _record(self, step: Step) -> None:
        """Note how the newest vector was found."""
        # A basis from a problem with other parameters keeps its vectors, but not its samples.
        known = list(self.samples) if self.samples.shape[1] == len(step.mu) else []
        self.samples = np.array([*known, step.mu])
        self.history += (step,)


def _moved(array: Array, block: Block, sizes: tuple[int, int]) -> Array:
    """An array whose last axis is split like the block's rows, now as ``sizes``. Collective."""
    lines = array.reshape(math.prod(array.shape[:-1]), block.sizes[0]).astype(Scalar)
    rows = Block(block.comm, block.sizes, lines).redistributed(sizes).rows
    rows = rows if np.iscomplexobj(array) else rows.real
    return rows.astype(array.dtype).reshape(*array.shape[:-1], sizes[0])
