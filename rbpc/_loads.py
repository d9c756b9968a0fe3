"""Wᵀb without a pass over W, where b is a combination of earlier right-hand sides."""

import numpy as np

from rbpc._basis.block import Block
from rbpc._petsc import Array, PETSc
from rbpc._sketch import RowSample
from rbpc._span import ROUNDING, Span, tolerance_for

_MAX_LOADS = 16
_SAMPLED_ENTRIES = 509


class LoadProjector:
    """Compares a few entries of b with those of earlier loads. Its methods are collective.

    It is for runs of guesses that pass. If the entries ever miss a change, it gives up for good.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self._sample = RowSample(block.comm, block.sizes[0], _SAMPLED_ENTRIES)
        self._state = (block.epoch, len(block))
        self._sketches: list[Array] = []
        self._dots = np.empty((0, len(block)))
        self._span: Span | None = None
        self._unverified: Array | None = None
        self._fooled = False

    def project(self, b: PETSc.Vec, rtol: float) -> Array:
        """Wᵀb, if the sampled entries are to be believed."""
        block, self._unverified = self._block, None
        if self._state != (block.epoch, len(block)):
            self._state, self._span = (block.epoch, len(block)), None
            self._sketches, self._dots = [], np.empty((0, len(block)))
        if self._fooled or len(self._sketches) == _MAX_LOADS:
            return block.dots(b.array_r)
        sketch = self._sample.collect(b.array_r[self._sample.rows])
        found = self._span and block.comm.agree(self._span.express(sketch, tolerance_for(rtol)))
        if found:
            self._unverified = found[0] @ self._dots
            return self._unverified
        dots = block.dots(b.array_r)
        if np.isfinite(sketch).all() and np.isfinite(dots).all():
            self._sketches.append(sketch)
            self._dots = np.vstack([self._dots, dots])
            self._span = Span(self._sketches, [ROUNDING] * len(self._sketches))
        return dots

    def verify(self, b: PETSc.Vec, rtol: float) -> None:
        """After a guess has failed, see if the last projection was to blame."""
        if self._unverified is not None and self._state == (self._block.epoch, len(self._block)):
            dots = self._block.dots(b.array_r)
            error = np.linalg.norm(dots - self._unverified)
            self._fooled = self._block.comm.any(error > 10 * tolerance_for(rtol) * b.norm())
        self._unverified = None
