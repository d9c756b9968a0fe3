"""The sequences of systems that the solvers are given. Everything is collective on the world."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

import rbpc
from benchmarks import cache, terms
from benchmarks.terms import WORLD, Array, Family

BLOCKS = {1: (2, 1, 1), 2: (2, 1, 1), 4: (2, 2, 1), 8: (2, 2, 2)}


@dataclass(frozen=True)
class Workload:
    """A sequence of systems, and the true relative residual that each must be solved to."""

    step: Callable[[int, PETSc.Vec], None]
    """Refills `A` and `b` with system number i, given the solution of the one before."""
    A: PETSc.Mat
    b: PETSc.Vec
    family: Family | None = None
    """The affine terms, where there are any for a solver to use."""
    rtol: float = 1e-8
    forms: Any = None
    """The `demos.cases.Problem`, for the solvers that start from it."""


def workload(problem: str, cells: int) -> Workload:
    """The problem of that name. ``"blocks4"`` is the 3-D thermal block with four parameters."""
    if problem in cache.ASSEMBLED:
        return sweep(terms.load(problem, cells))
    if problem.startswith("blocks"):
        return _blocks(cells, int(problem.removeprefix("blocks")))
    others = {"random": _random, "heat": _heat, "nonaffine": _nonaffine}
    public = {"public_block": _public_block, "fracture": _fracture}
    if problem in public:
        return public[problem](Path(os.environ["RBPC_TEST_DATA"]))
    return others[problem](cells)


def sweep(family: Family) -> Workload:
    """A family's systems at its random parameters."""
    system, mus = family.system, family.mus
    A, b = system.matrix(mus[0]), system.rhs(mus[0])

    def step(index: int, last: PETSc.Vec) -> None:
        system.matrix(mus[index], A)
        system.rhs(mus[index], b)

    return Workload(step, A, b, family)


def _blocks(cells: int, parameters: int) -> Workload:
    system = rbpc.gallery.thermal_block(cells, BLOCKS[parameters])
    if parameters == 1:
        system = rbpc.AffineSystem(system.matrices, lambda mu: [1, *mu], system.vectors, system.phi)
    return sweep(Family.over(system, [(0.1, 1)] * parameters))


def _random(cells: int) -> Workload:
    """Case 1's matrices with right-hand sides of white noise, where there is nothing to learn."""
    case = sweep(terms.load("case1", cells))

    def step(index: int, last: PETSc.Vec) -> None:
        case.step(index, last)
        case.b.array[:] = np.random.default_rng([index, WORLD.rank]).normal(size=case.b.local_size)

    return Workload(step, case.A, case.b)


def _heat(cells: int, dt: float = 0.01) -> Workload:
    """Backward Euler from a cold start, as four conductivities and the source swing out of step."""
    system = rbpc.gallery.thermal_block(cells, BLOCKS[4])
    A, b = system.matrix(np.ones(4)), system.rhs(np.ones(4))
    lumped_mass = cells**-3.0

    def step(index: int, last: PETSc.Vec) -> None:
        time = (index + 1) * dt
        mu = 1 + 0.5 * np.sin(np.sqrt([1, 2, 3, 5]) * time + np.arange(4))
        system.matrix(mu, A).shift(lumped_mass / dt)
        system.rhs(mu, b).axpby(lumped_mass / dt, 1 + 0.5 * np.sin(2 * time), last)

    return Workload(step, A, b)


def _nonaffine(cells: int) -> Workload:
    """κ = exp(μ₁x + μ₂y) for μ in [−1, 1]², and a unit source."""

    def assemble(index: int) -> tuple[PETSc.Mat, PETSc.Vec]:
        mu = np.random.default_rng(index).uniform(-1, 1, 2)

        def kappa(x: Array, y: Array, z: Array) -> Array:
            return np.exp(mu[0] * x + mu[1] * y)

        return rbpc.gallery.diffusion(cells, kappa, lambda x, y, z: 1.0)

    return _copies(assemble, PETSc.Mat.Structure.SAME_NONZERO_PATTERN, rtol=1e-8)


def _public_block(data: Path) -> Workload:
    """The MOR Wiki's thermal block, less the Dirichlet rows that spoil its symmetry."""
    from scipy.io import loadmat
    from scipy.sparse import csr_array

    stored = loadmat(data / "thermal_block" / "ABCE.mat")
    parts = [-csr_array(stored[f"A{q}"]) for q in range(5)]
    free = np.flatnonzero(np.diff(sum(map(abs, parts[1:]), abs(parts[0])).indptr) > 1)
    matrices = [_matrix(part[free][:, free]) for part in parts]
    load = _vector(stored["B"][free], matrices[0])
    system = rbpc.AffineSystem(matrices, lambda mu: [1, *mu], [load], lambda mu: [1])
    return sweep(Family.over(system, [(1e-6, 1e2)] * 4, log=True))


def _fracture(data: Path) -> Workload:
    from scipy.io import mmread

    def read(index: int) -> tuple[PETSc.Mat, PETSc.Vec]:
        A, b = (mmread(data / "fracture" / f"{name}_{400 + index}.mtx.gz") for name in "Ab")
        matrix = _matrix(A.tocsr())
        return matrix, _vector(b, matrix)

    return _copies(read, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN, rtol=1e-10)


def _copies(
    make: Callable[[int], tuple[PETSc.Mat, PETSc.Vec]], structure: int, rtol: float
) -> Workload:
    A, b = make(0)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

    def step(index: int, last: PETSc.Vec) -> None:
        matrix, vector = make(index)
        matrix.copy(A, structure)
        vector.copy(b)
        matrix.destroy()
        vector.destroy()

    return Workload(step, A, b, rtol=rtol)


def _matrix(csr: Any) -> PETSc.Mat:
    total = csr.shape[0]
    own = csr[total * WORLD.rank // WORLD.size : total * (WORLD.rank + 1) // WORLD.size]
    own.sort_indices()
    sizes = (own.shape[0], total)
    indices = (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, own.data))


def _vector(column: Array, like: PETSc.Mat) -> PETSc.Vec:
    vector = like.createVecLeft()
    vector.array[:] = column.ravel()[slice(*vector.owner_range)]
    return vector
