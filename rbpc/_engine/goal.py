"""How far a solution is from the accuracy that rbpc promises."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._engine.rules import Rules
from rbpc._guess.fit import SLACK, weigh
from rbpc._petsc import COMPLEX, EPS, Array, PETSc, square
from rbpc._petsc.system import System

# Where rounding alone would excuse a relative residual above this, x has blown up on a singular
# matrix. That is no solution, unless a test of the program's says so.
_SINGULAR = 1e-3


@dataclass(frozen=True)
class Gap:
    """The decimal digits that a true residual lacks. Those to spare count as negative."""

    residual: float
    """Its norm relative to that of b."""
    plain: float
    scaled: float
    """With each row divided by its size."""
    room: tuple[float, float]
    """In those two senses, the digits down to the level of rounding."""
    strict: bool
    """Whether the plain tolerance is wanted even below that level."""

    @property
    def digits(self) -> float:
        """Those that it lacks in either sense; infinite for NaN."""
        return max(self.plain, self.scaled)

    @property
    def met(self) -> bool:
        """Whether the residual is small enough in both senses."""
        return max(self.wanted()) <= 0

    @property
    def hides_rows(self) -> bool:
        """Whether small rows lack more than the plain norm shows."""
        return self.wanted()[1] > max(self.plain, 0)

    def wanted(self, margin: float = 0.0) -> tuple[float, float]:
        """In each sense, the digits to the tolerance and a margin, as far as they can be had."""
        room = max(self.room[0], self.plain) if self.strict else self.room[0]
        return min(self.plain + margin, room), min(self.scaled + margin, self.room[1])


@dataclass(frozen=True)
class Iterate:
    """An approximate solution, with its true residual."""

    x: PETSc.Vec
    r: PETSc.Vec
    gap: Gap


class Goal:
    """The host's tolerance, on the true residual. Its methods are collective.

    The residual must also be small with each row divided by its size. Rows that are penalised, or
    in other units, would otherwise let an x pass that is wrong elsewhere.
    """

    def __init__(self, system: System, rules: Rules) -> None:
        self._system, self._rules = system, rules
        self._scaling = 1 / system.row_scales
        self._norms = np.empty(0)

    @property
    def trivial(self) -> bool:
        """Whether b is zero or not finite, so that nothing is relative to it."""
        if len(self._norms) == 0:
            self._sum([])
        return not 0 < self._norms[0] < math.inf

    def measure(self, x: PETSc.Vec, r: PETSc.Vec | None = None) -> Iterate:
        """What x lacks. Its residual takes a product, unless it is given as r."""
        system, rules = self._system, self._rules
        r = r or system.residual(x, system.vector())
        scaled = r.array_r * self._scaling
        sums = [self._square(r.array_r), square(scaled), 0.0, 0.0]
        if not np.isnan(system.diagonal[:1]).any():
            np.multiply(x.array_r, system.row_scales, out=scaled)
            sums[2:] = self._square(scaled), square(x.array_r)
        with np.errstate(all="ignore"):
            relative = self._sum(sums).reshape(2, 2) / self._norms
            floors = 4 * EPS * np.fmax(relative[1], 1)
            if not rules.tests and floors.min() > _SINGULAR:
                floors[:] = 4 * EPS
            rtol = max(rules.rtol, rules.atol / (self._norms[0] or 1.0), 1e-18)
            tolerances = [rtol, SLACK * rtol if rules.weights is None else math.inf]
            digits = np.log10(np.maximum(relative[0], 1e-300) / np.array([tolerances, floors]))
        (plain, weighted), room = np.where(np.isnan(digits), math.inf, digits).tolist()
        return Iterate(x, r, Gap(float(relative[0, 0]), plain, weighted, tuple(room), rules.strict))

    def weights(self) -> Array:
        """Row weights under which one norm stands for both senses. Call it after `measure`."""
        if self._rules.weights is not None:
            return self._rules.weights
        return weigh(self._system.row_scales, *self._norms)

    def shares(self, r: PETSc.Vec) -> Array | None:
        """Each of this rank's rows' share of the square of a residual, in both senses together."""
        with np.errstate(all="ignore"):
            shares = self._scaling * (self._norms[0] / (SLACK * self._norms[1]))
            shares *= shares
            shares += 1
            shares *= np.square(abs(r.array_r) if COMPLEX else r.array_r)
        (total,) = self._system.comm.sum([shares.sum()])
        return shares / total if 0 < total < math.inf else None

    def _sum(self, squares: list[float]) -> Array:
        """The roots of their sums over the ranks. The first reduction brings the norms of b too."""
        comm, b = self._system.comm, self._system.b.array_r
        if len(self._norms):
            return np.sqrt(comm.sum(squares))
        norms = np.sqrt(comm.sum([self._square(b), square(b * self._scaling), *squares]))
        self._norms = norms[:2]
        return norms[2:]

    def _square(self, local: Array) -> float:
        weights = self._rules.weights
        return square(local if weights is None else local * weights)
