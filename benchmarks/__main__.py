"""Measure rbpc against the best stock solvers, and print the tables of all results so far.

Another checkout of rbpc is measured if PYTHONPATH names it.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import plots, report, results
from benchmarks.results import ROOT
from benchmarks.sections import SECTIONS
from demos import markdown


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    names = args.sections or ([] if args.report or args.docs else SECTIONS)
    crashed = [name for name in names if not _measure(name, args)]
    stored, machines = results.load(args.output)
    if not stored:
        sys.exit(f"{args.output} holds no results")
    blocks = report.tables(stored) | {"machine": " ".join(machines)}
    print("", *blocks.values(), sep="\n\n")
    pictures = plots.draw(stored, args.output)
    if args.docs:
        markdown.rewrite(ROOT / "docs" / "benchmarks.md", blocks)
        markdown.rewrite(ROOT / "README.md", report.headline(stored))
        for picture in pictures:
            shutil.copy(picture, ROOT / "docs" / "images" / f"benchmark-{picture.name}")
    failed = [n for n in names if not all(race.finished for race in stored.get(n, {}).values())]
    if crashed or failed:
        sys.exit(f"not every race was finished in: {', '.join(dict.fromkeys(crashed + failed))}")


def _measure(name: str, args: argparse.Namespace) -> bool:
    section, start = SECTIONS[name], time.perf_counter()
    print(f"{name}: {section.summary}", file=sys.stderr, flush=True)
    launcher = ["mpiexec", "-n", str(section.ranks)] if section.ranks > 1 else []
    # Without -P, the working directory would come before PYTHONPATH. With mpi4py's runner, an
    # error on one rank ends them all.
    worker = [sys.executable, "-P", "-m", "mpi4py", "-m", "benchmarks.worker"]
    arguments = [name, str(args.output), "tiny" if args.tiny else "full", *args.only]
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    environment = os.environ | threads | {"PYTHONPATH": path}
    status = subprocess.run([*launcher, *worker, *arguments], env=environment).returncode
    print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return status == 0


def _parse(argv: list[str] | None) -> argparse.Namespace:
    listing = (f"  {name:10} {s.minutes:3g} min  {s.summary}" for name, s in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="sections:\n" + "\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", help="by default, all")
    add("--only", nargs="+", default=[], metavar="RACE", help="some of a section's races")
    add("--tiny", action="store_true", help="a few small solves, to see that everything runs")
    add("--output", type=Path, help="the folder of results: results/benchmark, or results/tiny")
    add("--report", action="store_true", help="measure only the sections named, if any")
    add("--docs", action="store_true", help="like --report, and rewrite the docs' tables")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if args.only and not args.sections:
        parser.error("--only needs the name of a section")
    args.output = args.output or ROOT / "results" / ("tiny" if args.tiny else "benchmark")
    return args


if __name__ == "__main__":
    main()
