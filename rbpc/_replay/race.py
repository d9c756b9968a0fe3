"""Timing the candidates on a recording. Everything here is collective."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from time import perf_counter

from rbpc._pc import RBIPC
from rbpc._petsc import PETSc, destroy, residual
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import defaults
from rbpc._petsc.progress import progress
from rbpc._replay.candidates import Candidate, Field
from rbpc._replay.recording import Recording

# A candidate is stopped once it has taken this many times as long as the best of its kind.
_HOPELESS = 3.0
_PATIENCE_SECONDS = 2.0
# A brief run is mostly noise and cold caches, so it is repeated and the best one counts.
_BRIEF_SECONDS = 0.3
_REPEATS = 2
_RESTARTS = 2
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


def fastest(runs: list[Run], *, rbpc: bool) -> Run | None:
    """The best run that solved every system, among those with rbpc or those without."""
    finished = [run for run in runs if run.status == "ok" and run.candidate.is_rbpc == rbpc]
    return min(finished, key=lambda run: run.total, default=None)


def race(recording: Recording, entries: Field) -> Iterator[Run]:
    """Run one candidate after another, each on the whole sequence."""
    runs: list[Run] = []

    def candidates() -> Iterator[Candidate]:
        yield from entries.stock()
        if len(recording) > 1:
            yield from entries.other_starts((fastest(runs, rbpc=False) or runs[0]).candidate)
        yield from entries.rbpc()

    for candidate in candidates():
        best = fastest(runs, rbpc=candidate.is_rbpc)
        limit = max(_HOPELESS * best.total, _PATIENCE_SECONDS) if best else math.inf
        runs.append(_best_run(recording, candidate, limit))
        yield runs[-1]
    for candidate in entries.yours():
        yield _best_run(recording, candidate, math.inf)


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


def _best_run(recording: Recording, candidate: Candidate, limit: float) -> Run:
    run = _run(recording, candidate, limit)
    if run.status != "ok" or run.total > _BRIEF_SECONDS:
        return run
    repeats = [_run(recording, candidate, limit) for _ in range(_REPEATS)]
    return fastest([run, *repeats], rbpc=candidate.is_rbpc) or run


def _run(recording: Recording, candidate: Candidate, limit: float) -> Run:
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
    return run


class _Runner:
    """A KSP, used as a program that wants speed and a true residual would use it."""

    def __init__(self, comm: Comm, candidate: Candidate) -> None:
        self._comm, self._kept = comm, candidate.kept
        self._ksp = PETSc.KSP().create(comm.petsc)
        self._ksp.setFromOptions()
        self.rbpc: RBIPC | None = self._ksp.pc.getPythonContext() if candidate.is_rbpc else None
        self._x: PETSc.Vec | None = None
        self._stale = True
        self._fresh_iterations = 0

    def solve(self, A: PETSc.Mat, b: PETSc.Vec, changed: bool, run: Run) -> str:
        """Solve and add the figures to ``run``. Returns why it missed the tolerance, if it did."""
        ksp, scale = self._ksp, b.norm()
        x = self._x = self._x or b.duplicate()
        tolerance, has_guess = max(ksp.rtol * scale, ksp.atol), ksp.getInitialGuessNonzero()
        seconds, iterations, fresh = 0.0, 0, changed and self._stale
        if scale == 0:
            x.zeroEntries()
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
        ksp.setInitialGuessNonzero(has_guess)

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
        if not self._kept:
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
        return 0 if self.rbpc is None else self.rbpc.extra_iterations
