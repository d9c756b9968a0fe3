"""A PETSc PC as the smoother: one that follows each matrix, and one that is kept while it pays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal, has_entries, native
from rbpc._petsc.krylov import Run
from rbpc._petsc.options import defaults
from rbpc._petsc.symmetry import is_hermitian_inverse
from rbpc._petsc.system import System
from rbpc._smoother.base import Smoother, Task, release_blocks, spread

_SET_UP = PETSc.Log.Event("RBSmootherSetUp")
_PARKED = "rbpc.smoother"
# Multigrid keeps its interpolation through a renewal, which suits only so much new contrast.
_REBUILD_BEYOND = 1e3
_LONGEST_PAUSE = 7


@dataclass(frozen=True)
class Costs:
    """What a PC takes, in products."""

    apply: float = 1.5
    renew: float = 0.0
    """A set-up for a new matrix of the same pattern."""
    build: float = 0.0
    """The first set-up."""


class Inner(Smoother):
    """A PC made from ``settings``, which PETSc itself sets up for each new matrix.

    The settings are lent to PETSc's database under ``prefix`` whenever it may read them.
    """

    def __init__(self, prefix: str, settings: Mapping[str, Any], costs: Costs) -> None:
        self.costs, self.set_ups = costs, 0
        self.kind = settings["pc_type"]
        self._prefix, self._settings = prefix, settings
        self._pc: PETSc.PC | None = None
        self._outdated = True
        self._hermitian: bool | None = None

    @property
    def apply_cost(self) -> float:  # type: ignore[override]
        return self.costs.apply

    @property
    def pc(self) -> PETSc.PC:
        """The PC, once it has been prepared."""
        assert self._pc is not None
        return self._pc

    def prepare(self, task: Task) -> None:
        system = task.system
        if self._pc is None:
            self._create(system)
        self.pc.setOperators(system.A, system.P)
        reused = native.reuses(self.pc)
        self.pc.setReusePreconditioner(not self._outdated)
        if self._outdated:
            self._set_up()
            if reused:
                release_blocks(self.pc)

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        # PETSc has no transpose of a one-way sweep, and any preconditioner will do in its place.
        if transpose and self.kind != "sor":
            self.pc.applyTranspose(r, z)
        else:
            self.pc.apply(r, z)

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        (self.pc.applySymmetricLeft if left else self.pc.applySymmetricRight)(r, z)

    def is_hermitian(self, system: System) -> bool:
        if self._hermitian is None:
            self._hermitian = is_hermitian_inverse(system, self.apply)
        return self._hermitian

    def outdate(self) -> None:
        self._outdated = True

    def failed(self, run: Run) -> None:
        if not run.ran_out_of_steps:
            self.discard()

    def failure(self) -> int:
        """PETSc's code for why it has failed on this rank, or 0."""
        return 0 if self._pc is None else native.failure(self._pc)

    def discard(self) -> None:
        """Free the PC. The next solve that needs one makes it again."""
        destroy(self._pc)
        self._pc, self._outdated, self._hermitian = None, True, None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the PC."""
        viewer.printfASCII(f"smoother, after {self.set_ups} set-ups:\n")
        viewer.pushASCIITab()
        if self._pc is None:
            viewer.printfASCII(f"type: {self.kind}, not set up\n")
        else:
            self._pc.view(viewer)
        viewer.popASCIITab()

    def park(self, owner: PETSc.Object) -> None:
        """Leave the PC to ``owner``, which frees it unless `unpark` takes it back."""
        owner.compose(_PARKED, self._pc)
        destroy(self._pc)
        self._pc = None

    def unpark(self, owner: PETSc.Object) -> None:
        """Undo `park`."""
        self._pc = owner.query(_PARKED)
        owner.compose(_PARKED, None)

    def _create(self, system: System) -> None:
        self._pc = pc = PETSc.PC().create(system.comm.petsc)
        pc.setOptionsPrefix(self._prefix)
        if system.dm and not self.costs.renew:
            pc.setDM(system.dm)
        pc.setOperators(system.A, system.P)
        with defaults(self._prefix, self._settings):
            pc.setFromOptions()

    def _set_up(self) -> None:
        # Only composite PCs read options this late, and lending them is slow beside a sweep.
        late = self._settings if self.kind != "sor" else {}
        with _SET_UP, defaults(self._prefix, late):
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        self._outdated = False
        self.set_ups += 1


class Kept(Inner):
    """Multigrid or a factorisation, renewed only when that is cheaper than the extra iterations.

    It is built on a copy of the matrix: an old hierarchy with a new fine matrix is indefinite.
    """

    settled = False

    _diagonal: Array
    _first_diagonal: Array
    _singular: bool
    _excess = 0.0
    """The work that staleness has cost since the last renewal."""
    _pause = _skips = 0
    """For how many matrices it is renewed without a try, and how many of those are left."""
    _rate: float | None = None
    """The iterations for a digit when it was last fresh."""

    def prepare(self, task: Task) -> None:
        system = task.system
        if not has_entries(system.P):
            super().prepare(task)
        elif self._pc is None or (system.comm.any(self._outdated) and not self._serves(task)):
            self._renew(task)
        self.as_given = not system.comm.any(self._outdated)

    def record(self, run: Run, work: float) -> None:
        if run.iterations and self.as_given and run.digits >= 1:
            self._rate = (run.iterations - 1) / run.digits
        elif not self.as_given:
            # Where one solve wastes a whole renewal, as in a sweep of frequencies, try less often.
            futile = self._wasted(run, work) > self.costs.renew
            self._skips = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE) * futile
            self._excess += self._wasted(run, work)

    def is_spent(self, run: Run, work: float) -> bool:
        """Whether staleness, counting a run that still goes on, has cost as much as a renewal."""
        return self._excess + self._wasted(run, work) > self.costs.renew

    def failed(self, run: Run) -> None:
        super().failed(run)
        self._excess = self._excess if self.as_given else math.inf

    def _wasted(self, run: Run, work: float) -> float:
        fresh = 1 + (self._rate or 0.0) * run.digits
        return work * max(0.0, 1 - fresh / run.iterations) if run.iterations else 0.0

    def _serves(self, task: Task) -> bool:
        """Whether the set-up for an earlier matrix is still worth keeping."""
        if not task.may_keep or self.is_spent(Run(0), 0):
            return False
        if self._skips and task.digits > 0:
            self._skips -= 1
            return False
        # A PC's inner KSPs project out the null space, so it is singular like its matrix.
        if bool(task.system.P.getNullSpace()) != self._singular:
            return False
        if task.digits == 0 and task.may_choose:
            return True
        uneven = spread(task.system.comm, self._diagonal, _diagonal(task.system))
        if task.digits == 0:
            return uneven <= 4
        extra = stale_rate(self._rate or 0.0, uneven) - (self._rate or 0.0)
        return extra * (task.digits + 1) * self.iteration_cost(task.prices) <= self.costs.renew

    def _renew(self, task: Task) -> None:
        system = task.system
        P, self._diagonal = system.P, _diagonal(system)
        if self._pc is not None and self._can_refill(system):
            held = self.pc.getOperators()[1]
            P.copy(held, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.upkeep += self.costs.renew
        else:
            self.upkeep += self.costs.build * (self.set_ups > 0)
            self.discard()
            self._create(system)
            self._first_diagonal = self._diagonal
            blocked = "baij" in P.getType() and self.kind in ("gamg", "hypre", "ml")
            held = P.convert("aij", PETSc.Mat()) if blocked else P.copy()
            self.pc.setOperators(held, held)
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if (space := getattr(P, f"get{kind}")()) or getattr(held, f"get{kind}")():
                getattr(held, f"set{kind}")(space)
        destroy(held)
        self._excess, self._singular = 0.0, bool(P.getNullSpace())
        self._set_up()

    def _can_refill(self, system: System) -> bool:
        held, P = self.pc.getOperators()[1], system.P
        same = held.getType() == P.getType() and native.has_rows(P) and _same_pattern(held, P)
        if system.comm.any(not same or bool(self.failure())):
            return False
        multigrid = self.kind in ("gamg", "ml")
        return not multigrid or (
            spread(system.comm, self._first_diagonal, self._diagonal) <= _REBUILD_BEYOND
        )


class LostSymmetry(Exception):
    """The matrix no longer suits the smoother."""


class Symmetric(Kept):
    """One that reads half of the matrix. Without symmetry, ICC may seek a shift for ever."""

    def _renew(self, task: Task) -> None:
        if not task.traits.examine(task.system):
            raise LostSymmetry
        super()._renew(task)


def stale_rate(rate: float, uneven: float) -> float:
    """The iterations for a digit with a PC that takes ``rate`` when fresh, after such a change."""
    root = math.sqrt(min(max(uneven, 1.02), 1e12))
    return max(rate * root, math.log(10) / math.log((root + 1) / (root - 1)))


def _diagonal(system: System) -> Array:
    return system.diagonal if system.P == system.A else diagonal(system.P)


def _same_pattern(one: PETSc.Mat, other: PETSc.Mat) -> bool:
    return all(
        np.array_equal(a.starts, b.starts)
        and np.array_equal(a.columns, b.columns)
        and (a.ghosts is None or b.ghosts is None or np.array_equal(a.ghosts, b.ghosts))
        for a, b in zip(native.parts(one), native.parts(other), strict=True)
    )
