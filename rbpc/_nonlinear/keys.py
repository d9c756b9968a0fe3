"""A few numbers that stand for a problem's unknown parameters, and interpolation over them.

The residual at one fixed point, the anchor, depends on the problem's data alone. Random sums of it
are the problem's key.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._nonlinear.problem import Problem
from rbpc._petsc import COMPLEX, Array
from rbpc._petsc.comm import Comm

_SUMS = 32
KEY_LENGTH = _SUMS * (2 if COMPLEX else 1)

# The anchor differs from a solution by this share of each entry. No equation then holds exactly,
# so a residual that is zero there shows a row that the program leaves out.
_OFFSET = 1e-6
# The kernel's width, in distances to the farthest neighbour. A flat kernel acts as a polynomial.
_WIDTH = 3.5
# Directions in which keys vary by less than this share of the most are all stretched alike.
_LEAST_SPREAD = 0.03
(_gesv,) = get_lapack_funcs(("gesv",), dtype=float)


@dataclass(frozen=True)
class Reading:
    """What the residual at the anchor tells of a problem."""

    key: Array
    pinned: Array
    """This rank's rows that F leaves out. There the start's boundary values must stay."""


class Anchor:
    """The fixed ``point``, and the ``weights`` of its residual's rows. Methods are collective."""

    def __init__(self, comm: Comm, point: Array, weights: Array) -> None:
        self.point, self.weights, self._comm = point, weights, comm
        first_row = sum(comm.gather(len(point))[: comm.rank])
        self._sums = (first_row + np.arange(len(point))) % _SUMS
        self._pinned = np.zeros(0, int)

    @classmethod
    def near(cls, comm: Comm, solution: Array, row_sizes: Array | None) -> "Anchor":
        """One beside a solution, where the residual is likely to be defined."""
        random, sizes = np.random.default_rng(comm.rank), np.abs(solution)
        (largest,) = comm.max([sizes.max(initial=0.0)])
        offset = _OFFSET * (sizes + _OFFSET**2 * (largest or 1.0))
        point = solution + offset * random.uniform(0.5, 1.0, len(solution))
        weights = random.normal(size=len(solution))
        return cls(comm, point, weights if row_sizes is None else weights / row_sizes)

    def read(self, problem: Problem) -> Reading | None:
        """Take one residual, or two if other rows are left out than before. None if undefined."""
        reading, changed = self._read(problem)
        return self._read(problem)[0] if changed else reading

    def _read(self, problem: Problem) -> tuple[Reading | None, bool]:
        point = self.point.copy()
        point[self._pinned] = problem.start[self._pinned]
        r = problem.residual(point)
        pinned, terms = np.flatnonzero(r == 0), r * self.weights
        parts = (terms.real, terms.imag) if COMPLEX else (terms,)
        sums = [np.bincount(self._sums, part, _SUMS) for part in parts]
        total = self._comm.sum(np.concatenate([*sums, [not np.array_equal(pinned, self._pinned)]]))
        if not np.isfinite(total).all():
            return None, False
        self._pinned = pinned
        return Reading(total[:-1], pinned), bool(total[-1])


def metric_for(keys: Array) -> Array:
    """A matrix that stretches the directions in which keys vary little, by the root of the ratio.

    A parameter that barely moves the residual may move the solution as much as any other.
    Stretching fully would magnify the curvature of the surface on which the keys lie.
    """
    spread = keys - keys.mean(axis=0)
    spread /= np.abs(spread).max() or 1.0
    variances, directions = np.linalg.eigh(spread.T @ spread)
    shares = np.maximum(variances / (variances[-1] or 1.0), _LEAST_SPREAD**2)
    return directions * shares**-0.25


def interpolation(offsets: Array, count: int, nugget: float) -> tuple[Array, Array]:
    """The ``count`` shortest ``offsets`` from a key, and the weights of their values at that key.

    The kernel is a wide multiquadric, and constants are exact. ``nugget`` smooths noisy values.
    """
    squares = np.einsum("ij,ij->i", offsets, offsets)
    nearest = np.argsort(squares)[:count]
    size, reach = len(nearest), _WIDTH**2 * squares[nearest[-1]]
    if not 0 < reach < np.inf:
        return nearest[:1], np.ones(1)
    near, squares = offsets[nearest] / reach**0.5, squares[nearest] / reach
    matrix = np.ones((size + 1, size + 1))
    matrix[:-1, :-1] = _kernel(squares[:, None] + squares - 2 * near @ near.T)
    np.fill_diagonal(matrix, [nugget] * size + [0.0])
    *_, weights, singular = _gesv(matrix, np.append(_kernel(squares), 1.0))
    return (nearest[:1], np.ones(1)) if singular else (nearest, weights[:-1])


def _kernel(squares: Array) -> Array:
    """1 − √(1 + s), without cancellation."""
    return -squares / (1 + np.sqrt(1 + squares))
