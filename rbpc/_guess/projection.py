"""Small matrices that are linear in A, such as WᴴAW, at far less than N products each.

Where the probe A·v of a new matrix is a combination of earlier probes, its projection is the same
combination of theirs. An earlier projection covers only the vectors that W had at the time, so a
match gives the leading columns, and products supply the rest. A family of Q terms thus costs Q
products for each basis vector, once, and no matrix is ever copied.

A wrong match gives a poor guess. That costs iterations, never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_matrix

from rbpc._basis.block import Block
from rbpc._guess.span import ROUNDING, Span
from rbpc._petsc import Array, Scalar, destroy
from rbpc._petsc.system import System, write

_MAX_REFERENCES = 48
_PROBE_LENGTH = 128
_AT_ONCE = 8


def hashing(weights: Array, length: int, seed: int) -> csc_matrix:
    """Sums weighted entries into ``length`` random buckets, with random signs: that keeps norms."""
    generator, count = np.random.default_rng(seed), len(weights)
    signs = generator.integers(2, size=count) * 2.0 - 1.0
    buckets = (generator.permutation(count) + generator.integers(length)) % length
    return csc_matrix((weights * signs, buckets, np.arange(count + 1)), (length, count))


@dataclass(frozen=True)
class _Reference:
    """An earlier matrix: its probe, its projection, and the relative error of that."""

    probe: Array
    columns: list[Array]
    error: float


class Projector:
    """Gives test(A·w) for each w in a block that may grow between calls.

    ``test`` maps a stack of local images, and the index of the first, to a list of columns. It
    must be collective, linear, and the same for each index until the block's epoch changes.
    """

    def __init__(self, block: Block, test: Callable[[Array, int], list[Array]]) -> None:
        self.products = 0
        """Those that the last projection took."""
        self._block, self._test, self._epoch = block, test, block.epoch
        self._references: list[_Reference] = []  # Newest, and so largest, first.
        self._span: Span | None = None
        self._probing: tuple[Array, csc_matrix] | None = None

    def project(self, system: System, rtol: float) -> list[Array]:
        """The columns, accurate enough for solutions of residual ``rtol``. Collective."""
        block, self.products = self._block, 0
        if self._epoch != block.epoch:
            self._references, self._epoch = [], block.epoch
        if self._probing is None:
            vector = np.random.default_rng(block.comm.rank).uniform(-1, 1, block.sizes[0])
            # Unscaled, a few huge rows would hide the rest.
            self._probing = vector, hashing(1 / system.row_scales, _PROBE_LENGTH, block.comm.rank)
        probe = block.comm.sum(self._probing[1] @ self._images(system, self._probing[0][None])[0])
        columns, error = self._recognise(probe, min(max(1e-3 * rtol, 1e-13), 1e-8))
        if (known := len(columns)) < len(block):
            for start in range(known, len(block), _AT_ONCE):
                columns += self._test(self._images(system, block.rows[start:][:_AT_ONCE]), start)
            if all(np.isfinite(column).all() for column in (probe, *columns)):
                new = _Reference(probe, columns, error + ROUNDING)
                self._references = [new, *self._references[: _MAX_REFERENCES - 1]]
                self._span = None
        return columns

    def _images(self, system: System, vectors: Array) -> Array:
        images = np.empty(vectors.shape, Scalar)
        source, target = system.b.duplicate(), system.b.duplicate()
        for vector, image in zip(vectors, images, strict=True):
            system.mult(write(source, vector), target)
            image[:] = target.array_r
        destroy(source, target)
        self.products += len(vectors)
        return images

    def _recognise(self, probe: Array, tolerance: float) -> tuple[list[Array], float]:
        """As many leading columns as the references give, and their error."""
        if not (references := self._references):
            return [], 0.0
        sizes = [len(r.columns) for r in references]
        counts = [n for n, size in enumerate(sizes, 1) if size not in sizes[n : n + 1]]
        self._span = self._span or Span(
            [r.probe for r in references], [r.error for r in references]
        )
        if not (found := self._block.comm.agree(self._span.express(probe, tolerance, counts))):
            return [], 0.0
        weights, error = found
        alike = zip(*(r.columns for r in references[: len(weights)]), strict=False)
        return [weights @ np.array(column) for column in alike], error
