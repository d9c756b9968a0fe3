"""The end of a solve: recover from a failure, make sure of the true residual, and learn."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rbpc._engine.recovery import judge_afresh, mend_hidden_rows, recover, retry
from rbpc._engine.refiner import Refiner
from rbpc._engine.solve import MARGIN, Solve
from rbpc._guess.fit import Fit
from rbpc._petsc import PETSc, Scalar
from rbpc._petsc.krylov import Reason, Run
from rbpc._petsc.system import write

_FINISH = PETSc.Log.Event("RBFinish")


@dataclass
class Report:
    """What became of a solve."""

    reason: int
    iterations: int
    """Those of the host's last run."""
    extra_iterations: int = 0
    """All others."""
    first_residual: float = math.nan
    """The true relative residual of the guess, where it was worked out."""
    residual: float = math.nan
    """That of the solution, likewise."""
    verdict: str = "not learned"


def conclude(solve: Solve, run: Run) -> Report:
    """All that follows the host's run. Collective."""
    report = Report(run.reason, run.iterations, solve.led.iterations if solve.led else 0)
    if _passed(solve, run):
        if solve.fit is not None:
            solve.learner.hit(solve.fit.coefficients)
        return report
    with _FINISH:
        if run.met_tolerance:
            run, lost = (mend_hidden_rows if solve.rules.final else judge_afresh)(solve, run)
            report = Report(run.reason, run.iterations, report.extra_iterations + lost)
        if run.reason < 0 or _gave_up(solve, run):
            run, lost = recover(solve, run)
            report = Report(run.reason, run.iterations, report.extra_iterations + lost)
        solve.learner.failures *= run.reason < 0
        if run.reason < 0:
            solve.learner.rolling = False
            report.verdict = "failed, not learned"
            if solve.rules.strict:
                report.residual = Refiner(solve, solve.x).gap.residual
        elif run.met_tolerance and solve.idle:
            _finish_idle(solve, run, report)
        elif run.met_tolerance:
            _finish_and_learn(solve, run, report)
    if run.met_tolerance and report.reason < 0 and (again := retry(solve)):
        spent, report = report.iterations + report.extra_iterations, conclude(solve, again)
        report.extra_iterations += spent
    return report


def _gave_up(solve: Solve, run: Run) -> bool:
    """GCR calls the end of its iterations convergence. A low limit is taken to be meant so."""
    return run.reason == Reason.CONVERGED_ITS and run.iterations >= solve.limit >= 100


def _passed(solve: Solve, run: Run) -> bool:
    """Whether the host has taken the guess as it was, and that is all there is to check."""
    if run.iterations or solve.led or solve.rules.strict or not run.met_tolerance:
        return False
    uneven = solve.fit is not None and solve.fit.uneven
    return (solve.rules.true_norm or solve.rules.final) and not uneven


def _finish_idle(solve: Solve, run: Run, report: Report) -> None:
    """A solve that was the smoother's own ends as it would without rbpc."""
    report.verdict = "backed off"
    lacked = max(solve.led.gap.digits, 0.0) if solve.led else solve.digits
    rules, work = solve.rules, _account(solve, replace(run, digits=min(lacked, 16)))
    if not (rules.final or solve.stock):
        work += _finish(solve, solve.x, 0.0, report)
    solve.learner.budget.settle(work)


def _finish_and_learn(solve: Solve, run: Run, report: Report) -> None:
    learner, system, rules = solve.learner, solve.system, solve.rules
    untouched = run.iterations == 0 and not solve.led and not solve.plain
    if untouched:
        goal = solve.goal
        r = solve.shown or system.residual(solve.x, system.vector())
        gap = goal.gap(solve.x, r)
        if goal.trivial:
            return
        report.first_residual = report.residual = gap.residual
        if max(gap.wanted(solve.margin or 0.0)) <= 0:
            if solve.fit is not None:
                learner.hit(solve.fit.coefficients)
            return
        solve.shown = r
        solve.note_first(gap, r)
    else:
        if system.null_space and (solve.fit or solve.cycle) and not rules.final:
            _undo_drift(solve)
        if solve.goal.trivial:
            return
    if learner.block.epoch != solve.epoch:  # A nested solve has changed a shared basis.
        solve.fit, solve.guessed, solve.learning = None, None, False
    guessed = solve.guessed or solve.write_guess(system.vector())
    first = solve.first_gap(guessed)
    report.first_residual = first.residual
    lacked, gained = max(first.digits, 0.0), solve.gained
    learner.miss(solve.shares, surprise=lacked > solve.digits + 1)
    left = max(solve.led.gap.digits, 0.0) if solve.led else lacked
    work = _account(solve, replace(run, digits=min(left, 16)))

    step = solve.x.array_r if solve.start is None else solve.x.array_r - solve.start
    # Within a cycle, a basis that holds the solution shows as a single step.
    new = lacked > 0 and not (solve.fit is None and solve.cycle and run.iterations <= 1)
    solve.learning = solve.learning and new and not learner.is_noise(step, gained >= 1)
    drifted = run.iterations and solve.drifts_from(first)
    margin = MARGIN if drifted and not rules.strict else solve.margin_to_learn()
    x = system.vector(solve.x.array_r) if rules.final else solve.x
    if margin or not rules.final:
        spent = _finish(solve, x, margin, report, untouched)
        if untouched:
            work += spent
        else:
            learner.budget.spend(spent + 2)
    if report.reason < 0:
        report.verdict = "failed, not learned"
    elif solve.learning:
        fit = solve.fit or Fit(np.zeros(0, Scalar))
        guessed.aypx(-1.0, x)
        if learner.learn(guessed.array_r, fit, solve.options.max_size, system.null_space):
            report.verdict = "learned"
    share = gained / (gained + lacked) if gained else 0.0
    if solve.fit is None and solve.cycle is not None:  # The basis has acted within the steps.
        share = max(0.0, 1 - work / (learner.budget.whole_solve or work or 1.0))
    learner.budget.settle(work, share, gained)


def _undo_drift(solve: Solve) -> None:
    """A coarse correction, or steps from a guess that is exact, may move x in the null space."""
    start = 0.0 if solve.start is None else solve.start
    step = solve.system.vector(solve.x.array_r - start)
    solve.system.null_space.remove(step)
    write(solve.x, step.array_r + start)


def _account(solve: Solve, run: Run) -> float:
    """Tell the smoother of the host's run, and return the work of the solve so far."""
    smoother = solve.smoother
    work = run.iterations * smoother.iteration_cost(solve.learner.prices)
    if solve.kind == "guess" and not solve.plain:
        smoother.record(run, work)
    return work + (solve.led.work if solve.led else 0.0) + smoother.upkeep - solve.upkeep


def _finish(
    solve: Solve, x: PETSc.Vec, margin: float, report: Report, untouched: bool = False
) -> float:
    """Iterate on to a small true residual, and return the work. The reason stays true."""
    if untouched:
        refiner = Refiner(solve, x, solve.shown, solve.first)
    elif (led := solve.led) and report.iterations + report.extra_iterations == led.iterations:
        refiner = Refiner(solve, x, led.r, led.gap)
    else:
        refiner = Refiner(solve, x)
    so_far = report.iterations + report.extra_iterations
    refiner.finish(margin, spare=max(2 * so_far, 50))
    report.extra_iterations += refiner.iterations
    report.residual = refiner.gap.residual
    # Runs that converge and yet gain nothing have met the noise in the operator itself.
    stalled = refiner.last.met_tolerance and refiner.iterations < solve.rules.max_iterations
    if refiner.gap.wanted()[0] > 0 and not (stalled or solve.rules.final or solve.goal.trivial):
        report.reason = refiner.last.reason if refiner.last.reason < 0 else Reason.DIVERGED_MAX_IT
    return refiner.work
