"""Matrices that a smoother which chooses itself could misjudge.

Each is a function of about how many unknowns to have.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csr_matrix
from scipy.spatial import Delaunay

from benchmarks.problems.grid import Array, Grid
from benchmarks.problems.sequences import System, Systems


def unrelated(matrix: csr_matrix, count: int, changes: bool) -> Systems:
    """Random loads. If the matrix ``changes``, its unknowns are scaled anew by up to 10%."""
    random, matrix = np.random.default_rng(1), matrix.sorted_indices()
    rows = np.repeat(np.arange(size := matrix.shape[0]), np.diff(matrix.indptr))
    for _ in range(count):
        present = matrix.copy() if changes else matrix
        if changes:
            scales = 1 + 0.1 * np.sin(
                np.linspace(random.uniform(-9, 9), random.uniform(-9, 9), size)
            )
            present.data *= scales[rows] * scales[matrix.indices]
        yield System(present, random.standard_normal(size))


def line(count: int, weights: Array | float = 1.0, leak: float = 0.0) -> csr_matrix:
    """Diffusion along a line with fixed ends, by finite differences."""
    step = sparse.eye(count + 1, count) - sparse.eye(count + 1, count, k=-1)
    return csr_matrix(
        step.T @ sparse.diags(weights * np.ones(count + 1)) @ step + leak * sparse.eye(count)
    )


def box(size: int, *weights: float, length: float = 1.0) -> csr_matrix:
    """The same with a conductivity for each direction, on a box that is ``length`` widths long."""
    side = round((size / length) ** (1 / len(weights)))
    matrix = line(round(side * length), weights[0])
    for weight in weights[1:]:
        matrix = sparse.kronsum(line(side, weight), matrix, "csr")
    return matrix


def grid(size: int, dim: int, dofs: int = 1) -> Grid:
    """Multilinear elements on a square or a cube."""
    return Grid((round((size / dofs) ** (1 / dim)) + 1,) * dim, dofs=dofs)


def network(size: int, tails: ArrayLike, heads: ArrayLike, leak: float) -> csr_matrix:
    """The Laplacian of a graph, with a ``leak`` at each vertex."""
    edges = csr_matrix((np.ones(np.size(tails)), (tails, heads)), (size, size))
    edges += edges.T
    return csr_matrix(sparse.diags(edges @ np.ones(size) + leak) - edges)


def mass(size: int, dim: int) -> csr_matrix:
    """The mass matrix of a density that varies from cell to cell."""
    cells = grid(size, dim)
    return cells.matrix(cells.values(cells.element(), _random(cells.centres.shape[1], 1, 2)))


def contrast(size: int, dim: int) -> csr_matrix:
    """A conductivity that varies over four decades from cell to cell."""
    cells = grid(size, dim)
    kappa = 10 ** _random(cells.centres.shape[1], -2, 2)
    return cells.matrix(cells.values(cells.laplace(), kappa))


def elastic(size: int, dim: int, poisson: float) -> csr_matrix:
    """Elasticity, with no near null space to help multigrid."""
    cells = grid(size, dim, dofs=dim)
    return cells.matrix(cells.values(cells.elastic(poisson)))


def convection(size: int, dim: int) -> csr_matrix:
    """Upwind differences of a flow that outweighs diffusion fifty times on a cell."""
    matrix = box(size, *[1.0] * dim)
    return csr_matrix(matrix + 50 * (sparse.tril(matrix, -1) + dim * sparse.eye(matrix.shape[0])))


def graded(size: int) -> csr_matrix:
    """A 3-D mesh whose cells shrink a thousandfold towards a corner."""
    widths = np.geomspace(1e-3, 1, round(size ** (1 / 3)) + 1)
    K, M = line(len(widths) - 1, 1 / widths), sparse.diags(widths[1:] + widths[:-1])
    terms = (K, M, M), (M, K, M), (M, M, K)
    return csr_matrix(sum(sparse.kron(sparse.kron(a, b), c, "csr") for a, b, c in terms))


def wire(size: int) -> csr_matrix:
    """A cube with a chain of 150 nodes attached."""
    whole = sparse.block_diag([box(size, 1, 1, 1), line(150)], "csr")
    joint = whole.shape[0] - 150
    return whole + network(whole.shape[0], [joint - 1], [joint], 0)


def parts(size: int) -> csr_matrix:
    """Eight separate cubes, and as many rows with nothing but a diagonal."""
    cubes = [box(size // 16, 1, 1, 1)] * 8
    return sparse.block_diag([sparse.eye(size // 2), *cubes], "csr")


def constrained(size: int, mean: bool) -> csr_matrix:
    """A cube, whose ``mean`` or else one value is fixed by a multiplier in the last row."""
    cube = box(size, 1, 1, 1)
    count = cube.shape[0]
    row = csr_matrix(np.full((1, count), count**-0.5)) if mean else sparse.eye(1, count, 5)
    return sparse.bmat([[cube, row.T], [row, csr_matrix(([0.0], ([0], [0])))]], "csr")


def hub(size: int) -> csr_matrix:
    """A square, all of whose nodes are weakly tied to one more."""
    square = sparse.block_diag([box(size, 1, 1), [[1.0]]], "csr")
    others = np.arange(last := square.shape[0] - 1)
    return square + 1e-3 * network(last + 1, others, np.full(last, last), 0)


def shuffled(size: int) -> csr_matrix:
    """A cube whose nodes are numbered at random."""
    cube = box(size, 1, 1, 1)
    order = np.argsort(_random(cube.shape[0], 0, 1))
    return cube[order][:, order]


def triangles(size: int) -> csr_matrix:
    """The graph of a triangulation of random points, which crowd towards a corner."""
    corners = Delaunay(_random(2 * size, 0, 1).reshape(-1, 2) ** 2).simplices
    return network(size, corners.ravel(), np.roll(corners, 1, axis=1).ravel(), 1e-2)


def tree(size: int) -> csr_matrix:
    """A binary tree, numbered from its leaves."""
    children = np.arange(1, size)
    return network(size, size - 1 - children, size - 1 - (children - 1) // 2, 1e-3)


def expander(size: int) -> csr_matrix:
    """A random graph, which has no small separator."""
    return network(size, np.arange(3 * size) % size, _random(3 * size, 0, size).astype(int), 1e-2)


def shifted(size: int, shift: float) -> csr_matrix:
    """A cube with so much added to the diagonal."""
    cube = box(size, 1, 1, 1)
    return csr_matrix(cube + shift * sparse.eye(cube.shape[0]))


def _random(count: int, low: float, high: float) -> Array:
    return np.random.default_rng(0).uniform(low, high, count)
