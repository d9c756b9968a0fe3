"""The least-squares problem behind a guess, and the norm that it is posed in."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._petsc import COMPLEX, EPS, Array, Scalar, square

SLACK = 10.0
"""With each row divided by its size, a residual may be this many times the tolerance."""

# Rows that differ by less cost a guess at most three digits, not worth a check of each hit.
_UNEVEN = 1e3
# The normal equations are ill-conditioned. If so many corrections do not settle, QR takes over.
_REFINEMENTS = 2
_geqrt, _trtrs, _potrf, _potrs = get_lapack_funcs(
    ("geqrt", "trtrs", "potrf", "potrs"), dtype=Scalar
)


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
    uneven: bool | None = None
    """Whether the plain norm hides some rows, if the fit has seen that. The ranks agree on it."""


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
    matrix, target = images * weights[:, None], target * weights
    # Without this, a vector in the null space of the matrix could get any coefficient at all.
    damping = max(10 * EPS * noise, 1e-150)
    with np.errstate(all="ignore"):
        coefficients, factor = _by_cholesky(matrix, target, damping) or _by_qr(
            matrix, target, damping
        )
        after = math.sqrt(square(target - matrix @ coefficients))
    return Fit(coefficients, math.sqrt(square(target)), after, factor)


def _by_cholesky(matrix: Array, target: Array, damping: float) -> tuple[Array, Array] | None:
    """Four times as fast as QR, and as good where refinement settles at once."""
    adjoint = matrix.conj().T if COMPLEX else matrix.T
    gram = adjoint @ matrix
    gram.flat[:: len(gram) + 1] += damping**2
    factor, failed = _potrf(gram)
    if failed:
        return None
    coefficients = _potrs(factor, adjoint @ target)[0]
    for _ in range(_REFINEMENTS):
        residual = target - matrix @ coefficients
        gradient = adjoint @ residual - damping**2 * coefficients
        coefficients += (step := _potrs(factor, gradient)[0])
        if abs(np.vdot(step, gradient)) <= 1e-4 * square(residual):
            scales = np.sqrt(gram.diagonal().real)
            return (
                (coefficients, factor) if (factor.diagonal().real > 1e-6 * scales).all() else None
            )
    return None


def _by_qr(matrix: Array, target: Array, damping: float) -> tuple[Array, Array]:
    count, size = matrix.shape
    stacked = np.zeros((count + size + 1, size + 1), Scalar, order="F")
    stacked[:count, :size], stacked[:count, size] = matrix, target
    np.fill_diagonal(stacked[count:, :size], damping)
    triangle = _geqrt(min(size + 1, 16), stacked, overwrite_a=True)[0][:size]
    return _trtrs(triangle[:, :size], triangle[:, size])[0], triangle[:, :size]
