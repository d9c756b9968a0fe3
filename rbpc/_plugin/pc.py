"""PETSc's hooks for a Python preconditioner."""

from contextlib import closing
from dataclasses import replace

from rbpc._basis.basis import Basis
from rbpc._engine.ending import conclude
from rbpc._engine.engine import Engine
from rbpc._engine.host import Host, Rules
from rbpc._engine.solve import Solve
from rbpc._petsc import PETSc, native, shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import Run
from rbpc._petsc.options import PC, SMOOTHER_PREFIX, under
from rbpc._petsc.system import System
from rbpc._plugin.context import Context
from rbpc._plugin.host import TRUST_REGIONS, Loan, forget_norms, rules_of
from rbpc._smoother.auto import Auto
from rbpc._smoother.choice import choose
from rbpc._smoother.inner import Inner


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
        self._host: _KSPHost | None = None
        self._extra_iterations = 0
        self._asked: list[bool] | None = None
        self._bystanders = 0

    @property
    def extra_iterations(self) -> int:
        """The iterations that it has run itself, beyond those that its KSP has counted."""
        return self._extra_iterations

    def create(self, pc: PETSc.PC) -> None:
        if not self._adopt(pc):
            self._smoother = self._engine = (
                None  # If it has served another PC, they went with that.
            )
        elif self._smoother is not None:
            self._smoother.unpark(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        old = self._read_options(pc)
        prefix = (pc.getOptionsPrefix() or "") + SMOOTHER_PREFIX
        settings = self._settings | under(prefix)
        smoother = choose(Comm(pc.comm), prefix, settings, self._options.cycle == "post")
        if self._smoother is None or (settings, old.cycle) != (self._settings, self._options.cycle):
            self.reset(pc)
            self._smoother, self._settings = smoother, settings

    def setUp(self, pc: PETSc.PC) -> None:
        rows, columns = pc.getOperators()[0].getSize()
        if rows != columns:
            raise ValueError(f"rbpc needs a square matrix, but this one is {rows} × {columns}")
        native.set_failure(pc, 0)
        self._engine_of(pc).smoother.outdate()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._is_aside(pc, ksp):
            self._bystanders += 1
            return
        self._abandon()  # Still there only if a callback of the user's has raised.
        engine = self._engine_of(pc)
        asked: list[bool] = []
        self._asked = asked
        try:
            native.apply_as_host(ksp, b)
        finally:
            self._asked = None
        A, P = pc.getOperators()
        system = System(engine.learner.comm, A, P, b, any(asked), pc.getDM())
        host = _KSPHost(ksp)
        if host.rules.method in TRUST_REGIONS and engine.options.cycle == "auto" and self._learns():
            # A radius may be measured in the norm of the preconditioner.
            engine = replace(engine, options=replace(engine.options, cycle="guess"))
        host.lend(ksp, engine.start(host, system, x))
        self._host = host

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._is_aside(pc, ksp) or (host := self._host) is None:
            self._bystanders = max(self._bystanders - 1, 0)
            return
        try:
            report = conclude(host.resume(ksp, b), _last_run(ksp))
        finally:
            self._abandon()
        ksp.setConvergedReason(report.reason)
        self._extra_iterations += report.extra_iterations
        steps = f"{report.iterations} iterations + {report.extra_iterations} extra"
        auto = self._smoother if isinstance(self._smoother, Auto) else None
        self._solved(pc, report, steps, f"; smoother {auto.name}: {auto.why}" if auto else "")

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

    def _is_aside(self, pc: PETSc.PC, ksp: PETSc.KSP) -> bool:
        """Whether this is a rerun of the host, or a KSP that only estimates eigenvalues for it."""
        if self._host is not None and self._host.rerunning:
            return True
        return (ksp.getOptionsPrefix() or "").endswith("esteig_")

    def _apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        if self._asked is not None:
            self._asked.append(transpose)
            return
        if self._host is not None:
            self._host.solve.apply(r, z, transpose)
        else:
            engine = self._engine_of(pc)
            if self._bystanders and engine.options.cycle == "auto":
                engine = replace(engine, options=replace(engine.options, cycle="guess"))
            A, P = pc.getOperators()
            with closing(System(engine.learner.comm, A, P, r, transpose, pc.getDM())) as system:
                engine.begin(_NoHost(), system, z).apply(r, z, transpose)
        if self._smoother is not None and (failure := self._smoother.failure()):
            native.set_failure(pc, failure)

    def _abandon(self) -> None:
        host, self._host, self._bystanders = self._host, None, 0
        if host is not None:
            host.close()


class _NoHost(Host):
    """For a bare application of the PC."""

    rules = Rules()

    def run(self, solve: Solve) -> Run:
        raise NotImplementedError


class _KSPHost(Host):
    """The KSP that calls the PC. It runs by itself, between `lend` and `resume`."""

    solve: Solve

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.rules = rules_of(ksp, ksp.getType())
        # A second run would scale the system a second time.
        self.reruns, self.rerunning = not native.scales_system(ksp), False
        self._loan: Loan | None = None
        self._ksp: PETSc.KSP
        self._b: PETSc.Vec

    def lend(self, ksp: PETSc.KSP, solve: Solve) -> None:
        """Have the KSP run as the solve says."""
        self.solve, self._loan = solve, Loan(ksp, solve)
        forget_norms(ksp.getRhs())

    def resume(self, ksp: PETSc.KSP, b: PETSc.Vec) -> Solve:
        """Take over from the KSP."""
        self._ksp, self._b = ksp, b
        self._end_loan()
        forget_norms(b)
        return self.solve

    def run(self, solve: Solve) -> Run:
        ksp = self._ksp
        native.set_failure(ksp.getPC(), 0)
        self.lend(ksp, solve)
        self.rerunning = True
        try:
            (ksp.solveTranspose if solve.system.transposed else ksp.solve)(self._b, solve.x)
        finally:
            self.rerunning = False
            self.resume(ksp, self._b)
        return _last_run(ksp)

    def close(self) -> None:
        """Restore the KSP, and let go of everything."""
        self._end_loan()
        self.solve.system.close()
        vars(self).clear()

    def _end_loan(self) -> None:
        if self._loan is not None:
            self._loan.give_back()
        self._loan = None


def _last_run(ksp: PETSc.KSP) -> Run:
    return Run(ksp.getConvergedReason(), ksp.getIterationNumber())
