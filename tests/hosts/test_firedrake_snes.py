"""RBSNES in Firedrake's solvers, under its adjoint, and under Irksome."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from support import run

fd = pytest.importorskip("firedrake")

from firedrake import dx, grad, inner  # noqa: E402

RBSNES = {"snes_type": "python", "snes_python_type": "rbpc.RBSNES"}
VALUES = np.random.default_rng(0).uniform(0.5, 1.5, 30)


def diffusion(k, value=0.0, mesh=None):
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6) if mesh is None else mesh, "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    return (
        (1 + k * u**2) * inner(grad(u), grad(v)) * dx - 5 * v * dx,
        u,
        fd.DirichletBC(V, value, 1),
    )


def error(u, solve_again):
    found = u.copy(deepcopy=True)
    solve_again()
    return fd.errornorm(u, found) / fd.norm(u)


@pytest.mark.parallel([1, 2])
def test_a_loop_over_solve_learns_by_sharing_and_follows_its_boundary_values():
    k, jacobians = fd.Constant(1.0), []
    F, u, bc = diffusion(k, k / 4)
    options = RBSNES | {"snes_rb_share": "firedrake_loop"}
    for value in VALUES:
        k.assign(value)
        jacobians.append(0)
        problem = fd.NonlinearVariationalProblem(F, u, bc)
        fd.NonlinearVariationalSolver(
            problem, solver_parameters=options, pre_jacobian_callback=lambda x: jacobians.append(1)
        ).solve()
    assert sum(jacobians[-6:]) <= 1
    k.assign(0.77)
    fd.solve(F == 0, u, bc, solver_parameters=options)
    assert error(u, lambda: fd.solve(F == 0, u.assign(0), bc)) < 1e-7


def test_a_linear_solver_is_held_to_the_tolerance_and_spares_the_assembly():
    V, k, assembled = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1), fd.Constant(1.0), []
    u, w, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    a = fd.exp(k * fd.SpatialCoordinate(V.mesh())[0]) * inner(grad(w), grad(v)) * dx
    bc = fd.DirichletBC(V, 0, 1)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, v * dx, u, bc),
        solver_parameters=RBSNES | {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3},
        pre_jacobian_callback=lambda x: assembled.append(float(k)),
    )
    for value in [*VALUES, VALUES[-1]]:
        k.assign(value)
        solver.solve()
    assert not set(assembled) & set(VALUES[-6:-1])
    assert error(u, lambda: fd.solve(a == v * dx, u, bc)) < 1e-7


@pytest.mark.parallel([1, 2])
def test_a_nested_saddle_point_with_a_null_space_keeps_the_mean_of_its_start():
    mesh, k = fd.UnitSquareMesh(3, 3), fd.Constant(1.0)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, (v, q) = fd.Function(Z), fd.TestFunctions(Z)
    (u, p), (x, y) = fd.split(z), fd.SpatialCoordinate(mesh)
    F = inner(grad(u), grad(v)) + inner(10 * k * grad(u) * u, v) - p * fd.div(v) - q * fd.div(u)
    problem = fd.NonlinearVariationalProblem(
        (F - 100 * x * y * v[0]) * dx, z, fd.DirichletBC(Z.sub(0), 0, "on_boundary")
    )
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    null_space = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constants])
    options = {"mat_type": "nest", "pc_type": "none", "ksp_gmres_restart": 120, "ksp_rtol": 1e-9}
    ours, stock = (
        fd.NonlinearVariationalSolver(
            problem, solver_parameters=options | more, nullspace=null_space
        )
        for more in (RBSNES, {})
    )
    for value in VALUES[:20]:
        k.assign(value)
        z.subfunctions[1].assign(z.subfunctions[1] + value)
        start = z.copy(deepcopy=True)
        ours.solve()
    assert ours.snes.getPythonContext().stats.hits > 5
    assert error(z, lambda: (z.assign(start), stock.solve())) < 1e-6


@pytest.mark.parametrize(
    "options", [RBSNES, RBSNES | {"snes_rb_share": "taped"}], ids=["own", "shared"]
)
def test_values_and_gradients_of_the_adjoint_are_right(options):
    adjoint = importlib.import_module("firedrake.adjoint")

    def functional(parameters):
        R = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "R", 0)
        k = fd.Function(R, val=1.0)
        F, u, bc = diffusion(k, mesh=R.mesh())
        adjoint.continue_annotation()
        try:
            with adjoint.set_working_tape():
                problem = fd.NonlinearVariationalProblem(F, u, bc)
                fd.NonlinearVariationalSolver(problem, solver_parameters=parameters).solve()
                J = adjoint.ReducedFunctional(fd.assemble(u**2 * dx), adjoint.Control(k))
        finally:
            adjoint.pause_annotation()
        return [
            (J(fd.Function(R, val=value)), J.derivative().dat.data_ro[0]) for value in VALUES[:20]
        ]

    assert np.array(functional(options)) == pytest.approx(np.array(functional({})), rel=1e-6)


def test_irksome_takes_the_same_steps_with_few_jacobians():
    if not importlib.util.find_spec("irksome"):
        pytest.skip("Irksome is not installed")
    # In a process of its own, since Irksome must be imported before UFL has done any work.
    process = run([sys.executable, Path(__file__).with_name("with_irksome.py")])
    assert process.returncode == 0, process.stderr
