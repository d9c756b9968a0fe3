"""The Krylov method under RBKSP, whose every step the user's KSP sees and judges as its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rbpc._engine.ending import Report
from rbpc._engine.host import Host
from rbpc._engine.solve import Solve
from rbpc._petsc import PETSc, destroy, native
from rbpc._petsc.krylov import Reason, Run
from rbpc._petsc.options import defaults
from rbpc._petsc.system import System
from rbpc._plugin.host import Loan, forget_norms, rules_of
from rbpc._smoother.given import Given

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side
# Far more iterations than CG has ever needed suggest that the matrix has lost its symmetry.
_PATIENCE = 4


class InnerKSP:
    """A KSP on the user's PC, kept for its work vectors. Its methods are collective."""

    def __init__(self, prefix: str, settings: dict[str, str]) -> None:
        self.settings, self.named = settings, settings.get("ksp_type")
        self.method: str | None = None
        """That of the last solve."""
        self.longest = 0
        self._prefix = prefix
        self._ksp: PETSc.KSP | None = None
        self._made_for: tuple[Any, ...] = ()

    def preferred_norm(self, comm: PETSc.Comm) -> tuple[int, int] | None:
        """The default norm and side of a method that the options name."""
        if not self.settings:
            return None
        ksp = self._make(comm, self.named or "gmres")
        preferred = ksp.getNormType(), ksp.getPCSide()
        destroy(ksp)
        return preferred if self.named else None

    def on(self, outer: PETSc.KSP, method: str) -> PETSc.KSP:
        """The KSP, with that method and the outer one's PC, norm and side."""
        pc, norm, side = outer.getPC(), outer.getNormType(), outer.getPCSide()
        if self._ksp is None or self._made_for != (method, pc.handle, norm, side):
            self.destroy()
            self._ksp = ksp = self._make(outer.comm, method)
            ksp.setNormType(norm)
            if side == _Side.SYMMETRIC:
                ksp.setPCSide(side)
            ksp.setPC(pc)
            self._made_for = method, pc.handle, norm, side
        self.method = method
        return self._ksp

    def destroy(self) -> None:
        """Free the KSP. It is made again when needed."""
        destroy(self._ksp)
        self._ksp = None

    def _make(self, comm: PETSc.Comm, method: str) -> PETSc.KSP:
        # Both the prefix and the options would reach the user's PC, so that comes last.
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        try:
            ksp.setType(method)
        except PETSc.Error:
            destroy(ksp)
            raise ValueError(
                f"-{self._prefix}ksp_type {method!r} is no KSP of this PETSc"
            ) from None
        with defaults(self._prefix, self.settings):
            ksp.setFromOptions()
        return ksp


class KSPHost(Host):
    """One solve of the user's KSP. The engine works on a copy of x, which only shows progress."""

    def __init__(
        self, ksp: PETSc.KSP, inner: InnerKSP, smoother: Given, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        self.rules = replace(
            rules_of(ksp, inner.named or "gmres"), shows_residual=False, thrifty=True
        )
        self._ksp, self._inner, self._smoother, self._b, self._x = ksp, inner, smoother, b, x
        self._work: PETSc.Vec
        self._iterate: Callable[[], None] | None = None
        self._count = -1

    def work_on(self, system: System) -> PETSc.Vec:
        """The Vec for the engine to solve in."""
        self._work = system.vector(self._x.array_r if self.rules.has_guess else None)
        return self._work

    def run(self, solve: Solve) -> Run:
        inner, traits = self._inner, solve.learner.traits
        solve.prepare(solve.digits if inner.method else max(solve.digits, 0.5))
        if self._smoother.deferred:
            if inner.method and (run := self._run(solve, inner.method, None)).reason > 0:
                return run
            solve.prepare(0.5)
        general = "fgmres" if self.rules.true_norm else "gmres"
        if inner.named or not self._suits_cg(solve):
            return self._run(solve, inner.named or general, solve.limit)
        natural = self._ksp.getNormType() == _Norm.NATURAL
        patience = 100 + _PATIENCE * inner.longest if inner.longest else solve.limit
        run = self._run(solve, "cg", solve.limit if natural else min(patience, solve.limit))
        if run.reason > 0:
            inner.longest = max(inner.longest, run.iterations)
        if run.reason > 0 or natural or run.reason == Reason.DIVERGED_PC_FAILED:
            return run
        # CG was our choice, so its failure is no answer.
        traits.note_cg(run)
        solve.prepare(0.5)
        solve.write_guess(solve.x)
        slow = (
            run.ran_out_of_steps and run.iterations < solve.limit and traits.examine(solve.system)
        )
        inner.longest = 0
        again = self._run(solve, "cg" if slow else general, solve.limit)
        return replace(again, iterations=run.iterations + again.iterations)

    def watch(self, ksp: PETSc.KSP, iteration: int, norm: float, x: PETSc.Vec) -> None:
        def iterate() -> None:
            ksp.buildSolution(self._x)
            self._x.axpy(1.0, x)

        if iteration > 0:
            self._iterate = iterate
            self._step(norm)
            self._iterate = None

    def show_iterate(self) -> None:
        """Put the present iterate in the user's x."""
        if self._iterate is not None:
            self._iterate()

    def end(self, report: Report) -> None:
        """Hand the result to the user's KSP."""
        self._work.copy(self._x)
        self._ksp.setIterationNumber(max(self._count, 0))
        self._ksp.setConvergedReason(report.reason)

    def _suits_cg(self, solve: Solve) -> bool:
        traits, ksp = solve.learner.traits, self._ksp
        if ksp.getNormType() == _Norm.NATURAL:
            return True
        if ksp.getPCSide() == _Side.SYMMETRIC or not traits.suits_cg:
            return False
        return self._smoother.is_hermitian(solve.system)

    def _run(self, solve: Solve, method: str, limit: int | None) -> Run:
        """With no ``limit``, it only tests the guess, and leaves no trace if that fails."""
        outer, inner = self._ksp, self._inner.on(self._ksp, method)
        seen = [-1]

        def test(inner: PETSc.KSP, iteration: int, norm: float) -> int:
            def iterate() -> None:
                inner.buildSolution(self._x) if iteration else solve.x.copy(self._x)

            self._iterate = iterate
            try:
                outer.setIterationNumber(iteration)
                reason = outer.callConvergenceTest(iteration, norm)
                if limit is None and reason <= 0:
                    return int(Reason.DIVERGED_MAX_IT)
                if iteration > seen[0] and (iteration or self._count < 0):
                    self._step(norm)
                seen[0] = iteration
            finally:
                self._iterate = None
            return int(reason)

        inner.setInitialGuessNonzero(solve.nonzero)
        inner.setTolerances(*outer.getTolerances()[:3], 1 if limit is None else limit)
        inner.setConvergenceTest(test)
        loan, before = Loan(outer, solve), max(self._count, 0)
        forget_norms(self._b)
        try:
            (inner.solveTranspose if solve.system.transposed else inner.solve)(self._b, solve.x)
        except BaseException:
            native.abandon_solve(inner)
            raise
        finally:
            inner.setConvergenceTest(None)
            loan.give_back()
            forget_norms(self._b)
        if limit is not None:
            self._count = max(self._count, before + inner.getIterationNumber())
        return Run(inner.getConvergedReason(), inner.getIterationNumber())

    def _step(self, norm: float) -> None:
        self._count += 1
        self._ksp.setIterationNumber(self._count)
        self._ksp.setResidualNorm(norm)
        self._ksp.logConvergenceHistory(norm)
        self._ksp.monitor(self._count, norm)
