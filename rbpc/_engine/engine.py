"""The one engine under every linear front end: plan, guess, run, judge, learn."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

from rbpc._engine.attempt import Attempt, first_attempt
from rbpc._engine.finish import finish
from rbpc._engine.guess import make_guess
from rbpc._engine.judge import judge, remedy
from rbpc._engine.learner import Learner
from rbpc._engine.lesson import Report, learn
from rbpc._engine.plan import Monitor, Plan, decide_cycle
from rbpc._engine.refiner import Tally
from rbpc._engine.rules import Rules
from rbpc._petsc import PETSc
from rbpc._petsc.krylov import Run
from rbpc._petsc.options import Options
from rbpc._petsc.system import System
from rbpc._smoother.base import Smoother

Host = Callable[[Attempt], Run]
"""Runs the program's Krylov method on ``attempt.plan.x``."""
Steps = Generator[Attempt, Run, Report]

_FINISH = PETSc.Log.Event("RBFinish")


@dataclass(frozen=True)
class Engine:
    """A learner and a smoother at work on a sequence of systems. Its methods are collective."""

    learner: Learner
    smoother: Smoother
    options: Options

    def solve(
        self, rules: Rules, system: System, x: PETSc.Vec, monitor: Monitor | None = None
    ) -> Steps:
        """One solve. It yields each attempt for the host to run, and is sent how that ended.

        It is a generator because a KSP calls its PC before and after its run, and cannot be called
        by it. Other hosts hand it to `complete`.
        """
        plan, upkeep = self.plan(rules, system, x, monitor), self.smoother.upkeep
        attempt, tally = first_attempt(plan, make_guess(plan)), Tally()
        while True:
            run = yield attempt
            with _FINISH:
                ending = finish(attempt, run)
                verdict = judge(attempt, ending)
                tally += attempt.ahead + Tally(run.iterations, ending.work) + ending.extra
                if (another := remedy(attempt, ending, verdict)) is None:
                    tally += Tally(work=max(self.smoother.upkeep - upkeep, 0.0))
                    return learn(attempt, ending, verdict.reason, tally)
            attempt = another

    def plan(
        self, rules: Rules, system: System, x: PETSc.Vec, monitor: Monitor | None = None
    ) -> Plan:
        """Begin a new solve."""
        learner = self.learner
        learner.next_solve()
        if self.options.cycle in ("post", "symmetric"):
            # Whoever names a cycle wants to see the paper's method as it is.
            rules = replace(rules, may_rerun=False)
        options = decide_cycle(self.options, rules, learner)
        start = x.array_r.copy() if rules.has_start else None
        learns = bool(options.learn) and learner.budget.open
        return Plan(rules, system, x, start, learner, self.smoother, options, learns, monitor)


def complete(steps: Steps, host: Host, run: Run | None = None) -> Report:
    """Have the host run each attempt of a solve, or each after a first ``run``. Collective."""
    run = run or host(next(steps))
    while True:
        try:
            attempt = steps.send(run)
        except StopIteration as end:
            return end.value
        run = host(attempt)
