"""The result of `evaluate`, and the accuracy that is asked of it."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from rbpc._petsc import Array, Scalar

# A value is taken to be at least this share of its scale, which keeps residuals above rounding.
_LEAST_SHARE = 1e-4
# Gradients aim at this share of √rtol, since the energy of an error exceeds its residual's norm.
_GRADIENT_SHARE = 0.1
# The rtol that gradients are held to if only atol is given, and the least that they are held to.
_USUAL_RTOL, _LEAST_RTOL = 1e-6, 1e-12


@dataclass(frozen=True)
class Evaluation:
    """Outputs at many samples, as NumPy arrays that are the same on every rank."""

    values: Array
    """Samples × outputs."""
    errors: Array
    """Samples × outputs: the estimated distance of each value from that of the full solution."""
    gradients: Array | None = None
    """Samples × outputs × parameters, if they were asked for."""

    @classmethod
    def _empty(cls, mus: tuple[int, ...], outputs: int, gradient: bool) -> "Evaluation":
        """One to fill, for parameters of the shape ``mus``."""
        shape = mus[0], outputs
        gradients = np.empty((*shape, mus[1]), Scalar) if gradient else None
        return cls(np.empty(shape, Scalar), np.empty(shape), gradients)

    def __repr__(self) -> str:
        samples, outputs = self.values.shape
        gradients = "" if self.gradients is None else ", with gradients"
        return f"<Evaluation of {outputs} outputs at {samples} samples{gradients}>"


@dataclass(frozen=True)
class Request:
    """The keyword arguments of `evaluate`, checked."""

    rtol: float
    atol: float
    gradient: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.rtol, Real) and 0 <= self.rtol < 1):
            raise ValueError(f"rtol must be a number from 0 to below 1; got {self.rtol!r}")
        if not (isinstance(self.atol, Real) and 0 <= self.atol < math.inf):
            raise ValueError(f"atol must be a finite number, 0 or more; got {self.atol!r}")
        if self.rtol == self.atol == 0:
            raise ValueError("rtol and atol are both 0; make one of them positive")

    def allowed(self, values: Array) -> Array:
        """The error that keeps each value within the tolerance of the true one."""
        allowed: Array = (self.atol + self.rtol * np.abs(values)) / (1 + self.rtol)
        return allowed

    def residuals(self, values: Array, scales: Array) -> Array:
        """The relative residuals at which gradients are good to √rtol.

        An error in the solution or the adjoint changes a gradient in proportion to ``scales``,
        the products of their norms. The ``values`` may be far smaller.
        """
        rtol = max(self.rtol or _USUAL_RTOL, _LEAST_RTOL)
        shares = np.fmin((values + self.atol / rtol) / scales, 1).clip(_LEAST_SHARE)
        residuals: Array = _GRADIENT_SHARE * math.sqrt(rtol) * shares
        return residuals
