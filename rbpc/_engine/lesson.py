"""The last step of a solve: learn from it, settle the budget, and report."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._engine.attempt import SPARE_ITERATIONS, Attempt
from rbpc._engine.finish import Ending
from rbpc._engine.guess import Miss
from rbpc._engine.plan import Plan
from rbpc._engine.refiner import Refined, Tally, refine
from rbpc._guess.fit import Fit
from rbpc._petsc import Scalar
from rbpc._petsc.krylov import Reason
from rbpc._policy.budget import saving
from rbpc._smoother.auto import Auto
from rbpc._stats import Entry, Outcome

# In digits. A tolerance this near to the level of rounding leaves a guess no room to pass.
_NEAR_ROUNDING = 2.0
_NOTES = {Outcome.FAILED: "failed, not learned", Outcome.BACKED_OFF: "backed off"}


@dataclass(frozen=True)
class Report:
    """What became of a solve."""

    reason: int
    iterations: int
    """Those of the host's last run."""
    extra_iterations: int
    """All others."""
    first_residual: float
    """The true relative residual of the guess; NaN if it was not worked out."""
    residual: float
    """That of the solution, likewise."""
    note: str
    """For the monitor: whether it was learned, and if not, why."""
    entry: Entry
    """For the solver's totals."""


def learn(attempt: Attempt, ending: Ending, reason: int, tally: Tally) -> Report:
    """Close a solve whose last attempt is this one, and which has taken ``tally``. Collective."""
    plan, learner, miss = attempt.plan, attempt.plan.learner, ending.miss
    outcome, added, tighter = Outcome.MISS, False, Tally()
    if reason < 0:
        outcome, learner.last_passed = Outcome.FAILED, False
        if isinstance(plan.smoother, Auto):  # No rung has helped, so the system is to blame.
            plan.smoother.forgive(poisoned=reason == Reason.DIVERGED_NANORINF)
    elif ending.hit:
        outcome = Outcome.HIT
        if attempt.guess.fit is not None:
            learner.hit(attempt.guess.fit.coefficients)
    elif plan.backed_off:
        outcome = Outcome.BACKED_OFF
    elif miss and ending.result:
        learner.miss(miss.shares, surprise=miss.gap.digits > attempt.guess.digits + 1)
        added, tighter = _extend(attempt, ending, miss, ending.result)

    work, alone = _settle(attempt, ending, outcome, tally.work, tighter.work)
    iterations, gap = tally.iterations + tighter.iterations, ending.gap
    entry = Entry(
        outcome,
        iterations,
        work,
        alone,
        size=len(learner.block),
        memory=len(learner.block) * learner.block.sizes[1] * np.dtype(Scalar).itemsize,
        max_size=plan.options.max_size if plan.options.learn else None,
        near_rounding=gap is not None and gap.room.plain - gap.plain < _NEAR_ROUNDING,
    )
    last = gap.residual if gap else math.nan
    first = miss.gap.residual if miss else last
    note = "learned" if added else _NOTES.get(outcome, "not learned")
    counted = ending.run.iterations
    return Report(reason, counted, iterations - counted, first, last, note, entry)


def _settle(
    attempt: Attempt, ending: Ending, outcome: Outcome, work: float, tighter: float
) -> tuple[float, float]:
    """Settle the budget. Returns the solve's whole work, and its estimate with no basis."""
    plan, budget, miss = attempt.plan, attempt.plan.learner.budget, ending.miss
    if plan.rules.margin is not None:  # The caller keeps the account.
        return work, work
    share = gained = 0.0
    if outcome is Outcome.HIT:
        share = float(attempt.guess.fit is not None)
    elif outcome is Outcome.MISS and miss:
        for_margin = ending.extra.work if miss.margin and ending.run.iterations else 0.0
        budget.spend(for_margin + tighter + 2)
        work, gained = work - for_margin, miss.gained
        share = gained / (gained + max(miss.gap.digits, 0.0)) if gained else 0.0
        if attempt.guess.fit is None and plan.cycle is not None:  # It has acted within the steps.
            share = max(0.0, 1 - work / (budget.whole_solve or work or 1.0))
    # Only a solve that has reached its tolerance shows what a whole one takes.
    spent = budget.settle(work if miss and outcome is not Outcome.FAILED else 0.0, share, gained)
    saved, interpreter = _saved(plan, miss, share), plan.learner.prices.starting_a_ksp
    # A smoother that is named needs no interpreter by itself.
    alone = work + saved + 1 + interpreter * isinstance(plan.smoother, Auto)
    return work + spent + 1 + interpreter * (1 if plan.backed_off else 2), alone


def _saved(plan: Plan, miss: Miss | None, share: float) -> float:
    """The work that a guess has saved: the lesser of the budget's estimate and the smoother's."""
    saved, alone = plan.learner.budget.whole_solve * saving(share), plan.smoother.alone
    if not share or miss is None:
        return share and min(saved, alone(plan.digits) or saved)
    # A fresh factorisation takes as long for few digits as for many.
    lacked = max(miss.gap.digits, 0.0)
    whole, rest = alone(lacked + miss.gained), alone(lacked)
    return saved if whole is None or rest is None else min(saved, whole - rest)


def _extend(attempt: Attempt, ending: Ending, miss: Miss, result: Refined) -> tuple[bool, Tally]:
    """Add what the guess lacked to the basis. Returns whether that was new, and its iterations."""
    plan, guess, learner, x = attempt.plan, attempt.guess, attempt.plan.learner, result.iterate.x
    # Within a cycle, a basis that holds the solution shows as a single step.
    held = guess.fit is None and plan.cycle is not None and ending.run.iterations <= 1
    if not plan.learns or held or miss.gap.digits <= 0 or guess.epoch != learner.block.epoch:
        return False, Tally()
    step = x.array_r if plan.start is None else x.array_r - plan.start
    if learner.is_noise(step, guessed=miss.gained >= 1):
        return False, Tally()
    tighter = Refined(result.iterate)
    if plan.rules.own_test and miss.margin:  # The program's x must stay as its test accepted it.
        copy = plan.goal.measure(plan.system.vector(x.array_r), result.iterate.r)
        spare = max(2 * ending.run.iterations, SPARE_ITERATIONS)
        left = plan.rules.max_iterations - ending.run.iterations * plan.rules.counts_all
        tighter = refine(attempt.pc, copy, left, miss.margin, spare)
    learner.block.weights.rtol = plan.rules.rtol
    (correction := guess.values(plan)).aypx(-1.0, tighter.iterate.x)
    fit, null_space = guess.fit or Fit(np.zeros(0, Scalar)), plan.system.null_space
    return learner.learn(correction.array_r, fit, plan.options.max_size, null_space), tighter.tally
