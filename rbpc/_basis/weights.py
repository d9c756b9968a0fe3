"""How much each direction of a basis matters, told by the solutions that it was learned from."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np
from scipy.linalg import lstsq

from rbpc._petsc import COMPLEX, Array, Scalar

_DEFAULT_RTOL, _LOOSEST_RTOL = 1e-8, 1e-2
# As a share of a solution, finer detail than this is rounding error.
_FINEST = 1e-13
# A solution is learned this many times tighter than the tolerance. Finer detail is mostly noise.
_MARGIN = 5
# But where so many solutions in a row have mostly missed for want of finer detail, that counts.
_RECENT = 5
# Vectors that came without solutions are taken to be in order of importance, each at most this
# many digits below the one before, and the last no lower than the default tolerance.
_ASSUMED_DECAY = 0.25


class Weights:
    """The coordinates in W of each solution that made W grow, scaled to unit length.

    The numbers come from each rank's own dense algebra, so a decision must use rank 0's.

    Attributes:
        size: The leading vectors of W that are accounted for.
        learned: How many solutions have been learned here, and not by another job.
        rtol: The relative tolerance of the present solve, for whoever learns to set.
    """

    NAMES = ("weights", "resolution")
    """Those of its arrays in a file."""

    def __init__(self, size: int = 0) -> None:
        """For ``size`` vectors of which nothing is known but their order."""
        self.size = self._assumed = size
        self.learned = 0
        self.rtol = _DEFAULT_RTOL
        self._rows: list[Array] = []
        self._resolution: float | None = None
        self._novelties: deque[float] = deque(maxlen=_RECENT)

    @classmethod
    def of(cls, solutions: Array, resolution: float) -> "Weights":
        """From the coordinates of one solution in each row."""
        weights = cls()
        weights.size, weights._rows = solutions.shape[1], list(solutions)
        weights._resolution = resolution
        return weights

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], size: int) -> "Weights | None":
        """Those that a file holds for ``size`` vectors, if it holds sound ones."""
        table, resolution = (arrays.get(name, np.empty(0)) for name in cls.NAMES)
        if table.shape[1:] != (size,) or resolution.shape != () or not table.size:
            return None
        # This also refuses NaN.
        if not (1e-100 < resolution.real < 1 and 0 < abs(table).max() < 1e100):
            return None
        return cls.of((table if COMPLEX else table.real).astype(Scalar), float(resolution.real))

    def to_arrays(self, size: int) -> dict[str, Array]:
        """What a file holds for ``size`` vectors: nothing, if all the solutions are assumed."""
        if self._resolution is None or size == 0:
            return {}
        return dict(zip(self.NAMES, (self.solutions(size), np.array(self.resolution)), strict=True))

    @property
    def resolution(self) -> float:
        """The relative accuracy of the solutions."""
        return self._resolution or _DEFAULT_RTOL / _MARGIN

    def add(self, coordinates: Array, learned: bool = True) -> None:
        """Note the solution that the last vector was made from: ``learned`` here, or elsewhere."""
        self._rows.append(_unit(np.asarray(coordinates, Scalar)))
        self.size = len(coordinates)
        if learned:
            self.learned += 1
            self._novelties.append(abs(self._rows[-1][-1]))
            typical = sorted(self._novelties)[len(self._novelties) // 2]
            shown = _MARGIN * typical if len(self._novelties) == _RECENT else 1.0
            finest = min(self._resolution or 1.0, min(self.rtol, _LOOSEST_RTOL) / _MARGIN, shown)
            self._resolution = max(float(finest), _FINEST)

    def solutions(self, size: int) -> Array:
        """One in each row, oldest first, in the coordinates of a W of ``size`` vectors."""
        assumed = np.zeros((count := self._assumed, size), Scalar)
        if count:
            decay = min(_ASSUMED_DECAY, -math.log10(_DEFAULT_RTOL) / count)
            np.fill_diagonal(assumed, 10 ** (-decay * np.arange(count)))
            assumed[:, 0] = 1
        return np.vstack([assumed, self.newest(len(self._rows), size)])

    def newest(self, count: int, size: int) -> Array:
        """The last ``count`` of `solutions`, without those that are assumed."""
        rows = self._rows[-count:]
        table = np.zeros((len(rows), size), Scalar)
        for place, row in zip(table, rows, strict=True):
            place[: len(row)] = row
        return table

    def rotate(self, rotation: Array) -> None:
        """Follow W to W·U. Of the solutions, two for each vector stay: the newest."""
        before, size = rotation.shape
        kept, self._rows = self.solutions(before)[-2 * size :], []
        if kept.size and size:
            self._rows = list(lstsq(rotation, kept.T, lapack_driver="gelsy")[0].T)
        self.size, self._assumed = size, 0

    def express(self, old_in_new: Array) -> None:
        """Follow W to another basis of its span, in which row i gives the old vector i."""
        self._rows = [_unit(row) for row in self.solutions(len(old_in_new)) @ old_in_new]
        self.size, self._assumed = old_in_new.shape[1], 0


def _unit(row: Array) -> Array:
    largest = abs(row).max(initial=0.0)
    if not 0 < largest < math.inf:
        return np.zeros_like(row)
    return row / largest / np.linalg.norm(row / largest)
