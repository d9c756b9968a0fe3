"""Whether guesses pay, judged from counts, in units of one product with the Jacobian."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._nonlinear.problem import Counts
from rbpc._petsc import EPS
from rbpc._policy.backoff import Backoff

# A residual and a Jacobian, as is typical of low-order finite elements, and of a stencil in C.
_ASSEMBLED, _COMPILED = (15.0, 100.0), (4.0, 15.0)
# No Krylov iteration is cheaper than the first, and a sparse factorisation is about the second.
_LEAST_FOR_ITERATION, _FACTORISATION = 3.0, 400.0
# The interpreter's time for a solve, and for each residual of a guess, in entries of a product.
_ENTRIES_FOR_STEP = 6e5
# Where the callbacks are Python's too, no product counts for fewer entries than this on a rank.
_LEAST_ENTRIES = 2e5
# The first solves are often the hardest, so a compiled one is taken to need at most so many steps.
_MOST_COMPILED_STEPS = 2
# A guess that passes takes so many residuals, and must cost less than this share of a usual solve.
_RESIDUALS_FOR_HIT, _WORTHWHILE = 4, 0.7

# Credit, in solves by the program's own method: for a trial, and the most that savings leave.
_ADVANCE, _CEILING = 1.5, 12.0
# A turn of the back-off, in solves. A trial takes several, and may lose its whole advance.
_SOLVES_IN_TURN = 32
# Learning may cost so many solves for each digit by which guesses beat their record.
_SOLVES_FOR_DIGIT = 2.0
# After a back-off the record is lowered to so many digits, so that a new sequence can be learned.
_DIGITS_KEPT = 2.0
# The weight of the newest run of the program's own method in the estimate of its usual counts.
_NEWEST = 0.3


@dataclass(frozen=True)
class Prices:
    """What each piece of work is taken to cost."""

    residual: float
    jacobian: float
    """With its factorisation, if each Jacobian gets one."""
    iteration: float
    entry: float
    """One entry of a vector or matrix that is read."""

    def of(self, counts: Counts) -> float:
        """The work of the program's callbacks and its KSP."""
        return (
            counts.residuals * self.residual
            + counts.jacobians * self.jacobian
            + counts.linear_iterations * self.iteration
        )


class Account:
    """Sets the work of each solve beside what the program's own method would have taken.

    It takes numbers on which the ranks agree, and never communicates.

    Args:
        rows: The unknowns.
        ranks: Those that share them.
        compiled_after: The solves after which callbacks are priced as compiled code, beside which
            the interpreter's time counts in full.

    Attributes:
        usual: The counts of that method in recent solves; none until it has run.
    """

    def __init__(self, rows: int, ranks: int, compiled_after: float) -> None:
        self.usual = Counts()
        self._rows, self._ranks, self._compiled_after = rows, ranks, compiled_after
        self._backoff, self._credit = Backoff(), _ADVANCE
        self._solves, self._rested, self._most_digits = 0, 0, 0.0
        self.reprice(row_length=1.0)

    @property
    def open(self) -> bool:
        """Whether the next solve may use and grow the basis."""
        return not self._backoff.waiting

    @property
    def hopeless(self) -> bool:
        """Whether even a guess that passed would save too little of a usual solve."""
        hit = _RESIDUALS_FOR_HIT * self.prices.residual + self.own_work(0, _RESIDUALS_FOR_HIT)
        return self._as_compiled and 0 < _WORTHWHILE * self.usual_work < hit

    def steps_for_jacobian(self, size: int) -> float:
        """A new Jacobian's cost, in steps with an old one and a basis of that size."""
        prices = self.prices
        return prices.jacobian / (prices.residual + prices.iteration + self.own_work(size, 0))

    def note_usual(self, counts: Counts) -> None:
        """Note a run of the program's own method that has converged."""
        if counts.jacobians:
            weight = _NEWEST if self.usual.jacobians else 1.0
            self.usual = Counts(*(self.usual + weight * np.subtract(counts, self.usual)).tolist())

    def reprice(self, row_length: float) -> None:
        """Set `prices` and `usual_work`, for a Jacobian with so many entries in a row."""
        usual, entries = self.usual, max(self._rows, 1) * row_length
        iterations = max(usual.linear_iterations / (usual.jacobians or 1), 1.0)
        self._as_compiled = self._solves >= self._compiled_after
        if not self._as_compiled:
            residual, jacobian = _ASSEMBLED
            # A tuned linear solve takes about a Jacobian's work, so few iterations are dear ones.
            linear, factorisation = jacobian, _FACTORISATION
            entries = max(entries, _LEAST_ENTRIES * self._ranks)
        else:
            residual, jacobian = _COMPILED
            linear = factorisation = usual.flops / (2 * entries * (usual.jacobians or 1))
        jacobian += factorisation * (iterations == 1)
        iteration = max(linear / (iterations + 1), _LEAST_FOR_ITERATION)
        self.prices = Prices(residual, jacobian, iteration, 1 / entries)
        self.usual_work = self.prices.of(usual)
        if self._as_compiled and usual.jacobians > _MOST_COMPILED_STEPS:
            self.usual_work *= _MOST_COMPILED_STEPS / usual.jacobians

    def own_work(self, vectors_read: int, residuals: float) -> float:
        """That of rbpc in a solve with so many residuals of its own. Each rank repeats a part."""
        fixed = self._ranks * _ENTRIES_FOR_STEP * (1 + residuals)
        return (vectors_read * self._rows + fixed) * self.prices.entry

    def settle(self, loss: float, error: float) -> None:
        """Close a solve that took ``loss`` more work than usual, after a guess with that error."""
        self._solves += 1
        if not self.usual_work:
            return
        self._credit = min(self._credit - loss / self.usual_work, _CEILING)
        # False for NaN, which stands for no guess.
        if (digits := -math.log10(min(max(error, EPS), 1.0))) > self._most_digits:
            self._credit += _SOLVES_FOR_DIGIT * (digits - self._most_digits)
            self._most_digits = digits
        elif self._credit == _CEILING:
            self._backoff.succeeded()
        if self._credit < 0 or self.hopeless:
            self._backoff.failed()
            self._credit, self._most_digits = _ADVANCE, min(self._most_digits, _DIGITS_KEPT)

    def rest(self) -> None:
        """Close a solve that was left to the program's method."""
        self._rested += 1
        if self._rested % _SOLVES_IN_TURN == 0:
            self._backoff.tick()
