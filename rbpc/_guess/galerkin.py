"""The Galerkin problem A_N = WᴴAW: the paper's coarse correction, and the guess of least energy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs, lstsq

from rbpc._basis.block import Block
from rbpc._guess.projection import Projector
from rbpc._petsc import Array, PETSc, Scalar
from rbpc._petsc.system import System

_potrf, _potrs, _getrf, _getrs = get_lapack_funcs(
    ("potrf", "potrs", "getrf", "getrs"), dtype=Scalar
)
_Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Coarse:
    """A_N, factorised on every rank."""

    block: Block
    size: int
    solve: _Solve
    """Applies the inverse of A_N's leading block that fits the argument."""

    @classmethod
    def factorise(cls, block: Block, matrix: Array, hermitian: bool = True) -> "Coarse | None":
        """None if the block is empty or A_N singular, or Hermitian and indefinite. Collective."""
        if len(block) == 0:
            return None
        solve = (_cholesky if hermitian else _lu)(matrix) if np.isfinite(matrix.sum()) else None
        if block.comm.any(solve is None) or solve is None:
            return None
        return cls(block, len(block), solve)

    def coefficients(self, r: PETSc.Vec, size: int | None = None) -> Array:
        """A_N⁻¹·Wᴴ·r, on the first ``size`` vectors. Collective."""
        return self.solve(self.block.dots(r.array_r, size))


class Galerkin:
    """Forms the coarse problems of a sequence of matrices."""

    def __init__(self, block: Block) -> None:
        def upper(images: Array, start: int) -> list[Array]:
            dots = block.dots(images, start + len(images))
            return [column[: start + offset + 1] for offset, column in enumerate(dots)]

        self.products = 0
        """Those that the last coarse problem took."""
        self._block, self._triangle = block, Projector(block, upper)

    def coarse(self, system: System, rtol: float, hermitian: bool) -> Coarse | None:
        """That of the system's operator, if it can be solved. Collective."""
        block = self._block
        if len(block) == 0:
            return None
        if hermitian:
            projector, matrix = self._triangle, np.empty((len(block),) * 2, Scalar)
            for n, column in enumerate(projector.project(system, rtol)):
                matrix[n, : n + 1], matrix[: n + 1, n] = column.conj(), column
        else:
            # A new vector would add a row to every earlier projection, so none is kept.
            projector = Projector(block, lambda images, _: list(block.dots(images)))
            matrix = np.transpose(projector.project(system, rtol))
        self.products = projector.products
        return Coarse.factorise(block, matrix, hermitian)


def _cholesky(matrix: Array) -> _Solve | None:
    # PETSc's CG accepts a negative definite matrix, and programs rely on that.
    sign = -1.0 if matrix[0, 0].real < 0 else 1.0
    factor, failed = _potrf(sign * matrix)
    return None if failed else lambda f: sign * _potrs(factor[: len(f), : len(f)], f)[0]


def _lu(matrix: Array) -> _Solve | None:
    factor, pivots, failed = _getrf(matrix)

    def solve(f: Array) -> Array:
        if len(f) == len(matrix):
            return _getrs(factor, pivots, f)[0]
        return lstsq(matrix[: len(f), : len(f)], f)[0]

    return None if failed else solve
