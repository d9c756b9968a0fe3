"""The paper's claims on its own cases, the gallery against Firedrake, and the demos."""

import re
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import CG, make_ksp, run, sweep, to_array, to_sparse

import rbpc
from demos import cases
from rbpc.firedrake import affine_system


def steps(system, basis, mus):
    solver = rbpc.Solver(system, basis, options={"pc_rb_cycle": "symmetric"})
    return np.array([solver.solve(mu).iterations for mu in mus])


def test_case1_needs_a_half_and_a_tenth_of_the_steps_of_cg():
    problem = cases.case1(32)
    system, training = problem.system(), rbpc.sample(problem.ranges, 200)
    mus = rbpc.sample(problem.ranges, 5, seed=1)
    plain = np.array(sweep(make_ksp(f"{CG} -pc_type none"), system, mus))
    for indicator in ("residual", "l1"):
        for size, share in [(1, 1 / 2), (5, 1 / 10)]:
            basis = rbpc.greedy(system, training, max_size=size, indicator=indicator)
            assert (steps(system, basis, mus) <= share * plain).all()


def test_case2_needs_fewer_steps_than_multigrid():
    problem = cases.case2(32)
    system, mus = problem.system(), rbpc.sample(problem.ranges, 5, seed=1)
    assert (len(system.matrices), len(system.vectors)) == (2, 5)
    multigrid = sweep(make_ksp(f"{CG} -pc_type gamg"), system, mus)
    basis = rbpc.greedy(system, rbpc.sample(problem.ranges, 200), max_size=10)
    assert (steps(system, basis, mus) < multigrid).all()


@pytest.mark.parallel([1, 2])
def test_the_rigid_body_modes_reach_multigrid():
    problem = cases.elasticity(6)
    system, mu = problem.system(), [7e10, 0.3]
    assert len(system.matrix(mu).getNearNullSpace().getVecs()) == 6

    def iterations(near_nullspace):
        return rbpc.firedrake.ParametricSolver(
            problem.a, problem.L, problem.u, problem.bcs, parameters=problem.parameters,
            solver_parameters={"pc_type": "gamg"}, near_nullspace=near_nullspace,
        ).solve().iterations  # fmt: skip

    assert iterations(problem.near_nullspace) < iterations(None)


def assert_same_interior(gallery, system, V, cells, mu):
    """Compare the rows of the interior vertices, in the gallery's order."""
    points = to_array(V.mesh().coordinates.dat._vec).reshape(-1, 3)
    indices = np.rint(points * cells).astype(int)
    inside = np.flatnonzero(((indices > 0) & (indices < cells)).all(axis=1))
    rows = indices[inside] @ (cells + 1) ** np.arange(3)
    ours = to_sparse(gallery.matrix(mu))[rows][:, rows].toarray()
    theirs = to_sparse(system.matrix(mu))[inside][:, inside].toarray()
    np.testing.assert_allclose(ours, theirs, atol=1e-13)
    ours, theirs = to_array(gallery.rhs(mu))[rows], to_array(system.rhs(mu))[inside]
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parallel([1, 2])
def test_the_gallerys_case1_is_firedrakes():
    problem = cases.case1(6)
    V = problem.u.function_space()
    assert_same_interior(rbpc.gallery.case1(6), problem.system(), V, 6, [0.7])


@pytest.mark.parallel([1, 2])
def test_the_gallerys_thermal_block_is_firedrakes():
    V = fd.FunctionSpace(fd.UnitCubeMesh(4, 4, 4), "CG", 1)
    u, v, mu = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(np.ones(4))
    x, y, _ = fd.SpatialCoordinate(V.mesh())
    front, back = fd.conditional(x < 0.5, mu[0], mu[1]), fd.conditional(x < 0.5, mu[2], mu[3])
    a = fd.conditional(y < 0.5, front, back) * inner(grad(u), grad(v)) * dx
    system = affine_system(a, v * dx, [mu], fd.DirichletBC(V, 0, "on_boundary"))
    assert_same_interior(rbpc.gallery.thermal_block(4), system, V, 4, [1, 2, 3, 5])


@pytest.mark.parametrize("demo", ["firedrake_options", "firedrake_parametric", "elasticity"])
def test_demo(demo):
    done = run([sys.executable, "-m", f"demos.{demo}", 6], cwd=Path(cases.__file__).parents[1])
    assert done.returncode == 0, done.stderr
    iterations = [int(count) for count in re.findall(r"(\d+) iterations", done.stdout)]
    assert len(iterations) >= 20
    assert iterations[-5:] == [0] * 5


def test_the_fit_finds_the_conductivities(tmp_path):
    command = [sys.executable, "-m", "demos.firedrake_fit", 6, picture := tmp_path / "fit.png"]
    done = run(command, cwd=Path(cases.__file__).parents[1])
    assert done.returncode == 0, done.stderr
    error, order = re.search(r"error (\S+); order (\S+)", done.stdout).groups()
    assert float(error) < 1e-4
    assert float(order) > 1.9
    assert picture.read_bytes().startswith(b"\x89PNG")
