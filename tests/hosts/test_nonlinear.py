"""RBSNES under C, FEniCSx and PETSc's own tutorials, by options alone."""

import importlib.util
import re
import shutil
import sys

import pytest
from support import run

from benchmarks import compiled
from benchmarks.results import ROOT
from benchmarks.tutorials import NONLINEAR, RBSNES, SOURCES, compare_nonlinear


@pytest.fixture(scope="module")
def bratu(tmp_path_factory):
    if not (compiled.PACKAGE.exists() and shutil.which("mpicc") and shutil.which("pkg-config")):
        pytest.skip(f"compiling needs mpicc, pkg-config and {compiled.PACKAGE}")
    folder = tmp_path_factory.mktemp("bratu")
    return compiled.build(ROOT / "demos" / "bratu.c", folder, "-Wall", "-Werror")


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_c_program_comes_to_take_no_jacobian(bratu, ranks):
    def sweep(options, ranks):
        text = compiled.run(bratu, f"-n 40 -solves 60 {options}", ranks)
        lines = re.findall(r"max u = (\S+)  Jacobians = (\d+)", text)
        return [float(peak) for peak, _ in lines], [int(count) for _, count in lines]

    (expected, usual), (peaks, jacobians) = sweep("-pc_type lu", 1), sweep(RBSNES, ranks)
    assert len(peaks) == 60 and peaks == pytest.approx(expected, rel=1e-6)
    assert min(usual) > 1 and sum(jacobians[-20:]) <= 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_fenicsx_recipe_learns_and_is_right(ranks, tmp_path):
    if not importlib.util.find_spec("dolfinx"):
        pytest.skip("FEniCSx is not installed; run make hosts")
    if not hasattr(importlib.import_module("dolfinx.fem.petsc").NonlinearProblem, "solve"):
        pytest.skip("FEniCSx solves through a SNES from version 0.10 on")
    page = (ROOT / "docs" / "nonlinear.md").read_text()
    recipe = re.search(r"^### FEniCSx\n.*?^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1]
    check = """
assert problem.solver.getPythonContext().stats.hits > 30
found = u.x.array.copy()
u.x.array[:] = 0
NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="stock_", petsc_options=direct).solve()
assert abs(found - u.x.array).max() < 1e-6
"""
    (tmp_path / "recipe.py").write_text(recipe + check)
    process = run([sys.executable, "recipe.py"], ranks, cwd=tmp_path)
    assert process.returncode == 0, process.stderr


@pytest.mark.skipif(SOURCES is None, reason="this PETSc has no tutorials; run make hosts")
@pytest.mark.parametrize("tutorial", NONLINEAR, ids=lambda t: f"{t.solver}-{t.stem}")
def test_petsc_s_tutorials_give_the_stock_answers(tutorial, tmp_path):
    stock, ours = compare_nonlinear(tutorial, tmp_path)
    assert ours.answers and ours.distance(stock) < 1e-5
