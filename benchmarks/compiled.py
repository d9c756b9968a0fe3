"""C and Fortran programs, on the PETSc that this interpreter's petsc4py uses."""

import os
import subprocess
import sys
from pathlib import Path

import petsc4py

from benchmarks.results import ROOT

_CONFIG = petsc4py.get_config()
PETSC_DIR = Path(_CONFIG["PETSC_DIR"])
INSTALLED = PETSC_DIR / _CONFIG["PETSC_ARCH"]
PACKAGE = INSTALLED / "lib" / "pkgconfig" / "PETSc.pc"


def build(source: Path, folder: Path, *flags: str) -> Path:
    """Compile a program of one file into the folder."""
    program, compiler = folder / source.stem, "mpicc" if source.suffix == ".c" else "mpif90"
    petsc = _output(["pkg-config", "--cflags", "--libs", PACKAGE], folder).split()
    linking = [f"-Wl,-rpath,{INSTALLED / 'lib'}", "-lm"]
    _output([compiler, "-O1", source, "-o", program, *flags, *petsc, *linking], folder)
    return program


def run(program: Path, options: str, ranks: int = 1) -> str:
    """What it prints, run in its folder with this interpreter at hand."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command: list[str | Path] = [*launcher, program, "-python", sys.executable, *options.split()]
    return _output(command, program.parent)


def _output(command: list[str | Path], folder: Path) -> str:
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    environment = os.environ | _CONFIG | {"PYTHONPATH": path}
    process = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200
    )
    if process.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{process.stderr[-4000:]}")
    return process.stdout
