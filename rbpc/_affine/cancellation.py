"""Whether the terms of a system cancel so far that their sum is mostly rounding error."""

import math

import numpy as np

from rbpc._affine.accuracy import SLACK, Accuracy
from rbpc._affine.errors import CancellationError
from rbpc._affine.system import AffineSystem, Point
from rbpc._petsc import EPS, Array, square
from rbpc._petsc.product import product
from rbpc._petsc.system import System

# The terms are to blame only if their rounding errors exceed those of their sum by this factor.
_WORSE_THAN_THE_SUM = 100


class Cancellation:
    """Multiplies each term by a vector of the solution's size with random signs, which shows how
    large its rounding errors are. The terms must stay as they are. `refuse` is collective.
    """

    def __init__(self, terms: AffineSystem) -> None:
        self._terms = terms
        self._probe: Array | None = None
        self._images = np.empty(0)

    def refuse(self, point: Point, system: System, accuracy: Accuracy, rtol: float) -> None:
        """Raise `CancellationError` if rounding in the sums spoils the accuracy of a solution."""
        limit = max(SLACK * rtol, _WORSE_THAN_THE_SUM * accuracy.weighted.rounding)
        # A diagonal entry that cancels to exactly zero, as in K − ω²M, leaves no error behind.
        probe = accuracy.probe * (system.diagonal != 0)
        if self._probe is not None:
            # Scaled up to this solution, the products for an earlier one usually settle it.
            with np.errstate(all="ignore"):
                ratio = np.fmax.reduce(abs(probe / self._probe), initial=0)
                if self._rounding(point, accuracy, system.comm.max([ratio])[0]) <= limit:
                    return
        self._probe = probe
        self._images = abs(np.array([product(A, probe) for A in self._terms._sum.terms]))
        if (rounding := self._rounding(point, accuracy, 1.0)) > limit:
            raise CancellationError(
                f"at mu = {point.mu} the terms cancel, and rounding in their sum alone gives a "
                f"relative residual of {rounding:.1e}, above rtol = {rtol:.1e}. Split the "
                f"system into terms that do not; theta is {point.theta} and phi is {point.phi}."
            )

    def _rounding(self, point: Point, accuracy: Accuracy, scale: float) -> float:
        """The weighted residual that may come of rounding, for ``scale`` times the probe."""
        sizes = (scale * abs(point.theta)) @ self._images
        for weight, f in zip(point.phi, self._terms.vectors, strict=True):
            sizes += abs(weight * f.array_r)
        return EPS * math.sqrt(self._terms._comm.sum([square(accuracy.weights * sizes)])[0])
