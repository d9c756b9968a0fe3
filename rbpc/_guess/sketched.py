"""The least residual for an operator whose rows cannot be read, from products alone."""

import math

import numpy as np

from rbpc._basis.block import Block
from rbpc._guess.fit import SLACK, Fit, least_squares, weigh
from rbpc._guess.projection import Projector, hashing
from rbpc._petsc import EPS, Array, destroy, square, version_of
from rbpc._petsc.system import System, write
from rbpc._policy.backoff import Backoff

_LENGTH = 1024


class SketchedGuess:
    """Poses the problem on a fixed random sketch of the rows. Its methods are collective.

    The rows are weighted for the ``system`` that it is made with.
    """

    def __init__(self, block: Block, system: System) -> None:
        self.products = 0
        """Those that the last fit took."""
        self._block, self._images = block, np.empty(0)
        self._state: tuple[object, ...] = ()
        self._unseen_changes = Backoff()
        self._comm = comm = block.comm
        scales, b = system.row_scales, system.b.array_r
        norms = np.sqrt(comm.sum([square(b), square(b / scales)]))
        plain, scaled = norms if 1e-150 < norms.min() <= norms.max() < 1e150 else (1.0, 1.0)
        self._noise = 1 / (SLACK * scaled)
        self._sketch = sketch = hashing(weigh(scales, plain, scaled), _LENGTH, comm.rank)
        self._projector = Projector(block, lambda images, _: list(comm.sum(sketch @ images.T).T))

    def fit(self, system: System, start: Array | None, rtol: float, trust: bool) -> Fit | None:
        """The correction to ``start``; None for NaN.

        An operator can change without PETSc's knowledge. With ``trust``, which a miss withdraws,
        it is taken not to have, unless it has lately been seen to.
        """
        state = version_of(system.A), self._block.epoch, len(self._block)
        self.products = 0
        if not trust or self._unseen_changes.waiting or self._comm.any(state != self._state):
            old, self._images = self._images, np.transpose(self._projector.project(system, rtol))
            if not self._comm.any(state[:2] != self._state[:2]):
                self._note_change(square(self._images[:, 0] - old[:, 0]) > EPS * square(old[:, 0]))
            self._state, self.products = state, self._projector.products
        images = self._images
        sides = [self._sketch @ system.b.array_r]
        if start is not None:
            x, r = write(system.b.duplicate(), start), system.b.duplicate()
            sides.append(self._sketch @ system.residual(x, r).array_r)
            destroy(x, r)
        sketches = self._comm.sum(sides)
        if not (np.isfinite(images.sum() + sketches.sum()) and abs(sketches[0]).max() > 1e-150):
            return None
        norm = math.sqrt(square(sketches[0]))
        return least_squares(images, sketches[-1], np.full(_LENGTH, 1 / norm), self._noise / norm)

    def _note_change(self, changed: bool) -> None:
        backoff = self._unseen_changes
        if self._comm.agree(changed):
            backoff.tick(backoff.pause)
            backoff.failed()
        else:
            backoff.tick()
