"""The basis, its guesses and its budget, kept between solves."""

import math
from collections import deque

import numpy as np

from rbpc._basis.basis import Basis
from rbpc._basis.block import NOVELTY
from rbpc._basis.compression import History
from rbpc._engine.cycles import AdaptiveSize
from rbpc._guess.fit import Fit
from rbpc._guess.galerkin import Coarse, Galerkin
from rbpc._guess.sampled import SampledGuess
from rbpc._guess.sketched import SketchedGuess
from rbpc._petsc import Array, PETSc, native, square
from rbpc._petsc.comm import Comm
from rbpc._petsc.system import System
from rbpc._petsc.traits import Prices, Traits
from rbpc._policy.backoff import Backoff
from rbpc._policy.budget import Budget
from rbpc._policy.retention import SHORT_MEMORY, Retention

_PROJECT = PETSc.Log.Event("RBProject")
_LEARN = PETSc.Log.Event("RBLearn")

# Passes over a vector, to measure the residuals of a miss, keep its correction, and draw the next
# sample: for a large system, and for a small one that has them in the cache.
_PASSES_TO_LEARN = {True: 120, False: 20}
# A solution this small beside one of the last few is a step of Newton's method on rounding errors.
_NOISE, _NEWTON_STEPS = 1e-11, 4


class Learner:
    """A basis, the means to guess from it, and its budget. Its methods are collective.

    It holds no PETSc object, so it can outlive any solver and be shared among several.

    Attributes:
        persistent: Whether the basis is saved, pooled or projected on, so is kept orthonormal.
        last_passed: Whether the last guess was the solution.
        lag: The digits by which Eisenstat's norm overstates the true gain, as a running mean.
    """

    def __init__(self, comm: Comm, basis: Basis, P: PETSc.Mat) -> None:
        self.comm = comm
        self.basis, self.block = basis._laid_out(comm, P.getSizes()[0])
        self.traits, self.prices = Traits(), Prices.of(P)
        self.budget, self.retention = Budget(), Retention()
        self.history, self._galerkin = History(self.block), Galerkin(self.block)
        self.persistent = self.last_passed = False
        self.lag = 0.3
        self._given = len(self.block)
        self._sampled = SampledGuess(self.block, self.prices.stored / self.prices.rows)
        self._sketched: dict[bool, SketchedGuess] = {}
        self._new_sketch = Backoff()
        self._norms: deque[float] = deque(maxlen=_NEWTON_STEPS)
        self._warned: set[str] = set()
        self._adaptive: dict[float, AdaptiveSize] = {}

    def next_solve(self) -> None:
        """Let the evidence from earlier solves age."""
        self.traits.next_solve()
        self._new_sketch.tick()

    def fit(self, system: System, start: Array | None, rtol: float) -> Fit | None:
        """The correction to ``start`` with the least residual."""
        prices = self.prices
        with _PROJECT:
            if native.has_rows(system.A):
                fit = self._sampled.fit(system, start)
                work = 6 * self._sampled.work / prices.product + 2 * prices.starting_a_ksp
                # On a small system the interpreter swamps all else, and time is of no account.
                work = min(work, prices.rows / 500)
            else:
                if system.transposed not in self._sketched:
                    self._sketched[system.transposed] = SketchedGuess(self.block, system)
                sketched = self._sketched[system.transposed]
                fit = sketched.fit(system, start, rtol, trust=self.last_passed)
                work = sketched.products * 1.3
        self.budget.spend(work + len(self.block) * prices.vector + 1)
        return fit

    def coarse(self, system: System, rtol: float) -> Coarse | None:
        """The Galerkin problem, if there is a basis and it can be solved."""
        if len(self.block) == 0:
            return None
        with _PROJECT:
            coarse = self._galerkin.coarse(system, rtol, self.traits.examine(system, 0))
        self.budget.spend(self._galerkin.products * (1 + len(self.block) * self.prices.vector / 4))
        return coarse

    def hit(self, coefficients: Array) -> None:
        """Note that the guess with these coefficients was a solution."""
        self.last_passed = True
        self.retention.hit()
        self.history.remember(coefficients)

    def miss(self, shares: Array | None, surprise: bool) -> None:
        """Note where a guess left its residual, and whether that was far more than expected."""
        if shares is not None:
            self._sampled.missed(shares, surprise)
        # A sketch weighs the rows as they were when it was made.
        if surprise and not (self.last_passed or self._new_sketch.waiting):
            self._sketched.clear()
            self._new_sketch.failed()
        self.last_passed = False

    def is_noise(self, step: Array, guessed: bool) -> bool:
        """Whether a solution is only the rounding error of earlier ones, corrected once more."""
        self._norms.append(norm := math.sqrt(self.comm.sum([square(step)])[0]))
        if noise := not guessed and norm < _NOISE * max(self._norms):
            self._norms.clear()  # Or one huge load would disqualify the next few.
        return noise

    def learn(
        self, correction: Array, fit: Fit, max_size: int, null_space: PETSc.NullSpace
    ) -> bool:
        """Add what the guess of ``fit`` lacked; whether that was new. A full basis makes room."""
        block, a = self.block, fit.coefficients
        with _LEARN:
            (norm,) = np.sqrt(self.comm.sum([square(correction)]))
            if not 0 < norm < math.inf:
                return False
            forgets = len(block) >= SHORT_MEMORY and not (self.persistent or self._given)
            drifts = (forgets or len(block) >= max_size) and self.history.drifts(fit.factor)
            if (size := self.retention.miss(len(block), max_size, drifts, self.persistent)) is None:
                self.history.remember(a)
                return False
            if size < len(block):
                correction, a = self._compress(size, drifts, correction + block.combine(a), fit)
                (norm,) = np.sqrt(self.comm.sum([square(correction)]))
            coefficients = np.pad(a, (0, size + 1 - len(a)))
            if self.persistent or fit.factor is None:
                added = block.extend(correction, NOVELTY, null_space)
                coefficients = coefficients[: len(added)] + added
            elif norm > 0:
                # Its image is a least residual, so nearly orthogonal to those of the others.
                block.append(correction, norm)
                coefficients[-1] = norm
            self.history.remember(coefficients[: len(block)])
            passes = _PASSES_TO_LEARN[self.prices.large] + 4 * size * self.persistent
            self.budget.spend(2 + passes * self.prices.vector)
            return len(block) > size

    def adaptive_size(self, gamma: float) -> AdaptiveSize:
        """The paper's rule, with the N that earlier solves have reached."""
        return self._adaptive.setdefault(gamma, AdaptiveSize(gamma))

    def warn_once(self, text: str) -> None:
        """Warn, unless this learner has said the same before."""
        if text not in self._warned:
            self._warned.add(text)
            self.comm.warn(text)

    def _compress(self, size: int, drifts: bool, step: Array, fit: Fit) -> tuple[Array, Array]:
        """Shrink the basis; what it then lacks of ``step``, and the coefficients of the rest."""
        self.budget.spend(len(self.block) * (3 + size / 8) * self.prices.vector)
        a = self.history.compress(size, fit.coefficients, fit.factor, drifts, self.persistent)
        self._sampled.forget(0.5)
        self._sketched.clear()
        return step - self.block.combine(a), a
