"""Whether Newton's method would go from the program's start to a given solution.

That is likely if the residual grows about linearly on the way back from the solution to the start,
and unlikely if another solution lies near that way. It is a heuristic, and no proof.
"""

import math

from rbpc._nonlinear.jacobians import Tangent
from rbpc._nonlinear.problem import Gauge, Iterate
from rbpc._petsc import Array, square
from rbpc._petsc.comm import Comm

# The part of the start's residual that is not linear must be the smaller one. The secants to the
# start and to the midpoint must be within this factor of the tangent,
_SECANTS_WITHIN = 2.5
# and a Newton step from the start, on the cubic that they give, must leave only this share.
_CONTRACTION = 0.5
# A residual is nearly linear if it is so but for this share.
_NEARLY_LINEAR = 0.1
# A refused guess was on another branch if it had an error below the first, and yet Newton's method
# ended further from it than the second, as a share of its way from the start.
_SOLVED, _ELSEWHERE = 0.03, 0.3
# The guard stays wary for so many guesses after that.
_WARY_FOR = 256
# Newton's method has wandered if it took as many steps as the first, and as the second times its
# recent least. It may then end anywhere, so the guard is wary for the third number of guesses.
_MANY_STEPS, _ERRATIC, _WARY_OF_ERRATIC = 8, 2.0, 16
# The factor by which that least is raised at each run, so that one easy solve is forgotten.
_FADING = 1.07


class Guard:
    """Judges guesses, and remembers what it has seen of the sequence. Its methods are collective.

    The start's residual alone can look linear by chance, with other solutions in between. So the
    midpoint is probed too, unless an earlier probe has vouched for a way at least as long. Once a
    second branch has been seen, or Newton's method has wandered, the guard is wary: it always
    probes, and passes only ways that are nearly linear.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._vouched, self._wary_for = comm, 0.0, 0
        self._fewest_steps = math.inf

    def nonlinearity(self, gauge: Gauge, tangent: Tangent, solution: Iterate) -> float | None:
        """The share of the start's residual that is not linear; None if the branch is in doubt.

        It takes one residual or none.
        """
        way = gauge.start.u - solution.u
        linear, secant = tangent.times(way), tangent.rows_of(gauge.start.r - solution.r)
        fit = tangent.fit(linear, secant - linear)
        back, excess = fit.coefficients.T
        # Residuals hide the soft modes in which branches differ, so they count by the steps that
        # would remove them; and by their own size only where the basis has no such step.
        outside = _ratio(fit.left[1] * fit.norms[1], fit.norms[0])
        share = max(outside, _ratio(_norm(excess), _norm(back)))
        wary, self._wary_for = self._wary_for > 0, max(self._wary_for - 1, 0)
        if share <= _NEARLY_LINEAR and solution.distance <= self._vouched and not wary:
            return share
        whole = 1 + _ratio(_dot(back, excess), _dot(back, back))
        passes = share <= (_NEARLY_LINEAR if wary else 1.0) and _is_near_tangent(whole)
        if passes:
            half = _secant_to_midpoint(gauge, tangent, solution, back)
            passes = abs(half - 1) <= _NEARLY_LINEAR / 2 if wary else _contracts(whole, half)
        self._vouched = max(self._vouched, solution.distance) if passes else 0.0
        return share if passes else None

    def watch(self, steps: float) -> None:
        """Note the steps of a run of the program's own method; infinitely many if it failed."""
        if steps >= max(_ERRATIC * self._fewest_steps, _MANY_STEPS):
            self._wary_for = max(self._wary_for, _WARY_OF_ERRATIC)
        self._fewest_steps = min(self._fewest_steps * _FADING, steps or math.inf)

    def compare(self, refused: Iterate, error: float, found: Array | None) -> None:
        """Set a refused guess of that error beside what Newton's method has found, if anything."""
        apart = math.inf if found is None else self._comm.sum([square(found - refused.u)])[0] ** 0.5
        if error < _SOLVED and apart > _ELSEWHERE * refused.distance:
            self._wary_for = _WARY_FOR


def _secant_to_midpoint(gauge: Gauge, tangent: Tangent, solution: Iterate, back: Array) -> float:
    """Its slope over the tangent's, along the coordinates that lead ``back`` to the start."""
    midpoint = gauge.measure((gauge.start.u + solution.u) / 2)
    if gauge.error(midpoint) == math.inf:
        return math.inf
    secant = tangent.fit(2 * tangent.rows_of(midpoint.r - solution.r)).coefficients[:, 0]
    return _ratio(_dot(back, secant), _dot(back, back))


def _contracts(whole: float, half: float) -> bool:
    """From the slopes of the secants to the start and to the midpoint."""
    slope_at_start = 1 + 4 * (whole - half)
    return _is_near_tangent(half) and abs(slope_at_start - whole) < _CONTRACTION * slope_at_start


def _is_near_tangent(slope: float) -> bool:
    return 1 / _SECANTS_WITHIN < slope < _SECANTS_WITHIN


def _dot(a: Array, b: Array) -> float:
    """Unlike the sum of BLAS, this one comes out the same on every processor."""
    return float((a.real * b.real + a.imag * b.imag).sum())


def _norm(a: Array) -> float:
    return _dot(a, a) ** 0.5


def _ratio(a: float, b: float) -> float:
    return float(a / b) if b > 0 and math.isfinite(a) else math.inf
