"""Families of every kind with a few outputs each, and their true values by a direct solver."""

from dataclasses import dataclass, replace

import families
import numpy as np
import scipy.sparse as sp
from families import Family, bump, constant, grid, laplacian
from petsc4py import PETSc
from support import to_mat, to_vec

import rbpc


@dataclass
class Study:
    family: Family
    outputs: list
    """Arrays for ℓᴴx, and sparse matrices for xᴴMx."""
    log: bool = False
    singular: bool = False
    """Whether the constants are the null space."""

    def solver(self, **settings):
        system = self.family.system()
        if self.singular:
            constants = PETSc.NullSpace().create(constant=True)
            for A in system.matrices:
                A.setNullSpace(constants)
                A.setTransposeNullSpace(constants)
        return rbpc.Solver(system, **settings)

    def given(self):
        return [to_mat(M.tocsr()) if sp.issparse(M) else to_vec(M) for M in self.outputs]

    def points(self, count, seed=0):
        if not self.log:
            return self.family.points(count, seed)
        return np.exp(replace(self.family, ranges=np.log(self.family.ranges)).points(count, seed))

    def exact(self, mus):
        terms = np.array([A.toarray() for A in self.family.matrices])
        x = np.array([self._solution(terms, np.ravel(mu)) for mu in mus])
        columns = [
            (x.conj() * (M @ x.T).T).sum(axis=1) if sp.issparse(M) else x @ M.conj()
            for M in self.outputs
        ]
        return np.transpose(columns)

    def differences(self, mus, step=1e-5):
        """Central differences of the true values."""
        steps = step * mus[:, None, :] * np.eye(mus.shape[1])
        return np.array(
            [
                (self.exact(mu + h) - self.exact(mu - h)).T / (2 * step * mu)
                for mu, h in zip(mus, steps, strict=True)
            ]
        )

    def _solution(self, terms, mu):
        A = np.tensordot(self.family.theta(mu), terms, 1)
        b = np.array(self.family.phi(mu)) @ self.family.vectors
        if self.singular:
            x = np.append(0, np.linalg.solve(A[1:, 1:], (b - b.mean())[1:]))
            return x - x.mean()
        rows = abs(A).max(axis=1)
        return np.linalg.solve(A / rows[:, None], b / rows)


def probes(side, fields=1, field=0):
    """The mean, that of a corner, and a value near the middle, in one of some fields."""
    x, y = grid(side)
    point = np.arange(side**2) == np.argmin(abs(x - 0.7) + abs(y - 0.35))
    rows = [x > -1, (x < 0.3) & (y > 0.6), point]
    return [np.kron(np.eye(fields)[field], row / row.sum()) for row in rows]


def network(side, weight, grounded=True):
    """Diffusion with the conductivity weight(x, y) on the edges of a grid."""
    nodes = np.arange(1, side + 1) / (side + 1)
    edges, step = np.arange(0.5, side + 1) / (side + 1), sp.eye(side + 1, side).tocsr()
    step = step - sp.eye(side + 1, side, -1)
    if not grounded:
        edges, step = edges[1:-1], step[1:-1]
    along, across = sp.kron(sp.eye(side), step), sp.kron(step, sp.eye(side))
    weights = weight(*np.meshgrid(edges, nodes)), weight(*np.meshgrid(nodes, edges))
    pairs = zip((along, across), weights, strict=True)
    return sum(D.T @ sp.diags(1.0 * w.ravel()) @ D for D, w in pairs)


def quarters(side, grounded=True):
    return [
        network(side, lambda x, y, q=q: (x > 0.5) + 2 * (y > 0.5) == q, grounded) for q in range(4)
    ]


def blocks(side=12, bounds=(0.1, 1)):
    family = Family(quarters(side), list, [np.full(side**2, side**-2)], constant, [bounds] * 4)
    return Study(family, probes(side), log=True)


def contrast(side=12):
    return blocks(side, (1e-4, 1e3))


def inclusions(side=14):
    """Stiff inclusions have soft modes, which leave almost no residual."""

    def inside(x, y):
        return (abs(abs(x - 0.5) - 0.22) < 0.13) & (abs(y - 0.5) < 0.25)

    parts = [lambda x, y, s=s: inside(x, y) & (s * (x - 0.5) > 0) for s in (1, -1)]
    matrices = [network(side, w) for w in (lambda x, y: ~inside(x, y), *parts)]
    family = Family(matrices, lambda mu: [1, *mu], [bump(side)], constant, [(1e-5, 1e5)] * 2)
    return Study(family, probes(side), log=True)


def random_field(side=12, modes=8):
    waves = [
        lambda x, y, k=k: np.cos(np.pi * (k // 3 * x + k % 3 * y)) / k for k in range(1, modes + 1)
    ]
    matrices = [laplacian(side), *(network(side, wave) for wave in waves)]
    family = Family(matrices, lambda mu: [1, *mu], [bump(side)], constant, [(-0.3, 0.3)] * modes)
    return Study(family, probes(side))


def quadratic(side=12):
    """A squared norm, an energy, and a product of two values."""
    study, (mean, _, point) = blocks(side), probes(side)
    product = sp.csr_matrix(point[:, None]) @ sp.csr_matrix(mean)
    return replace(study, outputs=[sp.eye(side**2), sum(quarters(side)), product, point])


def convection(side=12):
    """One output lies upstream, where the solution is tiny."""
    family = families.convection(side, (5, 200))
    family = replace(family, matrices=[*family.matrices, quarters(side)[1]])
    family.ranges = [*family.ranges, (0, 2)]
    return Study(family, [*probes(side), sp.eye(side**2)])


def helmholtz(side=12):
    return Study(families.helmholtz(side), [*probes(side), sp.eye(side**2)])


def weak_resonances(side=12):
    """The load and the output are nearly symmetric, so most modes are hardly excited."""
    x, y = grid(side)
    load = 1 + 3e-3 * (x + 2 * y**2)
    family = replace(families.helmholtz(side), vectors=[load], ranges=[(5, 9.5)])
    return Study(family, [1 + 3e-3 * (y - 3 * x**2)])


def stokes(side=6):
    """With a viscosity of any size; the outputs are of the velocity and of the pressure."""
    family = replace(families.stokes(side), ranges=[(1, 3), (1e-3, 1e3)])
    family.theta = lambda mu: [mu[1] / mu[0], mu[1] * mu[0], 1, mu[0]]
    return Study(family, [probes(side, 3, 0)[1], probes(side, 3, 2)[2]], log=True)


def floating(side=12):
    family = Family(quarters(side, False), list, [bump(side)], constant, [(0.1, 1)] * 4)
    return Study(family, [*probes(side)[1:], sp.diags(probes(side)[1])], log=True, singular=True)


def robin(side=12):
    """Nearly singular where little heat escapes. The difference of two values is not large."""
    (x, _), (mean, corner, point) = grid(side), probes(side)
    matrices = [*quarters(side, False), sp.diags(1.0 * (x == x[0]))]
    family = Family(matrices, lambda mu: [1, mu[0], mu[1], 1, mu[2]], [bump(side)], constant, [])
    family.ranges = [(0.3, 3), (0.3, 3), (1e-5, 1e3)]
    return Study(family, [mean, corner - point], log=True)


def units(side=8):
    """Two fields whose rows and unknowns differ by many orders of magnitude."""
    rows, columns = np.repeat([1e-6, 1e6], side**2), np.repeat([1e4, 1e-5], side**2)
    family = families.two_fields(side, drive=30, feedback=-5).rescaled(rows, columns)
    return Study(family, [probes(side, 2, 0)[2], probes(side, 2, 1)[1]])


def penalty(side=12):
    return Study(families.penalised(side), probes(side)[1:])


def dirichlet_rows(side=12):
    """As MatZeroRows leaves them: unsymmetric. The left edge is held at 1, and the top at 0."""
    (x, y), study = grid(side), blocks(side)
    held = (x == x[0]) | (y == y[-1])
    matrices = [sp.diags(1.0 * held), *(sp.diags(1.0 - held) @ A for A in study.family.matrices)]
    load = np.where(held, x == x[0], study.family.vectors[0])
    family = replace(study.family, matrices=matrices, theta=lambda mu: [1, *mu], vectors=[load])
    return replace(study, family=family)


def sign_changes(side=12):
    """Outputs that pass through zero, and two loads."""
    study, (x, _) = blocks(side), grid(side)
    family = replace(study.family, vectors=[x - 0.5, bump(side) * 100], phi=lambda mu: [1, mu[0]])
    return replace(study, family=family, outputs=[x - 0.5, probes(side)[1] - probes(side)[2] / 3])


def anisotropy(side=12):
    matrices = [*families.second_differences(side), sp.eye(side**2)]
    family = Family(matrices, lambda mu: [1, *mu], [bump(side)], constant, [(1e-4, 1e4), (1e-4, 1)])
    return Study(family, probes(side), log=True)


def soft_insert(side=12):
    """Written as 1 + (μ − 1)·χ, whose terms nearly cancel for a small μ."""
    matrices = [laplacian(side), *quarters(side)[1:3]]
    ranges = [(1e-4, 10)] * 2
    family = Family(matrices, lambda mu: [1, *(mu - 1)], [bump(side)], constant, ranges)
    return Study(family, probes(side), log=True)


def beam(length=40):
    """A slender clamped beam in three stretches, on springs: a matrix of the fourth order."""
    bend = sp.diags([1.0, -2, 1], [0, -1, -2], (length, length))
    thirds = [sp.diags(1.0 * (3 * np.arange(length) // length == q)) for q in range(3)]
    matrices = [*(bend.T @ third @ bend for third in thirds), sp.eye(length)]
    family = Family(matrices, list, [np.ones(length)], constant, [(0.1, 10)] * 3 + [(1e-7, 1e-3)])
    return Study(family, [np.eye(length)[-1], np.eye(length)[9], matrices[0]], log=True)


def two_waves(side=12):
    """Undamped, through resonances that move with a second parameter."""
    family = families.helmholtz(side)
    family.matrices += quarters(side)[:1]
    family.theta, family.ranges = lambda mu: [1, -(mu[0] ** 2), mu[1]], [(3, 11), (0, 1)]
    return Study(family, probes(side))


def moving_source(size=150):
    """No small basis: each μ loads other rows of a matrix that hardly spreads them."""
    centres = np.linspace(0, 1, size)
    matrices = [families.chain(np.ones(size - 1)), sp.eye(size)]

    def phi(mu):
        return np.cos(1e3 * mu[0] * (1 + centres) ** 2)

    family = Family(
        matrices, lambda mu: [1, 1 / mu[1]], list(np.eye(size)), phi, [(0, 1), (0.1, 9)]
    )
    return Study(family, [sp.eye(size)])


REAL = [
    blocks, contrast, inclusions, random_field, quadratic, convection, helmholtz, weak_resonances,
    stokes, floating, robin, units, penalty, dirichlet_rows, sign_changes, anisotropy, soft_insert,
    beam, two_waves,
]  # fmt: skip


def worst(study, mus, result, rtol, atol=0.0):
    """The largest true error, as a share of the tolerance and of the estimate."""
    exact = study.exact(mus)
    errors = abs(result.values - exact)
    # The direct solver has rounding errors of its own.
    estimates = result.errors + 1e-3 * rtol * abs(exact)
    return (errors / (atol + rtol * abs(exact))).max(), (errors / estimates).max()


def gradient_error(study, mus, gradients):
    """The largest error of μ·∂s/∂μ, relative to the largest of these and s."""
    exact = study.differences(mus) * mus[:, None]
    scales = np.maximum(abs(exact).max(axis=2), abs(study.exact(mus)))
    return (abs(gradients * mus[:, None] - exact).max(axis=2) / scales).max()


def full_solves(solver):
    return solver.stats.solves - solver.stats.hits
