"""The process that runs one section: ``worker SECTION FOLDER tiny|full [RACE ...]``."""

import gc
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

from petsc4py import PETSc

import rbpc
from benchmarks import results
from benchmarks.race import WORLD
from benchmarks.sections import SECTIONS


def run(section: str, folder: Path, tiny: bool, only: list[str]) -> None:
    """Store each race as it ends. Collective on the world."""
    races = import_module(f"benchmarks.sections.{SECTIONS[section].module}").RACES
    if unknown := set(only) - set(races):
        sys.exit(f"{section} has no race {unknown.pop()!r}; choose from {', '.join(races)}")
    _say(f"  with {Path(rbpc.__file__).parent}")
    for name in only or races:
        if tiny:  # Or most of its time would go to searching the imported modules for garbage.
            gc.freeze()
        start = time.perf_counter()
        if SECTIONS[section].compiles and not tiny:
            races[name](True)
        race = races[name](tiny)
        if WORLD.rank == 0:
            results.store(folder, section, name, race)
        _say(f"  {name}, in {time.perf_counter() - start:.0f} s")
        for entry in (*race.ours, *race.peers):
            _say(f"    {entry.solver:24}{entry.failure or _summary(race, entry)}")


def _summary(race: results.Race, run: results.Run) -> str:
    times = f"{run.total:8.2f} s {race.gain(run):7.2f}×, {1e3 * run.learned:8.2f} ms at the end"
    return f"{times}; {sum(run.iterations)} iterations in {len(run.seconds)} solves"


def _say(line: str) -> None:
    if WORLD.rank == 0:
        print(line, file=sys.stderr, flush=True)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False
    warnings.filterwarnings("ignore", "Calling petsctools.init")
    section, folder, size, *only = sys.argv[1:]
    run(section, Path(folder), size == "tiny", only)
