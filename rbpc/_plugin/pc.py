"""PETSc's hooks for a Python preconditioner."""

from collections.abc import Callable
from contextlib import closing

from rbpc._basis.basis import Basis
from rbpc._engine.engine import Engine
from rbpc._engine.lesson import Report
from rbpc._engine.preconditioner import Preconditioner
from rbpc._engine.rules import Rules
from rbpc._engine.standalone import solve_alone
from rbpc._petsc import PETSc, hooks, native, shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import PC, SMOOTHER_PREFIX, under
from rbpc._petsc.system import System
from rbpc._plugin.caller import Caller
from rbpc._plugin.context import Context
from rbpc._smoother.auto import Auto
from rbpc._smoother.choice import choose
from rbpc._smoother.inner import Inner

# Under preonly, a program expects a direct solver. This tolerance stands in for one, unless the
# program asks for a tighter. The limit on iterations is PETSc's default.
_DIRECT_RTOL, _DIRECT_LIMIT = 1e-10, 10_000


class RBIPC(Context):
    """The reduced-basis preconditioner: ``-pc_type python -pc_python_type rbpc.RBIPC``.

    It starts each solve from the best combination of a basis, and smooths what is left. Without
    a ``basis`` it learns one from the solves that it sees. To give one:

        ksp.pc.setType("python")
        ksp.pc.setPythonContext(rbpc.RBIPC(basis))

    Its options, ``-pc_rb_*``, follow the PC's prefix, and ``-help`` lists them. The methods are
    PETSc's hooks: call them through the PC or the KSP.
    """

    _STEM = PC

    def __init__(self, basis: Basis | None = None) -> None:
        super().__init__(basis)
        self._smoother: Auto | Inner | None = None
        self._settings: dict[str, str] = {}
        self._ksp_options: dict[str, str] = {}
        self._caller: Caller | None = None
        self._extra_iterations = self._estimators = 0
        self._directions: list[bool] | None = None
        self._direct: Rules | None = None
        """Set if the KSP is preonly, and each application must solve the system."""
        self._direct_rtol = _DIRECT_RTOL
        self._reason: int | None = None
        """Within a solve under preonly, how it has ended."""

    @property
    def extra_iterations(self) -> int:
        """The iterations that it has run itself, beyond those that its KSP has counted."""
        return self._extra_iterations

    def create(self, pc: PETSc.PC) -> None:
        if not self._adopt(pc):  # If it has served another PC, its smoother went with that.
            self._smoother = self._engine = None
        elif self._smoother is not None:
            self._smoother.unpark(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        old, own_prefix = self._read_options(pc), pc.getOptionsPrefix() or ""
        prefix = own_prefix + SMOOTHER_PREFIX
        settings = self._settings | under(prefix)
        smoother = choose(Comm(pc.comm), prefix, settings, self._options.cycle == "post")
        if self._smoother is None or (settings, old.cycle) != (self._settings, self._options.cycle):
            self.reset(pc)
            self._smoother, self._settings = smoother, settings
        self._ksp_options |= under(own_prefix + "ksp_")
        if "rtol" in self._ksp_options:
            self._direct_rtol = PETSc.Options(own_prefix).getReal("ksp_rtol", self._direct_rtol)
        # KSPMatSolve calls no preSolve, so only the options can tell of preonly there.
        self._direct = self._direct_rules(self._ksp_options.get("type", ""), _DIRECT_RTOL)

    def setUp(self, pc: PETSc.PC) -> None:
        rows, columns = pc.getOperators()[0].getSize()
        if rows != columns:
            raise ValueError(f"rbpc needs a square matrix, but this one is {rows} × {columns}")
        native.set_failure(pc, 0)
        self._engine_of(pc).smoother.outdate()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._caller is not None and self._caller.rerunning:
            self._caller.keep_operators(pc)
            return
        if _estimates_eigenvalues(ksp):
            self._estimators += 1
            return
        self._abandon()  # A solve is still open only if a callback of the program's has raised.
        engine = self._engine_of(pc)
        if "converged_rate" in self._ksp_options:
            hooks.guard_rate(ksp)
        self._direct = self._direct_rules(ksp.getType(), ksp.getTolerances()[0])
        if self._direct is not None:
            self._reason = 0
            native.set_failure(pc, 0)
        else:
            self._caller = Caller(engine, ksp, self._system(pc, b, self._is_transposed(ksp, b)), x)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, False, lambda run: run.apply(x, y, transpose=False))

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, True, lambda run: run.apply(x, y, transpose=True))

    def applySymmetricLeft(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, False, lambda run: run.apply_half(x, y, left=True))

    def applySymmetricRight(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, False, lambda run: run.apply_half(x, y, left=False))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if (caller := self._caller) is not None and caller.rerunning:
            return
        if _estimates_eigenvalues(ksp):
            self._estimators = max(self._estimators - 1, 0)
        elif caller is not None:
            try:
                report = caller.conclude(ksp, b)
            finally:
                self._abandon()
            native.amend_reason(ksp, report.reason)
            self._count(pc, report)
        elif self._reason is not None and self._reason < 0:
            native.amend_reason(ksp, self._reason)
        self._reason = None

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._describe(viewer) and self._smoother is not None:
            self._smoother.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._abandon()
        self._flush()
        self._engine = None
        if self._smoother is not None:
            self._smoother.discard()

    def destroy(self, pc: PETSc.PC) -> None:
        # This may be the end of the PC, or only of this context.
        self._abandon()
        self._flush()
        if self._smoother is not None:
            self._smoother.park(pc)
        shutdown.release(pc)

    def _engine_of(self, pc: PETSc.PC) -> Engine:
        if self._smoother is None:
            self.setFromOptions(pc)
        assert self._smoother is not None
        return self._engine_for(pc, pc.getOperators()[1], self._smoother)

    def _system(self, pc: PETSc.PC, b: PETSc.Vec, transposed: bool) -> System:
        assert self._engine is not None
        A, P = pc.getOperators()
        return System(self._engine.learner.comm, A, P, b, transposed, pc.getDM())

    def _direct_rules(self, method: str, rtol: float) -> Rules | None:
        """Under preonly, one sweep of a smoother that nobody has asked for would be no answer."""
        named = not isinstance(self._smoother, Auto) or self._options.cycle != "auto"
        if method not in ("preonly", "none") or named:
            return None
        rtol = min(value for value in (rtol, self._direct_rtol, _DIRECT_RTOL) if value >= 0)
        return Rules.untested("gmres", rtol, _DIRECT_LIMIT)

    def _is_transposed(self, ksp: PETSc.KSP, b: PETSc.Vec) -> bool:
        directions: list[bool] = []
        self._directions = directions
        try:
            native.apply_as_host(ksp, b)
        finally:
            self._directions = None
        return any(directions)

    def _apply(
        self,
        pc: PETSc.PC,
        r: PETSc.Vec,
        z: PETSc.Vec,
        transpose: bool,
        action: Callable[[Preconditioner], None],
    ) -> None:
        if self._directions is not None:
            self._directions.append(transpose)
            return
        if self._caller is not None:
            action(self._caller.attempt.pc)
        else:
            engine = self._engine_of(pc)
            with closing(self._system(pc, r, transpose)) as system:
                if self._direct is not None:
                    self._solved_directly(pc, solve_alone(engine, self._direct, system, z))
                    return
                # Eigenvalues are estimated for the smoother alone, which is what their KSP gets.
                plan = engine.plan(Rules(preconditioned_norm=self._estimators > 0), system, z)
                action(Preconditioner(plan, plan.digits))
        if self._smoother is not None and (failure := self._smoother.failure()):
            native.set_failure(pc, failure)

    def _solved_directly(self, pc: PETSc.PC, report: Report) -> None:
        if self._reason is not None:
            self._reason = report.reason
        elif report.reason < 0:  # KSPMatSolve calls no postSolve, and asks the PC.
            native.set_failure(pc, native.INNER_FAILURE)
        self._count(pc, report)

    def _count(self, pc: PETSc.PC, report: Report) -> None:
        self._extra_iterations += report.extra_iterations
        steps = f"{report.iterations} iterations + {report.extra_iterations} extra"
        auto = self._smoother if isinstance(self._smoother, Auto) else None
        self._solved(pc, report, steps, f"; smoother {auto.name}: {auto.why}" if auto else "")

    def _abandon(self) -> None:
        caller, self._caller, self._estimators = self._caller, None, 0
        if caller is not None:
            caller.close()


def _estimates_eigenvalues(ksp: PETSc.KSP) -> bool:
    return (ksp.getOptionsPrefix() or "").endswith("esteig_")
