"""How far a solution is from the accuracy that rbpc promises."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbpc._engine.rules import Rules
from rbpc._guess.fit import SLACK, weigh
from rbpc._petsc import COMPLEX, EPS, Array, PETSc, square
from rbpc._petsc.system import System

# Rounding excuses no relative residual above this. It would mean that x has blown up on a singular
# matrix.
SINGULAR = 1e-3


class Digits(NamedTuple):
    """Decimal digits of a residual: as it is, and with each row divided by its size."""

    plain: float
    scaled: float


@dataclass(frozen=True)
class Gap:
    """The decimal digits that a true residual lacks. Those to spare count as negative."""

    residual: float
    """Its norm relative to that of b."""
    plain: float
    scaled: float
    """With each row divided by its size."""
    room: Digits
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
        return self.wanted().scaled > max(self.plain, 0)

    def wanted(self, margin: float = 0.0) -> Digits:
        """In each sense, the digits to the tolerance and a margin, as far as they can be had."""
        room = max(self.room.plain, self.plain) if self.strict else self.room.plain
        return Digits(min(self.plain + margin, room), min(self.scaled + margin, self.room.scaled))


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
        system = self._system
        r = r or system.residual(x, system.vector())
        scaled = r.array_r * self._scaling
        sums = [self._square(r.array_r), square(scaled), 0.0, 0.0]
        if not np.isnan(system.diagonal[:1]).any():  # Rounding is in proportion to the products.
            np.multiply(x.array_r, system.row_scales, out=scaled)
            sums[2:] = self._square(scaled), square(x.array_r)
        norms = self._sum(sums)
        with np.errstate(all="ignore"):
            return Iterate(x, r, self._gap(*(norms.reshape(2, 2) / self._norms).tolist()))

    def of_zero(self, x: PETSc.Vec) -> Iterate:
        """What an x of zeros lacks, which takes no product."""
        whole = [math.nan if self.trivial else 1.0] * 2
        return Iterate(x, self._system.b, self._gap(whole, whole))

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

    def _gap(self, residuals: list[float], products: list[float]) -> Gap:
        """Both are relative to b, as it is and with the rows scaled."""
        rules = self._rules
        floors = [4 * EPS * max(1.0, product) for product in products]
        if min(residuals) > SINGULAR:
            floors = [4 * EPS] * 2
        rtol = max(rules.rtol, rules.atol / (float(self._norms[0]) or 1.0), 1e-18)
        tolerances = rtol, SLACK * rtol if rules.weights is None else math.inf
        plain, scaled = map(_digits, residuals, tolerances)
        room = Digits(*map(_digits, residuals, floors))
        return Gap(residuals[0], plain, scaled, room, rules.strict)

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


def _digits(residual: float, level: float) -> float:
    ratio = max(residual, 1e-300) / level
    return math.log10(ratio) if ratio > 0 else -math.inf if ratio == 0 else math.inf
