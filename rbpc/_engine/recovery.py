"""After the host has failed: undo, step by step, whatever rbpc did that may be to blame."""

import math

from rbpc._engine.refiner import Refiner
from rbpc._engine.solve import Solve
from rbpc._petsc.krylov import Reason, Run
from rbpc._petsc.system import NOT_SYMMETRIC


def recover(solve: Solve, run: Run) -> tuple[Run, int]:
    """The host's last run, and the iterations spent on the way to it. Collective.

    The last resort is the very solve that the host would have run without rbpc. So rbpc fails only
    where the smoother alone does, and for the same reason.
    """
    system, smoother, learner, ladder = solve.system, solve.smoother, solve.learner, solve.ladder
    altered = solve.fit is not None or solve.led is not None or solve.cycle is not None
    altered |= not smoother.as_given or solve.limit < solve.rules.max_iterations
    smoother.failed(run)
    if not learner.traits.examine(system) and solve.rules.needs_symmetry:
        learner.warn_once(NOT_SYMMETRIC)
    # Whoever names a cycle wants to see the paper's method as it is.
    if not solve.host.reruns or solve.options.cycle in ("post", "symmetric"):
        return run, 0
    lost = 0
    # Where no rung has helped, they are tried again after 1, 2, 4, … failures.
    if ladder is not None and learner.failures.bit_count() <= 1:
        lost += _solve_ahead(solve, run)
        if lost:
            lost, run, altered = lost + run.iterations, solve.host.run(solve), True
    if (run.reason < 0 or run.iterations >= solve.limit) and altered and not run.met_tolerance:
        lost, run = lost + run.iterations, _run_plain(solve)
        if run.reason < 0:
            smoother.failed(run)
    learner.failures += run.reason < 0 and run.reason != Reason.DIVERGED_NANORINF
    if ladder is not None and run.reason < 0:
        ladder.forgive()
    return run, lost


def mend_hidden_rows(solve: Solve, run: Run) -> tuple[Run, int]:
    """As `recover`, where heavy rows or a wild guess let a wrong x pass the program's own test.

    Only that test can accept another x, so the host runs again from the mended one. Collective.
    """
    if not (solve.rules.takes_guess and solve.host.reruns):
        return run, 0
    refiner = Refiner(solve, solve.x)
    if refiner.gap.wanted()[1] <= max(refiner.gap.plain, 0):
        return _run_again(solve, run) if _had_wild_guess(solve, run) else (run, 0)
    refiner.finish(0.0, spare=0)
    if refiner.gap.wanted()[1] > 0 and solve.fit is not None:  # The guess may be to blame.
        return _run_plain(solve), run.iterations + refiner.iterations
    if not refiner.iterations:
        return run, 0
    again, lost = _run_again(solve, run)
    return again, lost + refiner.iterations


def judge_afresh(solve: Solve, run: Run) -> tuple[Run, int]:
    """As `recover`, where an old set-up has accepted what is more than a guess that passes.

    Its preconditioned norm is not the program's own, so the host runs again with a fresh one.
    """
    stale = solve.ladder is None and not (solve.smoother.as_given or solve.rules.true_norm)
    if not (stale and solve.digits == 0 and solve.rules.krylov and solve.host.reruns):
        return run, 0
    if not run.iterations:
        guess = Refiner(solve, solve.x, solve.shown)
        solve.shown = guess.r
        if solve.goal.trivial or max(guess.gap.wanted()) <= 0:
            return run, 0
    return _run_again(solve, run)


def retry(solve: Solve) -> Run | None:
    """After the true residual has proved out of reach from our guess, a run without it."""
    if solve.plain or solve.fit is None or not solve.host.reruns:
        return None
    solve.led = solve.first = None
    solve.restart(plain=True)
    return solve.host.run(solve)


def _had_wild_guess(solve: Solve, run: Run) -> bool:
    """Whether the host has iterated from a guess of ours that was far worse than zero."""
    if not run.iterations or solve.fit is None or solve.learner.block.epoch != solve.epoch:
        return False
    solve.guessed = solve.guessed or solve.write_guess(solve.system.vector())
    first = solve.first_gap(solve.guessed)
    return first.residual > 10 and solve.drifts_from(first)


def _run_again(solve: Solve, run: Run) -> tuple[Run, int]:
    """A run of the host from x as it is, and the iterations of the one that it replaces."""
    solve.nonzero = True
    solve.restart(plain=False)
    return solve.host.run(solve), run.iterations


def _solve_ahead(solve: Solve, run: Run) -> int:
    """Do the solve for the host, on as high a rung as it takes; the iterations."""
    ladder = solve.ladder
    assert ladder is not None
    solve.write_guess(solve.x)
    solve.restart(plain=False)
    refiner = Refiner(solve, solve.x)
    if refiner.gap.digits == math.inf:
        return 0
    if run.ran_out_of_steps:
        ladder.record(run, run.iterations * ladder.iteration_cost(solve.learner.prices))
        ladder.reconsider()
    refiner.finish(0.5, spare=50)
    if refiner.last.ran_out_of_steps and ladder.climb(f"{ladder.name} ran out of iterations"):
        spent, refiner = refiner.iterations, Refiner(solve, solve.x)
        refiner.finish(0.5, spare=50)
        refiner.iterations += spent
    solve.nonzero = True
    return refiner.iterations


def _run_plain(solve: Solve) -> Run:
    """Where both runs only lack iterations, the better of their solutions is kept."""
    system, goal = solve.system, solve.goal
    ours, r = system.vector(solve.x.array_r), system.vector()
    gap = goal.gap(ours, system.residual(ours, r))
    solve.restart(plain=True)
    run = solve.host.run(solve)
    if run.ran_out_of_steps and gap.plain < goal.gap(solve.x, system.residual(solve.x, r)).plain:
        ours.copy(solve.x)
    return run
