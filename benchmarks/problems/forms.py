"""Problems in Firedrake's forms, beside those of `demos.cases`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake import Constant, div, dx, grad, inner

from benchmarks.peers import CG, Options
from demos.cases import Problem


def channel(cells: int) -> Problem:
    """Heat carried along a channel: the Péclet number, and the length of the heated part."""
    V, u, v, (x, y) = _linear(fd.RectangleMesh(2 * cells, cells, 2, 1))
    peclet, length = Constant(8), Constant(1)
    stretch = fd.conditional(x > 1, length, 1)
    diffusion = u.dx(0) * v.dx(0) / stretch + stretch * u.dx(1) * v.dx(1)
    a = (diffusion + peclet * 4 * y * (1 - y) * u.dx(0) * v) * dx
    L = length * fd.conditional(x > 1, 1, 0) * v * fd.ds((3, 4))
    bcs = [fd.DirichletBC(V, 0, 1)]
    return Problem(a, L, fd.Function(V), bcs, [peclet, length], [(5, 20), (1, 1.5)])


def stokes(cells: int) -> Problem:
    """Flow that develops along a channel, in Taylor-Hood elements: its length and its inflow."""
    W, (u, p), (v, q), (_, y) = _taylor_hood(cells)
    length, skew = Constant(1), Constant(0)

    def divergence(w: Any) -> Any:
        return w[0].dx(0) + length * w[1].dx(1)

    viscous = inner(u.dx(0), v.dx(0)) / length + length * inner(u.dx(1), v.dx(1))
    a = (viscous - p * divergence(v) - q * divergence(u)) * dx
    inflow = fd.as_vector([16 * y**2 * (1 - y) ** 2 * (1 + skew * y), 0])
    bcs = [fd.DirichletBC(W.sub(0), inflow, 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    return Problem(a, -length * v[1] * dx, fd.Function(W), bcs, [length, skew], [(1, 3), (0, 1)])


def membrane(cells: int) -> Problem:
    """The wave number, through the first ten resonances of a square."""
    V, u, v, (x, y) = _linear(fd.UnitSquareMesh(cells, cells))
    k = Constant(3)
    a = (inner(grad(u), grad(v)) - k**2 * (1 + 0.3 * x) * u * v) * dx
    L = fd.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)) * v * dx(degree=2)
    return Problem(a, L, fd.Function(V), [fd.DirichletBC(V, 0, "on_boundary")], [k], [(3, 12.5)])


def poisson_with_multigrid(cells: int) -> tuple[Problem, Options]:
    """Two parameters that are not affine, and geometric multigrid on three levels."""
    mesh = fd.MeshHierarchy(fd.UnitCubeMesh(*3 * [max(cells // 4, 2)]), 2)[-1]
    V, u, v, (x, y, _) = _linear(mesh)
    mu = [Constant(0), Constant(0)]
    a = fd.exp(mu[0] * x + mu[1] * y) * inner(grad(u), grad(v)) * dx(degree=1)
    bcs = [fd.DirichletBC(V, 0, "on_boundary")]
    options = CG | {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    return Problem(a, v * dx, fd.Function(V), bcs, mu, [(-1, 1), (-1, 1)]), options


def stokes_with_schur(cells: int) -> tuple[Problem, Options]:
    """Two parameters in the viscosity, and a split with the pressure's mass as Schur complement."""
    W, (u, p), (v, q), (x, y) = _taylor_hood(cells)
    mu = [Constant(0), Constant(0)]
    viscosity = fd.exp(mu[0] * x + mu[1] * y)
    a = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=3)
    inflow = fd.as_vector([4 * y * (1 - y), 0])
    bcs = [fd.DirichletBC(W.sub(0), inflow, 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    options = {
        "ksp_type": "fgmres",
        "mat_type": "nest",
        "sub_mat_type": "aij",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "cholesky",
        "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "python",
        "fieldsplit_1_pc_python_type": f"{__name__}.PressureMass",
        "fieldsplit_1_aux_pc_type": "cholesky",
        "fieldsplit_1_aux_pc_factor_mat_solver_type": "mumps",
    }
    problem = Problem(a, -v[1] * dx, fd.Function(W), bcs, mu, [(-0.5, 0.5), (-0.5, 0.5)])
    return problem, options


class PressureMass(fd.AuxiliaryOperatorPC):
    """The Schur complement of Stokes flow, for a viscosity near 1."""

    def form(self, pc: Any, q: Any, p: Any) -> tuple[Any, None]:
        return -p * q * dx, None


def blocks(cells: int, parameter: Callable[[Any], Any], cooled: int | str) -> Problem:
    """Four columns of a cube, each with a conductivity that ``parameter`` makes from the mesh."""
    V, u, v, (x, y, _) = _linear(mesh := fd.UnitCubeMesh(cells, cells, cells))
    k = [parameter(mesh) for _ in range(4)]
    halves = [fd.conditional(y < 0.5, *k[:2]), fd.conditional(y < 0.5, *k[2:])]
    a = fd.conditional(x < 0.5, *halves) * inner(grad(u), grad(v)) * dx
    return Problem(a, v * dx, fd.Function(V), [fd.DirichletBC(V, 0, cooled)], k, [(0.2, 4)] * 4)


def _linear(mesh: Any) -> tuple[Any, Any, Any, Any]:
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V, fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)


def _taylor_hood(cells: int) -> tuple[Any, Any, Any, Any]:
    mesh = fd.UnitSquareMesh(cells, cells)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    return W, fd.TrialFunctions(W), fd.TestFunctions(W), fd.SpatialCoordinate(mesh)
