"""A C program that knows nothing of rbpc uses it through options alone."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import petsc4py
import pytest
from support import CG, RBPC, run

ROOT = Path(__file__).parent.parent
CONFIG = petsc4py.get_config()
SIZE = ["-n", "10", "-solves", "30"]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """The demo, compiled against the PETSc that petsc4py uses."""
    package = Path(CONFIG["PETSC_DIR"], CONFIG["PETSC_ARCH"], "lib/pkgconfig/PETSc.pc")
    if not (package.exists() and shutil.which("mpicc") and shutil.which("pkg-config")):
        pytest.skip(f"compiling needs mpicc, pkg-config and {package}")
    flags = run(["pkg-config", "--cflags", "--libs", package], check=True).stdout.split()
    flags += [f"-Wl,-rpath,{package.parent.parent}", "-lm", "-Wall", "-Werror"]
    program = tmp_path_factory.mktemp("c") / "sweep"
    compiled = run(["mpicc", ROOT / "demos/sweep.c", "-o", program, *flags])
    assert compiled.returncode == 0, compiled.stderr
    return program


def solves(program, options, ranks=1):
    """The peak of each solution, and the iterations that it took."""
    environment = os.environ | CONFIG
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = run([program, *SIZE, *options.split()], ranks, env=environment, cwd=program.parent)
    assert result.returncode == 0, result.stderr
    lines = re.findall(r"max u = (\S+)  iterations = (\d+)", result.stdout)
    return [float(peak) for peak, _ in lines], [int(count) for _, count in lines]


@pytest.mark.parametrize("ranks", [1, 2])
def test_later_solves_take_no_iterations(sweep, ranks):
    exact, _ = solves(sweep, "-ksp_type cg -pc_type jacobi -ksp_rtol 1e-12")
    peaks, iterations = solves(sweep, f"-ksp_type cg -python {RBPC}", ranks)
    assert peaks == pytest.approx(exact, rel=1e-7)
    assert iterations[0] > 5
    assert iterations[20:] == [0] * 10


@pytest.mark.parametrize(("recorded_on", "replayed_on"), [(1, 2), (2, 1)])
def test_its_dump_replays_with_the_same_iterations(sweep, recorded_on, replayed_on):
    record = "-ksp_view_mat binary:A.bin -ksp_view_rhs binary:b.bin -solves 12"
    _, iterations = solves(sweep, f"{CG} -pc_type jacobi {record}", recorded_on)
    replay = "-m rbpc replay --matrices A.bin --rhs b.bin --json -pc_type jacobi"
    command = [sys.executable, *replay.split()]
    result = run(command, replayed_on, cwd=sweep.parent)
    solvers = {solver["name"]: solver for solver in json.loads(result.stdout)["solvers"]}
    assert solvers["yours (jacobi)"]["iterations"] == iterations
    assert sum(solvers["rbpc"]["iterations"][6:]) < sum(solvers["sor"]["iterations"][6:]) / 3


def test_a_dump_to_one_file_is_explained(sweep):
    solves(sweep, "-ksp_view_mat binary:both.bin -ksp_view_rhs binary:both.bin -solves 3")
    replay = "-m rbpc replay --matrices both.bin --rhs both.bin"
    result = run([sys.executable, *replay.split()], cwd=sweep.parent)
    assert result.returncode == 2
    assert re.fullmatch("rbpc replay: both.bin: .*loses the right-hand sides.*\n", result.stderr)
