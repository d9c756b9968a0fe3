"""The least-squares problem behind a guess, and the norm that it is posed in."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._petsc import EPS, Array, Scalar, square

SLACK = 10.0
"""With each row divided by its size, a residual may be this many times the tolerance."""

_UNEVEN = 1e3
_geqrt, _trtrs = get_lapack_funcs(("geqrt", "trtrs"), dtype=Scalar)


@dataclass(frozen=True)
class Fit:
    """The a that makes x₀ + W·a a good guess, with estimates of relative residuals.

    The numbers come from each rank's own dense algebra, so no branch may rest on them.
    """

    coefficients: Array
    before: float = 1.0
    """The residual of x₀."""
    after: float = 1.0
    """That of the guess."""
    factor: Array | None = None
    """A triangular R for which ‖R·a‖ is the size of the image of W·a."""
    uneven: bool = False
    """Whether some rows are so small that the plain norm hides them. The ranks agree on this."""


def weigh(scales: Array, plain: float, scaled: float) -> Array:
    """Row weights under which a residual is small both as it is and with its rows equilibrated.

    ``plain`` and ``scaled`` are the norms of b in those two senses.
    """
    return np.sqrt(plain**-2 + (SLACK * scaled * scales) ** -2.0)


def is_uneven(smallest: float, largest: float) -> bool:
    """Whether rows of these sizes need more than the plain norm."""
    return bool(largest > _UNEVEN * smallest)


def least_squares(images: Array, target: Array, weights: Array, noise: float) -> Fit:
    """Minimise the weighted ‖target − images·a‖, where an image below ``noise`` is none."""
    count, size = images.shape
    matrix = np.zeros((count + size + 1, size + 1), Scalar, order="F")
    np.multiply(images, weights[:, None], out=matrix[:count, :size])
    matrix[:count, size] = target * weights
    before = math.sqrt(square(matrix[:count, size]))
    # Without this, a vector in the null space of the matrix could get any coefficient at all.
    np.fill_diagonal(matrix[count:, :size], max(10 * EPS * noise, 1e-300))
    triangle = _geqrt(min(size + 1, 32), matrix, overwrite_a=True)[0][: size + 1]
    coefficients = _trtrs(triangle[:size, :size], triangle[:size, size])[0]
    return Fit(coefficients, before, abs(triangle[size, size]), triangle[:size, :size])
