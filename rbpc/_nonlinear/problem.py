"""What the mathematics asks of a program, and how its residuals are measured."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rbpc._guess.fit import SLACK
from rbpc._petsc import Array, PETSc, square
from rbpc._petsc.comm import Comm


class Counts(NamedTuple):
    """The work of a solve."""

    residuals: float = 0
    jacobians: float = 0
    linear_iterations: float = 0
    flops: float = 0
    """Those that PETSc has counted on all ranks, for a run of the program's own method."""


@dataclass(frozen=True)
class Iterate:
    """A point and its residual, as this rank's entries, with norms that all ranks share."""

    u: Array
    r: Array
    norm: float
    """‖r‖, which the program tests."""
    scaled_norm: float
    """The same with each row divided by its size."""
    length: float
    """‖u‖."""
    distance: float
    """From the program's start."""


class Problem(Protocol):
    """One solve of F(u) = 0. Arrays hold this rank's entries, and all methods are collective."""

    start: Array
    rtol: float
    atol: float

    @property
    def counts(self) -> Counts:
        """The work so far, the program's own method included."""

    @property
    def null_space(self) -> PETSc.NullSpace | None:
        """That of the Jacobian, if the program has declared one."""

    @property
    def matrix(self) -> PETSc.Mat | None:
        """The last Jacobian or, if that has no entries, what stands in for it; else None."""

    @property
    def keeps_jacobian(self) -> bool:
        """Whether the Jacobian of an earlier solve is still as it was left."""

    @property
    def has_factors(self) -> bool:
        """Whether the KSP iterates on a factorisation, which it may have kept from earlier."""

    def begin(self) -> Array:
        """The residual of the start. Errors are the program's own, and are raised."""

    def ends_at_once(self, start: Iterate) -> bool:
        """Whether the program's test accepts or refuses the start as it is."""

    def residual(self, u: Array) -> Array:
        """F(u), with NaN where it is undefined."""

    def linearise(self, u: Array) -> bool:
        """Ask for the Jacobian at u, which the program may lag. Whether that went well."""

    def solve_linear(self, r: Array, rtol: float) -> Array | None:
        """J⁻¹r for the last Jacobian, by the program's KSP; None if that fails."""

    def apply_factors(self, r: Array) -> Array | None:
        """The KSP's factorisation alone, applied to r; None if that fails."""

    def judge(self, iterate: Iterate, step: float) -> int:
        """Count an iteration that ends here after a step of that length; the program's reason."""

    def solve_as_usual(self) -> tuple[Array | None, Counts]:
        """Run the program's own method from the start: its solution, if any, and its work."""


class Gauge:
    """Measures iterates against the start of one solve. Construction and `measure` are collective.

    Attributes:
        start: The start, measured.
        tolerance: The `error` that the program's ``rtol`` and ``atol`` ask for.
    """

    def __init__(self, problem: Problem, comm: Comm, first: Array, row_sizes: Array | None) -> None:
        """From the ``first`` residual, and the sizes of the Jacobian's rows if they are uneven."""
        self._problem, self._comm, self._row_sizes = problem, comm, row_sizes
        self.start = self._measured(problem.start, first)
        self.tolerance = max(problem.rtol, problem.atol / (self.start.norm or math.inf))

    def measure(self, u: Array) -> Iterate:
        """Evaluate the residual at u."""
        return self._measured(u, self._problem.residual(u))

    def error(self, iterate: Iterate) -> float:
        """Its residual relative to the start's: as it is, or with even rows if that is far worse.

        Infinite where the residual is undefined, and never zero.
        """
        if not math.isfinite(iterate.norm + iterate.scaled_norm):
            return math.inf
        return max(iterate.norm / self.start.norm, self._scaled_error(iterate), 1e-300)

    def hides_small_rows(self, iterate: Iterate) -> bool:
        """Whether the plain norm, which the program tests, flatters the iterate."""
        return self._scaled_error(iterate) > max(self.tolerance, iterate.norm / self.start.norm)

    def weights(self, rows: Array) -> Array:
        """For these of this rank's rows, weights under which a least residual has a low `error`."""
        plain = np.full(len(rows), 1 / self.start.norm)
        if self._row_sizes is None:
            return plain
        return np.hypot(plain, 1 / (SLACK * self.start.scaled_norm * self._row_sizes[rows]))

    def _scaled_error(self, iterate: Iterate) -> float:
        return iterate.scaled_norm / (SLACK * self.start.scaled_norm or math.inf)

    def _measured(self, u: Array, r: Array) -> Iterate:
        scaled = r if self._row_sizes is None else r / self._row_sizes
        squares = [square(part) for part in (r, scaled, u, u - self._problem.start)]
        return Iterate(u, r, *np.sqrt(self._comm.sum(squares)).tolist())
