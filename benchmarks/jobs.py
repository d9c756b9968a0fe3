"""Many small jobs on one pool: in turns within this process, or in processes that are killed.

It runs on one rank, under Linux.
"""

import itertools
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

import rbpc
from benchmarks.results import Run

RTOL = 1e-8
_serial_numbers = itertools.count()


@dataclass
class Traffic:
    """What a sweep has asked of the file system, in bytes."""

    read: list[int] = field(default_factory=list)
    """By each job."""
    kept: int = 0
    """The most that the folder has held, between two turns of a job."""


@dataclass
class Damage:
    """What is left after killed jobs."""

    removed: int = 0
    """The files that jobs have merged into others."""
    lost: int = 0
    """Those of them of which no file that is left holds each solution, to ten times `RTOL`."""
    unreadable: int = 0
    """The files that are left, and fail to load."""


class Job:
    """CG under `rbpc.RBIPC` on a thermal block, with conductivities between 0.1 and 10."""

    def __init__(self, system: rbpc.AffineSystem, seed: int, pool: Path | None) -> None:
        self._system, self._random = system, np.random.default_rng(seed)
        self._ksp = ksp = PETSc.KSP().create()
        ksp.setOptionsPrefix(f"job{next(_serial_numbers)}_")
        options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": RTOL}
        options |= {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
        options |= {"pc_rb_pool": str(pool)} if pool else {}
        database = PETSc.Options(ksp.getOptionsPrefix())
        for name, value in options.items():
            database[name] = value
        ksp.setFromOptions()
        for name in options:
            del database[name]
        self._A: PETSc.Mat | None = None
        self.solves = self.read = 0

    def solve(self, run: Run) -> None:
        """Solve at a new sample, and add that to the run."""
        mu, ksp = 10 ** self._random.uniform(-1, 1, 4), self._ksp
        self._A = A = self._system.matrix(mu, self._A)
        b, context = self._system.rhs(mu), ksp.pc.getPythonContext()
        x, extra, read = b.duplicate(), context.extra_iterations, _bytes_read()
        start = time.perf_counter()
        ksp.setOperators(A)
        ksp.solve(b, x)
        run.seconds.append(time.perf_counter() - start)
        self.solves, self.read = self.solves + 1, self.read + _bytes_read() - read
        run.iterations.append(ksp.getIterationNumber() + context.extra_iterations - extra)
        run.residual = max(run.residual, (b - A * x).norm() / b.norm())
        if not run.residual <= 1.01 * RTOL:
            run.failure = f"true residual {run.residual:.1e}"


def take_turns(
    system: rbpc.AffineSystem, jobs: int, at_once: int, samples: int, pool: Path | None
) -> tuple[Run, Traffic]:
    """Run so many jobs of so many samples. A random one of those at work does the next solve."""
    run, traffic = Run("pool" if pool else "each alone", jobs * samples), Traffic()
    waiting = (Job(system, seed, pool) for seed in range(jobs))
    working, random = list(itertools.islice(waiting, at_once)), np.random.default_rng(0)
    while working:
        job = working[random.integers(len(working))]
        job.solve(run)
        if pool and run.iterations[-1]:
            traffic.kept = max(traffic.kept, sum(file.stat().st_size for file in pool.iterdir()))
        if job.solves == samples:
            traffic.read.append(job.read)
            working.remove(job)
            working += itertools.islice(waiting, 1)
    return run, traffic


def kill_jobs(system: rbpc.AffineSystem, kills: int, folder: Path) -> Damage:
    """Kill jobs at random times, four at work at once. A new pool keeps them learning."""
    warm_up, damage, random = Run("", 0), Damage(), np.random.default_rng(0)
    job = Job(system, 0, folder / "warm-up")
    for _ in range(10):
        job.solve(warm_up)
    for first in range(0, kills, 10):
        pool, archive = folder / f"pool{first}", folder / f"removed{first}"
        archive.mkdir()
        seeds = range(first, min(first + 10, kills))
        for child in _in_fours(_fork(system, seed, pool, archive) for seed in seeds):
            time.sleep(random.uniform(0, 4) * sum(warm_up.seconds[1:]))
            os.kill(child, signal.SIGKILL)
            if os.waitpid(child, 0)[1] != signal.SIGKILL:
                raise RuntimeError("a job has failed before it was killed")
        _inspect(pool, archive, damage)
    return damage


def _in_fours(children: Iterator[int]) -> Iterator[int]:
    alive = deque(itertools.islice(children, 4))
    while alive:
        yield alive.popleft()
        alive.extend(itertools.islice(children, 1))


def _fork(system: rbpc.AffineSystem, seed: int, pool: Path, archive: Path) -> int:
    return os.fork() or _work_until_killed(system, seed, pool, archive)


def _work_until_killed(system: rbpc.AffineSystem, seed: int, pool: Path, archive: Path) -> NoReturn:
    def keep_a_link(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "os.remove" and str(arguments[0]).endswith(".rb"):
            with suppress(OSError):
                os.link(arguments[0], archive / Path(arguments[0]).name)

    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(120)  # In case the parent has died.
        sys.addaudithook(keep_a_link)
        job, run = Job(system, seed, pool), Run("", 0)
        while not run.failure:
            job.solve(run)
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _inspect(pool: Path, archive: Path, damage: Damage) -> None:
    spans = []
    for file in pool.glob("[!.]*"):
        try:
            spans.append(_vectors(rbpc.Basis.load(file)))
        except (OSError, ValueError):
            damage.unreadable += 1
    for file in archive.iterdir():
        basis = rbpc.Basis.load(file)
        assert basis._block is not None
        solutions = basis._block.weights.solutions(len(basis)) @ _vectors(basis)
        lacking = (np.linalg.norm(solutions - solutions @ W.T @ W, axis=1).max() for W in spans)
        damage.removed += 1
        damage.lost += not any(share <= 10 * RTOL for share in lacking)


def _vectors(basis: rbpc.Basis) -> NDArray[Any]:
    return np.array([vector.array_r for vector in basis.vectors])


def _bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])
