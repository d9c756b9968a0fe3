"""Earlier solutions, as coordinates in the basis W beside the keys of their problems."""

import numpy as np

from rbpc._basis.block import Block
from rbpc._nonlinear.keys import KEY_LENGTH, interpolation, metric_for
from rbpc._petsc import EPS, Array, Scalar

REMEMBERED = 512
"""The solutions that are kept: the last so many."""

# How many to interpolate from. More parameters need more, while too many magnify noise: the last is
# for a polynomial of degree 10 in two. The number that would have done best of late is used.
_NEIGHBOURS = (5, 11, 28, 70)
# The weight of the newest solution in that record.
_NEWEST = 0.2
# Keys this close, relative to their size, are those of one problem.
_SAME_KEY = 1e-12
# The metric is renewed after so many new solutions.
_SOLUTIONS_FOR_METRIC = 8
# In a compression, a solution counts half as much as one that is this many solves newer.
_HALF_LIFE = 50


class Solutions:
    """A table of the last solutions, oldest first, that follows the growth of a block.

    Attributes:
        keys: One in each row; NaN for a solve that took none.
        coordinates: One in each row, which `table` brings up to date.
        metric: The distance of two keys is the length of their difference times this matrix.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._epoch = block, block.epoch
        self.keys, self.coordinates = np.zeros((0, KEY_LENGTH)), np.zeros((0, 0), Scalar)
        self.metric, self._added = np.eye(KEY_LENGTH), 0
        # For each number of neighbours, the digits by which it has lately fallen behind the best.
        self._errors = np.array([1.0, 0.5, 0.0, 0.5])
        self._last: tuple[Array, int, Array] | None = None

    def table(self) -> tuple[Array, Array]:
        """The keys, and the coordinates in the block as it now stands."""
        if self._epoch != self._block.epoch:  # Somebody else has turned it.
            self.keys, self.coordinates = self.keys[:0], self.coordinates[:0, :0]
            self._epoch = self._block.epoch
        if grown := len(self._block) - self.coordinates.shape[1]:
            self.coordinates = np.pad(self.coordinates, ((0, 0), (0, grown)))
        return self.keys, self.coordinates

    def add(self, key: Array | None, coordinates: Array) -> None:
        """Note a solution, in place of any earlier one of the same problem."""
        keys, table = self.table()
        self._score(key, coordinates)
        key = np.full(KEY_LENGTH, np.nan) if key is None else key
        # No processor rounds these comparisons differently, so all ranks keep the same rows.
        repeated = np.abs(keys - key).max(axis=1) <= _SAME_KEY * np.abs(key).max()
        kept = np.flatnonzero(~repeated)[1 - REMEMBERED :]
        self.keys = np.vstack([keys[kept], key])
        self.coordinates = np.vstack([table[kept], coordinates])
        self._added += 1
        if self._added % _SOLUTIONS_FOR_METRIC == 0:
            self.resume(self.keys, self.coordinates)

    def resume(self, keys: Array, coordinates: Array) -> None:
        """Take up a table, and measure its keys."""
        self.keys, self.coordinates = keys, coordinates
        if len(known := keys[np.isfinite(keys).all(axis=1)]):
            self.metric = metric_for(known)

    def predict(self, key: Array) -> Array | None:
        """The coordinates that belong to a key, if any solution has one. Collective."""
        keys, table = self.table()
        known = np.flatnonzero(np.isfinite(keys[:, 0]))
        if not len(known):
            return None
        offsets = (keys[known] - key) @ self.metric
        choices = [interpolation(offsets, count, EPS / 2) for count in _NEIGHBOURS]
        predictions = np.array([weights @ table[known[nearest]] for nearest, weights in choices])
        self._last = key, self._epoch, predictions
        return self._block.comm.agree(predictions[np.argmin(self._errors)])

    def _score(self, key: Array | None, coordinates: Array) -> None:
        """Note how near each of the last predictions has come, if they were for this key."""
        if self._last is not None and self._last[0] is key and self._last[1] == self._epoch:
            predictions = self._last[2]
            misses = np.linalg.norm(predictions - coordinates[: predictions.shape[1]], axis=1)
            digits = np.log10(np.nan_to_num(misses, nan=1e300).clip(1e-300, 1e300))
            self._errors += _NEWEST * ((digits - digits.min()).clip(max=3.0) - self._errors)
        self._last = None

    def forget_keys(self) -> None:
        """Note that later keys will not compare with the present ones."""
        self.keys = np.full_like(self.keys, np.nan)

    def compress(self, size: int) -> None:
        """Shrink the block to the leading directions of the solutions. Collective."""
        table = self.table()[1]
        fading = 0.5 ** (np.arange(len(table))[::-1] / _HALF_LIFE)
        weighted = table * (fading / np.maximum(np.linalg.norm(table, axis=1), 1e-300))[:, None]
        # Where the solutions span too little, the oldest vectors fill up.
        filler = EPS * np.diag(np.linspace(1.0, 0.5, len(self._block)))
        modes = np.linalg.svd(np.vstack([weighted, filler]), full_matrices=False)[2]
        rotation = self._block.comm.agree(modes[:size].T)
        self._block.rotate(rotation, orthonormal=True)
        self.coordinates, self._epoch = table @ rotation.conj(), self._block.epoch
