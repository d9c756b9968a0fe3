"""A PETSc PC as the smoother, and Jacobi's method where PETSc's own will not do."""

from collections.abc import Mapping
from typing import Any

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.krylov import Run
from rbpc._petsc.matrices import release_blocks
from rbpc._petsc.options import defaults
from rbpc._petsc.symmetry import is_hermitian_inverse
from rbpc._petsc.system import System, write
from rbpc._policy.ladder import Costs
from rbpc._smoother.base import Smoother, Task

_SET_UP = PETSc.Log.Event("RBSmootherSetUp")


class Inner(Smoother):
    """A PC made from ``settings``, which PETSc itself sets up for each new matrix.

    The settings are lent to PETSc's database under ``prefix`` whenever it may read them.
    """

    def __init__(self, prefix: str, settings: Mapping[str, Any], costs: Costs) -> None:
        self.costs, self.apply_cost, self.set_ups = costs, costs.apply, 0
        self.kind = settings["pc_type"]
        self._prefix, self._settings = prefix, settings
        self._pc: PETSc.PC | None = None
        self._outdated = True
        self._hermitian: bool | None = None

    @property
    def pc(self) -> PETSc.PC:
        """The PC, once it has been prepared."""
        assert self._pc is not None
        return self._pc

    def prepare(self, task: Task) -> None:
        self._load(task.system, task.system.A, task.system.P)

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
        return 0 if self._pc is None else native.failure(self._pc)

    def discard(self) -> None:
        destroy(self._pc)
        self._pc, self._outdated, self._hermitian = None, True, None

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother, after {self.set_ups} set-ups:\n")
        viewer.pushASCIITab()
        if self._pc is None:
            viewer.printfASCII(f"type: {self.kind}, not set up\n")
        else:
            self._pc.view(viewer)
        viewer.popASCIITab()

    def park(self, owner: PETSc.Object) -> None:
        owner.compose(f"rbpc.smoother{id(self)}", self._pc)
        destroy(self._pc)
        self._pc = None

    def unpark(self, owner: PETSc.Object) -> None:
        self._pc = owner.query(f"rbpc.smoother{id(self)}")
        owner.compose(f"rbpc.smoother{id(self)}", None)

    def _load(self, system: System, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Give the PC these matrices, and set it up if it is out of date."""
        new = self._pc is None
        pc = self._pc = self._pc or PETSc.PC().create(system.comm.petsc)
        pc.setOperators(A, P)
        if new:
            pc.setOptionsPrefix(self._prefix)
            if system.dm and not self.costs.renew:
                pc.setDM(system.dm)
            with defaults(self._prefix, self._settings):
                pc.setFromOptions()
        reused = native.reuses(pc)
        pc.setReusePreconditioner(not self._outdated)
        if not self._outdated:
            return
        # Only composite PCs read options this late, and lending them is slow beside a sweep.
        late = self._settings if self.kind not in ("sor", "icc", "ilu") else {}
        with _SET_UP, defaults(self._prefix, late):
            pc.setUp()
            pc.setUpOnBlocks()
        if reused:
            release_blocks(pc)
        self._outdated = False
        self.set_ups += 1


class Jacobi(Smoother):
    """Divides by each row's size, where that is known. It takes any format of Mat and Vec."""

    apply_cost = 0.3
    _factors: Array | None = None

    def prepare(self, task: Task) -> None:
        if self._factors is None:
            self._factors = 1 / task.system.row_scales

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        write(z, r.array_r * self._factors)

    def is_hermitian(self, system: System) -> bool:
        return True

    def discard(self) -> None:
        self._factors = None

    outdate = discard
