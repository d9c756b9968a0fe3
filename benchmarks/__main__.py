"""Measure rbpc against the best stock solvers, and print the tables.

Each section writes its runs to a file as it ends. The targets are judged on all files present.
"""

import argparse
import json
import sys
import time
from dataclasses import asdict
from pathlib import Path

from demos import markdown
from benchmarks import machine, tables, targets
from benchmarks.jobs import ROOT
from benchmarks.runs import Run, merged
from benchmarks.sections import DEFAULT, SECTIONS, Scale


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    scale = Scale(args.cells, args.solves, args.repeats)
    for name in args.sections or ([] if args.report or args.docs else DEFAULT):
        _measure(name, scale, args.output)
    files = {name: args.output / f"{name}.json" for name in SECTIONS}
    stored = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    if not stored:
        sys.exit(f"{args.output} holds no results; run a section first")
    results = {name: merged(Run(**run) for run in data["runs"]) for name, data in stored.items()}
    blocks = {name: tables.render(name, runs) for name, runs in results.items()}
    machines = "\n\n".join(sorted({data["machine"] for data in stored.values()}))
    verdicts = targets.render(results)
    for name in args.sections or blocks:
        print(f"## {SECTIONS[name].__doc__}\n\n{blocks[name]}\n")
    print(f"## Targets\n\n{machines}\n\n{verdicts}")
    if args.docs:
        markdown.rewrite(args.docs, blocks | {"machine": machines, "targets": verdicts})


def _measure(name: str, scale: Scale, output: Path) -> None:
    print(f"{name}: {SECTIONS[name].__doc__}", file=sys.stderr, flush=True)
    start = time.perf_counter()
    runs = [asdict(run) for run in SECTIONS[name](scale)]
    output.mkdir(parents=True, exist_ok=True)
    (output / f"{name}.json").write_text(json.dumps({"machine": machine.describe(), "runs": runs}))
    print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    optional = " and ".join(name for name in SECTIONS if name not in DEFAULT)
    add = parser.add_argument
    add("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all but {optional}")
    add("--cells", type=int, default=Scale.cells, help="along an edge, in the two cases")
    add("--solves", type=int, default=Scale.solves, help="in a sweep, at most 100")
    add("--repeats", type=int, default=Scale.repeats, help="of the short runs")
    add("--output", type=Path, default=ROOT / "results" / "benchmark", help="folder of results")
    add("--report", action="store_true", help="measure only the sections named, if any")
    page = ROOT / "docs" / "benchmarks.md"
    add("--docs", action="store_const", const=page, help="like --report, and rewrite the docs")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if args.cells < 2 or args.repeats < 1 or not 1 <= args.solves <= 100:
        parser.error("--cells must be at least 2, --repeats at least 1 and --solves from 1 to 100")
    return args


if __name__ == "__main__":
    main()
