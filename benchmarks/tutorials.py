"""Run PETSc's own tutorials, unchanged, with and without RBKSP or RBSNES, and print tables.

scripts/hosts-python -m benchmarks.tutorials [--docs]
"""

import argparse
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import compiled
from benchmarks.results import ROOT
from demos import markdown

# The first is where an installation has them, and the second where a source tree does.
_PLACES = compiled.PETSC_DIR / "share/petsc/examples/src", compiled.PETSC_DIR / "src"
SOURCES = next((place for place in _PLACES if (place / "ts").exists()), None)


@dataclass(frozen=True)
class Tutorial:
    folder: str
    stem: str
    options: str
    prefixes: tuple[str, ...] = ("",)
    """Those of its KSPs."""

    @property
    def solver(self) -> str:
        """ksp, snes, ts or tao."""
        return self.folder.split("/")[0]


@dataclass(frozen=True)
class Outcome:
    iterations: list[int]
    """Those of each linear solve."""
    answers: list[np.ndarray]
    """The solutions of the outermost solver."""
    seconds: float = 0.0
    """Those that the outermost solver took, by PETSc's log."""

    def distance(self, other: "Outcome") -> float:
        """The largest relative difference of the answers."""
        pairs = zip(self.answers, other.answers, strict=True)
        return float(np.max([np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs]))


_STEPS = "-ts_max_steps 100"
TUTORIALS = [
    Tutorial("ksp/ksp", "ex9", "-m 40 -t 20 -unsym 0", ("", "s2_")),
    Tutorial("ksp/ksp", "ex16", "-m 60 -n 60 -ntimes 20"),
    Tutorial("ksp/ksp", "ex56", "-ne 9 -two_solves -use_mat_nearnullspace -pc_type gamg"),
    Tutorial(
        "snes", "ex19", "-da_refine 3 -lidvelocity 100 -grashof 1e3 -pc_type mg -ksp_pc_side right"
    ),
    Tutorial("ts", "ex3", f"{_STEPS} -nox -m 200 -ts_type beuler -ts_dt 1e-4 -pc_type sor"),
    Tutorial("ts", "ex13", f"{_STEPS} -da_refine 3 -ts_dt 1e-3"),
    Tutorial("ts", "ex17", f"{_STEPS} -da_grid_x 200"),
    Tutorial("ts", "ex25", f"{_STEPS} -nox -da_grid_x 200 -ts_adapt_type none -ts_dt 0.05"),
    Tutorial(
        "ts",
        "ex45",
        "-sol_type quadratic_trig -dm_plex_simplex 0 -dm_refine 4 -temp_petscspace_degree 1"
        " -ts_type beuler -ts_max_steps 50 -ts_dt 0.02",
    ),
    Tutorial(
        "tao/unconstrained",
        "minsurf2",
        "-mx 40 -my 40 -tao_type nls -tao_gatol 1e-9 -tao_nls_pc_type icc",
        ("tao_nls_",),
    ),
    Tutorial("tao/bound", "jbearing2", "-mx 40 -my 40 -tao_type tron -tao_gatol 1e-9 -ksp_type cg"),
]

RBSNES = "-snes_type python -snes_python_type rbpc.RBSNES"
_FIXED = "-ts_adapt_type none"
NONLINEAR = [
    Tutorial("snes", "ex5", "-da_refine 6"),
    Tutorial("snes", "ex9", "-da_refine 5 -snes_grid_sequence 1"),
    Tutorial("snes", "ex19", "-da_refine 4 -lidvelocity 100 -grashof 1e3 -pc_type mg"),
    Tutorial("ts", "ex3", "-nox -m 200 -ts_type beuler -ts_dt 1e-5 -ts_max_steps 3000"),
    Tutorial("ts", "ex13", f"{_STEPS} -da_refine 4 -ts_dt 1e-3"),
    Tutorial("ts", "ex17", "-da_grid_x 200 -ts_max_steps 5000 -ts_dt 1e-4 -ts_max_time 1"),
    Tutorial("ts", "ex22", f"{_STEPS} {_FIXED} -da_grid_x 2000 -ts_type rosw -ts_dt 1e-4"),
    Tutorial("ts", "ex25", f"{_STEPS} {_FIXED} -nox -da_grid_x 2000 -ts_dt 0.05"),
    Tutorial(
        "ts",
        "ex26",
        f"{_FIXED} -da_refine 3 -lidvelocity 100 -ts_max_steps 40 -ts_dt 1e-3 -ts_type beuler",
    ),
]


def compare_nonlinear(tutorial: Tutorial, folder: Path) -> tuple[Outcome, Outcome]:
    """Compile it into the folder, and run it without RBSNES and with it."""
    assert SOURCES
    program = compiled.build(SOURCES / tutorial.folder / "tutorials" / f"{tutorial.stem}.c", folder)
    event = "SNESSolve" if tutorial.solver == "snes" else "TSStep"

    def run(name: str, options: str) -> Outcome:
        view = f"-{tutorial.solver}_view_solution binary:{name}.bin -log_view"
        text = compiled.run(program, f"{tutorial.options} {options} {view}")
        times = re.findall(rf"^{event} +\d+ \S+ (\S+)", text, re.MULTILINE)
        return Outcome([], _vectors(folder / f"{name}.bin"), sum(map(float, times)))

    return run("stock", ""), run("rbsnes", RBSNES)


def compare(tutorial: Tutorial, folder: Path, extra: str = "") -> tuple[Outcome, Outcome]:
    """Compile it into the folder, and run it without RBKSP and with it."""
    assert SOURCES
    program = compiled.build(SOURCES / tutorial.folder / "tutorials" / f"{tutorial.stem}.c", folder)

    def run(name: str, *each_ksp: str) -> Outcome:
        each_ksp += "ksp_rtol 1e-8", "ksp_converged_reason"
        options = [f"-{prefix}{option}" for prefix in tutorial.prefixes for option in each_ksp]
        viewed = tutorial.prefixes if tutorial.solver == "ksp" else ("",)
        files = {prefix: folder / f"{prefix}{name}.bin" for prefix in viewed}
        for prefix, file in files.items():
            options.append(f"-{prefix}{tutorial.solver}_view_solution binary:{file.name}::append")
        text = compiled.run(program, " ".join([tutorial.options, *options, extra]))
        counts = re.findall(r"Linear .*solve .* iterations (\d+)", text)
        return Outcome([*map(int, counts)], [x for file in files.values() for x in _vectors(file)])

    return run("stock"), run("rbksp", "ksp_type python", "ksp_python_type rbpc.RBKSP")


def _vectors(file: Path) -> list[np.ndarray]:
    from petsc4py import PETSc

    # Its options would stay in the database, and misdescribe the next file.
    file.with_suffix(".bin.info").unlink(missing_ok=True)
    viewer, vectors = PETSc.Viewer().createBinary(str(file), comm=PETSc.COMM_SELF), []
    header, left = 2 * np.dtype(PETSc.IntType).itemsize, file.stat().st_size
    while left > 0:
        vectors.append(PETSc.Vec().load(viewer).array_r.copy())
        left -= header + vectors[-1].nbytes
    viewer.destroy()
    return vectors


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.tutorials", description=__doc__)
    parser.add_argument("--docs", action="store_true", help="also rewrite the tables in docs/")
    docs = parser.parse_args().docs
    if SOURCES is None:
        sys.exit(f"{compiled.PETSC_DIR} has no tutorials; scripts/hosts-python installs some")
    tables = {"hosts.md": _linear_table(), "benchmarks.md": _nonlinear_table()}
    for page, table in tables.items():
        print(table, end="\n\n")
        if docs:
            markdown.rewrite(ROOT / "docs" / page, {"tutorials": table})


def _nonlinear_table() -> str:
    rows = []
    for tutorial in NONLINEAR:
        with tempfile.TemporaryDirectory() as folder:
            stock, ours = compare_nonlinear(tutorial, Path(folder))
        times = [markdown.number(run.seconds) for run in (stock, ours)]
        gain, distance = markdown.number(stock.seconds / ours.seconds, "×"), ours.distance(stock)
        rows.append([f"`{tutorial.solver}` {tutorial.stem}", *times, gain, f"{distance:.0e}"])
    return markdown.table(["Tutorial", "Stock, s", "rbpc, s", "Speed-up", "Difference"], rows)


def _linear_table() -> str:
    rows = []
    for tutorial in TUTORIALS:
        with tempfile.TemporaryDirectory() as folder:
            stock, ours = compare(tutorial, Path(folder))
        counts = len(stock.iterations), sum(stock.iterations), sum(ours.iterations)
        ratio, distance = f"{counts[2] / counts[1]:.2f}", f"{ours.distance(stock):.0e}"
        name = f"`{tutorial.solver}` {tutorial.stem}"
        rows.append([name, *(f"{count:,}" for count in counts), ratio, distance])
    header = "Tutorial", "Solves", "Iterations", "With `RBKSP`", "Ratio", "Difference"
    return markdown.table(header, rows)


if __name__ == "__main__":
    main()
