"""The Krylov method under RBKSP: which one it is, and the program's options for it."""

from typing import Any

from rbpc._engine.attempt import Attempt
from rbpc._engine.rules import AMPLE_ITERATIONS
from rbpc._petsc import PETSc, destroy, native
from rbpc._petsc.hooks import Delegate
from rbpc._petsc.krylov import RESTART
from rbpc._petsc.options import INNER_PREFIX, defaults, under
from rbpc._smoother.given import Given

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side
_METHODS = {kind for name, kind in vars(PETSc.KSP.Type).items() if name.isupper()} - {"python"}
# The options of any method that a KSP of type python reads, and cannot act on.
_COMMON = ("ksp_lag_norm", "ksp_check_norm_iteration", "ksp_orthogonalization")
_EITHER_SIDE = _Norm.NONE, _Norm.NATURAL  # Any other norm tells a method its side.
_CHOSEN = ("cg", "fcg", "gmres", "fgmres")


class InnerKSP(Delegate):
    """A KSP on the program's PC, kept for its work vectors. Its methods are collective.

    Attributes:
        prefix: That of its own options; empty until they have been read.
        named: The method, if the options name one.
        method: That of the last run.
    """

    def __init__(self) -> None:
        super().__init__()
        self.named: str | None = None
        self.method: str | None = None
        self.prefix = ""
        self._settings: dict[str, str] = {}
        self._made_for: tuple[Any, ...] = ()

    def read_options(self, outer: PETSc.KSP) -> list[str]:
        """Take those of the method, with or without our prefix. Returns any that go unused."""
        prefix, old = outer.getOptionsPrefix() or "", self._settings
        own = {key: value for key, value in under(prefix).items() if _family(key) is not None}
        for key in own:
            PETSc.Options(prefix).hasName(key)  # That marks it as used.
        self.prefix = prefix + INNER_PREFIX
        self._settings = old | own | under(self.prefix)
        self.named = self._settings.get("ksp_type")
        if self._settings != old:
            self.destroy()
            self.method = None
        if self._settings:
            # Making one has PETSc check the options, and tells the method's default norm and side.
            ksp = self._make(outer, self.named or "gmres")
            if self.named:  # A higher priority than that of any other pair.
                native.support_norm(outer, ksp.getNormType(), ksp.getPCSide(), 4)
            destroy(ksp)
        foreign = (key for key in own if key not in old and _family(key) not in ("", *_CHOSEN))
        return [] if self.named else [f"-{prefix}{key}" for key in foreign]

    def choose(self, outer: PETSc.KSP, attempt: Attempt, smoother: Given, cg: bool) -> str:
        """The named method, or else one that is safe for the PC; CG only if ``cg`` allows it."""
        plan = attempt.plan
        if self.named:
            return self.named
        if outer.getNormType() == _Norm.NATURAL or native.stops_at_negative_curvature(outer):
            return "fcg" if smoother.varies(plan.system) else "cg"
        if outer.getPCSide() == _Side.SYMMETRIC:
            return "gmres"
        tuned = self.restart or any(_family(key) in ("gmres", "fgmres") for key in self._settings)
        # With few iterations allowed, GMRES that is never restarted does better than any other.
        cg &= not (tuned or plan.as_stock) and plan.rules.max_iterations >= AMPLE_ITERATIONS
        if cg and plan.learner.traits.suits_cg and smoother.is_hermitian(plan.system):
            return "cg"
        right = plan.rules.true_norm or outer.getPCSide() == _Side.RIGHT
        return "fgmres" if right or smoother.varies(plan.system) else "gmres"

    def on(self, outer: PETSc.KSP, method: str) -> PETSc.KSP:
        """The KSP, with that method and the outer one's PC, norm, side and flags."""
        pc, norm, side = outer.getPC(), outer.getNormType(), outer.getPCSide()
        limit, spectrum = outer.getTolerances()[3], outer.getComputeSingularValues()
        short = limit if limit < AMPLE_ITERATIONS and not self.named else 0
        wanted = method, pc.handle, norm, side, spectrum, self.restart, short
        if self.ksp is None or self._made_for != wanted:
            self.destroy()
            self.ksp = ksp = self._make(outer, method, self.restart or max(short, RESTART))
            ksp.setNormType(norm)
            if side == _Side.SYMMETRIC or (side == _Side.RIGHT and norm in _EITHER_SIDE):
                ksp.setPCSide(side)
            ksp.setComputeSingularValues(spectrum)
            ksp.setPC(pc)
            self._made_for = wanted
        if self.named:  # Chebyshev's method, for one, must hear of a new matrix.
            self.ksp.setOperators(*pc.getOperators())
        self.method = method
        return self.ksp

    def tuned_restart(self) -> int:
        """That which the program has set for GMRES, or 0."""
        return int(self._settings.get("ksp_gmres_restart", self.restart))

    def destroy(self) -> None:
        """Free the KSP. It is made again when needed."""
        destroy(self.ksp)
        self.ksp = None

    def _make(self, outer: PETSc.KSP, method: str, restart: int = RESTART) -> PETSc.KSP:
        # Both the prefix and the options would reach the program's PC, so that comes last.
        ksp = PETSc.KSP().create(outer.comm)
        ksp.setOptionsPrefix(self.prefix)
        try:
            ksp.setType(method)
        except PETSc.Error:
            destroy(ksp)
            raise ValueError(f"-{self.prefix}ksp_type {method!r} is no KSP of this PETSc") from None
        ksp.setGMRESRestart(restart)
        native.copy_method_flags(outer, ksp)
        with defaults(self.prefix, self._settings):
            ksp.setFromOptions()
        return ksp


def _family(option: str) -> str | None:
    """The method that an option belongs to; "" if it is for any, and None if it is no method's."""
    if option.startswith(_COMMON):
        return "gmres" if "orthogonalization" in option else ""
    head, family, *_ = [*option.split("_"), ""]
    return family if head == "ksp" and family in _METHODS else None
