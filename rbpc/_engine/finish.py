"""After a run of the host: measure the true residual, and iterate on until it is small."""

from dataclasses import dataclass, replace

from rbpc._engine.attempt import SPARE_ITERATIONS, Attempt, Stage
from rbpc._engine.goal import Gap, Iterate
from rbpc._engine.guess import MARGIN, Miss, assess
from rbpc._engine.refiner import Refined, Tally, refine
from rbpc._guess.fit import is_uneven
from rbpc._petsc.krylov import Reason, Run
from rbpc._petsc.system import write


@dataclass(frozen=True)
class Ending:
    """The evidence on one attempt, for the judge."""

    run: Run
    """How the host's run ended."""
    work: float = 0.0
    """That of the host's run."""
    result: Refined | None = None
    """The solution, measured. None if the host claims no small residual, or has shown one."""
    hit: bool = False
    """Whether the guess was the solution."""
    miss: Miss | None = None
    stale_norm: bool = False
    """Whether the host's norm was that of a set-up for an earlier matrix."""

    @property
    def gap(self) -> Gap | None:
        """What the solution lacks, if it was measured."""
        return self.result.iterate.gap if self.result else None

    @property
    def extra(self) -> Tally:
        """The engine's own iterations after the host's."""
        return self.result.tally if self.result else Tally()


def finish(attempt: Attempt, run: Run) -> Ending:
    """Gather the evidence, and improve x where the host's test allows that. Collective."""
    plan, rules, smoother = attempt.plan, attempt.plan.rules, attempt.plan.smoother
    work = run.iterations * smoother.iteration_cost(plan.learner.prices)
    if not run.met_tolerance:
        _keep_the_better(attempt, run)
        result = None if rules.host_tests else Refined(plan.goal.measure(plan.x), last=run)
        return Ending(run, work, result, miss=attempt.miss)
    untouched = attempt.from_guess and not run.iterations
    if untouched and attempt.start is None and _host_has_measured(attempt, run):
        return Ending(run, hit=True)

    iterate = _measure(attempt, run)
    if plan.goal.trivial:
        return Ending(run, work)
    if untouched and max(iterate.gap.wanted(rules.margin or 0.0)) <= 0:
        return Ending(run, result=Refined(iterate), hit=True)
    kept = plan.ladder is None and not (smoother.as_given or rules.true_norm)
    miss = attempt.miss or assess(plan, attempt.guess, iterate if untouched else _first(attempt))
    if plan.options.cycle == "guess" and attempt.pc.ready and not plan.as_stock:
        lacked = attempt.start.gap if attempt.start else miss.gap
        smoother.record(replace(run, digits=min(max(lacked.digits, 0.0), 16)), work)
    stale_norm = kept and attempt.pc.digits == 0
    return Ending(run, work, _improve(attempt, run, iterate, miss), False, miss, stale_norm)


def _host_has_measured(attempt: Attempt, run: Run) -> bool:
    """Whether the host's test of the guess makes a check of our own needless."""
    plan, rules, fit = attempt.plan, attempt.plan.rules, attempt.guess.fit
    decisive = rules.host_tests and (rules.true_norm or rules.own_test)
    if not decisive or run.reason == Reason.CONVERGED_HAPPY_BREAKDOWN:
        return False
    uneven = None if fit is None else fit.uneven
    return not (is_uneven(*plan.system.scale_range()) if uneven is None else uneven)


def _measure(attempt: Attempt, run: Run) -> Iterate:
    plan, system = attempt.plan, attempt.plan.system
    if not run.iterations and run.reason != Reason.CONVERGED_HAPPY_BREAKDOWN:
        return attempt.start or plan.goal.measure(plan.x, attempt.pc.shown)
    if system.null_space and (attempt.guess.fit or plan.cycle) and not plan.rules.own_test:
        # A coarse correction, or steps from a guess that is exact, may move x in the null space.
        start = 0.0 if plan.start is None else plan.start
        system.null_space.remove(step := system.vector(plan.x.array_r - start))
        write(plan.x, step.array_r + start)
    return plan.goal.measure(plan.x)


def _first(attempt: Attempt) -> Iterate:
    """The guess, measured after the host has left it."""
    plan, guess = attempt.plan, attempt.guess
    return guess.measure(plan, guess.values(plan), attempt.pc.shown if attempt.from_guess else None)


def _improve(attempt: Attempt, run: Run, iterate: Iterate, miss: Miss) -> Refined:
    rules = attempt.plan.rules
    limit = attempt.limit - run.iterations if rules.counts_all else rules.max_iterations
    if rules.own_test:
        # The host must be able to test whatever we change.
        retested = rules.takes_guess and rules.may_rerun and attempt.stage < Stage.AGAIN
        if not (retested and iterate.gap.hides_rows):
            return Refined(iterate)
        return _refine_or_keep(attempt, iterate, limit // 2, 0.0, 0)
    doubtful = miss.rounding_dominates and run.iterations and rules.host_tests
    margin = MARGIN if doubtful else miss.margin
    spare = max(2 * (run.iterations + attempt.ahead.iterations), SPARE_ITERATIONS)
    return _refine_or_keep(attempt, iterate, limit, margin, spare)


def _refine_or_keep(
    attempt: Attempt, iterate: Iterate, limit: int, margin: float, spare: int
) -> Refined:
    """As `refine`, but work on small rows alone is undone if it falls short, lest it harm x."""
    plan = attempt.plan
    if iterate.gap.met or (iterate.gap.wanted().plain > 0 and not plan.rules.own_test):
        return refine(attempt.pc, iterate, limit, margin, spare)
    passed = plan.system.vector(plan.x.array_r)
    result = refine(attempt.pc, iterate, limit, margin, spare)
    if result.iterate.gap.met:
        return result
    return replace(result, iterate=replace(iterate, x=passed.copy(plan.x)))


def _keep_the_better(attempt: Attempt, run: Run) -> None:
    plan, fallback = attempt.plan, attempt.fallback
    if fallback is None or not run.ran_out_of_steps:
        return
    if fallback.gap.plain < plan.goal.measure(plan.x).gap.plain:
        fallback.x.copy(plan.x)
