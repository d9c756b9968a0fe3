"""Measurements, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from benchmarks import cache
from benchmarks.methods import Method
from benchmarks.runs import Run

ROOT = Path(__file__).resolve().parents[1]
_DEBIAN = ROOT / "scripts" / "debian-python"
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Job:
    """A problem, and how it is to be measured."""

    problem: str
    cells: int
    solves: int
    ranks: int = 1
    patience: float | None = None
    """The seconds after which a stock method stops, once it has had its least solves."""
    further: int = 20
    """The solves that follow, to time a learned method beside its floor."""
    forms: bool = False
    """Whether the solvers start from Firedrake's forms, not from the cache."""
    count_reductions: bool = False
    watch_memory: bool = False

    def blank(self, method: Method) -> Run:
        """A run with nothing measured yet."""
        return Run(self.problem, self.cells, self.ranks, self.solves, method.name, method.stock)

    def each(self, *methods: Method) -> list[Run]:
        """Measure the methods one after another, so that each has its own peak memory."""
        return [run for method in methods for run in self.together(method)]

    def together(self, *methods: Method) -> list[Run]:
        """Measure the methods in one process, taking turns, so that noise hits all alike."""
        if reason := self._obstacle(methods[0]):
            runs = [replace(self.blank(method), skipped=reason) for method in methods]
        else:
            try:
                self._fill_cache()
                runs = self._measure(methods)
            except subprocess.CalledProcessError as error:
                print(error.stderr[-3000:], file=sys.stderr)
                failure = f"its process ended with status {error.returncode}"
                runs = [replace(self.blank(method), failure=failure) for method in methods]
        for run in runs:
            outcome = run.skipped or run.failure or f"{run.total:.3g} s"
            print(f"  {self.problem}, {run.method}: {outcome}", file=sys.stderr, flush=True)
        return runs

    def _obstacle(self, method: Method) -> str:
        if self.problem in ("public_block", "fracture") and not os.environ.get("RBPC_TEST_DATA"):
            return "RBPC_TEST_DATA does not name the public data"
        if method.debian and not any(Path("/usr/lib/petscdir").glob("*/*real")):
            return "Debian's python3-petsc4py is not installed"
        return ""

    def _fill_cache(self) -> None:
        problem = "case1" if self.problem == "random" else self.problem
        cached = problem in cache.ASSEMBLED and not self.forms
        if cached and not cache.folder(problem, self.cells, self.ranks).exists():
            print(f"  assembling {problem} on {self.cells}³, once", file=sys.stderr, flush=True)
            self._start(sys.executable, "terms", problem, str(self.cells))

    def _measure(self, methods: tuple[Method, ...]) -> list[Run]:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "job.json")
            file.write_text(json.dumps([asdict(self), *map(asdict, methods)]))
            self._start(str(_DEBIAN) if methods[0].debian else sys.executable, "worker", str(file))
            return [Run(**run) for run in json.loads(file.read_text())]

    def _start(self, python: str, module: str, *arguments: str) -> None:
        launcher = ["mpiexec", "-n", str(self.ranks)] if self.ranks > 1 else []
        command = [*launcher, python, "-m", f"benchmarks.{module}", *arguments]
        environment = os.environ | _ONE_THREAD
        subprocess.run(
            command, cwd=ROOT, env=environment, check=True, capture_output=True, text=True
        )
