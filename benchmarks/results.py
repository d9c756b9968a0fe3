"""What a race yields, the figures that follow from it, and its files. Needs no PETSc."""

import json
import math
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from statistics import mean, median

ROOT = Path(__file__).resolve().parents[1]


@dataclass
class Run:
    """One solver on one sequence. Its figures are NaN if it failed."""

    solver: str
    solves: int
    """How many the total is for. A slow solver does fewer, and the rest is extrapolated."""
    seconds: list[float] = field(default_factory=list)
    """Of each solve. The first includes making the solver."""
    iterations: list[int] = field(default_factory=list)
    residual: float = 0.0
    """The worst true relative residual."""
    memory: int = 0
    """The bytes that it held at the end, over all ranks."""
    failure: str = ""
    estimate: float = math.nan
    """The speed-up that rbpc itself has estimated, if it is the solver."""

    @property
    def extrapolated(self) -> bool:
        return len(self.seconds) < self.solves

    @property
    def all_seconds(self) -> list[float]:
        """A solve that was not done costs the mean of the later half of those that were."""
        if self.failure:
            return [math.nan] * self.solves
        later = mean(self.seconds[len(self.seconds) // 2 :])
        return self.seconds + [later] * (self.solves - len(self.seconds))

    @property
    def total(self) -> float:
        return sum(self.all_seconds)

    @property
    def learned(self) -> float:
        """The median time of the last fifth of the solves."""
        return _late(self.all_seconds)

    @property
    def last_iterations(self) -> float:
        """The median count in the last fifth of the solves that were done."""
        return math.nan if self.failure else _late(self.iterations)


@dataclass
class Race:
    """rbpc's solvers and stock ones on one sequence."""

    title: str
    unknowns: int
    ours: list[Run]
    peers: list[Run]
    counts: dict[str, int] = field(default_factory=dict)
    """Other figures, which only the section's own table shows."""

    @property
    def best(self) -> Run:
        """The stock solver with the least total."""
        return min(self.peers, key=lambda run: math.inf if run.failure else run.total)

    @property
    def finished(self) -> bool:
        """Whether all of rbpc's solvers, and some stock one, gave right answers throughout."""
        return not any(run.failure for run in (*self.ours, self.best))

    def gain(self, run: Run) -> float:
        """How many times faster than the best stock solver, over all solves."""
        return self.best.total / run.total

    def learned_gain(self, run: Run) -> float:
        """The same for one of the last solves."""
        return self.best.learned / run.learned


Results = dict[str, dict[str, Race]]
"""The races by section and name."""


def store(folder: Path, section: str, name: str, race: Race) -> None:
    """Add a race to the section's file, in place of an earlier one of that name."""
    file = folder / f"{section}.json"
    races = json.loads(file.read_text())["races"] if file.exists() else {}
    folder.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps({"machine": machine(), "races": races | {name: asdict(race)}}))


def load(folder: Path) -> tuple[Results, list[str]]:
    """The races, and the machines that they ran on."""
    files = {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}
    sections = {
        section: {
            name: Race(**race | {k: [Run(**run) for run in race[k]] for k in ("ours", "peers")})
            for name, race in stored["races"].items()
        }
        for section, stored in files.items()
    }
    return sections, sorted({stored["machine"] for stored in files.values()})


def machine() -> str:
    """The hardware and the software, in a sentence."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    hardware = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    packages = ("petsc4py", "firedrake", "numpy")
    versions = [f"{p} {d.version}" for p in packages for d in metadata.distributions(name=p)]
    software = ", ".join([f"Python {platform.python_version()}", *dict.fromkeys(versions)])
    return f"{hardware}, {memory:.0f} GiB; {software}."


def _late(values: Sequence[float]) -> float:
    return median(values[len(values) * 4 // 5 :])
