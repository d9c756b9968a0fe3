"""The start of a solve: the user's own guess, if any, plus its Galerkin correction."""

import math
from collections.abc import Callable

import numpy as np

from rbpc._basis.block import Block
from rbpc._cycles import Coarse
from rbpc._petsc import Array, PETSc, destroy, residual, residual_norm

_GUESS = PETSc.Log.Event("RBGuess")


class Guess:
    """x₀ + W·a for the system A·x = b, where ``start`` holds x₀ or is None for zero.

    Its methods are collective.
    """

    def __init__(self, block: Block, A: PETSc.Mat, b: PETSc.Vec, start: PETSc.Vec | None) -> None:
        self.coefficients: Array | None = None
        """a, once a correction has succeeded."""
        self.last_change = 0.0
        """The size of the last repeated correction, relative to a."""
        self.residual: float | None = None
        """The norm of its residual, if the KSP has shown it."""
        self._block, self._A, self._b = block, A, b
        self._start = None if start is None else start.array_r.copy()
        self._start_residual: float | None = None

    def correct(
        self, coarse: Coarse, size: int, x: PETSc.Vec, project: Callable[[PETSc.Vec], Array]
    ) -> None:
        """Correct x, which holds the guess so far, on ``size`` vectors; not if that gives NaN.

        ``project`` gives Wᵀb.
        """
        with _GUESS:
            if self._start is None and self.coefficients is None:
                a = coarse.solve(project(self._b)[:size], False)
            else:
                r = residual(self._A, self._b, x, self._b.duplicate())
                a = coarse.coefficients(r, size)
                if self.coefficients is None:
                    self._start_residual = r.norm()
                else:
                    self.last_change = np.abs(a).max() / (np.abs(self.coefficients).max() or 1.0)
                    a += self.coefficients
                destroy(r)
            if not self._block.comm.any(not math.isfinite(a.sum())):
                self.coefficients = a
                self._write(x, a)

    def passes(self, r: PETSc.Vec, weights: Array, rtol: float, atol: float) -> bool:
        """Whether its residual r meets the tolerance, both as it is and with rows weighted."""
        vectors = (r.array_r, r.array_r * weights, self._b.array_r, self._b.array_r * weights)
        norms = np.sqrt(self._block.comm.sum([v @ v for v in vectors]))
        return bool((norms[:2] <= np.maximum(rtol * norms[2:], atol)).all())

    def residuals(self, A: PETSc.Mat, b: PETSc.Vec) -> tuple[float, float]:
        """The norms of b − A·x₀ and of b − A·(x₀ + W·a), for the system that was solved."""
        before = b.norm() if self._start is None else self._start_residual
        if before is None:
            before = self._residual(A, b, np.zeros(0))
        if self.coefficients is None:
            return before, before
        return before, self.residual or self._residual(A, b, self.coefficients)

    def step_to(self, x: PETSc.Vec) -> Array:
        """This rank's part of x − x₀, which is what a basis would have had to supply."""
        local: Array = x.array_r
        return local if self._start is None else local - self._start

    def _residual(self, A: PETSc.Mat, b: PETSc.Vec, a: Array) -> float:
        self._write(x := b.duplicate(), a)
        norm = residual_norm(A, b, x)
        destroy(x)
        return norm

    def _write(self, x: PETSc.Vec, a: Array) -> None:
        with x as local:
            self._block.combine(a, out=local)
            if self._start is not None:
                local += self._start
