"""One solve of the KSP that calls RBIPC. It runs by itself, between the PC's two hooks."""

from rbpc._engine.attempt import Attempt
from rbpc._engine.engine import Engine, complete
from rbpc._engine.lesson import Report
from rbpc._petsc import PETSc, native
from rbpc._petsc.krylov import Run
from rbpc._petsc.system import System
from rbpc._plugin.host import Override, forget_norms, rules_of


class Caller:
    """Begins a solve, and sets the KSP up for its first attempt. Its methods are collective.

    It holds no reference to the KSP: if a callback raises, it stays open, and would keep it alive.

    Attributes:
        attempt: The one that the KSP is running.
        rerunning: Whether that is within `conclude`, so that the PC's hooks are called again.
    """

    def __init__(self, engine: Engine, ksp: PETSc.KSP, system: System, x: PETSc.Vec) -> None:
        self.rerunning, self._was_transposed, self._system = False, False, system
        self._override: Override | None = None
        self._steps = engine.solve(rules_of(ksp, ksp.getType()), system, x)
        self._begin(ksp, next(self._steps))

    def conclude(self, ksp: PETSc.KSP, b: PETSc.Vec) -> Report:
        """Take over once the KSP has run, and run it again as often as the judge asks."""

        def rerun(attempt: Attempt) -> Run:
            native.set_failure(ksp.getPC(), 0)
            self._begin(ksp, attempt)
            self.rerunning = True
            try:
                (ksp.solveTranspose if self._system.transposed else ksp.solve)(b, attempt.plan.x)
            finally:
                self.rerunning = False
            return self._end(ksp, b)

        report = complete(self._steps, rerun, self._end(ksp, b))
        if self._was_transposed:  # After our KSPSolve, PETSc will end that event, not its own.
            PETSc.Log.Event("KSPSolveTranspos").end()
            PETSc.Log.Event("KSPSolve").begin()
        return report

    def keep_operators(self, pc: PETSc.PC) -> None:
        """Undo KSPSolve's putting A back in the place of its explicit transpose."""
        if pc.getOperators()[0] != self._system.A:
            pc.setOperators(self._system.A, self._system.P)
            self._was_transposed = True

    def close(self) -> None:
        """Restore the KSP, and let go of everything."""
        if self._override is not None:
            self._override.restore()
        self._steps.close()
        self._system.close()
        vars(self).clear()

    def _begin(self, ksp: PETSc.KSP, attempt: Attempt) -> None:
        self.attempt, self._override = attempt, Override(ksp, attempt)
        forget_norms(ksp.getRhs())

    def _end(self, ksp: PETSc.KSP, b: PETSc.Vec) -> Run:
        assert self._override is not None
        self._override.restore()
        self._override = None
        forget_norms(b)
        return Run(ksp.getConvergedReason(), ksp.getIterationNumber())
