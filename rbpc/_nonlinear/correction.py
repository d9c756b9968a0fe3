"""From a guess to a solution that the program's test accepts, by as few Jacobians as will do."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._nonlinear.attempt import PROGRESS, Attempt
from rbpc._nonlinear.problem import Iterate
from rbpc._petsc import Array

# The error below which a guess is corrected. Farther off, its branch cannot be judged.
_NEAR = 0.1
# A correction that will join the basis aims so much lower, or its noise would fail later guesses.
_MARGIN = 5.0
# The steps that one Jacobian may serve in one iteration, each of which keeps a vector.
_MOST_STEPS = 20
# A step that leaves more than this share of the error ends the iteration.
_STAGNANT = 0.9
# The KSP gains at least so much in a step.
_LOOSEST_RTOL = 0.3


@dataclass(frozen=True)
class _Progress:
    """Where an iteration has ended."""

    iterate: Iterate
    step: float = math.inf
    """The length that the program's test is told."""
    stalled: bool = False
    """Whether a step of Newton's has failed to cut the residual."""
    counts: bool = True
    """Whether it is put to the test. Cheap steps that fall short become part of the next one."""


def finish(attempt: Attempt, guess: Iterate, learns: bool) -> Iterate | None:
    """The guess itself if the program accepts it, or a corrected one, or else None. Collective."""
    gauge, problem = attempt.gauge, attempt.problem
    target = gauge.tolerance / (_MARGIN if learns else 1)
    progress, first = _Progress(guess), True
    while gauge.error(iterate := progress.iterate) < _NEAR and attempt.on_branch(iterate):
        # While small rows lag behind, only a step of Newton's own may end the solve.
        lags = progress.step == math.inf and gauge.hides_small_rows(iterate)
        if progress.counts and not lags and (reason := problem.judge(iterate, progress.step)):
            return iterate if reason > 0 else None
        short = gauge.error(iterate) > gauge.tolerance
        if progress.stalled and short:
            break
        correct = _cheap_iteration if first and short else _newton_iteration
        if (corrected := correct(attempt, iterate, target)) is None:
            break
        progress, first = corrected, False
    return None


def _cheap_iteration(attempt: Attempt, iterate: Iterate, target: float) -> _Progress | None:
    """Make do with the Jacobian and the factors at hand, where that is expected to pay."""
    if not (_last_jacobian_serves(attempt, iterate, target) or attempt.linearise(iterate)):
        return None
    moved = _steps(attempt, iterate, target, cheap=True)
    return _Progress(moved, counts=attempt.gauge.error(moved) <= attempt.gauge.tolerance)


def _newton_iteration(attempt: Attempt, iterate: Iterate, target: float) -> _Progress | None:
    """Take a new Jacobian, and solve with the KSP."""
    if not attempt.linearise(iterate):
        return None
    if (moved := _steps(attempt, iterate, target, cheap=False)) is iterate:
        return None
    error = attempt.gauge.error(moved)
    stalled = error > PROGRESS * attempt.gauge.error(iterate)
    # The length of a step tells of the error only where Newton's method has done its best.
    done = stalled or error <= attempt.gauge.tolerance
    return _Progress(moved, attempt.distance(moved, iterate) if done else math.inf, stalled)


def _last_jacobian_serves(attempt: Attempt, iterate: Iterate, target: float) -> bool:
    if attempt.linearised_at is not None:
        return True
    rate = attempt.learner.kept_rate
    return _within_reach(attempt, iterate, rate, target) and attempt.problem.keeps_jacobian


def _within_reach(attempt: Attempt, iterate: Iterate, rate: float, target: float) -> bool:
    """Whether steps at this rate reach the target for less than a new Jacobian and one step."""
    steps = 1 + attempt.learner.account.steps_for_jacobian(len(attempt.learner.block))
    return bool(attempt.gauge.error(iterate) * rate**steps <= target)


def _steps(attempt: Attempt, iterate: Iterate, target: float, cheap: bool) -> Iterate:
    """Step towards the target with the program's last Jacobian, for as long as that pays.

    Each step is the combination of the basis and of all directions so far that has the least
    residual in the sampled rows. That makes up for an old Jacobian, or an old factorisation, which
    a ``cheap`` iteration therefore applies without the KSP.
    """
    gauge, learner, problem = attempt.gauge, attempt.learner, attempt.problem
    at = attempt.linearised_at
    by_factors = cheap and problem.has_factors
    # What a step leaves however well its linear system is solved.
    floor = learner.kept_rate if at is None else attempt.nonlinearity * gauge.error(at)
    enough = math.sqrt(target * gauge.tolerance)  # Half the margin is not worth another step.
    directions: list[Array] = []
    images: list[Array] = []
    for count in range(_MOST_STEPS):
        error = gauge.error(iterate)
        rtol = min(max(target / error / 2, floor), _LOOSEST_RTOL)
        r = iterate.r
        y = problem.apply_factors(r) if by_factors else problem.solve_linear(r, rtol)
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
