"""Whether guesses pay, judged from counts, in units of one product with the Jacobian."""

import math
from dataclasses import dataclass

from rbpc._nonlinear.problem import Counts
from rbpc._petsc import EPS
from rbpc._policy.backoff import Backoff

# Typical of low-order finite elements. A Jacobian's includes the set-up of a cheap preconditioner.
_RESIDUAL, _JACOBIAN = 15.0, 100.0
# A linear solve takes about a Jacobian's work, so few iterations are dear ones; and none is cheaper
# than this.
_LEAST_FOR_ITERATION = 3.0
# A KSP that takes no more iterations than this for a Newton step is taken to factorise each time.
_DIRECT_ITERATIONS, _FACTORISATION = 1.0, 400.0
# The interpreter's and the dense algebra's time for one guess, in entries of a sparse product.
_ENTRIES_FOR_GUESS = 5e5
# No product counts for fewer entries than this where the program's callbacks are Python's too.
_LEAST_ENTRIES = 2e4
# Nor in the first so many solves of a compiled program, as starting Python takes longer.
_SOLVES_OF_GRACE = 128
# Credit, in solves by the program's own method: for a trial, and the most that savings leave.
_ADVANCE, _CEILING = 1.5, 12.0
# A turn of the back-off, in solves. A trial takes several, and may lose its whole advance.
_SOLVES_IN_TURN = 32
# Learning may cost so many solves for each digit by which guesses beat their record.
_SOLVES_FOR_DIGIT = 2.0
# After a back-off the record is lowered to so many digits, so that a new sequence can be learned.
_DIGITS_KEPT = 2.0
# The weight of the newest run of the program's own method in the estimate of its usual work.
_NEWEST = 0.3


@dataclass(frozen=True)
class Overhead:
    """rbpc's own work in one solve."""

    entries_of_basis: float
    """Those that it has read, over all ranks."""
    guessed: bool


class Account:
    """Sets the work of each solve beside what the program's own method would have taken.

    Attributes:
        usual: The work of that method in a recent solve; 0 until it has run.
    """

    def __init__(self, rows: int, ranks: int) -> None:
        self.usual = 0.0
        self._rows, self._ranks = rows, ranks
        self._backoff, self._credit = Backoff(), _ADVANCE
        self._jacobian, self._iteration = _JACOBIAN, _LEAST_FOR_ITERATION
        self._solves, self._rested, self._most_digits = 0, 0, 0.0

    @property
    def open(self) -> bool:
        """Whether the next solve may use and grow the basis."""
        return not self._backoff.waiting

    def steps_for_jacobian(self, linear: bool) -> float:
        """A new Jacobian's cost, in steps within the basis, or in steps with a ``linear`` solve."""
        return (
            self._jacobian / (_RESIDUAL + self._iteration) if linear else _JACOBIAN / _RESIDUAL / 2
        )

    def note_usual(self, counts: Counts) -> None:
        """Note a run of the program's own method that has converged."""
        if counts.jacobians:
            iterations = max(counts.linear_iterations / counts.jacobians, 1.0)
            self._jacobian = _JACOBIAN + _FACTORISATION * (iterations <= _DIRECT_ITERATIONS)
            self._iteration = max(_JACOBIAN / (iterations + 1), _LEAST_FOR_ITERATION)
            work = self.work(counts)
            self.usual += _NEWEST * (work - self.usual) if self.usual else work

    def work(self, counts: Counts) -> float:
        """That of the program's callbacks and its KSP."""
        return (
            counts.residuals * _RESIDUAL
            + counts.jacobians * self._jacobian
            + counts.linear_iterations * self._iteration
        )

    def own_work(self, overhead: Overhead, row_length: float, compiled: bool) -> float:
        """That of rbpc itself, which each rank repeats in part."""
        entries = self._rows * row_length
        if not compiled or self._solves < _SOLVES_OF_GRACE:
            entries = max(entries, _LEAST_ENTRIES * self._ranks)
        fixed = _ENTRIES_FOR_GUESS * self._ranks * (1.0 if overhead.guessed else 0.2)
        return (overhead.entries_of_basis + fixed) / entries

    def settle(self, loss: float, error: float) -> None:
        """Close a solve that took ``loss`` more work than usual, after a guess with that error."""
        self._solves += 1
        if not self.usual:
            return
        self._credit = min(self._credit - loss / self.usual, _CEILING)
        # False for NaN, which stands for no guess.
        if (digits := -math.log10(min(max(error, EPS), 1.0))) > self._most_digits:
            self._credit += _SOLVES_FOR_DIGIT * (digits - self._most_digits)
            self._most_digits = digits
        elif self._credit == _CEILING:
            self._backoff.succeeded()
        if self._credit < 0:
            self._backoff.failed()
            self._credit, self._most_digits = _ADVANCE, min(self._most_digits, _DIGITS_KEPT)

    def rest(self) -> None:
        """Close a solve that was left to the program's method."""
        self._rested += 1
        if self._rested % _SOLVES_IN_TURN == 0:
            self._backoff.tick()
