"""The Python recipes of docs/hosts.md, on the real packages."""

import importlib.util
import os
import re
import sys
from pathlib import Path

import pytest
from hosts.monitor import MONITORS, iterations_in
from support import run

PAGE = (Path(__file__).parents[2] / "docs" / "hosts.md").read_text()

# Debian 12 has FEniCSx 0.5, from before this function was renamed.
OLD_FENICSX = """
from dolfinx import fem
fem.functionspace = getattr(fem, "functionspace", fem.FunctionSpace)
"""
# Each follows its recipe, and finds the last solution's error by the host's own direct solver.
CHECKS = {
    "FEniCSx": """
direct, exact = PETSc.KSP().create(), b.duplicate()
direct.setOperators(A)
direct.setType("preonly")
direct.pc.setType("lu")
direct.pc.setFactorSolverType("mumps")
direct.solve(b, exact)
error = (solution - exact).norm() / exact.norm()
assert ksp.pc.getType() == "hypre"
""",
    "FiPy": """
found = u.value.copy()
PETSc.Options().delValue("pc_type")
u.value = 0
equation.solve(u, solver=fipy.LinearLUSolver(tolerance=1e-12))
error = abs(found - u.value).max() / u.value.max()
""",
    "scikit-fem": "error = abs(u - skfem.solve(*system)).max() / u.max()",
    "pyMOR": "error = ((snapshots[-1] - model.solve(mus[-1])).norm() / snapshots[-1].norm())[0]",
}


@pytest.mark.parametrize(
    ("host", "module", "ranks"),
    [
        ("FEniCSx", "dolfinx", 1),
        ("FEniCSx", "dolfinx", 2),
        ("FiPy", "fipy", 1),
        ("scikit-fem", "skfem", 1),
        ("pyMOR", "pymor", 1),
    ],
)
def test_the_recipe_learns_and_is_right(host, module, ranks, tmp_path):
    if not importlib.util.find_spec(module):
        pytest.skip(f"{host} is not installed; make test and make hosts run all the recipes")
    recipe = re.search(rf"^## {host}\n.*?^```py\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)[1]
    parts = OLD_FENICSX * (module == "dolfinx"), recipe, CHECKS[host], "assert error < 1e-6, error"
    (tmp_path / "recipe.py").write_text("\n".join(parts))
    environment = os.environ | {"PETSC_OPTIONS": MONITORS}
    process = run([sys.executable, "recipe.py"], ranks, cwd=tmp_path, env=environment)
    assert process.returncode == 0, process.stderr
    iterations = iterations_in(process.stdout)
    assert len(iterations) >= 40 and iterations[0] > 0
    assert sorted(iterations[-10:])[7] == 0, iterations
