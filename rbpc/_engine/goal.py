"""How far a solution is from the accuracy that rbpc promises."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._engine.host import Rules
from rbpc._guess.fit import SLACK
from rbpc._petsc import EPS, Array, PETSc, square
from rbpc._petsc.system import System


@dataclass(frozen=True)
class Gap:
    """A true residual, and the decimal digits that it lacks. Those to spare count as negative."""

    residual: float
    """Its norm relative to that of b."""
    plain: float
    scaled: float
    """With each row divided by its size."""
    room: tuple[float, float]
    """For those two, the digits down to the level of rounding."""
    strict: bool
    """Whether the plain tolerance is wanted even below that level."""

    @property
    def digits(self) -> float:
        """Those that it lacks in either sense; infinite for NaN."""
        return max(self.plain, self.scaled)

    def wanted(self, margin: float = 0.0) -> tuple[float, float]:
        """In each sense, the digits to the tolerance and a margin, as far as they can be had."""
        room = max(self.room[0], self.plain) if self.strict else self.room[0]
        return min(self.plain + margin, room), min(self.scaled + margin, self.room[1])


class Goal:
    """The host's tolerance, on the true residual. Its methods are collective.

    If ``equilibrated``, the residual must also be small with each row divided by its size. Rows
    that are penalised or in other units would otherwise let a guess pass that is wrong elsewhere.
    """

    def __init__(self, system: System, rules: Rules, equilibrated: bool) -> None:
        self._system, self._rules, self._equilibrated = system, rules, equilibrated
        self._equilibrated &= system.weights is None
        self._weights = 1 / system.row_scales
        self._norms = np.empty(0)

    @property
    def trivial(self) -> bool:
        """Whether b is zero or not finite, so that nothing is relative to it."""
        if len(self._norms) == 0:
            self._measure([])
        return not 0 < self._norms[0] < math.inf

    def gap(self, x: PETSc.Vec, r: PETSc.Vec) -> Gap:
        """That of x, whose residual is r."""
        scaled = r.array_r * self._weights
        sums = [self._square(r.array_r), square(scaled), 0.0, 0.0]
        if not np.isnan(self._system.diagonal[:1]).any():
            np.divide(x.array_r, self._weights, out=scaled)
            sums[2:] = self._square(scaled), square(x.array_r)
        with np.errstate(all="ignore"):
            relative = self._measure(sums).reshape(2, 2) / self._norms
            floors = 4 * EPS * np.fmax(relative[1], 1)
            rtol = max(self._rules.rtol, self._rules.atol / (self._norms[0] or 1.0), 1e-18)
            tolerances = [rtol, SLACK * rtol if self._equilibrated else math.inf]
            digits = np.log10(np.maximum(relative[0], 1e-300) / np.array([tolerances, floors]))
        (plain, weighted), room = np.where(np.isnan(digits), math.inf, digits).tolist()
        return Gap(float(relative[0, 0]), plain, weighted, tuple(room), self._rules.strict)

    def shares(self, r: PETSc.Vec) -> Array | None:
        """Each of this rank's rows' share of the square of a residual, in both senses together."""
        with np.errstate(all="ignore"):
            scaled = self._weights * (self._norms[0] / (SLACK * self._norms[1]))
            shares = np.abs(r.array_r) ** 2 * (1 + scaled * scaled)
        (total,) = self._system.comm.sum([shares.sum()])
        return shares / total if 0 < total < math.inf else None

    def _measure(self, squares: list[float]) -> Array:
        """The roots of their sums over the ranks. The first reduction brings the norms of b too."""
        comm, b = self._system.comm, self._system.b.array_r
        if len(self._norms):
            return np.sqrt(comm.sum(squares))
        norms = np.sqrt(comm.sum([self._square(b), square(b * self._weights), *squares]))
        self._norms = norms[:2]
        return norms[2:]

    def _square(self, local: Array) -> float:
        weights = self._system.weights
        return square(local if weights is None else local * weights)
