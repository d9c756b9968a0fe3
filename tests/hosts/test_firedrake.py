"""RBKSP in Firedrake's solver_parameters, around preconditioners that options cannot rebuild."""

import pytest

pytest.importorskip("firedrake")

import firedrake as fd

from benchmarks.problems import forms
from benchmarks.sections.own_pc import around
from benchmarks.variational import FormSweep, Variational, uniform


def matrix_free_poisson(cells):
    problem, _ = forms.poisson_with_multigrid(cells)
    python = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    return problem, python | {"mat_type": "matfree", "ksp_type": "cg", "assembled_pc_type": "sor"}


def poisson_with_patches(cells):
    problem, options = forms.poisson_with_multigrid(cells)
    smoother = {
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_pc_type": "python",
        "mg_levels_pc_python_type": "firedrake.ASMStarPC",
    }
    return problem, options | smoother


def sweep(problem, options, count):
    """The iterations of each solve. Every tenth solution is checked by assembly."""
    points = FormSweep(problem, uniform(problem, count + 1))
    solver, iterations = Variational(points, options), []
    for index in range(count):
        iterations.append(solver.solve())
        assert index % 10 or solver.residual() <= 1.01e-8
        points.advance(solver.x)
    return iterations


@pytest.mark.parametrize(
    "make",
    [
        forms.poisson_with_multigrid,
        forms.stokes_with_schur,
        matrix_free_poisson,
        poisson_with_patches,
    ],
)
@pytest.mark.parallel([1, 2])
def test_a_sweep_of_two_parameters_ends_at_no_iterations(make):
    problem, options = make(8)
    iterations = sweep(problem, around(options), 121)
    assert iterations[0] > 3
    assert sorted(iterations[-20:])[16] == 0, iterations


@pytest.mark.parallel([1, 2])
def test_newtons_method_keeps_its_multigrid():
    problem, options = forms.poisson_with_multigrid(8)
    V, source = problem.u.function_space(), fd.Constant(0)
    v, solutions, totals = fd.TestFunction(V), [], []
    for parameters in (options, around(options)):
        u = fd.Function(V)
        F = (fd.inner(fd.grad(u), fd.grad(v)) + (u**3 - source) * v) * fd.dx(degree=2)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F, u, problem.bcs),
            solver_parameters=parameters | {"ksp_rtol": 1e-8},
        )
        total = 0
        for value in range(20, 40):
            source.assign(value)
            solver.solve()
            total += solver.snes.getLinearSolveIterations()
        solutions.append(u)
        totals.append(total)
    assert fd.errornorm(*solutions) < 1e-7 * fd.norm(u)
    assert 0 < totals[1] < 0.75 * totals[0]
