"""C and Fortran programs that know nothing of rbpc use it through options alone."""

import json
import re
import shutil
import sys

import pytest
from hosts.monitor import MONITORS, iterations_in
from support import CG, RBPC, run

from benchmarks import compiled
from benchmarks.results import ROOT

RBKSP = "-ksp_type python -ksp_python_type rbpc.RBKSP"


def build(name, compiler, tmp_path_factory, *flags):
    if not (compiled.PACKAGE.exists() and shutil.which(compiler) and shutil.which("pkg-config")):
        pytest.skip(f"compiling needs {compiler}, pkg-config and {compiled.PACKAGE}")
    return compiled.build(ROOT / "demos" / name, tmp_path_factory.mktemp(compiler), *flags)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return build("sweep.c", "mpicc", tmp_path_factory, "-Wall", "-Werror")


@pytest.fixture(scope="module")
def fortran_sweep(tmp_path_factory):
    if not (compiled.INSTALLED / "include" / "petscksp.mod").exists():
        pytest.skip("this PETSc has no Fortran bindings; run make hosts")
    return build("sweep.F90", "mpif90", tmp_path_factory, "-ffree-line-length-none")


def solves(program, options, ranks=1):
    """The peak of each solution, and the iterations that it took."""
    text = compiled.run(program, f"-n 10 -solves 30 {MONITORS} {options}", ranks)
    lines = re.findall(r"max u = (\S+)  iterations = (\d+)", text)
    return [float(peak) for peak, _ in lines], iterations_in(text) or [int(n) for _, n in lines]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "options", [f"-ksp_type cg {RBPC}", f"{RBKSP} -pc_type gamg"], ids=["RBIPC", "RBKSP"]
)
@pytest.mark.parametrize("language", ["sweep", "fortran_sweep"])
def test_later_solves_take_no_iterations(request, language, options, ranks):
    program = request.getfixturevalue(language)
    exact, _ = solves(program, "-ksp_type preonly -pc_type lu -solves 50")
    peaks, iterations = solves(program, f"{options} -ksp_rtol 1e-8 -solves 50", ranks)
    assert peaks == pytest.approx(exact, rel=1e-7)
    assert iterations[0] > 0
    assert iterations[40:] == [0] * 10


@pytest.mark.parametrize(("recorded_on", "replayed_on"), [(1, 2), (2, 1)])
def test_its_dump_replays_with_the_same_iterations(sweep, recorded_on, replayed_on):
    record = "-ksp_view_mat binary:A.bin -ksp_view_rhs binary:b.bin -solves 12"
    _, iterations = solves(sweep, f"{CG} -pc_type jacobi {record}", recorded_on)
    replay = "-m rbpc replay --matrices A.bin --rhs b.bin --json --budget 180 -pc_type jacobi"
    command = [sys.executable, *replay.split()]
    result = run(command, replayed_on, cwd=sweep.parent)
    solvers = {solver["name"]: solver for solver in json.loads(result.stdout)["solvers"]}
    assert solvers["yours (jacobi)"]["iterations"] == iterations
    # Replay may drop its own row for SOR early, so the program gives that count.
    _, with_sor = solves(sweep, f"{CG} -pc_type sor -solves 12", replayed_on)
    assert len(solvers["rbpc"]["iterations"]) == 12
    assert sum(solvers["rbpc"]["iterations"][6:]) < sum(with_sor[6:]) / 3


def test_a_dump_to_one_file_is_explained(sweep):
    solves(sweep, "-ksp_view_mat binary:both.bin -ksp_view_rhs binary:both.bin -solves 3")
    replay = "-m rbpc replay --matrices both.bin --rhs both.bin"
    result = run([sys.executable, *replay.split()], cwd=sweep.parent)
    assert result.returncode == 2
    assert re.fullmatch("rbpc replay: both.bin: .*loses the right-hand sides.*\n", result.stderr)
