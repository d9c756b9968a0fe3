"""PCs whose set-up is kept for later matrices, for as long as `Renewal` finds that it pays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal, has_entries, matrices, native
from rbpc._petsc.krylov import Run
from rbpc._petsc.system import System, write
from rbpc._policy.ladder import NEW_HIERARCHY, Costs
from rbpc._policy.renewal import Renewal
from rbpc._smoother.base import Task
from rbpc._smoother.inner import Inner

# After a change of this spread, an old PC's norm of a guess is still near the program's own.
_FIT_TO_JUDGE = 4
# The pivoting of a factorisation copes with diagonal entries that differ by this factor.
_EVEN = 1e8


class Kept(Inner):
    """An incomplete factorisation, which needs the matrix only while it is set up."""

    settled = False
    _diagonal: Array
    _singular: bool

    def __init__(self, prefix: str, settings: Mapping[str, Any], costs: Costs) -> None:
        super().__init__(prefix, settings, costs)
        self.renewal = Renewal(costs.renew)

    def prepare(self, task: Task) -> None:
        if not has_entries(task.system.P):
            super().prepare(task)
        elif self.is_due(task):
            self.renew(task.system, self.can_refill(task.system))

    def is_due(self, task: Task) -> bool:
        """Whether it is to be set up for this solve."""
        system = task.system
        self.as_given = not system.comm.any(self._outdated)
        if self.as_given or self._pc is None or not task.may_keep:
            return not self.as_given
        # A PC's inner KSPs project out the null space, so it is singular like its matrix.
        if bool(system.P.getNullSpace()) != self._singular or self.renewal.is_spent():
            return True
        if task.digits == 0 and task.may_choose:
            return False
        change = matrices.spread(system.comm, self._diagonal, _diagonal(system))
        if task.digits == 0:
            return change > _FIT_TO_JUDGE
        return self.renewal.is_due(task.digits, change, self.iteration_cost(task.prices))

    def can_refill(self, system: System) -> bool:
        """Whether a renewal can build on the analysis that the last set-up made."""
        return not system.comm.any(self._pc is None or bool(self.failure()))

    def renew(self, system: System, refill: bool) -> None:
        """Set it up for the present matrix, from scratch unless it can ``refill``."""
        if not refill:
            self.discard()
        self.upkeep += (self.costs.renew if refill else self.costs.build) * (self.set_ups > 0)
        self._diagonal, self._singular = _diagonal(system), bool(system.P.getNullSpace())
        self._outdated = self.as_given = True
        self._factorise(system)
        self.pc.setReusePreconditioner(True)
        self.renewal.renewed()

    def record(self, run: Run, work: float) -> None:
        if run.iterations:
            self.renewal.record(run.iterations, run.digits, work, self.as_given)

    def failed(self, run: Run) -> None:
        if self.as_given:
            super().failed(run)
        else:
            self.renewal.expire()

    def _factorise(self, system: System) -> None:
        self._load(system, system.A, system.P)


class Copied(Kept):
    """One that is built on a copy: an old multigrid hierarchy with a new matrix is indefinite."""

    _first_diagonal: Array

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        if self._pc is None:  # The matrix is not finite, which the Krylov method will report.
            r.copy(z)
        else:
            super().apply(r, z, transpose)

    def can_refill(self, system: System) -> bool:
        same = self._pc and native.has_same_pattern(self._pc.getOperators()[1], system.P)
        if system.comm.any(not same or bool(self.failure())):
            return False
        return self.kind not in ("gamg", "ml") or (
            matrices.spread(system.comm, self._first_diagonal, _diagonal(system)) <= NEW_HIERARCHY
        )

    def renew(self, system: System, refill: bool) -> None:
        """As for `Kept`, but not for a matrix with a NaN, on which multigrid raises an error."""
        if matrices.is_finite(system.P):
            super().renew(system, refill)
        self.as_given = True

    def _factorise(self, system: System) -> None:
        if self._pc is None:
            held, self._first_diagonal = self._copy(system.P), self._diagonal
        else:
            held = self.pc.getOperators()[1]
            system.P.copy(held, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        try:
            matrices.copy_null_spaces(system.P, held)
            self._alter(system, held)
            self._load(system, held, held)
        finally:
            destroy(held)

    def _copy(self, P: PETSc.Mat) -> PETSc.Mat:
        blocked = "baij" in P.getType() and self.kind in ("gamg", "hypre", "ml")
        return P.convert("aij", PETSc.Mat()) if blocked else P.copy()

    def _alter(self, system: System, held: PETSc.Mat) -> None:
        """Change the copy before the PC sees it."""


class Balanced(Copied):
    """Factorises R·A·C, for diagonal matrices R and C that even out the entries.

    On a saddle point whose blocks are of unlike scales, MUMPS runs out of workspace for its pivots.
    """

    _factors: list[Array] | None = None

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        if self._factors is None:
            super().apply(r, z, transpose)
            return
        before, after = self._factors[:: -1 if transpose else 1]
        super().apply(scaled := write(r.duplicate(), r.array_r * before), z, transpose)
        destroy(scaled)
        with z as local:
            local *= after

    def _copy(self, P: PETSc.Mat) -> PETSc.Mat:
        return P.convert("aij", PETSc.Mat())

    def _alter(self, system: System, held: PETSc.Mat) -> None:
        if self._pc is not None:
            matrices.spare_pivoting(self._pc)
        sizes = abs(self._diagonal)
        even = matrices.spread(system.comm, np.ones(len(sizes)), sizes) < _EVEN
        self._factors = None if even else matrices.balance(held, sizes)


class Pivoted(Copied):
    """ILU of a saddle point, whose constraints may come first, or lie on another rank."""

    def _alter(self, system: System, held: PETSc.Mat) -> None:
        matrices.replace_zero_pivots(held, self._diagonal, system.row_scales)


def _diagonal(system: System) -> Array:
    return system.diagonal if system.P == system.A else diagonal(system.P)
