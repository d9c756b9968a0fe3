"""Symmetric elimination of Dirichlet rows and columns."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal
from rbpc.firedrake._problem import Problem, entries


class Dirichlet:
    """The constrained rows of a problem. Construction and every method are collective.

    Such a row keeps its diagonal entry d, and reads d·x = d·g. With Firedrake's 1 in place of d,
    these rows would be all of the residual for a coefficient of 1e-9, and none of it for 1e11.

    Attributes:
        rows: This rank's, counted from its first.
    """

    def __init__(self, problem: Problem) -> None:
        marker = fd.Function(problem.space).assign(1)
        for bc in problem.bcs:
            bc.zero(marker)
        self._problem, self._free = problem, entries(marker) != 0
        self.rows = np.flatnonzero(~self._free)

    def pivots(self, matrices: Sequence[PETSc.Mat]) -> Array:
        """For each term of a matrix, the diagonal that it has after the elimination."""
        diagonals = np.array([diagonal(A) for A in matrices])
        # Conditions also serve to pin the unknowns that no integral reaches.
        unreached = ~self._free & ~diagonals.any(axis=0)
        totals = self._problem.comm.sum([*(diagonals @ self._free), self._free.sum()])
        diagonals[:, unreached] = totals[:-1, None] / max(totals[-1], 1)
        return diagonals

    def lifting(self, A: PETSc.Mat, pivots: Array, g: Array) -> Array:
        """What boundary values g add to the right-hand side, for A before its elimination."""
        return np.where(self._free, -product(self._problem, A, g), pivots * g)

    def restricted(self, load: Array) -> Array:
        """A load without its constrained rows."""
        return np.where(self._free, load, 0.0)

    def eliminate(self, A: PETSc.Mat, pivots: Array) -> None:
        """Clear the rows and columns in place. The sparsity pattern stays."""
        if self._problem.bcs:
            A.zeroRowsColumns((self.rows + A.getOwnershipRange()[0]).astype(PETSc.IntType))
            vector = self._problem.vector(pivots)
            A.setDiagonal(vector)
            destroy(vector)


def product(problem: Problem, A: PETSc.Mat, local: Array) -> Array:
    """This rank's part of A·x, from its part of x. Collective."""
    x, image = problem.vector(local), A.createVecLeft()
    A.mult(x, image)
    result = image.array_r.copy()
    destroy(x, image)
    return result
