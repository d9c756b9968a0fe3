"""Short sequences of small systems, awkward in the ways that applications are."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import splu

COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
POSITIVE = ["definite", "definite", "singular", *["hermitian"] * COMPLEX]
GENERAL = ["convective", "indefinite", *["damped"] * COMPLEX]
# The last leaves a rank without rows, and the larger ones have more rows than a guess samples.
GRIDS = [(6, 6), (40, 1), (12, 12), (18, 17), (20, 19), (2, 1)]
ROWS = ["plain", "scaled", "penalised", "moving penalty", "unit boundary"]
CHANGES = ["mu"] * 4 + ["nothing", "nudge", "one entry", "one load", "smooth load", "load size"]
CHANGES += ["new load", "no load", "turn"]
LENGTH = 16


@dataclass(frozen=True)
class System:
    """A·x = b, held whole by every rank. ``null`` is a unit vector that spans A's null space."""

    A: scipy.sparse.csr_matrix
    b: np.ndarray
    null: np.ndarray | None
    transposed: bool

    @cached_property
    def operator(self):
        return self.A.T.tocsr() if self.transposed else self.A

    def residual(self, x):
        return self.b - self.operator @ x

    def rounding(self, x):
        """What rounding alone may leave in each row of the residual."""
        return np.finfo(float).eps * (abs(self.operator) @ abs(x) + abs(self.b))

    def without_null(self, x):
        return x if self.null is None else x - self.null * np.vdot(self.null, x)

    @cached_property
    def diagonal(self):
        return abs(self.A.diagonal())

    @cached_property
    def _factors(self):
        """Of the operator with a unit diagonal, and pinned at a node if it is singular."""
        M = self.operator.copy()
        M.data /= np.repeat(self.diagonal, np.diff(M.indptr))
        if self.null is not None:
            M[0, 0] *= 2
        return splu(M.tocsc(), diag_pivot_thresh=0.01)

    @cached_property
    def solution(self):
        x = self._factors.solve(self.b / self.diagonal)
        return self.without_null(x + self._factors.solve(self.residual(x) / self.diagonal))

    def error(self, x):
        return np.linalg.norm(self.without_null(x) - self.solution)

    @cached_property
    def amplification(self):
        """The most error for a unit of residual, once each row is divided by its diagonal."""
        v = np.random.default_rng(0).normal(size=len(self.b))
        for trans in "NHNH":
            v = self._factors.solve(v / np.linalg.norm(v), trans)
        return np.linalg.norm(v)


@dataclass(frozen=True)
class Sequence:
    """Diffusion on a grid, and what changes before each solve.

    It starts with the first of ``kinds`` and of ``rows``, and each "turn" swaps them for the other.
    """

    grid: tuple[int, int]
    kinds: tuple[str, str]
    rows: tuple[str, str]
    units: float
    transposed: str
    changes: tuple[str, ...]
    seed: int

    def __iter__(self):
        random, size = np.random.default_rng(self.seed), self.grid[0] * self.grid[1]
        ramp = np.linspace(0, 1, size)
        mu, turn, bump, amplitude = random.random(), 0, np.zeros(size), 1.0
        load = (1 + ramp) * (np.exp(2j * ramp) if COMPLEX else 1)
        scales = 10 ** random.uniform(-2, 2, size)
        for change in self.changes:
            node = random.integers(size)
            match change:
                case "mu":
                    mu = random.random()
                case "nudge":
                    mu += 10 ** random.uniform(-9, -3)
                case "one entry":
                    bump[node] += 10 ** random.uniform(-6, 1)
                case "one load":
                    load[node] += 10 ** random.uniform(-6, 1)
                case "smooth load":
                    load += 10 ** random.uniform(-9, -3)
                case "load size":
                    amplitude = 10 ** random.uniform(-9, 9)
                case "new load":
                    load[:] = random.normal(size=size)
                case "turn":
                    turn = 1 - turn
            system = _diffusion(self.grid, self.kinds[turn], mu, bump, load)
            system = _with_rows(system, self.rows[turn], self.kinds[turn], scales, node)
            transposed = {"never": False, "always": True, "at times": node % 2 == 1}
            yield replace(
                system,
                A=self.units * system.A,
                b=amplitude * (change != "no load") * system.b,
                transposed=transposed[self.transposed],
            )

    @property
    def positive(self):
        return set(self.kinds) <= set(POSITIVE)


def _diffusion(grid, kind, mu, bump, load):
    nodes = np.arange(len(load)).reshape(grid)
    tails = np.concatenate([nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    heads = np.concatenate([nodes[1:].ravel(), nodes[:, 1:].ravel()])
    weights = np.exp(2 * mu * tails / nodes.size) + bump[tails]
    forward = weights * (np.exp(0.3j * mu) if kind == "hermitian" else 1)
    wind = 2 * mu * (kind == "convective")
    diagonal = np.bincount(tails, weights, nodes.size) + np.bincount(heads, weights + wind)
    diagonal = diagonal + {"indefinite": -0.3 - mu / 10, "damped": -0.3 + 0.2j}.get(kind, 0)
    null = None
    if kind == "singular":
        null = np.full(nodes.size, nodes.size**-0.5)
        load = load - load.mean()
    else:
        diagonal[nodes[0]] += 1
    values = np.concatenate([-forward, -forward.conj() - wind, diagonal]).astype(PETSc.ScalarType)
    where = [np.concatenate([*pair, nodes.ravel()]) for pair in ((tails, heads), (heads, tails))]
    return System(scipy.sparse.csr_matrix((values, where)), load.copy(), null, False)


def _with_rows(system, rows, kind, scales, node):
    """The system with its rows scaled, or with values imposed on some."""
    A, b, null = system.A, system.b, system.null
    row, column = np.repeat(np.arange(len(b)), np.diff(A.indptr)), A.indices
    fixed = [node] if rows == "moving penalty" else np.arange(1 + len(b) // 20)
    pivots = (row == column) & np.isin(row, fixed)
    if rows == "plain":
        return system
    if rows == "scaled":
        A.data *= scales[row] * (scales[column] if kind in POSITIVE else 1)
        null = None if null is None else 1 / scales / np.linalg.norm(1 / scales)
        return replace(system, b=scales * b, null=null)
    if rows == "unit boundary":
        A.data *= 1e-4 * ~(np.isin(row, fixed) | np.isin(column, fixed))
        b *= 1e-4
    A.data[pivots] = b[fixed] = 1 if rows == "unit boundary" else 1e30
    return replace(system, null=None)


def draw_sequence(one_of):
    kinds = one_of(POSITIVE, POSITIVE + GENERAL)
    return Sequence(
        grid=one_of(*GRIDS),
        kinds=(one_of(*kinds), one_of(*kinds)),
        rows=(one_of("plain", *ROWS), one_of("plain", *ROWS)),
        units=one_of(1.0, 1.0, 1e-8, 1e8),
        transposed=one_of("never", "never", "never", "always", "at times"),
        seed=one_of(*range(256)),
        changes=tuple(one_of(*CHANGES) for _ in range(LENGTH)),
    )
