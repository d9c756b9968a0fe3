"""Residuals of reduced solutions, and the least of them, with no work on vectors of full length."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs, lstsq

from rbpc._affine.accuracy import SLACK
from rbpc._affine.columns import Columns, WeightedColumns
from rbpc._affine.system import AffineSystem
from rbpc._petsc import Array, Scalar, square

# A part of the system may shrink by this factor before the weights count as too small for it.
_SHRINKAGE = 30.0
_TINY = 1e-300

_least_squares = get_lapack_funcs("gels", dtype=Scalar)


class Estimate(NamedTuple):
    """What the small matrices say of one solution. All are to be compared with ``rtol``."""

    plain: float
    """‖f − A·x‖ / ‖f‖."""
    rounding: float
    """The rounding error in that."""
    weighted: float
    """A bound for the residual that does not depend on units; infinite where none is known."""


UNKNOWN = Estimate(math.nan, math.nan, math.inf)
"""In place of an estimate, where there is no certificate."""


class Certificate:
    """The factors of the columns, arranged for many evaluations. It communicates nothing."""

    def __init__(
        self, system: AffineSystem, plain: Columns, weighted: WeightedColumns | None
    ) -> None:
        self._loads, self._terms = len(system.vectors), len(system.matrices)
        self._singular = bool(system._null_space())
        self._known, other = weighted is not None, weighted or plain
        watched = weighted.watched if weighted else np.empty((0, len(plain)))
        self._absent = np.flatnonzero(weighted.weighting.absent) if weighted else np.empty(0, int)
        self.plain_floor = weighted.weighting.plain_floor if weighted else 0.0
        """As in `Weighting`."""
        self._plain, self._normed = len(plain.factor), len(plain.factor) + len(other.factor)
        self._columns = np.vstack([plain.factor, other.factor, watched]).T.copy()
        self._columns[self._loads :] *= -1
        self._roundings = np.column_stack([plain.roundings, other.roundings])
        # One product with this gives both sums of squares.
        self._halves = np.zeros((self._columns.shape[1], 2))
        self._halves[: self._plain, 0] = self._halves[self._plain : self._normed, 1] = 1

    def estimate(self, theta: Array, phi: Array, a: Array) -> list[Estimate]:
        """For each row of the arguments, the residuals of W·a."""
        products = (a[:, :, None] * theta[:, None, :]).reshape(len(a), -1)
        coefficients = np.concatenate([phi, products], axis=1)
        entries, loads = abs(coefficients @ self._columns), abs(phi @ self._columns[: self._loads])
        watched = entries[:, self._normed :]
        watched.sort()
        # Not the very least, which may be small by chance.
        least = watched[:, 1].tolist() if watched.shape[1] > 1 else [math.inf] * len(a)
        if len(self._absent):
            unknown = np.concatenate([phi, theta], axis=1)[:, self._absent].any(axis=1)
            least = np.where(unknown, 0.0, least).tolist()
        squares = ((entries * entries) @ self._halves).tolist()
        sizes = ((loads * loads) @ self._halves).tolist()
        roundings = (abs(coefficients) @ self._roundings).tolist()
        return list(map(self._relative, squares, sizes, roundings, least))

    def least(self, theta: Array, phi: Array) -> Array:
        """The coefficients with the least residual."""
        return self._solve(*self._problem(theta, phi, self._plain))

    def least_weighted(self, theta: Array, phi: Array, rtol: float) -> Array:
        """The coefficients with the least sum of both squared relative residuals."""
        images, load = self._problem(theta, phi, self._normed)
        sizes = [
            square(load[: self._plain]) * max(1, self.plain_floor / rtol) ** 2,
            square(load[self._plain :]),
        ]
        weights = self._halves[: self._normed] @ [1 / (math.sqrt(size) or 1.0) for size in sizes]
        return self._solve(images * weights[:, None], load * weights)

    def _problem(self, theta: Array, phi: Array, rows: int) -> tuple[Array, Array]:
        """A(μ)·W and f(μ) in the first rows of the factors."""
        terms = self._columns[self._loads :, :rows].reshape(-1, self._terms, rows)
        return (-theta @ terms).T, phi @ self._columns[: self._loads, :rows]

    def _solve(self, images: Array, load: Array) -> Array:
        rows, size = images.shape
        if rows >= size > 0 and not self._singular:
            _, solution, failed = _least_squares(images, load, lwork=64 * (size + 1))
            if not failed and np.isfinite(solution).all():
                return solution[:size]
        if not images.size:
            return np.zeros(size, Scalar)
        # Slower, but it leaves out the combinations that A(μ) maps to nothing.
        return lstsq(images, load, cond=1e-14, lapack_driver="gelsy")[0]

    def _relative(
        self, squares: list[float], sizes: list[float], roundings: list[float], least: float
    ) -> Estimate:
        load = max(math.sqrt(sizes[0]), _TINY)
        plain, rounding = math.sqrt(squares[0]) / load, roundings[0] / load
        if squares[0] == roundings[0] == 0:
            return Estimate(0.0, 0.0, 0.0)
        scale = SLACK * min(math.sqrt(sizes[1]), _SHRINKAGE * least)
        if not (self._known and scale > 0):
            return Estimate(plain, rounding, math.inf)
        return Estimate(plain, rounding, (math.sqrt(squares[1]) + roundings[1]) / scale)
