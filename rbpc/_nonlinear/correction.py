"""From a guess to a solution that the program's test accepts, by as few Jacobians as will do."""

import math

import numpy as np

from rbpc._nonlinear.attempt import PROGRESS, Attempt
from rbpc._nonlinear.problem import Iterate
from rbpc._petsc import Array

NEAR = 0.1
"""The error below which a guess is corrected. Farther off, its branch cannot be judged."""

# A correction that will join the basis aims so much lower, or its noise would fail later guesses.
_MARGIN = 5.0
# The steps that one Jacobian may serve in one iteration, each of which keeps a vector.
_MOST_STEPS = 20
# A step that leaves more than this share of the error ends the iteration.
_STAGNANT = 0.9
# The KSP gains at least so much in a step.
_LOOSEST_RTOL = 0.3


def finish(attempt: Attempt, guess: Iterate, learns: bool) -> Iterate | None:
    """The guess itself if the program accepts it, or a corrected one, or else None. Collective."""
    gauge = attempt.gauge
    target = gauge.tolerance / (_MARGIN if learns else 1)
    iterate, step, stalled, first = guess, math.inf, False, True
    while gauge.error(iterate) < NEAR and attempt.on_branch(iterate):
        # While small rows lag behind, only a step of Newton's own may end the solve.
        ready = step < math.inf or not gauge.hides_small_rows(iterate)
        if ready and (reason := attempt.problem.judge(iterate, step)):
            return iterate if reason > 0 else None
        before, short = iterate, gauge.error(iterate) > gauge.tolerance
        # The first iteration makes do with what is at hand. Any other is Newton's.
        cheap, first = first and short, False
        keeps = cheap and _last_jacobian_serves(attempt, before, target)
        if (stalled and short) or not (keeps or attempt.linearise(before)):
            break
        iterate = _iteration(attempt, before, target, cheap)
        if iterate is before and not cheap:
            break
        stalled = not cheap and gauge.error(iterate) > PROGRESS * gauge.error(before)
        # The length of a step tells of the error only where Newton's method has done its best.
        done = stalled or (not cheap and gauge.error(iterate) <= gauge.tolerance)
        step = attempt.distance(iterate, before) if done else math.inf
    return None


def _last_jacobian_serves(attempt: Attempt, iterate: Iterate, target: float) -> bool:
    if attempt.linearised_at is not None:
        return True
    rate = attempt.learner.kept_rate
    return _within_reach(attempt, iterate, rate, target) and attempt.problem.keeps_jacobian


def _within_reach(attempt: Attempt, iterate: Iterate, rate: float, target: float) -> bool:
    """Whether steps at this rate reach the target for less than a new Jacobian and one step."""
    steps = 1 + attempt.learner.account.steps_for_jacobian(linear=True)
    return bool(attempt.gauge.error(iterate) * rate**steps <= target)


def _iteration(attempt: Attempt, iterate: Iterate, target: float, cheap: bool) -> Iterate:
    """Step towards the target with the program's last Jacobian, for as long as that pays.

    Each step is the combination of the basis and of all directions so far that has the least
    residual in the sampled rows. That makes up for an old Jacobian, or an old factorisation, which
    a ``cheap`` iteration therefore applies without the KSP.
    """
    gauge, learner, problem, at = (
        attempt.gauge,
        attempt.learner,
        attempt.problem,
        attempt.linearised_at,
    )
    by_factors = cheap and problem.has_factors
    # What a step leaves however well its linear system is solved.
    floor = learner.kept_rate if at is None else attempt.nonlinearity * gauge.error(at)
    enough = math.sqrt(target * gauge.tolerance)  # Half the margin is not worth another step.
    directions: list[Array] = []
    images: list[Array] = []
    for count in range(_MOST_STEPS):
        error = gauge.error(iterate)
        rtol = min(max(target / error / 2, floor), _LOOSEST_RTOL)
        y = (
            problem.apply_factors(iterate.r)
            if by_factors
            else problem.solve_linear(iterate.r, rtol)
        )
        if y is None:
            break
        if newton := not (at is None or by_factors or count):
            moved = gauge.measure(iterate.u - y)
        else:
            directions.append(y)
            images.append(attempt.tangent.times(y))
            moved = attempt.move(iterate, _best_step(attempt, iterate, directions, images))
        rate = gauge.error(moved) / error
        learner.note_rate(rate if at is None else None)
        if rate < 1 or (newton and not cheap):
            iterate = moved
        if rate > _STAGNANT or gauge.error(iterate) <= enough:
            break
        if not (by_factors or _within_reach(attempt, iterate, rate, enough)):
            break
    return iterate


def _best_step(
    attempt: Attempt, iterate: Iterate, directions: list[Array], images: list[Array]
) -> Array:
    fit = attempt.tangent.fit(attempt.tangent.rows_of(iterate.r), beside=images)
    inside, beside = np.split(-fit.coefficients[:, 0], [len(attempt.learner.block)])
    step = attempt.combine(inside)
    for weight, direction in zip(beside, directions, strict=True):
        step += weight * direction
    return step
