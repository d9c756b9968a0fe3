"""The inner PC: set up only when a solve needs it, and kept for as long as it serves."""

from dataclasses import dataclass

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal, has_entries, version_of
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import defaults
from rbpc._relaxation import relaxation_factor
from rbpc._sketch import is_symmetric

_SET_UP = PETSc.Log.Event("RBSmootherSetUp")

# The best ω depends on the mesh and the time step far more than on the coefficients.
_SET_UPS_FOR_EACH_TUNING = 32
_PARKED = "rbpc.smoother"
_SWEEPS = ["symmetric", "forward", "backward", "local_symmetric", "local_forward", "local_backward"]


@dataclass(frozen=True)
class _Traits:
    """What a type of PC costs, roughly, and how it may be kept for other matrices."""

    products: float = 1.5
    """One application, in matrix-vector products."""
    set_up: float = 0.0
    """A set-up, in iterations. Zero for a PC that always follows the matrix."""
    max_spread: float = 1.0
    """How unevenly the diagonal may change before the PC is stale."""
    on_copy: bool = False
    """Whether it reads the matrix when applied: mixing a new one with the old hierarchy
    would make it indefinite."""
    local: bool = False
    """Whether PETSc has it for one rank only, so that each takes its diagonal block."""


_INCOMPLETE = _Traits(products=1.0, set_up=6, max_spread=1.5, local=True)
_DIRECT = _Traits(products=10.0, set_up=20, max_spread=4.0)
_MULTIGRID = _Traits(products=6.0, set_up=30, max_spread=4.0, on_copy=True)
_TRAITS = {
    **dict.fromkeys(["none", "jacobi", "pbjacobi"], _Traits(products=0.3)),
    **dict.fromkeys(["icc", "ilu"], _INCOMPLETE),
    **dict.fromkeys(["cholesky", "lu"], _DIRECT),
    **dict.fromkeys(["gamg", "hypre", "ml"], _MULTIGRID),
}


class Smoother:
    """Any PETSc PC, read from the options under ``prefix``. All methods are collective.

    Unless the options choose, it is SOR: forward or symmetric, as ``forward`` says.
    Geometric multigrid gets its levels from ``dm``.
    """

    def __init__(
        self, comm: Comm, prefix: str, forward: bool = False, dm: PETSc.DM | None = None
    ) -> None:
        self.settings: dict[str, str] = PETSc.Options(prefix).getAll()
        """The user's options. They may have left the database by the time of a set-up."""
        self.set_ups = 0
        self._comm, self._prefix, self._forward = comm, prefix, forward
        self._dm = dm
        self._kind = self.settings.get("pc_type", "sor")
        if self._kind == "eisenstat":
            raise ValueError(f"-{prefix}pc_type eisenstat works only as the outer PC; use sor")
        self.omega = 1.0
        """The relaxation factor that it has chosen for the default SOR."""
        self._pc = self._create()
        self._operators: tuple[PETSc.Mat, PETSc.Mat]
        self._checked = self._may_keep = self._may_tune = self._frozen = False
        self._built_for: tuple[tuple[int, int], ...] | None = None
        self._fresh = False
        self._diagonal: Array = np.empty(0)
        self._symmetric: bool | None = None
        self._fresh_rate = self._excess = 0.0

    @property
    def products(self) -> float:
        """The cost of an application, in matrix-vector products."""
        return self._traits.products

    @property
    def strong(self) -> bool:
        """Whether it is multigrid or a direct solver."""
        return self._traits in (_DIRECT, _MULTIGRID)

    @property
    def as_given(self) -> bool:
        """Whether it is just what the user's options would give for the last matrix."""
        return self.omega == 1 and self._fresh

    def follow(self, A: PETSc.Mat, P: PETSc.Mat, *, may_keep: bool, may_tune: bool) -> None:
        """Note the matrices of the next solve. No work is done until it is applied.

        Args:
            may_keep: A Krylov method will make up for a set-up from an earlier matrix.
            may_tune: The matrix is symmetric, and the caller wants speed, not the paper's method.
        """
        self._operators, self._checked = (A, P), False
        self._may_keep = may_keep
        self._may_tune = may_tune and not self.settings

    def thaw(self) -> None:
        """Allow one new set-up, as PETSc does for a new matrix unless told to reuse the PC."""
        self._frozen = False

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        """z = S·r, or Sᵀ·r."""
        if not self._checked:
            self._bring_up_to_date()
        # PETSc has no transpose of a one-way sweep, and any preconditioner will do in its place.
        transpose = transpose and self._kind != "sor"
        apply = self._pc.applyTranspose if transpose else self._pc.apply
        if self._traits.local and self._comm.size > 1:
            local_r, local_z = r.createLocalVector(), z.createLocalVector()
            r.getLocalVector(local_r, readonly=True)
            z.getLocalVector(local_z)
            apply(local_r, local_z)
            z.restoreLocalVector(local_z)
            r.restoreLocalVector(local_r, readonly=True)
            destroy(local_r, local_z)
        else:
            apply(r, z)

    @property
    def symmetric(self) -> bool:
        """Whether it is a symmetric operator for a symmetric matrix. It is tested at most once."""
        if not self.settings and not self._forward and "baij" not in self._operators[1].getType():
            return True  # PETSc's symmetric sweep is not quite so on block matrices.
        if self._symmetric is None:
            self._symmetric = is_symmetric(self.apply, self._operators[1], inverse=True)
        return self._symmetric

    def record(self, iterations: int, digits: float) -> None:
        """Note what a solve took, to tell when a kept set-up has cost as much as a new one."""
        if digits >= 1 and self._fresh:
            self._fresh_rate = iterations / digits
        elif digits >= 1 and self._fresh_rate:
            self._excess += max(0.0, iterations - self._fresh_rate * digits - 1)

    def failed(self, broken: bool) -> None:
        """Note a failed solve: in a way that may have ``broken`` it, or else by being too slow."""
        if broken:
            self.discard()
        elif not self._fresh:
            self._excess = np.inf

    def discard(self) -> None:
        """Forget the set-up: the size has changed, or a solve has failed with it."""
        self.omega = 1.0
        self._renew()
        self._built_for, self._checked, self._symmetric = None, False, None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the inner PC; rank 0's, where each rank has its own."""
        viewer.printfASCII(f"smoother, after {self.set_ups} set-ups:\n")
        viewer.pushASCIITab()
        if self._traits.local and self._comm.size > 1:
            viewer.printfASCII(f"type: {self._kind}, on each rank's diagonal block\n")
        elif self._built_for is None:
            viewer.printfASCII(f"type: {self._kind}, not set up\n")
        else:
            self._pc.view(viewer)
        viewer.popASCIITab()

    def destroy(self) -> None:
        """Free the inner PC."""
        destroy(self._pc, self._dm)

    def park(self, owner: PETSc.PC) -> None:
        """Leave the inner PC to ``owner``, which frees it unless `unpark` takes it back."""
        owner.compose(_PARKED, self._pc)
        self.destroy()

    def unpark(self, owner: PETSc.PC) -> None:
        """Undo `park`."""
        self._pc, self._dm = owner.query(_PARKED), owner.getDM()
        owner.compose(_PARKED, None)

    def _create(self) -> PETSc.PC:
        kind, prefix = self._kind, self._prefix
        self._traits = _TRAITS.get(kind, _Traits())
        pc = PETSc.PC().create(PETSc.COMM_SELF if self._traits.local else self._comm.petsc)
        pc.setOptionsPrefix(prefix)
        try:
            pc.setType(kind)
        except PETSc.Error:
            raise ValueError(f"-{prefix}pc_type {kind!r} is no PC of this PETSc") from None
        if self._dm and kind not in _TRAITS:
            pc.setDM(self._dm)
        sweep_given = any(f"pc_sor_{sweep}" in self.settings for sweep in _SWEEPS)
        settings = dict(self.settings)
        if self._forward and kind == "sor" and not sweep_given:
            settings["pc_sor_local_forward"] = ""
        if self.omega != 1:
            settings["pc_sor_omega"] = str(self.omega)
        with defaults(prefix, settings):
            pc.setFromOptions()
        return pc

    def _renew(self) -> None:
        # A reset would not do: GAMG keeps its old eigenvalue bounds through one.
        destroy(self._pc)
        self._pc = self._create()

    def _bring_up_to_date(self) -> None:
        A, P = self._operators
        version = (version_of(A), version_of(P))
        self._fresh = version == self._built_for
        built, costly = self._built_for is not None, self._traits.set_up > 0
        if built and self._frozen and not (costly or self._fresh):
            self._pc.setOperators(A, P)
            self._pc.setReusePreconditioner(True)
        elif not (self._fresh or (built and costly and (self._frozen or self._serves(P)))):
            with _SET_UP, defaults(self._prefix, self.settings):
                self._set_up(A, P)
            self._built_for, self._fresh, self._excess = version, True, 0.0
            self._frozen = True
            self.set_ups += 1
        self._checked = True

    def _serves(self, P: PETSc.Mat) -> bool:
        """Whether the set-up for an earlier matrix is still worth keeping for P."""
        if not self._may_keep or self._excess > self._traits.set_up:
            return False
        # The spread is a lower bound on the condition number of P relative to the earlier matrix.
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(diagonal(P) / self._diagonal, nan=np.inf)
        high, low = self._comm.max([ratios.max(initial=0), -ratios.min(initial=np.inf)]) * [1, -1]
        return bool(high / self._traits.max_spread <= low and low > 0)

    def _set_up(self, A: PETSc.Mat, P: PETSc.Mat) -> None:
        if not self.settings and not has_entries(P):
            raise ValueError(
                f"the default smoother needs the entries of the matrix, which is of type "
                f"{P.getType()}; give the KSP an assembled Pmat, or set -{self._prefix}pc_type"
            )
        omega = self.omega if self._may_tune else 1.0
        if self._may_tune and (
            self._built_for is None or self.set_ups % _SET_UPS_FOR_EACH_TUNING == 0
        ):
            omega = relaxation_factor(self._comm, P)
        if omega != self.omega or (self._traits.on_copy and self._built_for is not None):
            self.omega = omega
            self._renew()
        pc, traits = self._pc, self._traits
        if traits.set_up:
            self._diagonal = diagonal(P)
        pc.setReusePreconditioner(False)
        if traits.local:
            block = P.getDiagonalBlock() if self._comm.size > 1 else P
            pc.setOperators(block, block)
            with self._comm.together():
                pc.setUp()
        elif traits.on_copy:
            copy = _copy(P)
            pc.setOperators(copy, copy)
            destroy(copy)
            pc.setUp()
        else:
            pc.setOperators(A, P)
            pc.setUp()
        pc.setUpOnBlocks()
        pc.setReusePreconditioner(traits.set_up > 0)


def _copy(P: PETSc.Mat) -> PETSc.Mat:
    copy = P.convert("aij", PETSc.Mat()) if "baij" in P.getType() else P.copy()
    if P.getNullSpace():
        copy.setNullSpace(P.getNullSpace())
    if P.getNearNullSpace():
        copy.setNearNullSpace(P.getNearNullSpace())
    return copy
