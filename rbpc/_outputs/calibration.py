"""The constants that turn norms of residuals into errors, as measured on solves at full size.

An output's error is estimated as C·‖r_p‖·‖r_d‖, plus C_j·‖r_p‖² for each quadratic term j.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rbpc._petsc import Array

# The solves that a constant must rest on, and for a call with a single sample.
_SOLVES, _LEAST_SOLVES = 8, 3
# The constants drift as the basis grows. Ratios count until it is this many times as large.
_MEMORY = 1.5
# A matrix with a unit diagonal has eigenvalues about 1, so a lower C would be chance.
_LEAST = 0.5
# On about this many vectors the errors have few directions, so that their ratios scatter widely.
# The constants are then doubled, which costs little where a few vectors gain a digit.
_SMALL = 20
# A sample is unlike those checked if a coefficient lies beyond theirs by this factor.
_UNLIKE = 2.0
# The true constants vary with the contrast between the terms, in corners that few solves visit.
# So they gain this share for each decade, beyond the first, that a coefficient spans.
_PER_DECADE = 0.5
# That span is taken from so many samples of a batch, less this share at either end.
_LOOKED_AT, _TAIL = 1024, 0.02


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
        self._asked = Coverage()

    def suffices(self, samples: int) -> bool:
        """Whether enough solves have been seen to judge so many samples."""
        return self._solves.total() >= min(_LEAST_SOLVES + samples - 1, _SOLVES)

    def note(self, size: int, first: Array, second: Array | None = None) -> None:
        """Take in constants, margin included, that errors on ``size`` vectors have called for."""
        ratios = np.concatenate([first, np.zeros(self._terms) if second is None else second])
        self._ratios[size] = np.fmax(self._ratios.get(size, 0.0), ratios)

    def note_solve(self, size: int) -> None:
        """Count a solve at full size whose ratios have been noted."""
        self._solves[size] += 1

    def note_samples(self, theta: Array) -> None:
        """Take in the coefficients of samples that the constants must serve."""
        # Without the zeros and the far tails, or a range that starts at zero would span any number.
        parts = np.sort(_parts(theta[:: len(theta) // _LOOKED_AT + 1]), axis=0)
        tail = int(_TAIL * len(parts))
        self._asked.add(np.where(parts == 0, np.nan, parts)[tail : len(parts) - tail])

    def constants(self, size: int) -> Constants:
        """Those for a basis of that size; 1 before anything is known."""
        if not self._solves:
            return Constants(np.ones(self._outputs), np.ones(self._terms))
        newest = sorted(self._solves.elements(), reverse=True)[:_SOLVES]
        least = min(size / _MEMORY, newest[-1])
        recent = [ratios for known, ratios in self._ratios.items() if known >= least]
        margin = 1 + _PER_DECADE * max(self._asked.decades - 1, 0)
        margin *= 1 + _SMALL / max(size, _SMALL)
        largest = margin * np.max(recent, axis=0)
        return Constants(np.maximum(largest[: self._outputs], _LEAST), largest[self._outputs :])


class Coverage:
    """The range of each coefficient over some samples. It never communicates."""

    def __init__(self) -> None:
        self._range: tuple[Array, Array] | None = None

    @property
    def decades(self) -> float:
        """Those that the widest range spans, among the coefficients of one sign."""
        low, high = self._range or (np.ones(1), np.ones(1))
        signed = np.sign(low) * np.sign(high) > 0
        return float(abs(np.log10(high[signed] / low[signed])).max(initial=0))

    def add(self, coefficients: Array) -> None:
        """Widen the ranges to these rows."""
        if len(parts := np.vstack([_parts(coefficients), *(self._range or ())])):
            self._range = np.fmin.reduce(parts), np.fmax.reduce(parts)

    def most_unlike(self, coefficients: Array) -> int | None:
        """The row that is farthest outside the ranges, if any is far."""
        if self._range is None or len(coefficients) == 0:
            return 0 if len(coefficients) else None
        nearest = np.clip(parts := _parts(coefficients), *self._range)
        ratios = np.where(parts == nearest, 1, parts / nearest)
        factors = np.where(ratios > 0, np.maximum(ratios, 1 / ratios), np.inf).max(axis=1)
        return int(factors.argmax()) if factors.max() > _UNLIKE else None


def _parts(coefficients: Array) -> Array:
    """Real and imaginary parts side by side."""
    return np.ascontiguousarray(coefficients).view(np.float64)
