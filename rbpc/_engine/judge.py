"""The one place where a solve is accepted, and what is tried where it is not."""

import math
from dataclasses import dataclass

from rbpc._engine.attempt import Attempt, Stage, again, as_stock, climbed
from rbpc._engine.finish import Ending
from rbpc._engine.goal import SINGULAR
from rbpc._engine.refiner import Refined
from rbpc._engine.rules import AMPLE_ITERATIONS
from rbpc._petsc import has_entries
from rbpc._petsc.krylov import Reason

# In digits. The level of rounding is estimated from the diagonal, and may be too low by so many.
_ROUNDING_UNSEEN = 4.0

_NOT_SYMMETRIC = (
    "the matrix is not symmetric, which CG requires. The usual cause is Dirichlet rows zeroed "
    "without their columns: use MatZeroRowsColumns in place of MatZeroRows."
)
_SMALL_ROWS = (
    "the residual meets the tolerance only because some rows are far larger than the rest, so the "
    "solution may be wrong in the small ones. Allow more iterations, take a preconditioner that "
    "evens the rows out (as jacobi does), or scale the system."
)


@dataclass(frozen=True)
class Verdict:
    """The converged reason, if the solve ends here; and the attempt to go on with, if it can."""

    reason: int
    remedy: Stage | None = None
    hides_rows: bool = False
    """Whether the reason is positive only because large rows hide the residual of small ones."""


def judge(attempt: Attempt, ending: Ending) -> Verdict:
    """Every reason that a host gives passes through here. It does no work and changes nothing."""
    run, result, rules = ending.run, ending.result, attempt.plan.rules
    # GCR calls the end of its iterations convergence. A low limit is taken to be meant so.
    exhausted = run.iterations >= attempt.limit >= AMPLE_ITERATIONS
    if run.reason < 0 or (run.reason == Reason.CONVERGED_ITS and exhausted):
        return Verdict(run.reason, Stage.CLIMBED)
    if result is None or ending.hit or not run.met_tolerance:
        return Verdict(run.reason)
    gap = result.iterate.gap
    plain_excused, scaled_excused = (_excused(attempt, result, room) for room in gap.room)
    # For small rows, the ladder has tried more than its lowest rung would.
    hidden = Verdict(run.reason, None if attempt.plan.ladder else Stage.STOCK, hides_rows=True)
    if rules.own_test:
        if gap.hides_rows and not scaled_excused:
            return hidden
        if gap.residual > 0.5 and run.iterations:  # What has passed may be a recurrence astray.
            return Verdict(run.reason, Stage.STOCK)
        far_off = attempt.guess.fit is not None and ending.miss and ending.miss.rounding_dominates
        doubtful = result.tally.iterations or (far_off and run.iterations)
        return Verdict(run.reason, Stage.AGAIN if doubtful else None)
    if gap.wanted().plain > 0 and not plain_excused:
        failure = result.last.reason if result.last.reason < 0 else Reason.DIVERGED_MAX_IT
        return Verdict(Reason.DIVERGED_NANORINF if gap.plain == math.inf else failure, Stage.STOCK)
    if gap.wanted().scaled > 0 and not scaled_excused:
        return hidden
    return Verdict(run.reason, Stage.AGAIN if ending.stale_norm else None)


def remedy(attempt: Attempt, ending: Ending, verdict: Verdict) -> Attempt | None:
    """The next attempt, if the verdict calls for one and there is one left. Collective."""
    another = None if verdict.remedy is None else _next(attempt, ending, verdict)
    # A strict caller measures the small rows itself, and mends them or raises.
    if another is None and verdict.hides_rows and not attempt.plan.rules.strict:
        attempt.plan.learner.warn_once(_SMALL_ROWS)
    return another


def _next(attempt: Attempt, ending: Ending, verdict: Verdict) -> Attempt | None:
    plan, run, stage = attempt.plan, ending.run, verdict.remedy
    shortened = attempt.limit < plan.rules.max_iterations
    altered = attempt.moved or shortened or plan.cycle is not None or not plan.smoother.as_given
    if verdict.reason < 0:
        plan.smoother.failed(run if run.reason < 0 or not ending.result else ending.result.last)
    if (
        run.reason < 0
        and not plan.learner.traits.examine(plan.system)
        and plan.rules.needs_symmetry
    ):
        plan.learner.warn_once(_NOT_SYMMETRIC)
    if not plan.rules.may_rerun or attempt.stage == Stage.STOCK:
        return None
    if stage == Stage.AGAIN:
        spent = run.iterations + ending.extra.iterations
        return again(attempt, ending.miss, spent) if attempt.stage < Stage.AGAIN else None
    climbs = stage == Stage.CLIMBED and attempt.stage == Stage.FIRST
    rescue = climbed(attempt, run) if climbs else None
    return rescue or (as_stock(attempt) if altered else None)


def _excused(attempt: Attempt, result: Refined, room: float) -> bool:
    """Whether a residual, ``room`` digits above its estimate of rounding, can get no smaller.

    A matrix-free operator may be inexact, as by finite differences. A stored one only rounds.
    """
    inexact = not has_entries(attempt.plan.system.A) and result.iterate.gap.residual < SINGULAR
    return result.at_noise and (room < _ROUNDING_UNSEEN or inexact)
