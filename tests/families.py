"""Small affine families of every kind, as SciPy matrices that each rank holds whole."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from support import chain, to_array, to_mat, to_vec

import rbpc


@dataclass
class Family:
    matrices: list
    theta: object
    vectors: list
    phi: object
    ranges: list
    fields: list = field(default_factory=lambda: [slice(None)])
    """The unknowns whose error is measured together."""

    def system(self):
        matrices = [to_mat(sp.csr_matrix(A).sorted_indices()) for A in self.matrices]
        return rbpc.AffineSystem(matrices, self.theta, [*map(to_vec, self.vectors)], self.phi)

    def points(self, count, seed=0):
        low, high = np.transpose(self.ranges)
        return np.random.default_rng(seed).uniform(low, high, (count, len(low)))

    def at(self, mu):
        mu = np.ravel(mu)
        A = sum(weight * A for weight, A in zip(self.theta(mu), self.matrices, strict=True))
        return sp.csc_matrix(A), np.array(self.phi(mu)) @ self.vectors

    def exact(self, mu):
        return scipy.sparse.linalg.spsolve(*self.at(mu))

    def error(self, mu, x, units=1.0):
        """The relative error of a Vec, in the field where it is largest."""
        exact, x = self.exact(mu), to_array(x) * units
        norm = np.linalg.norm
        return max(norm((x - exact)[part]) / norm(exact[part]) for part in self.fields)

    def check(self, mu, result):
        """Insist on a small error, and on a residual that is small and truly reported."""
        A, b = self.at(mu)
        actual = np.linalg.norm(b - A @ to_array(result.x)) / np.linalg.norm(b)
        assert abs(result.residual - actual) <= max(1e-3 * actual, 1e-11)
        assert actual <= 1e-8
        assert self.error(mu, result.x) < 1e-6

    def rescaled(self, rows, columns):
        """The same family in other units: its solution is ours divided by ``columns``."""
        matrices = [sp.diags(rows) @ A @ sp.diags(columns) for A in self.matrices]
        return replace(self, matrices=matrices, vectors=[rows * f for f in self.vectors])


def constant(mu):
    return [1.0]


def grid(side):
    """The coordinates of the inner points of a grid on the unit square."""
    line = np.arange(1, side + 1) / (side + 1)
    return np.tile(line, side), line.repeat(side)


def second_differences(side, weight=np.ones_like):
    """−∂x(weight(x)·∂x) and −weight(x)·∂y∂y, times h², with zero boundary values."""
    edges = weight((np.arange(side + 1) + 0.5) / (side + 1))
    difference = sp.eye(side + 1, side) - sp.eye(side + 1, side, -1)
    along = sp.kron(sp.eye(side), difference.T @ sp.diags(edges) @ difference)
    return along, sp.kron(chain(np.ones(side - 1)), sp.diags(edges[1:]))


def laplacian(side, weight=np.ones_like):
    return sum(second_differences(side, weight))


def bump(side):
    x, y = grid(side)
    return np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)) / side**2


def diffusion(side=12):
    matrices = [laplacian(side), laplacian(side, lambda x: x)]
    load = np.full(side**2, side**-2.0)
    return Family(matrices, lambda mu: [1, *mu], [load], constant, [(0, 3)])


def convection(side=12, speeds=(5, 40)):
    """Upwind flow along x, past a source near the outlet: upstream, the solution dies away."""
    x, y = grid(side)
    upwind = sp.kron(sp.eye(side), sp.eye(side) - sp.eye(side, k=-1)) / side
    matrices = [laplacian(side), sp.diags(4 * y * (1 - y)) @ upwind]
    return Family(matrices, lambda mu: [1, *mu], [(x > 0.7) / side**2], constant, [speeds])


def helmholtz(side=12):
    """Through the first resonances."""
    matrices = [laplacian(side), sp.eye(side**2) / (side + 1) ** 2]
    return Family(matrices, lambda mu: [1, -(mu[0] ** 2)], [bump(side)], constant, [(3, 9.5)])


def stokes(side=8):
    """Forced flow in a box of varying length, as a saddle point with a zero block."""
    size, (x, y) = side**2, grid(side)
    backward = (sp.eye(side) - sp.eye(side, k=-1)) / side
    dx, dy = sp.kron(sp.eye(side), backward), sp.kron(backward, sp.eye(side))
    zero = sp.csr_matrix((size, size))

    def viscous(K):
        return sp.block_diag([K, K, zero])

    def divergence(Bx, By):
        return sp.bmat([[None, None, Bx.T], [None, None, By.T], [Bx, By, None]])

    matrices = [*map(viscous, second_differences(side)), divergence(dx, zero), divergence(zero, dy)]
    load = np.concatenate([np.sin(3 * y), x * x, 0 * x]) / size
    fields = [slice(2 * size), slice(2 * size, None)]
    return Family(
        matrices, lambda mu: [1 / mu[0], mu[0], 1, mu[0]], [load], constant, [(1, 3)], fields
    )


def two_fields(side=10, drive=0.0, feedback=0.0):
    """Two diffusion problems, each with its own load, and each perhaps a source for the other."""
    size, K = side**2, laplacian(side)
    mass = sp.eye(size) / size
    fixed = sp.bmat([[K, feedback * mass], [drive * mass, K]])
    varying = sp.block_diag([0 * K, laplacian(side, lambda x: x)])
    loads = [np.concatenate([np.ones(size) / size, np.zeros(size)])]
    loads.append(np.concatenate([np.zeros(size), bump(side)]))
    fields = [slice(size), slice(size, None)]
    return Family(
        [fixed, varying], lambda mu: [1, mu[0]], loads, lambda mu: [1, 1], [(0, 3)], fields
    )


def penalised(side=12, penalty=1e30):
    """Diffusion with the value 1 imposed on one edge by a penalty."""
    plain, edge = diffusion(side), penalty * (np.arange(side**2) % side == 0)
    matrices = [plain.matrices[0] + sp.diags(edge), plain.matrices[1]]
    return replace(plain, matrices=matrices, vectors=[plain.vectors[0] + edge])
