"""The process that does one job: it reads the job from a file, and writes the runs over it."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks import memory, problems
from benchmarks.jobs import Job
from benchmarks.methods import Method
from benchmarks.problems import Workload
from benchmarks.runs import SLACK, Run
from benchmarks.solvers import Certified, Contender
from rbpc import ConvergenceError
from rbpc._petsc.comm import Comm

T = TypeVar("T")
WORLD = MPI.COMM_WORLD
_SOLVE = PETSc.Log.Event("BenchmarkSolve")


class Missed(Exception):
    """A solution is not within the tolerance."""


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """The seconds that the slowest rank takes, and the value. Collective."""
    WORLD.barrier()
    start = time.perf_counter()
    value = function()
    return WORLD.allreduce(time.perf_counter() - start, MPI.MAX), value


def measure(job: Job, methods: list[Method]) -> list[Run]:
    """Give each system to each method in turn. Collective."""
    if job.count_reductions:
        PETSc.Log.begin()
    trials = [Trial(job, method) for method in methods]
    for index in range(job.solves):
        for trial in trials:
            trial.attempt(trial.advance, index)
    for trial in trials:
        trial.attempt(trial.conclude, alone=len(trials) == 1)
    return [trial.run for trial in trials]


class Trial:
    """One method on its way through a workload. Its methods are collective."""

    def __init__(self, job: Job, method: Method) -> None:
        self.run = job.blank(method)
        self._job, self._method = job, method
        module, name = method.solver.split(".")
        self._class = getattr(import_module(f"benchmarks.{module}"), name)
        source = import_module("benchmarks.forms") if job.forms else problems
        self._work: Workload = source.workload(job.problem, job.cells)
        self._r = self._work.b.copy()
        self._solver: Contender
        self._products: list[float] = []
        self._reductions: list[float] = []
        self._settled = 0
        self.run.unknowns = self._work.b.getSize()
        self._baseline = memory.resident()
        memory.reset_peak()
        self.attempt(self._set_up)

    def attempt(self, action: Callable[..., None], *args: object, **kwargs: object) -> None:
        """Do something unless the method has failed, and note if it now does."""
        try:
            if self.run.valid:
                action(*args, **kwargs)
        except (Missed, ConvergenceError) as error:
            self.run.failure = str(error)

    def advance(self, index: int) -> None:
        """Solve the next system, unless patience has run out."""
        run, method, patience = self.run, self._method, self._job.patience
        may_stop = (method.stock or method.slow) and len(run.seconds) >= method.least
        if may_stop and patience is not None and sum(run.seconds) >= patience:
            return
        seconds, iterations = self._solve(index)
        run.seconds.append(seconds)
        run.iterations.append(iterations)
        if self._job.watch_memory and index == run.solves // 4:
            self._settled = memory.resident()

    def conclude(self, alone: bool) -> None:
        """Read the memory, and time the method as it now stands."""
        run, further = self.run, range(self.run.solves, self.run.solves + self._job.further)
        if alone:
            run.peak, run.kept = memory.peak() - self._baseline, memory.resident() - self._baseline
        if self._job.watch_memory:
            run.growth = memory.resident() - self._settled
        W = np.array(self._solver.basis())
        run.size = len(W)
        times = run.seconds[len(run.seconds) // 2 :]
        if run.size and run.complete and further:
            pairs = [(self._solve(index)[0], self._floor(W)) for index in further]
            times, run.floor = [pair[0] for pair in pairs], median(pair[1] for pair in pairs)
            if isinstance(self._solver, Certified):
                run.batch = median(self._batch(self._solver, further) for _ in range(3))
        run.learned, run.product = median(times), median(self._products)
        if self._job.count_reductions:
            run.reductions = median(self._reductions[-len(times) :])
        self._solver.destroy()

    def _set_up(self) -> None:
        options, arguments = self._method.options, self._method.arguments
        self.run.set_up, self._solver = timed(lambda: self._class(self._work, options, **arguments))

    def _solve(self, index: int) -> tuple[float, int]:
        self._work.step(index, self._solver.x)
        before = self._count_reductions()
        with _SOLVE:
            seconds, iterations = timed(lambda: self._solver.solve(index))
        self._reductions.append(self._count_reductions() - before)
        self._check(index, self._solver.solution())
        return seconds, iterations

    def _check(self, index: int, x: PETSc.Vec) -> None:
        work = self._work
        self._products.append(timed(lambda: work.A.mult(x, self._r))[0])
        self._r.axpy(-1.0, work.b)
        residual = self._r.norm() / work.b.norm()
        self.run.residual = max(residual, self.run.residual)
        if not residual <= SLACK * work.rtol:
            raise Missed(f"true residual {residual:.1e} in solve {index + 1}")

    def _floor(self, W: np.ndarray) -> float:
        """W·a, and one product unless certified. It follows a product, as a solve follows A(μ)."""
        a = np.ones(len(W))
        return timed(lambda: a @ W)[0] + (0.0 if self._solver.certified else self._products[-1])

    def _batch(self, solver: Certified, indices: range) -> float:
        assert self._work.family
        mus = self._work.family.mus[indices]
        seconds, results = timed(lambda: solver.solver.solve_many(mus))
        for index, result in zip(indices, results, strict=True):
            self._work.step(index, result.x)
            self._check(index, result.x)
            result.x.destroy()
        return seconds / len(mus)

    def _count_reductions(self) -> float:
        logged = _SOLVE.getPerfInfo()["numReductions"] if self._job.count_reductions else 0
        return float(logged + Comm.reductions)


if __name__ == "__main__":
    file = Path(sys.argv[1])
    described, *contenders = json.loads(file.read_text())
    runs = measure(Job(**described), [Method(**method) for method in contenders])
    if WORLD.rank == 0:
        file.write_text(json.dumps([asdict(run) for run in runs]))
