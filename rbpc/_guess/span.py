"""Recognising a short vector as a combination of earlier ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from rbpc._petsc import EPS, Array, square

ROUNDING = 4 * EPS
"""The relative error of something computed directly."""


class Span:
    """Earlier probes, each standing for something that is known to a relative error.

    The least-squares problem charges each weight for that error. This keeps the weights small
    where probes are nearly equal, and makes its minimum the error of the combination.
    Nothing here communicates.
    """

    def __init__(self, probes: Sequence[Array], errors: Sequence[float]) -> None:
        columns = np.transpose(probes)
        self._norms = np.linalg.norm(columns, axis=0)
        self._norms[self._norms == 0] = 1.0
        self._q, self._r = np.linalg.qr(np.vstack([columns / self._norms, np.diag(errors)]))

    def express(
        self, probe: Array, tolerance: float, counts: Sequence[int]
    ) -> tuple[Array, float] | None:
        """The weights that give ``probe`` within tolerance, if any, and their error.

        They are for the first few probes: as many as the first of ``counts`` that will do.
        """
        norm = math.sqrt(square(probe))
        if not 0 < norm < math.inf:
            return None
        coordinates = probe @ self._q[: len(probe)].conj()
        outside = self._q @ coordinates
        outside[: len(probe)] -= probe
        for count in counts:
            error = math.sqrt(square(outside) + square(coordinates[count:])) / norm
            if error <= tolerance:
                triangle = self._r[:count, :count]
                weights = solve_triangular(triangle, coordinates[:count], check_finite=False)
                return weights / self._norms[:count], error
        return None
