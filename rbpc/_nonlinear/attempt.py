"""One try at a solve from what has been learned: a search in the basis, then corrections."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._nonlinear import guard
from rbpc._nonlinear.jacobians import Fit, Tangent
from rbpc._nonlinear.keys import Reading
from rbpc._nonlinear.learner import PRESUMED_RATE, Learner
from rbpc._nonlinear.problem import Gauge, Iterate, Problem
from rbpc._petsc import Array, square

_PROJECT_LIMIT = 12
# A step must leave at most this share of the error to count as progress.
_PROGRESS = 0.7
# A guess must come this near to a solution before its branch can be judged.
_NEAR = 0.1
# Its branch is judged again once it has moved by this share of its distance from the start.
_MOVED = 0.2
# A correction that will join the basis is solved so much tighter, or its noise would fail guesses.
_MARGIN = 5.0
# The steps that one Jacobian may serve in one iteration.
_STEPS_ON_ONE_JACOBIAN = 12
import os
X=dict(f=1/3,c=.1,m=5,s=1)|eval('dict(%s)'%os.environ.get('X',''))


@dataclass(frozen=True)
class Guess:
    """The best point that was found in the basis."""

    iterate: Iterate
    coordinates: Array | None
    """Its own in the basis, unless it was reached from a start outside it."""
    overlooked: bool = False
    """Whether most of its residual lies in rows that were not sampled."""


class Attempt:
    """The steps of one try. Its methods are collective.

    Every point keeps what Newton's method would keep of the start: the rows that the residual
    leaves out, and the part in a declared null space.

    Attributes:
        passes: Those made over the basis so far.
    """

    def __init__(self, problem: Problem, learner: Learner, gauge: Gauge, reading: Reading) -> None:
        self._problem, self._learner, self._gauge, self._reading = problem, learner, gauge, reading
        self._tangent: Tangent = learner.jacobians.tangent(reading, learner.solutions.metric, gauge)
        self._judged: Iterate | None = None
        self._nonlinearity, self._in_doubt = 1.0, False
        self._linearised_at: Iterate | None = None
        self.passes = 0

    def search(self) -> Guess:
        """Interpolate a solution, and improve it by Gauss-Newton steps of one residual each."""
        gauge, guess = self._gauge, self._interpolated()
        for _ in range(_PROJECT_LIMIT):
            iterate, error = guess.iterate, gauge.error(guess.iterate)
            # A probe that comes now spares evaluating the solution a second time.
            if error <= gauge.tolerance or (error < _NEAR**2 and not self._on_branch(iterate)):
                break
            fit = self._tangent.fit(self._tangent.rows_of(iterate.r))
            step, left = fit.coefficients[:, 0], float(fit.left[0])
            if left > max(0.5, gauge.tolerance / error):
                return Guess(iterate, guess.coordinates, bool(fit.norms[0] < error / 10))
            moved = gauge.measure(iterate.u - self._admissible(self._combine(step)))
            rate = gauge.error(moved) / error
            if rate < 1:
                guess = Guess(
                    moved, None if guess.coordinates is None else guess.coordinates - step
                )
            if rate > _PROGRESS:
                return Guess(guess.iterate, guess.coordinates, bool(fit.norms[0] < error / 10))
            goal = max(gauge.tolerance, left * error)
            slow = rate > 3 * left and self._is_jacobian_cheaper(moved, rate, goal, False)
            if slow and self._linearised_at is None and not self._linearise(moved):
                break
        return guess

    def finish(self, guess: Iterate, learns: bool) -> Iterate | None:
        """Correct a guess until the program's test accepts it; None if that is not to be had."""
        gauge, iterate, step = self._gauge, guess, math.inf
        target = gauge.tolerance / (X['m'] if learns else 1)
        stalled = False
        while gauge.error(iterate) < _NEAR and self._on_branch(iterate):
            # Until small rows are solved too, only a full Newton step may end the solve.
            ready = step < math.inf or not gauge.hides_small_rows(iterate)
            if ready and (reason := self._problem.judge(iterate, step)):
                return iterate if reason > 0 else None
            before, within = iterate, gauge.error(iterate) <= gauge.tolerance
            if stalled and not within:
                return None
            keeps = not within and before is guess and self._keeps_jacobian(iterate, target)
            renews = not keeps and (before is not guess or self._linearised_at is None)
            if renews and not self._linearise(iterate):
                return None
            corrected = self._correct(iterate, target, keeps)
            if corrected is None:
                return None
            iterate, error = corrected, gauge.error(corrected)
            stalled = not keeps and error > _PROGRESS * gauge.error(before)
            # The length of a step tells of the error only where Newton's method has done its best.
            newton = not keeps and (stalled or error <= gauge.tolerance)
            step = self._distance(iterate, before) if newton else math.inf
        return None

    def refined(self, guess: Guess) -> Array:
        """The coordinates of a guess that has passed, after one more step, which costs nothing."""
        a = guess.coordinates
        a = self._learner.block.dots(guess.iterate.u) if a is None else a
        return a - self._tangent.fit(self._tangent.rows_of(guess.iterate.r)).coefficients[:, 0]

    def _interpolated(self) -> Guess:
        gauge, start = self._gauge, self._gauge.start
        if (a := self._learner.solutions.predict(self._reading.key)) is not None:
            iterate = gauge.measure(start.u + self._admissible(self._combine(a) - start.u))
            if gauge.error(iterate) < _PROGRESS:
                return Guess(iterate, a)
        return Guess(start, None)

    def _correct(self, iterate: Iterate, target: float, keeps: bool) -> Iterate | None:
        """Step towards the target with one Jacobian: the kept one, or one at the iterate."""
        gauge, learner = self._gauge, self._learner
        # What a step leaves, however well its linear system is solved.
        at = self._linearised_at
        floor = learner.kept_rate if at is None else self._nonlinearity * gauge.error(at)
        directions: list[Array] = []
        images: list[Array] = []
        for count in range(_STEPS_ON_ONE_JACOBIAN):
            error = gauge.error(iterate)
            rtol = min(max(target / error / 2, floor * X['f']), X['c'])
            if (direction := self._problem.solve_linear(iterate.r, rtol)) is None:
                return iterate if keeps else None
            if keeps or count:
                directions.append(direction)
                images.append(self._tangent.times(direction))
                fit = self._tangent.fit(self._tangent.rows_of(iterate.r), beside=images)
                direction = self._mixed(fit, directions)
            moved = gauge.measure(iterate.u - direction)
            rate = gauge.error(moved) / error
            if keeps:
                learner.kept_rate = math.sqrt(learner.kept_rate * min(max(rate, 1e-4), 1.0))
            if rate < 1 or not (keeps or count):
                iterate = moved
            # Half the margin is not worth another step.
            enough = math.sqrt(target * gauge.tolerance)
            if rate > _PROGRESS or gauge.error(iterate) <= enough:
                break
            if self._is_jacobian_cheaper(iterate, rate, enough, True):
                break
        if not keeps:
            learner.kept_rate = learner.kept_rate**0.9 * PRESUMED_RATE**0.1
        return iterate

    def _mixed(self, fit: Fit, directions: list[Array]) -> Array:
        """The step that a fit makes of the basis and of further directions."""
        inside, beside = np.split(fit.coefficients[:, 0], [len(self._learner.block)])
        return self._admissible(self._combine(inside)) + beside @ np.array(directions)

    def _keeps_jacobian(self, iterate: Iterate, target: float) -> bool:
        if self._linearised_at is not None or not self._problem.keeps_jacobian:
            return False
        return not self._is_jacobian_cheaper(iterate, self._learner.kept_rate, target, True)

    def _is_jacobian_cheaper(
        self, iterate: Iterate, rate: float, target: float, linear: bool
    ) -> bool:
        """Whether a new Jacobian and one step cost less than reaching the target at this rate."""
        steps = 1 + self._learner.account.steps_for_jacobian(linear)*(X['s'] if linear else 1)
        return self._gauge.error(iterate) * rate**steps > target

    def _linearise(self, iterate: Iterate) -> bool:
        jacobians = self._learner.jacobians
        if not self._problem.linearise(iterate.u) or (matrix := self._problem.matrix) is None:
            return False
        jacobians.add(matrix, self._reading.key)
        if not len(jacobians):
            return False
        self._tangent = jacobians.tangent(self._reading, self._learner.solutions.metric, self._gauge)
        self._linearised_at = iterate
        return True

    def _on_branch(self, iterate: Iterate) -> bool:
        """Whether the guard lets the iterate pass. One refusal stands for the whole attempt."""
        judged = self._judged
        if self._in_doubt or judged is iterate:
            return not self._in_doubt
        if judged is None or self._distance(iterate, judged) > _MOVED * judged.distance:
            share = guard.nonlinearity(self._gauge, self._tangent, iterate)
            self._judged, self._in_doubt = iterate, share is None
            self._nonlinearity = min(share or 0.0, 1.0)
        return not self._in_doubt

    def _distance(self, a: Iterate, b: Iterate) -> float:
        return math.sqrt(self._learner.comm.sum([square(a.u - b.u)])[0])

    def _combine(self, coordinates: Array) -> Array:
        self.passes += 1
        return self._learner.block.combine(coordinates)

    def _admissible(self, step: Array) -> Array:
        step = self._learner.without_null_space(self._problem, step)
        step[self._reading.pinned] = 0
        return step
