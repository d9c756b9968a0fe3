"""Recognising a sketch as a combination of earlier ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from rbpc._petsc import EPS, Array

ROUNDING = 4 * EPS
"""The relative error of something computed directly."""


class Span:
    """Earlier sketches, each standing for something that is known to a relative error.

    The least-squares problem charges each weight for that error. This keeps the weights small
    where sketches are nearly equal, and makes its minimum the error of the combination.
    Nothing here communicates.
    """

    def __init__(self, sketches: Sequence[Array], errors: Sequence[float]) -> None:
        columns = np.transpose(sketches)
        self._norms = np.linalg.norm(columns, axis=0)
        self._norms[self._norms == 0] = 1.0
        self._q, self._r = np.linalg.qr(np.vstack([columns / self._norms, np.diag(errors)]))

    def express(self, sketch: Array, tolerance: float) -> tuple[Array, float] | None:
        """The weights that give ``sketch``, and their error; None if that is above tolerance."""
        return self.express_briefly(sketch, tolerance, [len(self._r)])

    def express_briefly(
        self, sketch: Array, tolerance: float, counts: Sequence[int]
    ) -> tuple[Array, float] | None:
        """The same on only the first few sketches: the first of ``counts`` that will do."""
        norm = math.sqrt(sketch @ sketch)
        if not 0 < norm < math.inf:
            return None
        coordinates = sketch @ self._q[: len(sketch)]
        outside = self._q @ coordinates
        outside[: len(sketch)] -= sketch
        for count in counts:
            unused = coordinates[count:]
            error = math.sqrt(outside @ outside + unused @ unused) / norm
            if error <= tolerance:
                weights = lapack.dtrtrs(self._r[:count, :count], coordinates[:count])[0]
                return weights / self._norms[:count], error
        return None


def tolerance_for(rtol: float) -> float:
    """How exact a projection must be for solutions of relative residual ``rtol``."""
    return min(max(1e-3 * rtol, 1e-13), 1e-8)
