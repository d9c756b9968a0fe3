"""Ready-made problems that need no Firedrake: −∇·(κ∇u) = f on the unit cube, u = 0 on its faces.

Linear elements on ``cells``³ cubes of six tetrahedra each. Vertex (i, j, k), at x = i / cells and
so on, is row i + (cells + 1)·(j + (cells + 1)·k). A boundary row holds only its diagonal.
Each rank assembles its own rows; the functions are collective on ``comm``, by default the world.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbpc._affine.system import AffineSystem
from rbpc._petsc import Array, PETSc
from rbpc._petsc.comm import Comm

__all__ = ["case1", "diffusion", "thermal_block"]

Field = Callable[[Array, Array, Array], Any]
"""A function of the arrays x, y and z."""

# Barycentric coordinates of the four-point rule that is exact for quadratics on a tetrahedron.
_POINTS = (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5)
# A tetrahedron is a path along three edges from a cube's lowest corner to its highest.
_PATHS = list(itertools.permutations(range(3)))
# The six neighbours and the vertex itself, in the order of their rows.
_STENCIL = [(2, -1), (1, -1), (0, -1), (0, 0), (0, 1), (1, 1), (2, 1)]


def case1(cells: int, comm: Any = None) -> AffineSystem:
    """Case 1 of Nguyen and Chen: κ = 1 + μ·|x − ½|² for μ in [0, 1], and a sine source."""

    def source(x: Array, y: Array, z: Array) -> Array:
        return 3 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)

    def bowl(x: Array, y: Array, z: Array) -> Array:
        return (x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2

    grid = _Grid(cells, comm)
    matrices = [grid.stiffness(_one, boundary=1.0), grid.stiffness(bowl, boundary=0.0)]
    return AffineSystem(matrices, lambda mu: [1.0, *mu], [grid.load(source)], lambda mu: [1.0])


def thermal_block(cells: int, blocks: Sequence[int] = (2, 2, 1), comm: Any = None) -> AffineSystem:
    """A unit source, and κ = μ_p > 0 in block p of a grid of ``blocks``, x running fastest."""
    if len(blocks) != 3 or min(blocks) < 1:
        raise ValueError(f"blocks must be three positive counts; got {blocks!r}")

    def inside(block: int) -> Field:
        def indicator(*point: Array) -> Array:
            i, j, k = (np.floor(x * count) for x, count in zip(point, blocks, strict=True))
            return i + blocks[0] * (j + blocks[1] * k) == block

        return indicator

    grid = _Grid(cells, comm)
    # Each term carries its share of the boundary rows, so that they scale with the rest.
    count = int(np.prod(blocks))
    matrices = [grid.stiffness(inside(block), boundary=1 / count) for block in range(count)]
    return AffineSystem(matrices, lambda mu: mu, [grid.load(_one)], lambda mu: [1.0])


def diffusion(
    cells: int, kappa: Field, source: Field, comm: Any = None
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix and right-hand side for any ``kappa(x, y, z)`` and ``source(x, y, z)``."""
    grid = _Grid(cells, comm)
    return grid.stiffness(kappa, boundary=1.0), grid.load(source)


def _one(x: Array, y: Array, z: Array) -> float:
    return 1.0


class _Grid:
    """One rank's vertices, and the layers of cubes that touch them."""

    def __init__(self, cells: int, comm: Any) -> None:
        if not isinstance(cells, int | np.integer) or cells < 2:
            raise ValueError(f"cells must be an integer of at least 2; got {cells!r}")
        self.comm, self.cells, self.side = Comm(comm), cells, cells + 1
        total = self.side**3
        rank, ranks = self.comm.rank, self.comm.size
        start, stop = total * rank // ranks, total * (rank + 1) // ranks
        self.sizes = (stop - start, total)
        self.rows = np.arange(start, stop)
        plane = self.side**2
        self.layers = np.arange(max(start // plane - 1, 0), min((stop - 1) // plane + 1, cells))
        self.owned = slice(start - self.layers[0] * plane, stop - self.layers[0] * plane)

    def stiffness(self, kappa: Field, boundary: float) -> PETSc.Mat:
        # A hat function's gradient is nonzero only along the path's edges at its vertex,
        # so just those edges couple vertices, and the stencil has seven points.
        edges = {offset: self._zeros() for offset in _STENCIL}
        for path in _PATHS:
            corners, values = self._tetrahedra(path, kappa)
            weight = values.mean(axis=0) / (6 * self.cells)
            for axis, low, high in zip(path, corners, corners[1:], strict=False):
                edges[axis, 1][low] -= weight
                edges[axis, -1][high] -= weight
        values = np.stack([edges[offset].ravel()[self.owned] for offset in _STENCIL], axis=1)
        columns = self.rows[:, None] + [step * self.side**axis for axis, step in _STENCIL]
        interior = self._interior(self.rows)
        values[:, 3] = np.where(interior, -values.sum(axis=1), boundary)
        keep = interior[:, None] & self._interior(columns)
        keep[:, 3] = True
        starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        csr = (starts.astype(PETSc.IntType), columns[keep].astype(PETSc.IntType), values[keep])
        return PETSc.Mat().createAIJ((self.sizes, self.sizes), csr=csr, comm=self.comm.petsc)

    def load(self, source: Field) -> PETSc.Vec:
        total = self._zeros()
        for path in _PATHS:
            corners, values = self._tetrahedra(path, source)
            for corner, hat in zip(corners, _POINTS, strict=True):
                total[corner] += np.tensordot(hat, values, 1) / (24 * self.cells**3)
        vector = PETSc.Vec().create(self.comm.petsc)
        vector.setSizes(self.sizes)
        vector.setType("standard")
        vector.array[:] = total.ravel()[self.owned] * self._interior(self.rows)
        return vector

    def _tetrahedra(self, path: Sequence[int], field: Field) -> tuple[list[Any], Array]:
        """For one tetrahedron of every cube: slices to its corners, and the field at its points."""
        offsets = np.vstack([np.zeros(3, int), np.cumsum(np.eye(3, dtype=int)[list(path)], axis=0)])
        shape = (len(self.layers), self.cells, self.cells)
        corners = [
            tuple(slice(step, step + count) for step, count in zip(offset, shape, strict=True))
            for offset in offsets[:, ::-1]
        ]
        k, j, i = np.meshgrid(self.layers, *2 * [np.arange(self.cells)], indexing="ij", sparse=True)
        h = 1 / self.cells
        values = [
            np.broadcast_to(field((i + x) * h, (j + y) * h, (k + z) * h), shape)
            for x, y, z in _POINTS @ offsets
        ]
        return corners, np.array(values).astype(PETSc.ScalarType, casting="same_kind")

    def _zeros(self) -> Array:
        return np.zeros((len(self.layers) + 1, self.side, self.side), PETSc.ScalarType)

    def _interior(self, rows: NDArray[np.int_]) -> NDArray[np.bool_]:
        indices = [rows // self.side**axis % self.side for axis in range(3)]
        return np.all([(index > 0) & (index < self.cells) for index in indices], axis=0)
