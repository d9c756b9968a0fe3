"""Whole Firedrake programs: a residual form, and the data that change from solve to solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, ds, dx, exp, grad, inner


@dataclass(frozen=True)
class Program:
    """F(u) = 0, for parameters drawn from ``ranges`` or, if there are none, for time steps."""

    F: Any
    u: fd.Function
    bcs: Any
    update: Callable[[Any], None]
    """Takes the parameters, or the number of the step once u holds the last one."""
    ranges: Sequence[tuple[float, float]] = ()
    linear: bool = False


def diffusion(n: int) -> Program:
    """A cube whose conductivity grows with the temperature."""
    V, u, v, x = _scalar(fd.UnitCubeMesh(n, n, n))
    (growth, tilt), update = _constants(2)
    F = ((1 + growth * u**2) * inner(grad(u), grad(v)) - 30 * (1 + tilt * x[0]) * v) * dx
    return Program(F, u, fd.DirichletBC(V, 0, "on_boundary"), update, [(0.2, 2), (0, 1)])


def cavity(n: int) -> Program:
    """Steady Navier-Stokes under a lid whose profile changes, on Taylor-Hood elements."""
    mesh = fd.UnitSquareMesh(n, n)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, (v, q), x = fd.Function(Z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)[0]
    (u, p), ((reynolds, skew), update) = fd.split(z), _constants(2)
    momentum = inner(grad(u), grad(v)) / reynolds + dot(dot(grad(u), u), v) - p * div(v)
    lid = fd.as_vector([16 * x**2 * (1 - x) ** 2 * (1 + skew * (x - 0.5)), 0])
    bcs = [fd.DirichletBC(Z.sub(0), lid, 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    F = (momentum - q * div(u) - 1e-6 * p * q) * dx
    return Program(F, z, bcs, update, [(80, 300), (-0.5, 0.5)])


def block(n: int) -> Program:
    """A neo-Hookean cantilever under a pull and its own weight."""
    V = fd.VectorFunctionSpace(fd.BoxMesh(n, n // 2, n // 2, 2, 1, 1), "CG", 1)
    u, ((pull, weight), update) = fd.Function(V), _constants(2)
    stretch = fd.Identity(3) + grad(u)
    log_volume = fd.ln(fd.det(stretch))
    stored = (inner(stretch, stretch) - 3) / 2 - log_volume + 0.75 * log_volume**2
    energy = (stored + weight * u[2]) * dx - pull * u[0] * ds(2)
    F = fd.derivative(energy, u)
    return Program(F, u, fd.DirichletBC(V, 0, 1), update, [(0, 0.4), (0, 0.05)])


def radiator(n: int) -> Program:
    """A heated plate that radiates from three edges, in SI units."""
    V, T, v, x = _scalar(fd.RectangleMesh(n, n, 0.2, 0.2))
    (power, emissivity), update = _constants(2)
    source = power * exp(-((x[0] - 0.07) ** 2 + (x[1] - 0.12) ** 2) / 5e-4)
    radiated = emissivity * 5.67e-8 * (T**4 - 300.0**4)
    F = (20 * inner(grad(T), grad(v)) - source * v) * dx + radiated * v * ds((2, 3, 4))
    return Program(F, T.assign(400), fd.DirichletBC(V, 300, 1), update, [(2e6, 1e7), (0.2, 1)])


def quarters(n: int) -> Program:
    """Four conductivities, each within a fifth of 1, and a cubic sink."""
    V, u, v, x = _scalar(fd.UnitCubeMesh(n, n, n))
    k, update = _constants(4)
    west, east = (fd.conditional(x[1] < 0.5, *pair) for pair in (k[:2], k[2:]))
    conduction = fd.conditional(x[0] < 0.5, west, east) * inner(grad(u), grad(v))
    F = (conduction + (10 * u**3 - 20) * v) * dx(degree=2)
    return Program(F, u, fd.DirichletBC(V, 0, "on_boundary"), update, [(0.8, 1.2)] * 4)


def furnace(n: int) -> Program:
    """Backward Euler under a heater that cycles, with a conductivity that follows the heat."""
    V, u, v, x = _scalar(fd.UnitCubeMesh(n, n, n))
    old, heater = fd.Function(V), fd.Constant(0.0)
    source = heater * exp(-8 * dot(x, x))
    F = (((u - old) / 0.02 - source) * v + exp(u / 2) * inner(grad(u), grad(v))) * dx

    def update(step: int) -> None:
        old.assign(u)
        heater.assign(20 * (1.2 + np.sin(0.21 * step)))

    return Program(F, u, fd.DirichletBC(V, 0, 2), update)


def phases(n: int) -> Program:
    """Allen-Cahn from a rough start, whose fronts never return to where they were."""
    V, u, v, x = _scalar(fd.UnitSquareMesh(n, n))
    u.interpolate(fd.sin(23 * x[0] + 9 * x[1] ** 2) * fd.cos(19 * x[1] + 7 * x[0] ** 2) / 2)
    old = fd.Function(V)
    F = (((u - old) / 0.4 + u**3 - u) * v + 2e-4 * inner(grad(u), grad(v))) * dx
    return Program(F, u, None, lambda step: old.assign(u))


def noise(n: int) -> Program:
    """A cubic sink under a new random load each time, which leaves nothing to learn."""
    V, u, v, _ = _scalar(fd.UnitCubeMesh(n, n, n))
    load = fd.Function(V)
    F = (inner(grad(u), grad(v)) + (10 * u**3 - load) * v) * dx(degree=2)

    def update(step: int) -> None:
        random = np.random.default_rng([step, V.comm.rank])
        load.dat.data[:] = 10 * n**1.5 * random.normal(size=len(load.dat.data_ro))

    return Program(F, u, fd.DirichletBC(V, 0, "on_boundary"), update)


def lens(n: int) -> Program:
    """Linear, with a conducting spot whose place and width are not affine parameters."""
    V, u, v, x = _scalar(fd.UnitCubeMesh(n, n, n))
    (place, width), update = _constants(2)
    offset = x - fd.as_vector([place, 0.5, 0.5])
    F = ((1 + 3 * exp(-dot(offset, offset) / width)) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    ranges = [(0.4, 0.6), (0.08, 0.15)]
    return Program(F, u, fd.DirichletBC(V, 0, "on_boundary"), update, ranges, linear=True)


def arch(n: int) -> Program:
    """Linear elasticity on a mesh that the program bends and tapers."""
    mesh = fd.RectangleMesh(4 * n, n // 2, 8, 1)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v, (along, across) = (
        fd.Function(V),
        fd.TestFunction(V),
        mesh.coordinates.dat.data_ro.T.copy(),
    )
    strain = fd.sym(grad(u))
    F = (inner(2 * strain + 1.5 * fd.tr(strain) * fd.Identity(2), grad(v)) + 0.01 * v[1]) * dx

    def update(mu: Sequence[float]) -> None:
        (rise, taper), bump = mu, np.sin(np.pi * along / 8)
        mesh.coordinates.dat.data[:, 1] = across * (1 - taper * bump) + rise * bump

    return Program(F, u, fd.DirichletBC(V, 0, (1, 2)), update, [(0.5, 1.5), (0, 0.3)], linear=True)


def _scalar(mesh: Any) -> tuple[Any, fd.Function, Any, Any]:
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V, fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)


def _constants(count: int) -> tuple[list[fd.Constant], Callable[[Sequence[float]], None]]:
    constants = [fd.Constant(1.0) for _ in range(count)]

    def update(mu: Sequence[float]) -> None:
        for constant, value in zip(constants, mu, strict=True):
            constant.assign(value)

    return constants, update
