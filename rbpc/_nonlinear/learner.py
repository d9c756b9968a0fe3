"""What is known of a sequence of nonlinear problems, and how it comes to be more."""

import math

import numpy as np

from rbpc._basis.basis import Basis
from rbpc._basis.block import NOVELTY
from rbpc._basis.storage import Arrays
from rbpc._nonlinear.account import Account
from rbpc._nonlinear.guard import Guard
from rbpc._nonlinear.jacobians import Jacobians
from rbpc._nonlinear.keys import KEY_LENGTH, Anchor
from rbpc._nonlinear.problem import Counts, Problem
from rbpc._nonlinear.solutions import Solutions
from rbpc._petsc import COMPLEX, EPS, Array, PETSc, Scalar, destroy, square
from rbpc._petsc.comm import Comm
from rbpc._policy.backoff import Backoff

_LEARN = PETSc.Log.Event("RBLearn")

# Guesses are worth their residuals while the basis held all but this share of a solve's step,
_PROMISING_BELOW = 0.2
# in one of so many last solves.
_PATIENCE = 3
# In solves. A guess that comes to nothing costs about as much as half a linear solve.
_LONGEST_PAUSE = 32
# The share of its vectors that a full basis keeps.
_KEPT = 0.75
# What a Jacobian of an earlier problem is presumed to leave of a residual, until that is measured.
_PRESUMED_RATE = 0.1
# The share of the way, in digits, by which a measured rate returns to that at any other step.
_RATE_FADING = 0.05
# A full basis makes room once guesses are so many digits worse than when it filled up. Where the
# sequence does not move on, a compression would only lose accuracy.
_WORSE_BY = 0.6
# The weight of the newest guess in that mean of digits.
_NEWEST = 0.3
# The names of what a file holds beside the vectors.
_WHOLE, _BY_ROW = ("keys", "coordinates", "usual_counts"), ("anchor", "key_weights", "scores")


class Learner:
    """A basis, the means to guess from it, and its account. Its methods are collective.

    It holds no PETSc object, so it can outlive any solver and be shared among several.

    Attributes:
        anchor: Where keys are taken; None until guesses are first worth trying.
        retries: Pauses the guesses, though not the learning, after some have come to nothing.
        kept_rate: The share of a residual that a step with an earlier Jacobian has lately left.
        persistent: Whether the basis is saved or was given by the user, and so is never dropped.
    """

    def __init__(
        self, comm: Comm, basis: Basis, sizes: tuple[int, int], compiled_after: float
    ) -> None:
        """For vectors of (local, global) length ``sizes``. See `Account` for the last."""
        self.comm = comm
        self.basis, self.block = basis._laid_out(comm, sizes)
        self.block.orthonormalise()
        self.persistent = len(self.block) > 0
        self.account, self.guard = Account(sizes[1], comm.size, compiled_after), Guard(comm)
        self._begin()
        self._restore(self.basis._arrays())

    def _begin(self) -> None:
        """Know nothing but the vectors."""
        self.solutions, self.jacobians = Solutions(self.block), Jacobians(self.block)
        self.anchor: Anchor | None = None
        self.retries = Backoff(_LONGEST_PAUSE)
        self.kept_rate = _PRESUMED_RATE
        self._digits_short = self._short_when_filled = 0.0
        self._patience = _PATIENCE if len(self.block) else 0
        self._pinned, self._holds_pinned_rows = np.zeros(0, int), not len(self.block)

    @property
    def promising(self) -> bool:
        """Whether a guess is worth its residuals."""
        return self._patience > 0

    def note_promise(self) -> None:
        """Note a sign that guesses may be good."""
        self._patience = _PATIENCE

    def leave_out(self, pinned: Array) -> None:
        """Note the rows that the residual leaves out, where the vectors had better be zero.

        Otherwise some combination of them would come to lie in these rows alone, unseen.
        """
        self._pinned = pinned
        if self._holds_pinned_rows and self.comm.any(bool(self.block.rows[:, pinned].any())):
            self.block.rows[:, pinned] = 0
            self.block.rotate(np.eye(len(self.block)), orthonormal=False)
            self.block.orthonormalise()
        self._holds_pinned_rows = False

    def admits(self, max_size: int | None, shortfall: float) -> bool:
        """Note a guess at this many times the tolerance. Whether to learn its correction."""
        self._digits_short += _NEWEST * (
            math.log10(min(max(shortfall, 1), 1e16)) - self._digits_short
        )
        if max_size is None:
            return False
        if len(self.block) < max_size:
            self._short_when_filled = self._digits_short
            return True
        return self._digits_short > self._short_when_filled + _WORSE_BY

    def note_rate(self, rate: float | None) -> None:
        """Note what a step with an earlier problem's Jacobian has left; None for any other step."""
        if rate is None:  # A poor rate must fade, or it would never be measured again.
            self.kept_rate *= (_PRESUMED_RATE / self.kept_rate) ** _RATE_FADING
        else:
            self.kept_rate = math.sqrt(self.kept_rate * min(max(rate, EPS**0.25), 1.0))

    def linearise(self, problem: Problem, u: Array, key: Array) -> bool:
        """Ask the program for its Jacobian at u, and sample that. Whether it went well."""
        if not problem.linearise(u) or (matrix := problem.matrix) is None:
            return False
        self.jacobians.add(matrix, key)
        return len(self.jacobians) > 0

    def learn_guess(self, key: Array, coordinates: Array) -> None:
        """Note a guess that was the solution, or as near to it as the basis is to come."""
        self.solutions.add(key, coordinates)
        self.note_promise()

    def learn_solution(
        self,
        problem: Problem,
        u: Array,
        key: Array | None,
        guess: tuple[Array, Array] | None,
        max_size: int | None,
    ) -> None:
        """Note a solution that took linear solves, and add what the basis lacks of it.

        ``guess`` is a point near it, with its coordinates, which spares passes over the basis.
        With a ``max_size`` of None, the basis stays as it is.
        """
        with _LEARN:
            step, length = np.sqrt(self.comm.sum([square(u - problem.start), square(u)]))
            if not 0 < step < math.inf:
                return
            if max_size is None:
                coordinates, lacking = self._project(problem, u)
            elif len(self.block) >= max_size:
                self.solutions.compress(int(_KEPT * max_size))
                coordinates, lacking = self._extend(problem, u, None, NOVELTY)
            else:
                # What the program's tolerance leaves open is noise, and no new direction.
                noise = NOVELTY if guess else problem.rtol / 100 * step / (length or step)
                coordinates, lacking = self._extend(problem, u, guess, max(noise, NOVELTY))
            self.solutions.add(key, coordinates)
            self._patience -= self.promising
            if lacking < _PROMISING_BELOW * step:
                self.note_promise()

    def prepare_to_guess(self, problem: Problem, u: Array, key: Array | None) -> None:
        """After the program's own method has found u: sample its Jacobian, and set the anchor."""
        if self.promising and (matrix := problem.matrix) is not None:
            self.jacobians.add(matrix, key)
            if self.anchor is None:
                self.anchor = Anchor.near(self.comm, u, self.jacobians.row_sizes)

    def drop_anchor(self) -> None:
        """Give up the keys, as the residual has become undefined at the anchor."""
        self.anchor = None
        self.solutions.forget_keys()
        self.jacobians.forget_keys()

    def forget(self) -> None:
        """Drop what has not paid, so that a later trial starts afresh."""
        if not self.persistent:
            self.block.rotate(np.zeros((len(self.block), 0)), orthonormal=True)
            self._begin()

    def attach_keys(self) -> None:
        """Have any file of the basis hold the keys as they now stand. Not collective."""
        if self.anchor is None:
            self.basis._keep(Arrays())
            return
        whole = *self.solutions.table(), np.array(self.account.usual, float)
        by_row = self.anchor.point, self.anchor.weights, self.jacobians.scores
        named = (dict(zip(*pair, strict=True)) for pair in ((_WHOLE, whole), (_BY_ROW, by_row)))
        self.basis._keep(Arrays(*named))

    def _restore(self, arrays: Arrays) -> None:
        """Take up the keys that a file holds, if they are sound."""
        whole = [arrays.whole.get(name, np.zeros(0)) for name in _WHOLE]
        by_row = [arrays.by_row.get(name, np.zeros(0)) for name in _BY_ROW]
        (keys, coordinates, usual), (point, weights, scores) = whole, by_row
        count, size = coordinates.shape if coordinates.ndim == 2 else (0, 0)
        size = min(size, len(self.block))  # A pool may have added vectors since.
        shapes = [(count, KEY_LENGTH), (count, size), (len(Counts()),)] + [self.block.sizes[:1]] * 3
        sound = [array.shape for array in whole + by_row] == shapes and all(
            np.isfinite(array).all() for array in (coordinates, usual, *by_row)
        )
        if not self.comm.any(not sound):
            self.anchor = Anchor(self.comm, _as_scalars(point), weights.real)
            self.solutions.resume(keys.real, _as_scalars(coordinates))
            self.jacobians.resume(np.abs(scores))
            self.account.usual = Counts(*np.abs(usual).tolist())

    def _extend(
        self, problem: Problem, u: Array, guess: tuple[Array, Array] | None, noise: float
    ) -> tuple[Array, float]:
        """The coordinates of u once the basis holds it, and the length of what was new."""
        size, new = len(self.block), u - (guess[0] if guess else 0)
        new[self._pinned] = 0
        coordinates = self.block.extend(new, noise, problem.null_space)
        if guess:
            coordinates[:size] += guess[1]
        if len(self.block) == size:
            return coordinates, 0.0
        self.block.weights.rtol = problem.rtol or self.block.weights.rtol
        self.block.weights.add(coordinates)
        return coordinates, abs(coordinates[-1])

    def _project(self, problem: Problem, u: Array) -> tuple[Array, float]:
        """The coordinates of u in the basis as it is, and the length of the rest."""
        coordinates = self.block.dots(u)
        rest = self.without_null_space(problem, u - self.block.combine(coordinates))
        rest[self._pinned] = 0
        return coordinates, math.sqrt(self.comm.sum([square(rest)])[0])

    def without_null_space(self, problem: Problem, v: Array) -> Array:
        """Remove from v, in place, what lies in the null space that the program has declared."""
        if null_space := problem.null_space:
            null_space.remove(view := self.block.as_vec(v))
            destroy(view)
        return v


def _as_scalars(array: Array) -> Array:
    return np.array(array if COMPLEX else array.real, Scalar)
