"""Sequences of systems as applications produce them.

Each is a generator that every rank runs. It yields a `System`, and is sent its solution.
"""

import itertools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from benchmarks.problems.grid import Array, Grid


class System(NamedTuple):
    """The same matrix object means an unchanged matrix."""

    matrix: sparse.csr_matrix
    load: Array
    points: Array | None = None
    """For elasticity, the coordinates of the nodes, which give the rigid-body modes."""
    singular: bool = False
    """Whether the constants are its null space."""


Systems = Generator[System, Array, None]


def heat(count: int, n: int) -> Systems:
    """Backward Euler, while four conductivities and the source swing slowly."""
    grid, dt = Grid((n, n, n)), 0.01
    M, u = grid.matrix(grid.values(grid.element())), np.zeros(grid.size)
    block = (grid.centres[0] > 0.5) + 2 * (grid.centres[1] > 0.5)
    for step in range(count):
        kappa = 1 + 0.5 * np.sin(step * np.array([0.011, 0.015, 0.019, 0.022]) + np.arange(4))
        A = grid.matrix(M.data + grid.values(grid.laplace(), dt * kappa[block]))
        u = yield System(A, M @ u + dt * grid.source(1 + 0.5 * np.sin(0.013 * step)))


def pressure(count: int, n: int) -> Systems:
    """One singular Neumann matrix, and the divergence of eddies that drift."""
    grid, random = Grid((n, n, n), fixed=lambda x, y, z: x < 0), np.random.default_rng(3)
    A = grid.matrix(grid.values(grid.laplace()))
    waves, speeds = random.normal(0, 7, (60, 3)), random.normal(0, 0.06, 60)
    phases = waves @ grid.points + random.uniform(0, 6, (60, 1))
    sines, cosines = np.sin(phases), np.cos(phases)
    for step in range(count):
        load = np.cos(speeds * step) @ sines + np.sin(speeds * step) @ cosines
        yield System(A, grid.source(load - load.mean()), singular=True)


def graded(count: int, n: int) -> Systems:
    """Two parameters that are not affine: κ = exp(μ·x)."""
    grid = Grid((n, n, n))
    for mu in np.random.default_rng(4).uniform(-1, 1, (count, 2)):
        yield _diffusion(grid, np.exp(mu @ grid.centres[:2]))


def monte_carlo(count: int, n: int) -> Systems:
    """Independent draws of a log-normal field with twelve modes."""
    grid = Grid((n, n, n))
    orders = np.array(sorted(itertools.product(range(4), repeat=3), key=lambda k: np.dot(k, k)))
    modes = [np.cos(np.pi * k[:, None] * grid.centres).prod(0) / (1 + k @ k) for k in orders[1:13]]
    for xi in np.random.default_rng(6).standard_normal((count, len(modes))):
        yield _diffusion(grid, np.exp(xi @ modes))


def plate(count: int, n: int) -> Systems:
    """Two discs in a plate, whose conductivities range over two decades each."""
    grid = Grid((n, n))
    discs = [((grid.centres.T - centre) ** 2).sum(1) < 0.03 for centre in ((0.3, 0.35), (0.7, 0.6))]
    for mu in 10 ** np.random.default_rng(8).uniform(-1, 1, (count, 2)):
        yield _diffusion(grid, 1 + (mu - 1) @ discs)


def beam(count: int, n: int) -> Systems:
    """A slender cantilever of two materials, under a load that turns."""
    grid = Grid((n, n // 5, n // 5), fixed=lambda x, y, z: x == 0, dofs=3)
    element, core = grid.elastic(), abs(grid.centres[2] - 0.1) < 0.05
    for ratio, angle in np.random.default_rng(9).uniform((0.05, 0), (1, 1.5), (count, 2)):
        A = grid.matrix(grid.values(element, np.where(core, ratio, 1.0)))
        load = np.tile([0, np.sin(angle), np.cos(angle)], grid.size // 3)
        yield System(A, grid.source(load), grid.points)


def convection(count: int, n: int) -> Systems:
    """The speed and the direction of a flow."""
    grid = Grid((n, n, n))
    for speed, angle in np.random.default_rng(10).uniform((5, 0), (20, 0.8), (count, 2)):
        flow = np.cos(angle) * grid.element(None, 0) + np.sin(angle) * grid.element(None, 1)
        yield System(grid.matrix(grid.values(grid.laplace() + speed * flow)), grid.source())


def acoustic(count: int, n: int) -> Systems:
    """A frequency sweep through a dozen resonances of a membrane."""
    grid = Grid((n, 3 * n // 4))
    stiffness = grid.values(grid.laplace())
    mass = grid.values(grid.element(), 1 + 0.3 * grid.centres[0])
    load = grid.source(np.exp(-((grid.points.T - (0.3, 0.2)) ** 2).sum(1) / 0.005))
    for k in np.linspace(6, 16, count):
        yield System(grid.matrix(stiffness - k**2 * mass), load)


def newton(count: int, n: int) -> Systems:
    """Newton's corrections for −Δu + u³ = f, as a source grows and travels across the cube."""
    grid = Grid((n, n, n))
    K, u = grid.matrix(grid.values(grid.laplace())), np.zeros(grid.size)
    # A step of the source takes about four corrections, and the race stops after ``count`` of them.
    for t in itertools.count(0.0, 4 / count):
        distances = ((grid.points.T - (0.3 + 0.4 * t, 0.4, 0.5)) ** 2).sum(1)
        f = grid.source(2000 * (0.2 + t) * np.exp(-distances / 0.05))
        while np.linalg.norm(r := f - K @ u - grid.source(u**3)) > 1e-8 * np.linalg.norm(f):
            J = K.copy()
            J.setdiag(K.diagonal() + grid.source(3 * u**2))
            u += yield System(J, r)


def markov(count: int, n: int) -> Systems:
    """The discounted cost of three queues in a row, as two rates of service are varied."""
    states = np.indices((n, n, n)).reshape(3, -1)

    def generator(move: tuple[int, int, int]) -> sparse.csr_matrix:
        ends = states + np.array(move)[:, None]
        able = np.flatnonzero(np.all((ends >= 0) & (ends < n), axis=0))
        targets = np.ravel_multi_index(tuple(ends[:, able]), (n, n, n))
        jumps = sparse.csr_matrix((np.ones(len(able)), (able, targets)), (n**3, n**3))
        return jumps - sparse.diags(jumps @ np.ones(n**3))

    arrive, first, second, leave = map(generator, [(1, 0, 0), (-1, 1, 0), (0, -1, 1), (0, 0, -1)])
    fixed = 0.01 * sparse.identity(n**3, format="csr") - arrive - 1.3 * leave
    for rates in np.random.default_rng(11).uniform(1.1, 1.5, (count, 2)):
        A = fixed - rates[0] * first - rates[1] * second
        yield System(A.sorted_indices(), states.sum(axis=0) / n)


def topology(count: int, n: int) -> Systems:
    """A cantilever's stiffest shape, by SIMP with a filter and optimality criteria."""
    grid, volume = Grid((n, n // 2), fixed=lambda x, y: x == 0, dofs=2), 0.4
    element, density = grid.elastic(), np.full(grid.cells, volume)
    load = np.zeros(grid.size)
    load[2 * np.argmin(((grid.points.T - (1, 0.25)) ** 2).sum(1)) + 1] = -1
    for _ in range(count):
        A = grid.matrix(grid.values(element, 1e-6 + density.ravel() ** 3))
        u = grid.on_cells((yield System(A, load, grid.points)))
        energy = ((u @ element) * u).sum(axis=1).reshape(grid.cells).clip(0)
        wish = density * np.sqrt(ndimage.gaussian_filter(density**3 * energy, 1.5) / density)
        bounds = np.maximum(density - 0.2, 1e-3), np.minimum(density + 0.2, 1)
        low, high = 1e-9, 1e9
        while high > 1.0001 * low:
            density = np.clip((middle := np.sqrt(low * high)) * wish, *bounds)
            low, high = (middle, high) if density.mean() < volume else (low, middle)


def noise(count: int, n: int) -> Systems:
    """The matrices of `graded` with loads of white noise, where there is nothing to learn."""
    random = np.random.default_rng(12)
    for system in graded(count, n):
        yield System(system.matrix, random.standard_normal(len(system.load)))


def _diffusion(grid: Grid, kappa: Array) -> System:
    return System(grid.matrix(grid.values(grid.laplace(), kappa)), grid.source())
