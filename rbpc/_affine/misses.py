"""The solves of an affine system that are finished at full size: form A(μ), iterate, and learn."""

import math
import statistics
from collections import deque
from contextlib import closing

from rbpc._affine.accuracy import Accuracy
from rbpc._affine.cancellation import Cancellation
from rbpc._affine.driver import MARGIN
from rbpc._affine.fields import Fields, Partitions
from rbpc._affine.journal import memory
from rbpc._affine.reduced import ReducedModel
from rbpc._affine.refinement import Attempt, Refinement
from rbpc._affine.settings import Settings
from rbpc._affine.system import AffineSystem, Point
from rbpc._basis.basis import Basis, Step
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.system import System
from rbpc._policy.budget import Budget
from rbpc._stats import Entry, Outcome

# A full basis is not disturbed for a miss whose guess gave this share of the digits.
_NEAR_MISS = 0.7
# A family of so few parameters is likely to have a small basis, even where the first vectors help
# no guess, as in a sweep through resonances.
_FEW_PARAMETERS = 3
# To orthogonalise a new vector, Gram-Schmidt reads the basis this many times.
_PASSES_TO_LEARN = 4
# The interpreter's work around a solve that iterates, in that around one Krylov run.
_KRYLOV_CALLS = 2
# Until a solve has shown it: the products for one digit, over the cube root of the unknowns.
_TYPICAL_DIGIT = 0.5
# After that, the median of the last so many estimates, which one odd system does not move.
_ESTIMATES = 5


class Misses:
    """Solves from the reduced solution, and keeps the accounts. Its methods are collective.

    Args:
        settings: With ``learn`` decided.
        pc: A smoother for A(μ) that the caller keeps up to date, in place of that of the options.
    """

    def __init__(
        self, system: AffineSystem, basis: Basis, settings: Settings, pc: PETSc.PC | None = None
    ) -> None:
        self.basis, self.model = ReducedModel.of(system, basis)
        self.settings, self._system = settings, system
        self._A: PETSc.Mat | None = None
        self._revision, self._last_share, self._has_been_full = -1, 1.0, False
        self._budget, self._model_work = Budget(), (self.model.work, self.model.optional_work)
        self._budget.pooled = bool(settings.options.pool)
        self._whole_solves: deque[float] = deque(maxlen=_ESTIMATES)
        self._driver = settings.driver(system._comm, self.basis, pc, persistent=True)
        self._refinement = Refinement(
            system._comm, self._driver, settings.rtol, settings.max_iterations
        )

    def solve(self, point: Point, x: PETSc.Vec, snapshot: bool = False) -> tuple[float, Entry]:
        """Improve the reduced solution in x; the true relative residual, and the record.

        A ``snapshot`` is learned whatever it costs, and even if the terms cancel. An error leaves
        the basis as it was.
        """
        learns = snapshot or self._learns(point)
        A, guess, rtol = self._assemble(point), x.array_r.copy(), self.settings.rtol
        attempt = self._improve(point, A, x, learns and self._driver.has_room, snapshot)
        assert attempt.accuracy is not None
        self._last_share = attempt.share(rtol)
        self.model.note_check(point, x.array_r, attempt.accuracy, attempt.work)
        if not attempt.iterations:
            return attempt.residual, self.hit(point.a, self.model.price_of_check)
        if learns and not attempt.tight and self._last_share >= _NEAR_MISS:
            self._driver.hit(point.a)
        elif learns and self._driver.learn(x.array_r - guess, point.a, rtol, A.getNullSpace()):
            self.basis._record(Step(point.mu, attempt.first, attempt.iterations))
        return attempt.residual, self._settle(attempt, learns)

    def hit(self, a: Array, check: float = 0.0) -> Entry:
        """The record of a solution W·a, whose ``check`` at full size took so many products."""
        if self.settings.options.learn and len(a) == len(self.model.block):
            self._driver.hit(a)  # So that a compression keeps it.
        overhead = self._spend(0.0)
        self._budget.settle(0.0, share=1.0)
        return self._entry(Outcome.HIT, 0, overhead + check, self._whole_solve())

    def destroy(self) -> None:
        """Free the matrix and the smoother."""
        self._driver.destroy()
        destroy(self._A)
        self._A = None

    def _learns(self, point: Point) -> bool:
        """While the budget allows it to or, with few parameters, until the basis is first full."""
        options = self.settings.options
        self._has_been_full |= len(self.basis) >= options.max_size
        # Only the ratios of the coefficients matter. A form may have parameters that μ leaves out.
        ratios = len(point.theta) + len(point.phi) - 2
        few = min(len(point.mu) or ratios, ratios) <= _FEW_PARAMETERS
        return bool(options.learn) and (self._budget.open or (few and not self._has_been_full))

    def _improve(
        self, point: Point, A: PETSc.Mat, x: PETSc.Vec, tight: bool, may_cancel: bool
    ) -> Attempt:
        b = self._system._consistent_rhs(point.phi)
        with closing(System(self._system._comm, A, A, b)) as system:
            system.keep(b)
            fields = self._fields_of(system, point.theta)
            # Without a margin, the engine itself stops at a guess that passes, if less cheaply.
            may_pass = point.may_pass and (tight or self._last_share >= _NEAR_MISS)
            attempt = self._refinement.improve(system, x, fields, tight=tight, may_pass=may_pass)
            assert attempt.accuracy is not None
            if not attempt.met:
                # What the smoother has concluded from this matrix need not hold for the next.
                self._driver.destroy()
                if not math.isfinite(A.norm()):
                    raise ValueError(f"the matrix holds NaN or infinity at mu = {point.mu}")
            if not (may_cancel and attempt.met):
                self._refuse_cancellation(point, system, attempt.accuracy)
            self._refinement.require(attempt, point.mu)
        return attempt

    def _settle(self, attempt: Attempt, learns: bool) -> Entry:
        """Close the accounts of a solve that has iterated."""
        rtol, prices = self.settings.rtol, self.model.prices
        gained, lacked = digits_between(1.0, attempt.first), digits_between(attempt.first, rtol)
        share = attempt.share(rtol)
        # The digits beyond the tolerance cost as much as the others, unless one step gives all.
        extra = MARGIN * (attempt.tight and attempt.iterations > 1)
        margin = attempt.work * extra / (extra + lacked) if extra else 0.0
        calls = _KRYLOV_CALLS * prices.starting_a_ksp
        needed = attempt.work - margin + calls
        # A guess that gains more digits than that has repaid them already.
        self._budget.spend(margin * (gained < extra))
        passes = _PASSES_TO_LEARN * len(self.basis) * prices.vector
        overhead = self._spend(attempt.tight * (passes + prices.starting_a_ksp))
        self._budget.settle(needed, share, gained)
        # The budget extrapolates from the digits, which overrates the cost of a factorisation.
        known = self._driver.smoother.alone(gained + lacked)
        self._whole_solves.append(known + calls if known else self._budget.whole_solve)
        backed_off = self.settings.options.learn and not learns
        return self._entry(
            Outcome.BACKED_OFF if backed_off else Outcome.MISS,
            attempt.iterations,
            needed + margin + overhead + self.model.price_of_check,
            max(self._whole_solve() if share else 0.0, needed),
            attempt.near_rounding,
        )

    def _spend(self, work: float) -> float:
        """Charge the budget with that, and with the guess and what the model has spent for it."""
        model, prices = self.model, self.model.prices
        (before, optional), self._model_work = self._model_work, (model.work, model.optional_work)
        work += model.work - before + len(model.block) * prices.vector
        self._budget.spend(work - (model.optional_work - optional))  # That has its own account.
        return work + prices.starting_a_ksp / 2

    def _whole_solve(self) -> float:
        """The products that the smoother alone would take."""
        if self._whole_solves:
            return statistics.median(self._whole_solves)
        digits = digits_between(1.0, self.settings.rtol)
        return _TYPICAL_DIGIT * digits * math.cbrt(self._system._sizes[1])

    def _entry(
        self, outcome: Outcome, iterations: int, work: float, alone: float, rounding: bool = False
    ) -> Entry:
        options, basis = self.settings.options, self.basis
        alone += self.model.price_of_terms  # The smoother alone would need A(μ) too.
        bound = options.max_size if options.learn else None
        return Entry(outcome, iterations, work, alone, len(basis), memory(basis), bound, rounding)

    def _assemble(self, point: Point) -> PETSc.Mat:
        system = self._system
        if self._revision != system._revision:
            destroy(self._A)
            self._A, self._revision = None, system._revision
            self._cancellation = Cancellation(system)
            self._partitions = Partitions(system._comm, system._sizes[1], system._fields)
        self._A = system._matrix(point.theta, self._A)
        return self._A

    def _fields_of(self, system: System, theta: Array) -> Fields:
        return self._partitions.at(theta, system)

    def _refuse_cancellation(self, point: Point, system: System, accuracy: Accuracy) -> None:
        self._cancellation.refuse(point, system, accuracy, self.settings.rtol)
