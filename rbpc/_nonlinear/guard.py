"""Whether Newton's method would go from the program's start to a given solution.

That is likely if the residual grows about linearly on the way back from the solution to the start,
and unlikely if another solution lies near that way. It is a heuristic, and no proof.
"""

import numpy as np

from rbpc._nonlinear.jacobians import Tangent
from rbpc._nonlinear.problem import Gauge, Iterate

# The start's residual may differ by this share from that of a linear problem with no more ado.
_NEARLY_LINEAR = 0.1
# Otherwise the secants to the start and to the midpoint must be within this factor of the tangent,
_SECANTS_WITHIN = 2.5
# and a Newton step from the start, on the cubic that they give, must leave only this share.
_CONTRACTION = 0.5


def nonlinearity(gauge: Gauge, tangent: Tangent, solution: Iterate) -> float | None:
    """The share of the start's residual that is not linear; None if the branch is in doubt.

    Collective. It takes one residual, at the midpoint, unless that share is small.
    """
    way = gauge.start.u - solution.u
    linear, secant = tangent.times(way), tangent.rows_of(gauge.start.r - solution.r)
    fit = tangent.fit(linear, secant - linear)
    back, excess = fit.coefficients.T
    # Residuals hide the soft modes in which branches differ, so their solutions are compared too.
    share = max(_ratio(fit.norms[1], fit.norms[0]), _ratio(_norm(excess), _norm(back)))
    if share <= _NEARLY_LINEAR:
        return share
    whole = 1 + _ratio(_dot(back, excess), _dot(back, back))
    if not (_is_near_tangent(whole) and _norm(excess) < _SECANTS_WITHIN * _norm(back)):
        return None
    midpoint = gauge.measure(solution.u + way / 2)
    if gauge.error(midpoint) == np.inf:
        return None
    to_midpoint = tangent.fit(2 * tangent.rows_of(midpoint.r - solution.r)).coefficients[:, 0]
    half = _ratio(_dot(back, to_midpoint), _dot(back, back))
    slope_at_start = 1 + 4 * (whole - half)
    contracts = abs(slope_at_start - whole) < _CONTRACTION * slope_at_start
    return share if _is_near_tangent(half) and contracts else None


def _is_near_tangent(slope: float) -> bool:
    return 1 / _SECANTS_WITHIN < slope < _SECANTS_WITHIN


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Unlike the sum of BLAS, this one comes out the same on every processor."""
    return float((a.real * b.real + a.imag * b.imag).sum())


def _norm(a: np.ndarray) -> float:
    return _dot(a, a) ** 0.5


def _ratio(a: float, b: float) -> float:
    return float(a / b) if b > 0 and np.isfinite(a) else np.inf
