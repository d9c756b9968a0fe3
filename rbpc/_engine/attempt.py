"""What a host is asked to run: first from the guess, and if need be with ever less of rbpc."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

from rbpc._engine.goal import Iterate
from rbpc._engine.guess import Guess, Miss, assess, expected_margin
from rbpc._engine.plan import Plan
from rbpc._engine.preconditioner import Preconditioner
from rbpc._engine.refiner import Tally, lead, refine
from rbpc._petsc.krylov import Run

# In digits. Solving for the host, the engine goes this much further, for its test to pass.
_FOR_THE_HOST = 0.5

SPARE_ITERATIONS = 50
"""A margin beyond the tolerance may always take so many."""


class Stage(IntEnum):
    """The attempts that a solve may go through. None comes twice, or after a later one."""

    FIRST = 0
    CLIMBED = 1
    """After a failure, from what the engine has reached on as high a rung as it takes."""
    AGAIN = 2
    """From x as it is, where only the host may accept it."""
    STOCK = 3
    """The very solve that the host would have run without rbpc."""


@dataclass(frozen=True)
class Attempt:
    """A run of the host on ``plan.x``, with the preconditioner ``pc``."""

    plan: Plan
    guess: Guess
    pc: Preconditioner
    limit: int
    """The most iterations that it may take."""
    stage: Stage = Stage.FIRST
    miss: Miss | None = None
    """How the guess fell short, if that is known yet."""
    start: Iterate | None = None
    """The x that the host starts from, if it has been measured."""
    ahead: Tally = field(default_factory=Tally)
    """What the engine has run ahead of the host."""
    fallback: Iterate | None = None
    """An earlier attempt's result, to keep if this one runs out of steps with a worse."""

    @property
    def from_guess(self) -> bool:
        """Whether the host starts from the guess itself."""
        return self.stage in (Stage.FIRST, Stage.STOCK) and not self.ahead.iterations

    @property
    def moved(self) -> bool:
        """Whether x holds something other than the program's own start."""
        return self.guess.fit is not None or not self.from_guess


def first_attempt(plan: Plan, guess: Guess) -> Attempt:
    """Let the smoother choose itself, and iterate ahead of the host where that pays. Collective."""
    pc, ladder = Preconditioner(plan, guess.digits), plan.ladder
    if ladder is not None and guess.digits > 0 and plan.rules.host_tests:
        pc.prepare(guess.digits + (margin := expected_margin(plan, guess)))
        if ladder.leads(guess.digits, margin):
            start = guess.measure(plan, guess.write(plan, plan.x) if guess.fit is None else plan.x)
            miss = assess(plan, guess, start)
            led = lead(pc, start, miss.margin)
            return Attempt(plan, guess, pc, _limit(pc), Stage.FIRST, miss, led.iterate, led.tally)
    return Attempt(plan, guess, pc, _limit(pc))


def climbed(failed: Attempt, run: Run) -> Attempt | None:
    """After the host has failed, solve from the guess with stronger smoothers. Collective."""
    plan, guess, ladder = failed.plan, failed.guess, failed.plan.ladder
    if ladder is None or ladder.unsolvable.waiting:
        return None
    pc, limit = _fresh(plan, guess), plan.rules.max_iterations
    start = plan.goal.measure(guess.write(plan, plan.x))
    if start.gap.digits == math.inf:
        return None
    if run.ran_out_of_steps:
        ladder.record(run, run.iterations * ladder.iteration_cost(plan.learner.prices))
        ladder.reconsider()
    miss = assess(plan, guess, start)
    led = refine(pc, start, limit, _FOR_THE_HOST, SPARE_ITERATIONS)
    if led.last.ran_out_of_steps and ladder.climb(f"{ladder.name} ran out of iterations"):
        more = refine(pc, led.iterate, limit, _FOR_THE_HOST, SPARE_ITERATIONS)
        led = replace(more, tally=led.tally + more.tally)
    attempt = Attempt(plan, guess, pc, _limit(pc), Stage.CLIMBED, miss, led.iterate, led.tally)
    return attempt if led.tally.iterations else None


def again(last: Attempt, miss: Miss | None, spent: int) -> Attempt:
    """Have the host test x as it is, with a fresh smoother, after ``spent`` iterations."""
    plan, pc = last.plan, _fresh(last.plan, last.guess)
    limit = max(_limit(pc) - spent * plan.rules.counts_all, 1)
    return Attempt(plan, last.guess, pc, limit, Stage.AGAIN, miss)


def as_stock(failed: Attempt) -> Attempt:
    """The last resort, by which rbpc fails only where the smoother alone does. Collective."""
    ours = failed.plan.goal.measure(failed.plan.system.vector(failed.plan.x.array_r))
    plan = replace(failed.plan, as_stock=True)
    guess = Guess(plan.digits, failed.guess.epoch)
    guess.write(plan, plan.x)
    pc = _fresh(plan, guess)
    return Attempt(plan, guess, pc, _limit(pc), Stage.STOCK, fallback=ours)


def _fresh(plan: Plan, guess: Guess) -> Preconditioner:
    pc = Preconditioner(plan, max(guess.digits, 1.0))
    pc.prepare(pc.digits)
    return pc


def _limit(pc: Preconditioner) -> int:
    """Far beyond the iterations that are expected, it is better to change the smoother."""
    rules, ladder = pc.plan.rules, pc.plan.ladder
    if ladder is None or not rules.may_rerun:
        return rules.max_iterations
    return min(rules.max_iterations, 200 + int(10 * ladder.steps(pc.digits + 2)))
