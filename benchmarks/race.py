"""Solvers take turns on each system, so that all meet the same systems and the same noise.

Everything is collective on the world.
"""

import ctypes
import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.results import Race, Run

T = TypeVar("T")
WORLD = MPI.COMM_WORLD
RTOL = 1e-8
SLACK = 1.01
"""CG's own residual drifts from the true one, so a solve may end this far above the tolerance."""
PEER_SLACK = 10
"""Some stock solvers cannot test the true residual. They get the benefit of the doubt."""


class Solver(Protocol):
    """What takes part in a race."""

    @property
    def x(self) -> PETSc.Vec:
        """Its solution."""

    def solve(self) -> int:
        """Solve the present system, and return the iterations."""

    def residual(self) -> float:
        """The true relative residual of its solution."""


Entrants = Mapping[str, Callable[[], Solver]]


@dataclass(frozen=True)
class Rules:
    """How a race is run. The times are the seconds that a solver has spent."""

    screening: float = 0.7
    """Then a stock solver stops, unless it is the most promising one."""
    patience: float = 6.0
    """Then that one stops too."""
    least: int = 4
    """The solves that each gets however slow it is."""
    limit: float = 90.0
    """Then even rbpc stops."""
    rtol: float = RTOL
    clock: Callable[[], float] = time.perf_counter


def timed(
    function: Callable[[], T], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, T]:
    """The seconds that the slowest rank takes, and the value."""
    WORLD.barrier()
    start = clock()
    value = function()
    return WORLD.allreduce(clock() - start, MPI.MAX), value


def race(
    title: str,
    solves: int,
    advance: Callable[[PETSc.Vec], None],
    ours: Entrants,
    peers: Entrants,
    rules: Rules,
) -> Race:
    """``advance`` makes the next system present, given a solution of the last."""
    mine = [Lane(name, make, solves, rules, SLACK) for name, make in ours.items()]
    stock = [Lane(name, make, solves, rules, PEER_SLACK) for name, make in peers.items()]
    lanes = mine + stock
    result = Race(title, 0, [lane.run for lane in mine], [lane.run for lane in stock])
    for index in range(solves):
        # Whoever goes first finds the caches cold.
        for lane in lanes[:: -1 if index % 2 else 1]:
            lane.solve()
        if solved := [lane.solver.x for lane in lanes if lane.solver]:
            result.unknowns = solved[0].getSize()
            if index + 1 < solves:
                advance(solved[0])
        for lane in mine:
            lane.stop_after(rules.limit)
        for lane in stock:
            lane.stop_after(rules.patience if lane.run is result.best else rules.screening)
    for lane in lanes:
        lane.stop()
    return result


class Lane:
    """One solver on its way through a race."""

    def __init__(
        self, name: str, make: Callable[[], Solver], solves: int, rules: Rules, slack: float
    ) -> None:
        self.run, self._rules, self._tolerance = Run(name, solves), rules, slack * rules.rtol
        self.solver: Solver | None = None
        self._set_up = 0.0
        try:
            self._set_up, self.solver = timed(make, rules.clock)
        except Exception as error:  # One solver's failure is a result, and spoils no other.
            self._fail(error)

    def solve(self) -> None:
        """Time the present solve and check it, unless the solver has stopped."""
        if self.solver is None:
            return
        run = self.run
        try:
            seconds, iterations = timed(self.solver.solve, self._rules.clock)
        except Exception as error:
            self._fail(error)
            return
        run.seconds.append(seconds + self._set_up * (not run.seconds))
        run.iterations.append(iterations)
        residual = self.solver.residual()
        run.residual = max(run.residual, residual)
        if not residual <= self._tolerance:
            run.failure = f"true residual {residual:.1e} in solve {len(run.seconds)}"
            self.stop()

    def stop_after(self, seconds: float) -> None:
        """The first solve does not count, as a long set-up says nothing of those that follow."""
        if len(self.run.seconds) >= self._rules.least and sum(self.run.seconds[1:]) >= seconds:
            self.stop()

    def stop(self) -> None:
        """Free the solver, and note how much that was."""
        if self.solver is not None:
            self.run.estimate = getattr(self.solver, "estimate", self.run.estimate)
            before, self.solver = _resident(), None
            self.run.memory = before - _resident()

    def _fail(self, error: BaseException) -> None:
        while error.__cause__:
            error = error.__cause__
        last_line = (str(error).strip().splitlines() or [""])[-1]
        self.run.failure, self.solver = f"{type(error).__name__}: {last_line}", None


def _resident() -> int:
    """The bytes in use, as Linux counts them, once all garbage has been handed back."""
    for _ in range(2):  # Destroying a PETSc object can leave Python more to collect.
        gc.collect()
        PETSc.garbage_cleanup()
    ctypes.CDLL(None).malloc_trim(0)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(WORLD.allreduce(1024 * int(status["VmRSS"].split()[0])))
