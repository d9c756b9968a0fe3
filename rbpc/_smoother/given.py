"""A PC that somebody else has made, as the smoother."""

from collections.abc import Iterator
from contextlib import contextmanager

from rbpc._petsc import PETSc, native, version_of
from rbpc._petsc.krylov import Run
from rbpc._petsc.matrices import release_blocks
from rbpc._petsc.symmetry import is_hermitian_inverse, is_linear
from rbpc._petsc.system import System
from rbpc._policy.backoff import Backoff
from rbpc._smoother.base import Smoother, Task
from rbpc._smoother.named import costs_of


class Given(Smoother):
    """Leaves the PC's operators and settings to its owner, and its set-ups to PETSc."""

    def __init__(self, pc: PETSc.PC | None = None) -> None:
        self._pc = pc
        self._deferred: PETSc.PC | None = None
        self._reused = False
        self._version: tuple[int, int] | None = None
        self._found: dict[tuple[str, str], bool] = {}
        self._retest = Backoff()

    @property
    def deferred(self) -> bool:
        """Whether PETSc has been kept from setting it up for the present matrix."""
        return self._deferred is not None

    @property
    def as_given(self) -> bool:  # type: ignore[override]
        return not self.deferred

    @contextmanager
    def serving(self, pc: PETSc.PC) -> Iterator[None]:
        """Work with this PC for one solve."""
        if self._deferred is not None and not (self._deferred == pc and native.is_deferred(pc)):
            self.discard()
        self._pc = pc
        self._retest.tick()
        if not self._retest.waiting:
            self._found = {key: holds for key, holds in self._found.items() if holds}
        try:
            yield
        finally:
            self._pc = None

    def defer(self) -> None:
        """Put off the next set-up until it is needed. A KSP would do it before calling us."""
        if self._deferred is None and native.defer(self._pc):
            self._deferred = self._pc

    def discard(self) -> None:
        if self._deferred is not None and native.is_deferred(self._deferred):
            self._deferred.setReusePreconditioner(False)
        self._deferred = None

    def prepare(self, task: Task) -> None:
        assert self._pc is not None
        if task.digits > 0 or not task.may_keep:
            self.discard()
            self._pc.setUp()
            self._pc.setUpOnBlocks()
            if self._reused:
                release_blocks(self._pc)
        if not self.deferred:
            costs, version = costs_of(self._pc.getType()), version_of(task.system.P)
            self.apply_cost, changed, self._version = costs.apply, version != self._version, version
            if costs.renew and not native.reuses(self._pc) and task.system.comm.any(changed):
                self.upkeep += costs.renew
        self._reused = self.deferred

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        assert self._pc is not None
        (self._pc.applyTranspose if transpose else self._pc.apply)(r, z)

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        assert self._pc is not None
        (self._pc.applySymmetricLeft if left else self._pc.applySymmetricRight)(r, z)

    def failed(self, run: Run) -> None:
        self._found = {}

    def is_hermitian(self, system: System) -> bool:
        return self._holds("hermitian", system)

    def varies(self, system: System) -> bool:
        """Whether it changes from step to step, as with inner iterations. Collective."""
        assert self._pc is not None
        hermitian = self._found.get(("hermitian", self._pc.getType()))
        return not (hermitian or self._holds("linear", system))

    def _holds(self, trait: str, system: System) -> bool:
        """A trait that holds is tested again after a failure, and one that does not, in time."""
        assert self._pc is not None
        if (key := (trait, self._pc.getType())) not in self._found:
            test = is_linear if trait == "linear" else is_hermitian_inverse
            self._found[key] = test(system, lambda r, z: self.apply(r, z, system.transposed))
            if not self._found[key]:
                self._retest.failed()
        return self._found[key]
