"""How much each direction of a basis matters, told by the solutions that it was learned from."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import lstsq

from rbpc._petsc import COMPLEX, Array, Scalar

# Vectors that came without solutions are taken to be in order of importance, each at most this
# many digits below the one before, and the last no lower than the default tolerance.
_ASSUMED_DECAY, _DEFAULT_RTOL = 0.25, 1e-8


class Weights:
    """The coordinates in W of each solution that made W grow, scaled to unit length.

    The numbers come from each rank's own dense algebra, so a decision must use rank 0's.

    Attributes:
        size: The leading vectors of W that are accounted for.
        learned: How often `add` has been called.
        rtol: The relative tolerance of the solves.
    """

    NAMES = ("weights", "resolution")
    """Those of its arrays in a file."""

    def __init__(self, size: int = 0) -> None:
        """For ``size`` vectors of which nothing is known but their order."""
        self.size = self._assumed = size
        self.learned = 0
        self.rtol = _DEFAULT_RTOL
        self._known = False
        self._rows: list[Array] = []
        self._resolution = math.inf

    @classmethod
    def of(cls, solutions: Array, resolution: float) -> "Weights":
        """From the coordinates of one solution in each row."""
        weights = cls()
        weights.size, weights._rows, weights._known = solutions.shape[1], list(solutions), True
        weights._resolution = resolution
        return weights

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], size: int) -> "Weights | None":
        """Those that a file holds for ``size`` vectors, if it holds sound ones."""
        table, resolution = (arrays.get(name, np.empty(0)) for name in cls.NAMES)
        if table.shape[1:] != (size,) or resolution.shape != () or not table.size:
            return None
        # This also refuses NaN.
        if not (0 < resolution.real < 1 and 0 < abs(table).max() < 1e100):
            return None
        return cls.of((table if COMPLEX else table.real).astype(Scalar), float(resolution.real))

    def to_arrays(self, size: int) -> dict[str, Array]:
        """What a file holds for ``size`` vectors: nothing, if all the solutions are assumed."""
        if not (self._known and size):
            return {}
        return dict(zip(self.NAMES, (self.solutions(size), np.array(self.resolution)), strict=True))

    @property
    def resolution(self) -> float:
        """The share of a solution below which a new direction is not worth a vector."""
        return self._resolution if self._resolution < math.inf else _DEFAULT_RTOL / 10

    def add(self, coordinates: Array, learned: bool = True) -> None:
        """Note the solution that the last vector was made from: ``learned`` here, or elsewhere."""
        row = _unit(np.asarray(coordinates, Scalar))
        self._rows.append(row)
        self.size, self._known = len(row), True
        self.learned += learned
        if learned:
            self._resolution = min(self._resolution, self.rtol / 10, abs(row[-1]) or math.inf)

    def solutions(self, size: int) -> Array:
        """One in each row, oldest first, in the coordinates of a W of ``size`` vectors."""
        assumed = self._assumed
        table = np.zeros((assumed + len(self._rows), size), Scalar)
        if assumed:
            decay = min(_ASSUMED_DECAY, -math.log10(_DEFAULT_RTOL) / assumed)
            table[:assumed, :assumed] = np.diag(10 ** (-decay * np.arange(assumed)))
            table[:assumed, 0] = 1
        for place, row in zip(table[assumed:], self._rows, strict=True):
            place[: len(row)] = row
        return table

    def rotate(self, rotation: Array) -> None:
        """Follow W to W·U. Of the solutions, two for each vector stay: the newest."""
        before, size = rotation.shape
        kept = self.solutions(before)[-2 * size :]
        moved = lstsq(rotation, kept.T, check_finite=False, lapack_driver="gelsy") if size else None
        self._rows = list(moved[0].T) if moved else []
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
