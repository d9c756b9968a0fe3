"""One solve of RBKSP, whose every step the program's KSP sees and tests as its own."""

import math
from collections.abc import Callable
from dataclasses import replace

from rbpc._engine.attempt import Attempt, Stage
from rbpc._engine.preconditioner import SOME_DIGITS
from rbpc._engine.refiner import SUSPICIOUS
from rbpc._petsc import PETSc, native
from rbpc._petsc.krylov import Reason, Run
from rbpc._plugin.host import Override, forget_norms
from rbpc._plugin.inner_ksp import InnerKSP
from rbpc._smoother.given import Given

_Norm = PETSc.KSP.NormType


class Relay:
    """The engine's host. The engine works on a copy of x, which itself only shows the progress.

    Attributes:
        count: The iterations that the program's KSP has been shown since the last new start.
    """

    def __init__(
        self, ksp: PETSc.KSP, inner: InnerKSP, smoother: Given, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        self._ksp, self._inner, self._smoother, self._b, self._x = ksp, inner, smoother, b, x
        self._build: Callable[[], object] | None = None
        self.count, self._last_step = -1, 0

    def run(self, attempt: Attempt) -> Run:
        """Run the attempt by a method that suits it. Collective."""
        plan, inner, pc = attempt.plan, self._inner, attempt.pc
        if attempt.stage != Stage.AGAIN:
            self.count = -1
        pc.prepare(pc.digits if inner.method else max(pc.digits, SOME_DIGITS))
        if self._smoother.deferred:
            if inner.method and (run := self._run(attempt, inner.method, glance=True)).reason > 0:
                return run
            pc.prepare(SOME_DIGITS)
        method = inner.choose(self._ksp, attempt, self._smoother, cg=True)
        run = self._run(attempt, method)
        if method == "cg":
            plan.learner.traits.note_cg(run)
        if method != "cg" or run.reason > 0 or run.reason == Reason.DIVERGED_PCSETUP_FAILED:
            return run
        general = inner.choose(self._ksp, attempt, self._smoother, cg=False)
        if general == "cg" or (run.ran_out_of_steps and plan.learner.traits.examine(plan.system)):
            return run
        # CG was our choice, so its breakdown is no answer.
        if not run.indefinite:
            self._smoother.failed(run)
        pc.prepare(SOME_DIGITS)
        attempt.guess.write(plan, plan.x)
        self.count = -1
        again = self._run(attempt, general)
        return replace(again, iterations=run.iterations + again.iterations)

    def monitor(self, ksp: PETSc.KSP, iteration: int, norm: float, x: PETSc.Vec) -> None:
        """Show a step of the engine's own ``ksp``, which solves for a correction to x."""

        def build() -> None:
            ksp.buildSolution(self._x)
            self._x.axpy(1.0, x)

        repeated, self._last_step = iteration == self._last_step, iteration  # As GMRES restarts.
        if iteration > 0 and not repeated:
            self._build = build
            self._show(norm)
            self._build = None

    def show_iterate(self) -> None:
        """Put the present iterate in the program's x."""
        if self._build is not None:
            self._build()

    def _run(self, attempt: Attempt, method: str, glance: bool = False) -> Run:
        """A ``glance`` only tests the guess, and leaves no trace if that fails."""
        outer, plan, norm = self._ksp, attempt.plan, self._ksp.getNormType()
        if method == "fgmres" and norm == _Norm.PRECONDITIONED and not self._inner.named:
            outer.setNormType(_Norm.UNPRECONDITIONED)  # A PC that varies gives no norm.
        inner, before = self._inner.on(outer, method), max(self.count, 0)
        override = Override(outer, attempt)
        inner.setInitialGuessNonzero(outer.getInitialGuessNonzero())
        inner.setTolerances(*outer.getTolerances()[:3], 1 if glance else attempt.limit)
        inner.setConvergenceTest(self._test(attempt, method, glance))
        forget_norms(self._b)
        try:
            (inner.solveTranspose if plan.system.transposed else inner.solve)(self._b, plan.x)
        except BaseException:
            native.abandon_solve(inner)
            raise
        finally:
            inner.setConvergenceTest(None)
            override.restore()
            if outer.getNormType() != norm:
                outer.setNormType(norm)
            forget_norms(self._b)
        if not glance:
            self.count = max(self.count, before + inner.getIterationNumber())
        return Run(inner.getConvergedReason(), inner.getIterationNumber())

    def _test(self, attempt: Attempt, method: str, glance: bool) -> Callable[..., int]:
        outer, plan, seen = self._ksp, attempt.plan, -1
        chose_cg = method == "cg" and not self._inner.named and outer.getNormType() != _Norm.NATURAL

        def test(inner: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal seen
            self._build = lambda: (
                inner.buildSolution(self._x) if iteration else plan.x.copy(self._x)
            )
            try:
                outer.setIterationNumber(iteration)
                reason = outer.callConvergenceTest(iteration, _not_nan(norm))
                if norm == 0 and not (reason or self._inner.named):  # FGMRES would divide by it.
                    reason = Reason.CONVERGED_ATOL
                if glance and reason <= 0:
                    return int(Reason.DIVERGED_MAX_IT)
                if iteration > seen and (iteration or self.count < 0):
                    self._show(norm, iteration - max(seen, 0) or 1)
                seen = iteration
            finally:
                self._build = None
            doubt = chose_cg and iteration == SUSPICIOUS and not reason
            lost = doubt and not plan.learner.traits.examine(plan.system)
            return int(Reason.DIVERGED_NONSYMMETRIC if lost else reason)

        return test

    def _show(self, norm: float, steps: int = 1) -> None:
        self.count, norm = self.count + steps, _not_nan(norm)
        self._ksp.setIterationNumber(self.count)
        self._ksp.setResidualNorm(norm)
        self._ksp.logConvergenceHistory(norm)
        self._ksp.monitor(self.count, norm)


def _not_nan(norm: float) -> float:
    """petsc4py refuses a NaN for a norm."""
    return norm if norm >= 0 else math.inf
