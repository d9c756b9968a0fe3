"""Timing one candidate on a recording. Everything here is collective."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from rbpc._petsc import PETSc, destroy, residual
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import defaults
from rbpc._petsc.progress import progress
from rbpc._replay.candidates import Candidate
from rbpc._replay.recording import Recording

_RESTARTS = 3
_AIM = 0.7
"""The share of the tolerance at which to aim a KSP whose own residual is not the true one."""
_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in name
}


@dataclass
class Run:
    """How a candidate did on each system that it came to."""

    candidate: Candidate
    seconds: list[float] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    """True, and relative to the right-hand side."""
    basis_size: int | None = None
    status: str = "ok"
    """Or "failed" if it missed the tolerance, or "stopped" if it had no hope of winning."""
    note: str = ""

    @property
    def total(self) -> float:
        """The seconds for all its solves."""
        return sum(self.seconds)


def vet(comm: Comm, candidate: Candidate) -> None:
    """Raise now what a faulty option would raise in the middle of the race."""
    with defaults("", candidate.options):
        _Runner(comm, candidate).close()


def cause_of(error: Exception) -> str:
    """An error in one line, without the trace that PETSc puts around it."""
    if isinstance(error, PETSc.Error) and isinstance(inner := error.__cause__, Exception):
        return cause_of(inner)
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    if isinstance(error, PETSc.Error):
        lines = [line for line in lines[1:] if "() at " not in line] or lines
    return " ".join(" ".join(lines).split()) or type(error).__name__


def timed(recording: Recording, candidate: Candidate, limit: float) -> Run:
    """Solve the sequence, until a system fails or ``limit`` seconds have passed."""
    run, comm = Run(candidate), recording.comm
    with (
        defaults("", candidate.options),
        closing(_Runner(comm, candidate)) as runner,
        closing(recording.play()) as systems,
        progress(comm, candidate.name, total=len(recording)) as bar,
    ):
        for step, (A, b, changed) in enumerate(systems, 1):
            if run.total > limit:
                run.status, run.note = "stopped", f"too slow, after {step - 1} systems"
                break
            try:
                miss = runner.solve(A, b, changed, run)
            except PETSc.Error as error:
                miss = cause_of(error)
            if miss:
                run.status, run.note = "failed", f"system {step}: {miss}"
                break
            bar.update()
        run.basis_size = None if runner.rbpc is None else len(runner.rbpc.basis)
        if candidate.is_eisenstat:
            tuned = {"ksp_rtol": f"{runner.own_rtol:.1e}"}
            run.candidate = replace(candidate, options=candidate.options | tuned)
    return run


class _Runner:
    """A KSP, used as a program that wants speed and a true residual would use it."""

    def __init__(self, comm: Comm, candidate: Candidate) -> None:
        self._comm, self._candidate = comm, candidate
        self._ksp = PETSc.KSP().create(comm.petsc)
        self._ksp.setFromOptions()
        host = self._ksp.pc if candidate.has_rbipc else self._ksp
        self.rbpc: Any = host.getPythonContext() if candidate.is_rbpc else None
        self._rtol: float = self._ksp.rtol
        self.own_rtol = self._rtol
        """What the KSP is asked for, so that the true residual comes to the tolerance."""
        self._x: PETSc.Vec | None = None
        self._stale = True
        self._fresh_iterations = 0

    def solve(self, A: PETSc.Mat, b: PETSc.Vec, changed: bool, run: Run) -> str:
        """Solve and add the figures to ``run``. Returns why it missed the tolerance, if it did."""
        ksp, scale = self._ksp, b.norm()
        x = self._x = self._x or b.duplicate()
        tolerance, has_guess = max(self._rtol * scale, ksp.atol), ksp.getInitialGuessNonzero()
        seconds, iterations, fresh = 0.0, 0, changed and self._stale
        if scale == 0:
            x.zeroEntries()
        ksp.rtol = self.own_rtol
        # A Krylov method's own residual drifts from the true one, and a restart mends that.
        for attempt in range(1 + _RESTARTS):
            extra = self._extra_iterations()
            self._comm.any(False)  # Starts the ranks' clocks together.
            start = perf_counter()
            if changed and attempt == 0:
                self._set_operators(A)
            ksp.solve(b, x)
            seconds += float(self._comm.max([perf_counter() - start])[0])
            iterations += ksp.getIterationNumber() + self._extra_iterations() - extra
            r = residual(A, b, x, b.duplicate())
            norm, reason = r.norm(), ksp.getConvergedReason()
            destroy(r)
            if norm <= tolerance or reason < 0 or ksp.getType() == "preonly":
                break
            ksp.setInitialGuessNonzero(True)
            if self._candidate.is_eisenstat:
                ksp.rtol = self.own_rtol = self.own_rtol * _AIM * tolerance / norm
        ksp.setInitialGuessNonzero(has_guess)
        # A user would not leave Eisenstat solving much further than was asked, either.
        if self._candidate.is_eisenstat and iterations and 0 < norm < _AIM**4 * tolerance:
            self.own_rtol = min(self.own_rtol / _AIM**2, self._rtol / _AIM**12, _AIM)

        self._fresh_iterations = iterations if fresh else self._fresh_iterations
        self._stale = iterations > 1.5 * self._fresh_iterations + 10
        run.seconds.append(seconds)
        run.iterations.append(iterations)
        run.residuals.append(norm / (scale or 1.0))
        return "" if norm <= tolerance else _REASONS.get(reason, "missed the tolerance")

    def close(self) -> None:
        """Free the solver, before the next one takes its memory."""
        destroy(self._ksp, self._x)
        self._comm.collect_garbage()

    def _set_operators(self, A: PETSc.Mat) -> None:
        if not self._candidate.kept:
            self._ksp.setOperators(A, A)
        elif self._stale:
            P = A.copy()
            self._ksp.setOperators(A, P)
            destroy(P)
            self._ksp.pc.setReusePreconditioner(False)
            self._ksp.pc.setUp()
            self._ksp.pc.setReusePreconditioner(True)
        else:
            self._ksp.setOperators(A, self._ksp.getOperators()[1])

    def _extra_iterations(self) -> int:
        return self.rbpc.extra_iterations if self._candidate.has_rbipc else 0
