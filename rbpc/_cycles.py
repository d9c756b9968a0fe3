"""The coarse correction, and the ways to combine it with a smoother.

With Q = W·A_N⁻¹·Wᵀ and a smoother S, a cycle maps a residual r to a correction z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, lstsq

from rbpc._basis.block import Block
from rbpc._petsc import Array, PETSc, destroy
from rbpc._smoother import Smoother


@dataclass(frozen=True)
class Coarse:
    """The Galerkin problem A_N = WᵀAW, factorised on every rank."""

    block: Block
    size: int
    solve: Callable[[Array, bool], Array]
    """Applies the inverse of A_N's leading block that fits the argument, or of its transpose."""

    @classmethod
    def factorise(cls, block: Block, matrix: Array, symmetric: bool = True) -> "Coarse | None":
        """None if the block is empty, or A_N singular or indefinite. Collective."""
        if len(block) == 0:
            return None
        solve = (_cholesky if symmetric else _lu)(matrix) if math.isfinite(matrix.sum()) else None
        if block.comm.any(solve is None) or solve is None:
            return None
        return cls(block, len(block), solve)

    def coefficients(self, r: PETSc.Vec, size: int, transpose: bool = False) -> Array:
        """A_N⁻¹·Wᵀ·r, on the first ``size`` vectors. Collective."""
        return self.solve(self.block.dots(r.array_r, size), transpose)


def _cholesky(matrix: Array) -> Callable[[Array, bool], Array] | None:
    # PETSc's CG accepts a negative definite matrix, and programs rely on that.
    sign = -1.0 if matrix[0, 0] < 0 else 1.0
    factor, failed = lapack.dpotrf(sign * matrix)
    if failed:
        return None
    return lambda f, _: sign * lapack.dpotrs(factor[: len(f), : len(f)], f)[0]


def _lu(matrix: Array) -> Callable[[Array, bool], Array] | None:
    factor, pivots, failed = lapack.dgetrf(matrix)
    if failed:
        return None

    def solve(f: Array, transpose: bool) -> Array:
        if len(f) == len(matrix):
            return lapack.dgetrs(factor, pivots, f, trans=int(transpose))[0]
        leading = matrix[: len(f), : len(f)]
        return lstsq(leading.T if transpose else leading, f)[0]

    return solve


class AdaptiveSize:
    """The paper's rule for N: start on one vector, and take one more after each slow step.

    What one solve has taken, the next starts with.
    """

    def __init__(self, gamma: float) -> None:
        self.size, self._gamma = 1, gamma

    def observe(self, previous: float, norm: float, available: int) -> None:
        """Note a step from one residual norm to the next."""
        if previous < self._gamma * norm:
            self.size = min(self.size + 1, available)


class Cycle:
    """One of the cycles, for one matrix.

    - ``guess``: z = S·r. The coarse correction was spent on the initial guess.
    - ``post``: the paper's step, a coarse correction and then the smoother.
    - ``symmetric``: the same and another coarse correction, Q + (I − QA)·S·(I − AQ). This is
      symmetric positive definite whenever S is, even if S alone would not converge.
    """

    def __init__(
        self,
        kind: str,
        A: PETSc.Mat,
        coarse: Coarse | None,
        smoother: Smoother,
        adaptive: AdaptiveSize | None = None,
    ) -> None:
        self._kind, self._A, self._coarse, self._smoother = kind, A, coarse, smoother
        self._adaptive, self._last_norm = adaptive, np.inf

    @property
    def size(self) -> int:
        """The number of basis vectors in use."""
        available = 0 if self._coarse is None else self._coarse.size
        return min(self._adaptive.size, available) if self._adaptive else available

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        """z = (the cycle)·r, or its transpose. Collective."""
        coarse = self._coarse
        if coarse is None or self._kind == "guess":
            self._smoother.apply(r, z, transpose)
            return
        if self._adaptive:
            previous, self._last_norm = self._last_norm, r.norm()
            self._adaptive.observe(previous, self._last_norm, coarse.size)

        def correct(r: PETSc.Vec, z: PETSc.Vec) -> None:
            a = coarse.coefficients(r, self.size, transpose)
            with z as local:
                coarse.block.combine(a, out=local)

        def smooth(r: PETSc.Vec, z: PETSc.Vec) -> None:
            self._smoother.apply(r, z, transpose)

        stages = [correct, smooth] if self._kind == "post" else [correct, smooth, correct]
        first, *rest = reversed(stages) if transpose else stages
        multiply = self._A.multTranspose if transpose else self._A.mult
        remainder, update = r.duplicate(), r.duplicate()
        first(r, z)
        for stage in rest:
            multiply(z, remainder)
            remainder.aypx(-1.0, r)
            stage(remainder, update)
            z.axpy(1.0, update)
        destroy(remainder, update)
