"""The constants that turn norms of residuals into errors, as measured on solves at full size.

An output's error is estimated as C·‖r_p‖·‖r_d‖, plus C_j·‖r_p‖² for each quadratic term j.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rbpc._petsc import Array

# The solves that a constant must rest on.
_LEAST_SOLVES = 8
# The constants drift as the basis grows. Ratios count until it is this many times as large.
_MEMORY = 1.5
# A sample is unlike those checked if a coefficient lies beyond theirs by this factor.
_UNLIKE = 3.0


class Constants(NamedTuple):
    """C for each output, and C_j for each term."""

    first: Array
    second: Array


class Calibration:
    """The largest ratios of errors to residuals so far, by the size of the basis.

    It never communicates: give it the same numbers on every rank.
    """

    def __init__(self, outputs: int, terms: int) -> None:
        self._ratios: dict[int, Array] = {}
        self._solves: Counter[int] = Counter()
        self._outputs, self._terms = outputs, terms
        self._range: tuple[Array, Array] | None = None

    @property
    def trusted(self) -> bool:
        """Whether enough solves have been seen."""
        return self._solves.total() >= _LEAST_SOLVES

    def note(self, size: int, first: Array, second: Array | None = None) -> None:
        """Take in constants, margin included, that errors on ``size`` vectors have called for."""
        ratios = np.concatenate([first, np.zeros(self._terms) if second is None else second])
        self._ratios[size] = np.fmax(self._ratios.get(size, 0.0), ratios)

    def note_solve(self, size: int, coefficients: Array) -> None:
        """Count a solve at full size, at a sample with these θ and φ."""
        self._solves[size] += 1
        low, high = self._range or (_parts(coefficients),) * 2
        self._range = np.minimum(low, _parts(coefficients)), np.maximum(high, _parts(coefficients))

    def constants(self, size: int) -> Constants:
        """Those for a basis of that size; 1 before anything is known."""
        if not self._solves:
            return Constants(np.ones(self._outputs), np.ones(self._terms))
        newest = sorted(self._solves.elements(), reverse=True)[:_LEAST_SOLVES]
        least = min(size / _MEMORY, newest[-1])
        recent = [ratios for known, ratios in self._ratios.items() if known >= least]
        return Constants(*np.split(np.max(recent, axis=0), [self._outputs]))

    def most_unlike(self, coefficients: Array) -> int | None:
        """The row of θ and φ that is farthest outside the range of those solved for, if far."""
        assert self._range is not None
        (low, high), parts = self._range, _parts(coefficients)
        nearest = np.clip(parts, low, high)
        with np.errstate(all="ignore"):
            ratios = np.where(parts == nearest, 1, parts / nearest)
            factors = np.where(ratios > 0, np.maximum(ratios, 1 / ratios), np.inf).max(axis=1)
        return int(factors.argmax()) if factors.max(initial=0) > _UNLIKE else None


def _parts(coefficients: Array) -> Array:
    """Real and imaginary parts side by side."""
    return np.ascontiguousarray(coefficients).view(np.float64)
