"""Short sequences of small systems, awkward in the ways that applications are."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import splu

COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
POSITIVE = ["definite", "definite", "singular", *["hermitian"] * COMPLEX]
GENERAL = ["convective", "indefinite", "saddle", "convective saddle", *["damped"] * COMPLEX]
# The last leaves a rank without rows, and the larger ones have more rows than a guess samples.
GRIDS = [(6, 6), (40, 1), (12, 12), (18, 17), (20, 19), (2, 1)]
ROWS = ["plain", "scaled", "penalised", "moving penalty", "unit boundary"]
CHANGES = ["mu"] * 4 + ["nothing", "nudge", "one entry", "one load", "smooth load", "load size"]
CHANGES += ["new load", "no load", "turn", "mu and nu"]
# Each of these holds for one system only.
ODD = ["NaN entry", "NaN load", "zero pivot", "negative shift", "one-sided entry", "huge load"]
ODD += ["noise"]
LENGTH = 16
# After an odd system rbpc has this many solves to recover, and is then watched for some more.
TO_RECOVER, WATCHED = 20, 12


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
        return np.finfo(float).eps * (self._magnitudes @ abs(x) + abs(self.b))

    @cached_property
    def _magnitudes(self):
        return abs(self.operator)

    def without_null(self, x):
        return x if self.null is None else x - self.null * np.vdot(self.null, x)

    @cached_property
    def finite(self):
        return np.isfinite(self.A.data).all() and np.isfinite(self.b).all()

    @cached_property
    def diagonal(self):
        """The size of each row: its diagonal entry or, for want of one, the sum of the others."""
        sizes = abs(self.A.diagonal())
        return sizes if sizes.all() else np.where(sizes > 0, sizes, abs(self.A).sum(1).A1)

    @cached_property
    def asymmetry(self):
        """The largest entry of A − Aᴴ, once rows and columns are scaled to a unit diagonal."""
        difference = (self.A - self.A.conj().T).tocoo()
        sizes = np.sqrt(self.diagonal[difference.row] * self.diagonal[difference.col])
        return (abs(difference.data) / sizes).max(initial=0)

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
        if not self.finite:
            return np.zeros_like(self.b)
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

    grid: tuple[int, ...] = (6, 6)
    kinds: tuple[str, str] = ("definite", "definite")
    rows: tuple[str, str] = ("plain", "plain")
    units: float = 1.0
    transposed: str = "never"
    changes: tuple[str, ...] = ("mu",) * 6
    seed: int = 0

    def __iter__(self):
        random, size = np.random.default_rng(self.seed), self.size
        ramp = np.linspace(0, 1, size)
        mu, nu, turn, bump, amplitude = random.random(), 0.0, 0, np.zeros(size), 1.0
        load = (1 + ramp) * (np.exp(2j * ramp) if COMPLEX else 1)
        scales = 10 ** random.uniform(-2, 2, size)
        for change in self.changes:
            node = random.integers(size)
            match change:
                case "mu":
                    mu = random.random()
                case "mu and nu":
                    mu, nu = random.random(2)
                case "creep":
                    mu, nu = mu + 0.02, nu + 0.02 * random.random()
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
            f = random.normal(size=size).astype(load.dtype) if change == "noise" else load
            kind = "indefinite" if change == "negative shift" else self.kinds[turn]
            system = _diffusion(self.grid, kind, mu, bump + 3 * nu * (ramp < 0.3), f)
            system = _with_rows(system, self.rows[turn], self.kinds[turn], scales, node)
            system = _with_flaw(system, change, node)
            system.A.data *= self.units
            factor = amplitude * {"no load": 0, "huge load": 1e20}.get(change, 1)
            transposed = {"never": False, "always": True, "at times": node % 2 == 1}
            yield replace(system, b=factor * system.b, transposed=transposed[self.transposed])

    @property
    def size(self):
        return math.prod(self.grid)

    @property
    def positive(self):
        """Whether all but the odd systems are Hermitian, and definite or semidefinite."""
        return set(self.kinds) <= set(POSITIVE)

    @property
    def symmetric(self):
        """Whether every matrix is its own transpose."""
        unsymmetric = {"convective", "convective saddle", "hermitian", "one-sided entry"}
        return not unsymmetric & {*self.kinds, *self.changes}

    @property
    def scales_rows_alone(self):
        """Whether some matrix has its rows scaled and not its columns, which spoils symmetry."""
        return "scaled" in self.rows and not {*self.kinds} <= {*POSITIVE}

    @property
    def recovers_from(self):
        """The number of the solve after the last odd one, if enough follow to see a recovery."""
        after = max((i + 1 for i, change in enumerate(self.changes) if change in ODD), default=0)
        return after if 0 < after <= len(self.changes) - TO_RECOVER - WATCHED else None


@cache
def _edges(grid):
    """The two ends of each edge, and a matrix of the positions of the entries that they give."""
    nodes = np.arange(math.prod(grid)).reshape(grid)
    tails, heads = (
        np.concatenate([np.delete(nodes, end, axis).ravel() for axis in range(len(grid))])
        for end in (-1, 0)
    )
    where = [np.concatenate([*pair, nodes.ravel()]) for pair in ((tails, heads), (heads, tails))]
    return tails, heads, scipy.sparse.csr_matrix((np.arange(len(where[0])), where))


def _diffusion(grid, kind, mu, bump, load):
    (tails, heads, positions), size = _edges(grid), len(load)
    weights = np.exp(2 * mu * tails / size) + bump[tails]
    forward = weights * (np.exp(0.3j * mu) if kind == "hermitian" else 1)
    # A saddle point has multipliers, whose diagonal holds only a small stabilisation.
    multipliers = (np.arange(size) % 7 == 3) & kind.endswith("saddle")
    wind = 2 * mu * kind.startswith("convective") * ~(multipliers[tails] | multipliers[heads])
    diagonal = np.bincount(tails, weights, size) + np.bincount(heads, weights + wind)
    diagonal = diagonal + {"indefinite": -0.3 - mu / 10, "damped": -0.3 + 0.2j}.get(kind, 0)
    diagonal[multipliers] = -1e-14
    null = None
    if kind == "singular":
        null = np.full(size, size**-0.5)
        load = load - load.mean()
    else:
        diagonal[: size // grid[0]] += ~multipliers[: size // grid[0]]
    values = np.concatenate([-forward, -forward.conj() - wind, diagonal]).astype(PETSc.ScalarType)
    A = scipy.sparse.csr_matrix((values[positions.data], positions.indices, positions.indptr))
    return System(A, load.copy(), null, False)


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


def _with_flaw(system, change, node):
    """The system with what an odd change does to one row."""
    row = slice(*system.A.indptr[node : node + 2])
    values, pivot = system.A.data[row], system.A.indices[row] == node
    match change:
        case "NaN load":
            system.b[node] = np.nan
            return system
        case "NaN entry":
            values[pivot] = np.nan
        case "zero pivot" if values[~pivot].any():
            values[pivot] = 0
        case "one-sided entry":
            values[~pivot] *= 0.1
        case _:
            return system
    return replace(system, null=None)


def draw_sequence(one_of):
    """Sixteen systems with any changes; or, one time in ten, a steady sweep with an odd spell."""
    kinds = one_of(POSITIVE, POSITIVE + GENERAL)
    sequence = Sequence(
        grid=one_of(*GRIDS),
        kinds=(one_of(*kinds), one_of(*kinds)),
        rows=(one_of("plain", *ROWS), one_of("plain", *ROWS)),
        units=one_of(1.0, 1.0, 1e-8, 1e8),
        transposed=one_of("never", "never", "never", "always", "at times"),
        seed=one_of(*range(256)),
    )
    if one_of(*range(10)):
        changes = one_of(CHANGES, CHANGES, CHANGES * 3 + ODD)
        return replace(sequence, changes=tuple(one_of(*changes) for _ in range(LENGTH)))
    steady = one_of(["mu and nu"] * 2, ["creep"] * 2, ["new load"] * 2, ["mu and nu", "new load"])
    odd = one_of(*ODD)
    changes = steady * one_of(0, 2, 4) + [odd] * (20 if odd == "noise" else 1)
    changes += steady * ((TO_RECOVER + WATCHED) // 2)
    # On the cube, a factorisation costs far more than a smoother.
    grid = one_of((12, 12), (18, 17), (20, 19), (10, 10, 10))
    # Beside large boundary values, noise would be a small change of the solution, and not odd.
    rows = one_of(("plain",) * 2, ("scaled",) * 2 if odd == "noise" else sequence.rows)
    return replace(sequence, grid=grid, rows=rows, changes=tuple(changes))
