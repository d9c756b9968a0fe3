"""The members of an ensemble learn together, as the manual shows; so do other solvers of forms."""

import re
import sys
from pathlib import Path

import firedrake as fd
import pytest
from support import run, uniform

from rbpc.firedrake import ParametricSolver

PAGE = Path(__file__).parents[2] / "docs" / "clusters.md"


def test_two_members_iterate_about_as_often_as_one(tmp_path):
    example = re.search(r"^```python\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)[1]
    sizes = "\nPETSc.Sys.Print(ensemble.ensemble_comm.allreduce(len(solver.basis)))"
    process = run([sys.executable, "-c", example + sizes], 2, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    *_, line, vectors = process.stdout.splitlines()
    # Members that learned alone would each iterate once for every vector.
    assert int(line.split()[0]) <= 0.85 * int(vectors), process.stdout
    assert "rbpc:" not in process.stderr


@pytest.mark.parametrize("affine", [True, False])
def test_solvers_of_one_process_learn_together(affine, tmp_path):
    mesh, mu = fd.UnitSquareMesh(12, 12), fd.Constant(0.0)
    V, (x, _) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    v, kappa = fd.TestFunction(V), 1 + 3 * mu * x if affine else fd.exp(2 * mu * x)
    a = kappa * fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(v)) * fd.dx
    problem = a, v * fd.dx, fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")

    def misses(count, options):
        solvers = [
            ParametricSolver(*problem, parameters=[mu], solver_parameters=options)
            for _ in range(count)
        ]
        for turn, (value,) in enumerate(uniform(30)):
            mu.assign(value)
            assert solvers[turn % count].solve().residual <= 1e-8
        return sum(solver.stats.solves - solver.stats.hits for solver in solvers)

    assert misses(3, {"pc_rb_pool": str(tmp_path)}) <= misses(1, {}) + 3 < 20
