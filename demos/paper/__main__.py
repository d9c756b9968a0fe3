"""Redo the paper's experiments on any number of ranks, and write the data and the pictures."""

import argparse
import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from benchmarks.problems.terms import QUERIES
from benchmarks.race import WORLD
from benchmarks.results import ROOT, machine
from demos import markdown
from demos.paper import experiments, pictures, tables
from demos.paper.experiments import Study


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    if WORLD.rank == 0:
        args.output.mkdir(parents=True, exist_ok=True)
    if args.large:
        cells = args.cells or 128
        PETSc.Sys.Print(f"Case 1 on {cells}³")
        study = experiments.large(cells, max(cells // 8, 4), args.solves or 10)
        _store(study, args.output / "large.json")
    elif not args.report:
        _measure_cases(args.cells or 32, args.solves or 100, args.output)
    if WORLD.rank == 0:
        _report(args.output, args.docs)


def _measure_cases(cells: int, solves: int, output: Path) -> None:
    from demos.paper import slices  # Firedrake takes seconds to import.

    PETSc.Sys.Print(f"Slices on {cells}³")
    solutions = slices.solutions(cells)
    if WORLD.rank == 0:
        np.savez(output / "slices.npz", allow_pickle=False, **dict(solutions))
    for number, problem in enumerate(experiments.SHOWN, 1):
        PETSc.Sys.Print(f"Case {number} on {cells}³")
        _store(experiments.case(problem, cells, solves), output / f"{problem}.json")


def _store(study: Study, file: Path) -> None:
    if WORLD.rank == 0:
        file.write_text(json.dumps(asdict(study)))


def _report(output: Path, docs: bool) -> None:
    """Draw and print whatever the folder holds."""
    files = {name: output / f"{name}.json" for name in ("case1", "case2", "large")}
    studies = {
        n: Study.from_dict(json.loads(f.read_text())) for n, f in files.items() if f.exists()
    }
    if (output / "slices.npz").exists():
        with np.load(output / "slices.npz") as stored:
            pictures.slices(list(stored.items()), output / "slices.png")
    cases = {name: study for name, study in studies.items() if name != "large"}
    for name, study in cases.items():
        pictures.histories(study, output / f"histories-{name}.png")
        pictures.times(study, output / f"times-{name}.png")
    if cases:
        pictures.steps(list(cases.values()), output / "steps.png")
    blocks = {name: tables.sweeps(study) for name, study in studies.items()}
    if "large" in studies:
        pictures.large(studies["large"], output / "large.png")
        blocks["large"] += "\n\n![Histories and times on the fine mesh](images/paper-large.png)"
    blocks |= {"machine": machine(), "claims": tables.claims(studies)}
    print("", *blocks.values(), f"The data and the pictures are in {output}.", sep="\n\n")
    if docs:
        markdown.rewrite(ROOT / "docs" / "paper.md", blocks)
        for picture in output.glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images" / f"paper-{picture.name}")


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m demos.paper", description=__doc__)
    add = parser.add_argument
    add("--cells", type=int, help="along an edge: 32 by default, or 128 with --large")
    add("--solves", type=int, help="random parameters: 100 by default, or 10 with --large")
    add("--large", action="store_true", help="do the experiment on a fine mesh, not the others")
    add("--report", action="store_true", help="only draw and print the results already there")
    add("--docs", action="store_true", help="also rewrite docs/paper.md and its pictures")
    add("--output", type=Path, default=ROOT / "results" / "paper", help="folder of results")
    args = parser.parse_args(argv)
    if args.cells is not None and args.cells < 4:
        parser.error(f"--cells must be at least 4; got {args.cells}")
    if args.solves is not None and not 1 <= args.solves <= QUERIES:
        parser.error(f"--solves must be from 1 to {QUERIES}; got {args.solves}")
    return args


if __name__ == "__main__":
    main()
