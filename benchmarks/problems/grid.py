"""Multilinear elements on a box, assembled fast enough not to hold up a race."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_matrix

Array = NDArray[np.float64]


class Grid:
    """Square cells of side 1 / max(cells), with ``dofs`` unknowns at each node that is not fixed.

    ``fixed`` is a function of the coordinates. By default the whole boundary is fixed.
    """

    def __init__(
        self, cells: tuple[int, ...], fixed: Callable[..., Any] | None = None, dofs: int = 1
    ) -> None:
        self.cells, self.dim, self.h, self.dofs = cells, len(cells), 1 / max(cells), dofs
        self._shape = tuple(count + 1 for count in cells)
        self._corners = list(itertools.product((0, 1), repeat=self.dim))
        self._offsets = list(itertools.product((-1, 0, 1), repeat=self.dim))
        nodes = np.indices(self._shape).reshape(self.dim, -1)
        boundary = np.any((nodes == 0) | (nodes == np.array(cells)[:, None]), axis=0)
        self._free = ~(boundary if fixed is None else fixed(*nodes * self.h))
        self.points: Array = nodes[:, self._free].astype(float) * self.h
        self.centres = (np.indices(cells).reshape(self.dim, -1) + 0.5) * self.h
        self.size = dofs * int(self._free.sum())

        numbers = self._on_nodes(np.arange(self.size, dtype=np.int32), fill=-1)
        padded = np.pad(numbers, [(1, 1)] * self.dim + [(0, 0)], constant_values=-1)
        neighbours = [_window(padded, np.add(step, 1), self._shape) for step in self._offsets]
        columns = np.stack(neighbours, axis=-2).reshape(len(self._free), -1)[self._free]
        columns = np.repeat(columns, dofs, axis=0)
        self._stored = columns >= 0
        starts = np.concatenate([[0], np.cumsum(self._stored.sum(axis=1))])
        self._pattern = columns[self._stored], starts.astype(np.int32)

    def element(self, test: int | None = None, trial: int | None = None) -> Array:
        """The integrals over a cell of test and trial functions, differentiated along such axes."""
        line = {
            (False, False): np.array([[2, 1], [1, 2]]) * self.h / 6,
            (True, True): np.array([[1, -1], [-1, 1]]) / self.h,
            (False, True): np.array([[-1, 1], [-1, 1]]) / 2,
            (True, False): np.array([[-1, -1], [1, 1]]) / 2,
        }
        return functools.reduce(np.kron, [line[i == test, i == trial] for i in range(self.dim)])

    def laplace(self) -> Array:
        """The element matrix of diffusion."""
        return np.sum([self.element(axis, axis) for axis in range(self.dim)], axis=0)

    def elastic(self, poisson: float = 0.3) -> Array:
        """That of linear elasticity, for a Young's modulus of 1."""
        lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)
        unit = np.eye(self.dim)
        blocks = [
            np.kron(lame * self.element(i, j) + shear * self.element(j, i), np.outer(*unit[[i, j]]))
            for i, j in itertools.product(range(self.dim), repeat=2)
        ]
        return np.sum(blocks, axis=0) + shear * np.kron(self.laplace(), unit)

    def values(self, element: Array, coefficient: ArrayLike = 1.0) -> Array:
        """The stored entries of the matrix, for a coefficient that is constant on each cell."""
        corners, dofs = len(self._corners), self.dofs
        blocks = element.reshape(corners, dofs, corners, dofs)
        stencils = np.zeros((corners, dofs, len(self._offsets), dofs))
        for (i, row), (j, column) in itertools.product(enumerate(self._corners), repeat=2):
            stencils[i, :, self._offsets.index(tuple(np.subtract(column, row)))] = blocks[i, :, j]
        cells = np.broadcast_to(coefficient, self.centres.shape[1]).reshape(self.cells)
        padded = np.pad(cells, 1)
        around = [_window(padded, np.subtract(1, c), self._shape).ravel() for c in self._corners]
        rows = np.compress(self._free, around, axis=1).T @ stencils.reshape(corners, -1)
        return rows.reshape(self._stored.shape)[self._stored]

    def matrix(self, values: Array) -> csr_matrix:
        """The matrix with these entries. All of a grid's matrices have one pattern."""
        return csr_matrix((values, *self._pattern), (self.size, self.size))

    def source(self, values: ArrayLike = 1.0) -> Array:
        """The load of a source with these values at the unknowns."""
        return np.broadcast_to(values, self.size) * self.h**self.dim

    def on_cells(self, x: Array) -> Array:
        """For each cell, the values of ``x`` in the order of an element matrix's rows."""
        nodes = self._on_nodes(x, fill=0)
        corners = [_window(nodes, corner, self.cells) for corner in self._corners]
        return np.stack(corners, axis=-2).reshape(self.centres.shape[1], -1)

    def _on_nodes(self, x: NDArray[Any], fill: int) -> NDArray[Any]:
        nodes = np.full((len(self._free), self.dofs), fill, dtype=x.dtype)
        nodes[self._free] = x.reshape(-1, self.dofs)
        return nodes.reshape(*self._shape, self.dofs)


def _window(array: NDArray[Any], start: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    return array[tuple(slice(i, i + count) for i, count in zip(start, shape, strict=True))]
