"""One nonlinear solve: guess, correct or hand over to the program's method, and learn."""

import math
from dataclasses import dataclass

from rbpc._nonlinear.attempt import Attempt
from rbpc._nonlinear.correction import finish
from rbpc._nonlinear.keys import Reading
from rbpc._nonlinear.learner import Learner
from rbpc._nonlinear.problem import Gauge, Iterate, Problem
from rbpc._nonlinear.search import Guess, refined, search
from rbpc._petsc import Array
from rbpc._stats import Outcome

# Orthogonalising a vector twice takes so many passes over the basis.
_PASSES_TO_LEARN = 4


@dataclass(frozen=True)
class Report:
    """How a solve has gone."""

    outcome: Outcome
    verdict: str
    """The same in words, for the monitor."""
    work: float
    """All that it took, in products with the Jacobian."""
    alone: float
    """What the program's own method would have taken."""
    error: float = math.nan
    """The residual of the guess, relative to that of the start."""


@dataclass(frozen=True)
class _Trial:
    """What came of an attempt. By default, that of none."""

    key: Array | None = None
    guess: Guess | None = None
    error: float = math.nan
    solution: Iterate | None = None
    refused: bool = False
    passes: int = 0
    residuals: float = 0

    @property
    def hit(self) -> bool:
        return self.guess is not None and self.solution is self.guess.iterate


def solve(problem: Problem, learner: Learner, max_size: int | None) -> Report:
    """Solve, with a basis that may grow to ``max_size``; None keeps it fixed. Collective."""
    learner.retries.tick()
    tries = learner.promising and learner.anchor and not learner.retries.waiting
    trial = _try(problem, learner, max_size) if tries else _Trial()
    if trial.solution is None:
        outcome, verdict = _hand_over(problem, learner, trial, max_size)
    elif trial.hit:
        outcome, verdict = Outcome.HIT, "guess accepted"
    else:
        outcome, verdict = Outcome.MISS, "guess corrected"
    work, alone = _settle(problem, learner, trial)
    learner.attach_keys()
    return Report(outcome, verdict, work, alone, trial.error)


def _try(problem: Problem, learner: Learner, max_size: int | None) -> _Trial:
    """Look for the solution from what has been learned, and learn from it if it is found."""
    assert learner.anchor is not None
    first = problem.begin()
    gauge = Gauge(problem, learner.comm, first, learner.jacobians.row_sizes)
    if problem.ends_at_once(gauge.start):
        return _Trial()
    if (reading := learner.anchor.read(problem)) is None:
        learner.drop_anchor()
        learner.retries.failed()
        return _Trial()
    learner.leave_out(reading.pinned)
    if not len(learner.block):
        return _Trial(reading.key)
    if not len(learner.jacobians):
        if not _sample_first_jacobian(problem, learner, reading):
            return _Trial(reading.key)
        gauge = Gauge(problem, learner.comm, first, learner.jacobians.row_sizes)
    return _guess_and_correct(Attempt(problem, learner, gauge, reading), max_size)


def _guess_and_correct(attempt: Attempt, max_size: int | None) -> _Trial:
    problem, learner, gauge = attempt.problem, attempt.learner, attempt.gauge
    guess, key = search(attempt), attempt.reading.key
    error = gauge.error(guess.iterate)
    if error > gauge.tolerance:
        learner.jacobians.score(guess.iterate.r, guess.iterate.norm, guess.overlooked)
    learns = learner.admits(max_size, error / (gauge.tolerance or 1e-300))
    if (solution := finish(attempt, guess.iterate, learns)) is None:
        learner.retries.failed()
    else:
        learner.retries.succeeded()
        if solution is guess.iterate or not learns:
            learner.learn_guess(key, refined(attempt, guess))
        else:
            near = None if guess.coordinates is None else (guess.iterate.u, guess.coordinates)
            learner.learn_solution(problem, solution.u, key, near, max_size)
    refused = attempt.refused is not None
    return _Trial(key, guess, error, solution, refused, attempt.passes, problem.counts.residuals)


def _sample_first_jacobian(problem: Problem, learner: Learner, reading: Reading) -> bool:
    """Take one at the interpolated solution, since a file holds none."""
    if (a := learner.solutions.predict(reading.key)) is None:
        return False
    u = learner.block.combine(a)
    u[reading.pinned] = problem.start[reading.pinned]
    return learner.linearise(problem, u, reading.key)


def _hand_over(
    problem: Problem, learner: Learner, trial: _Trial, max_size: int | None
) -> tuple[Outcome, str]:
    """Run the program's own method from its start, and learn from that."""
    u, counts = problem.solve_as_usual()
    learner.guard.watch(math.inf if u is None else counts.jacobians)
    if trial.refused and trial.guess is not None:
        learner.guard.compare(trial.guess.iterate, trial.error, u)
    if u is None:
        return Outcome.FAILED, "failed"
    learner.account.note_usual(counts)
    learner.learn_solution(problem, u, trial.key, None, max_size)
    if counts.jacobians:
        learner.prepare_to_guess(problem, u, trial.key)
    if trial.guess is None:
        return Outcome.MISS, "no guess"
    return Outcome.MISS, "branch in doubt" if trial.refused else "guess dropped"


def _settle(problem: Problem, learner: Learner, trial: _Trial) -> tuple[float, float]:
    """Book the work of a solve. Returns it, and what the program's method would have taken."""
    account = learner.account
    account.reprice(learner.jacobians.row_length)
    passes = trial.passes + _PASSES_TO_LEARN * (not trial.hit)
    spent = account.prices.of(problem.counts)
    work = spent + account.own_work(passes * len(learner.block), trial.residuals)
    alone = spent if trial.key is None else account.usual_work or work
    account.settle(work - alone, trial.error)
    if not account.open:
        learner.forget()
    return work, alone
