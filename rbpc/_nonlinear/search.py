"""The best point in the basis: interpolated, then improved by Gauss-Newton steps."""

from dataclasses import dataclass, replace

from rbpc._nonlinear.attempt import PROGRESS, Attempt
from rbpc._nonlinear.problem import Iterate
from rbpc._petsc import Array

_MOST_STEPS = 12
# A Jacobian is taken if so many more steps would not do. Its sample serves later solves too.
_SLOW_STEPS = 2
# At this error the guard is asked, if a step is to follow. Were its probe to come last, the
# solution would have to be evaluated again for the program's sake.
_GUARD_AT = 0.01
# A step that cannot reach the tolerance is taken only if it is expected to leave less than this.
_WORTHWHILE = 0.5
# A sample that shows less than this share of a residual has overlooked its rows.
_OVERLOOKED = 0.1


@dataclass(frozen=True)
class Guess:
    """A point that has been found without a linear solve."""

    iterate: Iterate
    coordinates: Array | None
    """Its own in the basis, unless it was reached from the start, which may lie outside."""
    overlooked: bool = False
    """Whether most of its residual lies in rows that were not sampled."""


def search(attempt: Attempt) -> Guess:
    """Take steps of one residual each, until the tolerance or the basis's limit. Collective."""
    gauge, guess = attempt.gauge, _interpolated(attempt)
    for _ in range(_MOST_STEPS):
        iterate, error = guess.iterate, gauge.error(guess.iterate)
        if error <= gauge.tolerance or (error < _GUARD_AT and not attempt.on_branch(iterate)):
            break
        fit = attempt.tangent.fit(attempt.tangent.rows_of(iterate.r))
        step, left = -fit.coefficients[:, 0], float(fit.left[0])
        guess = replace(guess, overlooked=bool(fit.norms[0] < _OVERLOOKED * error))
        if left > max(_WORTHWHILE, gauge.tolerance / error):
            break
        moved = attempt.move(iterate, attempt.combine(step))
        rate = gauge.error(moved) / error
        if rate < 1:
            a = None if guess.coordinates is None else guess.coordinates + step
            guess = Guess(moved, a, guess.overlooked)
        if rate > PROGRESS or not _mend_jacobian(attempt, moved, rate, left):
            break
    return guess


def refined(attempt: Attempt, guess: Guess) -> Array:
    """The coordinates of a guess after one more step, which takes no residual. Collective."""
    a, tangent = guess.coordinates, attempt.tangent
    a = attempt.learner.block.dots(guess.iterate.u) if a is None else a
    return a - tangent.fit(tangent.rows_of(guess.iterate.r)).coefficients[:, 0]


def _interpolated(attempt: Attempt) -> Guess:
    """The solution that the key suggests, or the start if that is no better."""
    start = attempt.gauge.start
    if (a := attempt.learner.solutions.predict(attempt.reading.key)) is not None:
        iterate = attempt.move(start, attempt.combine(a) - start.u)
        if attempt.gauge.error(iterate) < PROGRESS:
            return Guess(iterate, a)
    return Guess(start, None)


def _mend_jacobian(attempt: Attempt, iterate: Iterate, rate: float, expected: float) -> bool:
    """Take a Jacobian, once, if the interpolated one makes steps too slow. False if that fails."""
    error = attempt.gauge.error(iterate)
    within_reach = max(attempt.gauge.tolerance, error * expected / rate)
    if attempt.linearised_at is None and error * rate**_SLOW_STEPS > within_reach:
        return attempt.linearise(iterate)
    return True
