"""A PC that somebody else has made, as the smoother."""

from collections.abc import Iterator
from contextlib import contextmanager

from rbpc._petsc import PETSc, native
from rbpc._petsc.symmetry import is_hermitian_inverse
from rbpc._petsc.system import System
from rbpc._smoother.base import Smoother, Task, release_blocks
from rbpc._smoother.named import costs_of


class Given(Smoother):
    """Leaves the PC's operators and settings to its owner, and its set-ups to PETSc."""

    def __init__(self, pc: PETSc.PC | None = None) -> None:
        self._pc = pc
        self._held: PETSc.PC | None = None
        self._reused = False
        self._hermitian: dict[str, bool] = {}

    @property
    def deferred(self) -> bool:
        """Whether PETSc has been kept from setting it up for the present matrix."""
        return self._held is not None

    @property
    def as_given(self) -> bool:  # type: ignore[override]
        return not self.deferred

    @contextmanager
    def serving(self, pc: PETSc.PC) -> Iterator[None]:
        """Work with this PC for the length of the block."""
        if self._held is not None and not (self._held == pc and native.reuses(pc)):
            self.discard()
        self._pc = pc
        try:
            yield
        finally:
            self._pc = None

    def defer(self) -> None:
        """Put off the next set-up until it is needed. A KSP would do it before calling us."""
        assert self._pc is not None
        if not native.reuses(self._pc):
            self._pc.setReusePreconditioner(True)
            self._held = self._pc

    def discard(self) -> None:
        if self._held is not None:
            self._held.setReusePreconditioner(False)
        self._held = None

    def prepare(self, task: Task) -> None:
        assert self._pc is not None
        if task.digits > 0 or not task.may_keep:
            self.discard()
            self._pc.setUp()
            self._pc.setUpOnBlocks()
            if self._reused:
                release_blocks(self._pc)
            self.apply_cost = costs_of(self._pc.getType()).apply
        self._reused = self.deferred

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        assert self._pc is not None
        (self._pc.applyTranspose if transpose else self._pc.apply)(r, z)

    def is_hermitian(self, system: System) -> bool:
        assert self._pc is not None
        if (kind := self._pc.getType()) not in self._hermitian:
            self._hermitian[kind] = is_hermitian_inverse(system, self.apply)
        return self._hermitian[kind]
