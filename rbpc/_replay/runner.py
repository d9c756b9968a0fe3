"""Timing one candidate on a recording, within its limit. Everything here is collective."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import defaults
from rbpc._petsc.progress import progress
from rbpc._replay import child
from rbpc._replay.budget import Budget
from rbpc._replay.candidates import Candidate
from rbpc._replay.limits import Limit
from rbpc._replay.recording import Recording
from rbpc._replay.runs import Run
from rbpc._replay.solver import Solve, Solver

# A brief run is mostly noise and cold caches, so it is repeated and the best one counts.
_BRIEF_SECONDS = 0.3
_REPEATS = 2
# The least time between reports of a run's state, each of which may be pickled whole.
_REPORT_SECONDS = 0.05

_Alarm = Callable[[float], None]


def vet(comm: Comm, candidate: Candidate) -> None:
    """Raise now what a faulty option would raise in the middle of the race."""
    with defaults("", candidate.options):
        Solver(comm, candidate).close()


def cause_of(error: BaseException) -> str:
    """An error in one line, without the trace that PETSc puts around it."""
    if isinstance(error, PETSc.Error) and isinstance(inner := error.__cause__, Exception):
        return cause_of(inner)
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    if isinstance(error, PETSc.Error):
        lines = [line for line in lines[1:] if "() at " not in line] or lines
    return " ".join(" ".join(lines).split()) or type(error).__name__


def timed(recording: Recording, candidate: Candidate, limit: Limit) -> Run:
    """Solve the sequence, until a system fails or the limit is reached.

    On one rank that takes place in a child process, which an alarm ends even within a set-up.
    """
    comm, clock = recording.comm, Budget(recording.comm)
    run = Run(candidate, status="stopped", unsolved=len(recording))
    states: Iterator[Run]
    with progress(comm, candidate.name, total=len(recording)) as bar:
        if comm.size == 1:
            states = child.in_child(
                lambda: _best_of(recording, candidate, limit, clock, child.alarm), bar.refresh
            )
        else:
            states = _best_of(recording, candidate, limit, clock, lambda seconds: None)
        try:
            for run in states:
                bar.update(len(run.seconds) - bar.n)
        except child.Killed as cause:
            run.status, run.failure = "failed", f"it crashed ({cause})"
    elapsed = clock.spent()
    if run.status == "stopped" and not limit.has_had_its_share(run):
        run.cut, run.too_slow = elapsed - run.elapsed, limit.finds_too_slow(run)
    run.elapsed = elapsed
    return run


def _best_of(
    recording: Recording, candidate: Candidate, limit: Limit, clock: Budget, alarm: _Alarm
) -> Iterator[Run]:
    """The states of a run as it goes; and then any repetition of it that was faster."""
    reported = 0.0
    for best in _states(recording, candidate, limit, clock, alarm):
        if len(best.seconds) < 2 or best.elapsed > reported + _REPORT_SECONDS:
            reported = best.elapsed
            yield best
    yield best
    if best.status == "ok" and best.elapsed < min(_BRIEF_SECONDS, limit.share / (1 + _REPEATS)):
        for _ in range(_REPEATS):
            *_, run = _states(recording, candidate, limit, clock, alarm)
            if run.status == "ok" and run.total < best.total:
                yield (best := run)


def _states(
    recording: Recording, candidate: Candidate, limit: Limit, clock: Budget, alarm: _Alarm
) -> Iterator[Run]:
    """One run, which is yielded after its first set-up, after each solve, and as it ends."""
    run = Run(candidate, status="stopped", unsolved=len(recording))

    def allow() -> float:
        run.elapsed = clock.spent()
        alarm(seconds := limit.for_next_solve(run))
        return seconds

    with (
        defaults("", candidate.options),
        closing(Solver(recording.comm, candidate)) as solver,
        closing(recording.play()) as systems,
    ):
        try:
            for A, b, changed in systems:
                if allow() <= 0:
                    break
                set_up = solver.set_up(A) if changed else 0.0
                if run.set_up is None:
                    run.set_up = set_up
                    yield run
                if (solve := solver.solve(A, b, allow() - set_up * bool(run.seconds))) is None:
                    break
                alarm(limit.most - clock.spent())
                _add(run, replace(solve, seconds=set_up + solve.seconds), solver)
                run.elapsed = clock.spent()
                if run.status != "stopped" or limit.has_had_its_share(run):
                    break
                yield run
        except PETSc.Error as error:
            run.status, run.failure = "failed", f"system {len(run.seconds) + 1}: {cause_of(error)}"
        yield run


def _add(run: Run, solve: Solve, solver: Solver) -> None:
    run.seconds.append(solve.seconds)
    run.iterations.append(solve.iterations)
    run.residuals.append(solve.residual)
    run.unsolved -= 1
    if solve.failure:
        run.status, run.failure = "failed", f"system {len(run.seconds)}: {solve.failure}"
    elif not run.unsolved:
        run.status = "ok"
    if solver.rbpc is not None:
        run.basis_size, run.stats = len(solver.rbpc.basis), solver.rbpc.stats
    if run.candidate.is_eisenstat:
        run.tuned = {"ksp_rtol": f"{solver.tightest_rtol:.1e}"}
