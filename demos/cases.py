"""Parametrized problems in Firedrake: the two cases of Nguyen and Chen, and linear elasticity.

Each takes linear elements on the unit cube, cut into ``cells``³ cubes of six tetrahedra.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake import COMM_WORLD, cos, div, dx, grad, inner, pi, sin, sym

import rbpc
from rbpc.firedrake import affine_system


@dataclass(frozen=True)
class Problem:
    """a(u, v) = L(v), with a (low, high) range for each of the parameters."""

    a: fd.Form
    L: fd.Form
    u: fd.Function
    bcs: list[fd.DirichletBC]
    parameters: list[fd.Constant]
    ranges: list[tuple[float, float]]
    near_nullspace: fd.VectorSpaceBasis | None = None

    def system(self) -> rbpc.AffineSystem:
        """The assembled affine terms."""
        system = affine_system(self.a, self.L, self.parameters, self.bcs)
        if self.near_nullspace is not None:
            system.matrices[0].setNearNullSpace(self.near_nullspace.nullspace())
        return system

    def assign(self, mu: Any) -> None:
        """Give the parameters these values."""
        for parameter, value in zip(self.parameters, mu, strict=True):
            parameter.assign(value)


def case1(cells: int, comm: Any = COMM_WORLD) -> Problem:
    """−∇·(κ∇u) = f with a smooth κ of one parameter, and u = 0 on the boundary."""
    mesh = fd.UnitCubeMesh(cells, cells, cells, comm=comm)
    x, y, z = fd.SpatialCoordinate(mesh)
    mu = fd.Constant(0.5, name="mu")
    kappa = 1 + mu * ((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2)
    return _diffusion(mesh, kappa, 0, [mu], [(0, 1)])


def case2(cells: int, comm: Any = COMM_WORLD) -> Problem:
    """The same equation with a κ that oscillates, and a second parameter in the boundary values."""
    mesh = fd.UnitCubeMesh(cells, cells, cells, comm=comm)
    x, y, z = fd.SpatialCoordinate(mesh)
    mu1, mu2 = fd.Constant(1.0, name="mu1"), fd.Constant(0.5, name="mu2")
    ellipsoid = 4 * (x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2
    kappa = 1 + mu1 * sin(20 * pi * ellipsoid) ** 2
    g = (1 - mu2) * cos(10 * pi * ellipsoid) + mu2 * cos(10 * pi * (x + y + z))
    return _diffusion(mesh, kappa, g, [mu1, mu2], [(0, 2), (0, 1)])


def elasticity(cells: int, comm: Any = COMM_WORLD) -> Problem:
    """A block that is clamped at x = 0 and sags under its weight, in SI units.

    Its lower half is steel. The parameters are Young's modulus and Poisson's ratio of the rest.
    """
    mesh = fd.UnitCubeMesh(cells, cells, cells, comm=comm)
    x, y, z = fd.SpatialCoordinate(mesh)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)

    young, poisson = fd.Constant(7e10, name="E"), fd.Constant(0.33, name="nu")
    E, nu = fd.conditional(z < 0.5, 2.1e11, young), fd.conditional(z < 0.5, 0.3, poisson)
    shear, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    a = (2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    L = -9.81 * fd.conditional(z < 0.5, 7850, 2700) * v[2] * dx

    motions = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (-y, x, 0), (0, -z, y), (z, 0, -x)]
    rigid = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector(m)) for m in motions])
    rigid.orthonormalize()
    bcs, ranges = [fd.DirichletBC(V, 0, 1)], [(4e10, 1.2e11), (0.25, 0.35)]
    return Problem(a, L, fd.Function(V, name="u"), bcs, [young, poisson], ranges, rigid)


def _diffusion(
    mesh: Any, kappa: Any, g: Any, parameters: list[fd.Constant], ranges: list[tuple[float, float]]
) -> Problem:
    x, y, z = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    # Left to itself, UFL would take degree 10 for the source, at twenty times the points.
    a = kappa * inner(grad(u), grad(v)) * dx(degree=2)
    L = 3 * pi**2 * sin(pi * x) * sin(pi * y) * sin(pi * z) * v * dx(degree=2)
    bcs = [fd.DirichletBC(V, g, "on_boundary")]
    return Problem(a, L, fd.Function(V, name="u"), bcs, parameters, ranges)
