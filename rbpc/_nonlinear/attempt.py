"""What the steps of one try at a solve share: the Jacobian's rows, and the guard's finding."""

import math

from rbpc._nonlinear.jacobians import Tangent
from rbpc._nonlinear.keys import Reading
from rbpc._nonlinear.learner import Learner
from rbpc._nonlinear.problem import Gauge, Iterate, Problem
from rbpc._petsc import Array, square

PROGRESS = 0.7
"""A step must leave at most this share of the error to count as progress."""

# The branch is judged again once an iterate has moved by this share of its way from the start.
_MOVED = 0.2


class Attempt:
    """One try at a problem from what has been learned. Its methods are collective.

    Attributes:
        tangent: The sampled Jacobian: interpolated, or else that of ``linearised_at``.
        linearised_at: Where this try has last asked for a Jacobian, if it has.
        nonlinearity: The share of the start's residual that the guard found not to be linear.
        refused: The iterate whose branch the guard has doubted, if any.
        passes: Those made over the basis so far.
    """

    def __init__(self, problem: Problem, learner: Learner, gauge: Gauge, reading: Reading) -> None:
        self.problem, self.learner, self.gauge, self.reading = problem, learner, gauge, reading
        self.tangent = self._tangent()
        self.linearised_at: Iterate | None = None
        self.nonlinearity, self.passes = 1.0, 0
        self.refused: Iterate | None = None
        self._judged: Iterate | None = None

    def linearise(self, iterate: Iterate) -> bool:
        """Ask the program for its Jacobian, and sample that. Whether it went well."""
        if not self.learner.linearise(self.problem, iterate.u, self.reading.key):
            return False
        self.tangent, self.linearised_at = self._tangent(), iterate
        return True

    def on_branch(self, iterate: Iterate) -> bool:
        """Whether the guard lets an iterate pass. One refusal stands for the whole try."""
        judged = self._judged
        if self.refused is None and (
            judged is None
            or (judged is not iterate and self.distance(iterate, judged) > _MOVED * judged.distance)
        ):
            share = self.learner.guard.nonlinearity(self.gauge, self.tangent, iterate)
            self._judged, self.refused = iterate, iterate if share is None else None
            self.nonlinearity = min(share or 0.0, 1.0)
        return self.refused is None

    def distance(self, a: Iterate, b: Iterate) -> float:
        """The length of the step between two iterates."""
        return math.sqrt(self.learner.comm.sum([square(a.u - b.u)])[0])

    def combine(self, coordinates: Array) -> Array:
        """This rank's part of W·a. Not collective."""
        self.passes += 1
        return self.learner.block.combine(coordinates)

    def move(self, iterate: Iterate, step: Array) -> Iterate:
        """Take a step, which is overwritten, and evaluate the residual.

        It keeps what Newton's method would keep of the start: the rows that the residual leaves
        out, and the part in a declared null space.
        """
        step = self.learner.without_null_space(self.problem, step)
        step[self.reading.pinned] = 0
        step += iterate.u
        return self.gauge.measure(step)

    def _tangent(self) -> Tangent:
        learner = self.learner
        return learner.jacobians.tangent(self.reading, learner.solutions.metric, self.gauge)
