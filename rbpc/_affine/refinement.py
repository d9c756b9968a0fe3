"""Full-size solves that are accurate in the given units and in the solution's own."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbpc._affine.accuracy import NOISE, SLACK, Accuracy, Norm, measure
from rbpc._affine.driver import Driver, Outcome
from rbpc._affine.errors import ConvergenceError
from rbpc._affine.fields import Fields
from rbpc._petsc import Array, PETSc, Scalar, destroy, square
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.system import System
from rbpc._stats import Entry
from rbpc._stats import Outcome as Kind

# The weights come from the solution, and improve with it: by the tolerance's digits each round.
_ROUNDS = 6
# A weighted residual this near its limit is first tried in the plain norm.
_NEAR = 1e3
# Above this weighted residual, x may not show the size of the solution.
_ROUGH = 1e-3


@dataclass
class Attempt:
    """One solve: its problem, and how it has gone. The residuals are true, and relative to b."""

    system: System
    x: PETSc.Vec
    fields: Fields
    tight: bool
    units: Array | None = None
    """As for `measure`."""
    accuracy: Accuracy | None = None
    iterations: int = 0
    work: float = 0.0
    """That of the iterations, in products."""
    first: float = math.nan
    reason: str = ""
    near_rounding: bool = False
    met: bool = False

    @property
    def residual(self) -> float:
        """That of x."""
        return self.accuracy.plain.value if self.accuracy else math.nan

    def share(self, rtol: float) -> float:
        """The part of the digits down to ``rtol`` that the guess gave."""
        return min(digits_between(1.0, self.first) / digits_between(1.0, rtol), 1.0)


class Refinement:
    """Has a driver solve until both residuals are small. Its methods are collective.

    Where a matrix has a transposed null space, b must be free of it.
    """

    def __init__(self, comm: Comm, driver: Driver, rtol: float, max_iterations: int) -> None:
        self._comm, self._driver, self._rtol, self._limit = comm, driver, rtol, max_iterations

    def solve(
        self, system: System, x: PETSc.Vec, fields: Fields, units: Array | None = None
    ) -> tuple[Attempt, Entry]:
        """Solve from the driver's own guess. The driver learns if its options say so."""
        driver = self._driver
        attempt = Attempt(system, x, fields, bool(driver.options.learn), units)
        outcome = driver.solve(system, x, self._rtol, self._limit)
        start, entry = x.array_r.copy(), outcome.entry
        self._note(attempt, outcome)
        self._measure(attempt)
        self._refine(attempt)
        if attempt.iterations == outcome.iterations:
            return attempt, entry
        if attempt.met and attempt.tight and entry.outcome is not Kind.BACKED_OFF:
            driver.learn(x.array_r - start, np.zeros(0, Scalar), self._rtol, system.null_space)
        kind = Kind.MISS if entry.outcome is Kind.HIT else entry.outcome
        return attempt, replace(
            entry, outcome=kind, iterations=attempt.iterations, work=attempt.work
        )

    def improve(
        self, system: System, x: PETSc.Vec, fields: Fields, *, tight: bool, may_pass: bool
    ) -> Attempt:
        """Solve from the guess in x, and learn nothing.

        Args:
            tight: Go further than the tolerance, for a solution that is to be learned.
            may_pass: The guess may well pass as it is.
        """
        attempt = Attempt(system, x, fields, tight)
        if zero := system.b.norm() == 0:
            x.zeroEntries()
        if may_pass and not zero:
            attempt.first = system.residual(x, system.vector()).norm() / system.b.norm()
        if zero or attempt.first <= self._rtol:
            attempt.first = self._measure(attempt).plain.value
        if not attempt.first <= self._rtol:
            self._iterate(attempt, system, x, self._rtol)
            self._measure(attempt)
        self._refine(attempt)
        return attempt

    def require(self, attempt: Attempt, mu: Any) -> None:
        """Raise `ConvergenceError` unless the attempt, whose system is still open, succeeded."""
        if attempt.met:
            return
        # What the smoother has concluded from this matrix need not hold for the next.
        self._driver.destroy()
        accuracy, rtol = attempt.accuracy, self._rtol
        assert accuracy is not None
        name, norm = "true relative", accuracy.plain
        if norm.value <= rtol:
            name, norm = "unit-free relative", accuracy.weighted
        error = ConvergenceError(
            f"at mu = {mu} the {name} residual is {norm.value:.2e}, above rtol = {rtol:.2e}, "
            f"after {attempt.iterations} iterations: {self._diagnosis(attempt, norm)}"
        )
        error._iterations = attempt.iterations
        raise error

    def _refine(self, attempt: Attempt) -> None:
        """After a solve in the plain norm, make up for whatever the units have hidden from it."""
        accuracy, rtol, system = attempt.accuracy, self._rtol, attempt.system
        assert accuracy is not None
        aim = accuracy.plain.value / (2 * max(accuracy.shortfall(rtol), 1))
        if (
            attempt.units is None
            and 1 < accuracy.shortfall(rtol) < _NEAR
            and rtol > aim > 10 * NOISE * accuracy.plain.rounding
        ):
            # A few more digits keep CG, where the weighted norm would need GMRES.
            self._iterate(attempt, system, attempt.x, aim)
            accuracy = self._measure(attempt)
        for _ in range(_ROUNDS):
            spent = attempt.iterations >= self._limit or not math.isfinite(accuracy.plain.value)
            if accuracy.meets(rtol) or spent:
                break
            if accuracy.weighted.value > _ROUGH:
                accuracy = measure(system, attempt.x, attempt.fields, True, attempt.units)
            weights, aim = self._norm(attempt, accuracy)
            outcome = self._iterate(attempt, system, attempt.x, aim, weights)
            accuracy = self._measure(attempt)
            if not outcome.last <= max(aim, outcome.first / 10):
                break
        else:
            # What shrinks with every round is a field whose solution is zero.
            attempt.met = outcome.last <= aim and accuracy.plain.value <= rtol
        if accuracy.meets(rtol):
            attempt.met = accuracy.plain.value <= rtol or self._confirm(attempt, accuracy)

    def _confirm(self, attempt: Attempt, accuracy: Accuracy) -> bool:
        """Accept a plain residual that is only rounding, if solving for it hardly changes x.

        Unlike units raise the rounding error harmlessly. A nearly singular matrix does not.
        """
        system, x = attempt.system, attempt.x
        r, change, steady = x.duplicate(), x.duplicate(), False
        for _ in range(3):
            change.zeroEntries()
            weights, _ = self._norm(attempt, accuracy)
            rest = System(self._comm, system.A, system.P, system.residual(x, r), system.transposed)
            with closing(rest):
                outcome = self._iterate(attempt, rest, change, 1e-5, weights)
            moved = abs(change.array_r) > SLACK**2 * self._rtol * attempt.fields.sizes(
                abs(x.array_r)
            )
            x.axpy(1.0, change)
            accuracy = self._measure(attempt)
            if steady := outcome.last <= 1e-3 and not self._comm.any(bool(moved.any())):
                break
        destroy(r, change)
        return steady and accuracy.meets(self._rtol)

    def _iterate(
        self,
        attempt: Attempt,
        system: System,
        x: PETSc.Vec,
        rtol: float,
        weights: Array | None = None,
    ) -> Outcome:
        left = max(self._limit - attempt.iterations, 1)
        outcome = self._driver.improve(system, x, rtol, left, tight=attempt.tight, weights=weights)
        self._note(attempt, outcome)
        return outcome

    def _norm(self, attempt: Attempt, accuracy: Accuracy) -> tuple[Array, float]:
        """Row weights, and the relative residual under them that meets both limits."""
        weighted = max(self._rtol, NOISE * accuracy.weighted.rounding / 2)
        load, units = attempt.system.b.array_r, 1.0 if attempt.units is None else attempt.units
        plain = self._comm.sum([square(units * load)])[0] ** 0.5 * accuracy.plain_limit(self._rtol)
        weights = np.hypot(accuracy.weights / weighted, units / plain)
        return weights, self._comm.sum([square(weights * load)])[0] ** -0.5

    def _measure(self, attempt: Attempt) -> Accuracy:
        attempt.accuracy = measure(attempt.system, attempt.x, attempt.fields, units=attempt.units)
        return attempt.accuracy

    def _note(self, attempt: Attempt, outcome: Outcome) -> None:
        attempt.iterations += outcome.iterations
        attempt.work += outcome.entry.work
        attempt.reason = outcome.reason
        attempt.near_rounding |= outcome.entry.near_rounding
        if math.isnan(attempt.first):
            attempt.first = outcome.first

    def _diagnosis(self, attempt: Attempt, norm: Norm) -> str:
        singular = "A(mu) may be singular, as at a resonance."
        if attempt.system.null_space:
            singular = (
                "the load may have a part that no solution can match, which a null space given "
                "by setTransposeNullSpace would remove."
            )
        if norm.value <= 10 * NOISE * norm.rounding:
            return f"rounding errors allow no less. Raise rtol; or else {singular}"
        if attempt.iterations >= self._limit:
            return f"raise max_iterations, or take a stronger smoother. Failing that, {singular}"
        return f"PETSc reports {attempt.reason}, and {singular}"
