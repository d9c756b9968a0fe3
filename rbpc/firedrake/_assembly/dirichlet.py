"""Symmetric elimination of Dirichlet rows and columns."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal
from rbpc._petsc.comm import Comm
from rbpc.firedrake._inputs.problem import Problem, entries, product


class Dirichlet:
    """The constrained rows of a problem. Construction and every method are collective.

    Such a row keeps its diagonal entry d, and reads d·x = d·g. With Firedrake's 1 in place of d,
    these rows would be all of the residual for a coefficient of 1e-9, and none of it for 1e11.

    Attributes:
        rows: This rank's, counted from its first. Boundary values are arrays in this order.
    """

    def __init__(self, problem: Problem) -> None:
        marker = fd.Function(problem.space).assign(1)
        for bc in problem.bcs:
            bc.zero(marker)
        self.problem, self._free = problem, entries(marker) != 0
        self.rows = np.flatnonzero(~self._free)

    def restricted(self, load: Array) -> Array:
        """A load without its constrained rows."""
        return np.where(self._free, load, 0.0)

    def eliminate(self, matrices: Sequence[PETSc.Mat], complete: bool = True) -> list["Term"]:
        """Clear the rows and columns of some terms in place.

        Conditions also pin unknowns that have no diagonal entry, such as a pressure. Unless these
        matrices are additions to ``complete`` ones, those rows get the mean of the others.
        """
        diagonals = np.array([diagonal(A) for A in matrices])
        if complete and matrices:
            totals = self.problem.comm.sum([*(diagonals @ self._free), self._free.sum()])
            means = totals[:-1, None] / totals[-1] if totals[:-1].any() else 1.0
            diagonals[:, ~self._free & ~diagonals.any(axis=0)] = means
        return [Term(self, A, row) for A, row in zip(matrices, diagonals, strict=True)]


class Term:
    """A matrix without its constrained rows and columns. Its methods are collective.

    Attributes:
        matrix: With the sparsity pattern that it had.
        diagonal: This rank's part, after the elimination.
    """

    def __init__(self, dirichlet: Dirichlet, A: PETSc.Mat, diagonal: Array) -> None:
        self.matrix, self.diagonal, self._dirichlet = A, diagonal, dirichlet
        self._columns = None
        self._sparse: PETSc.Mat | None = None
        if dirichlet.problem.bcs:
            start, stop = A.getOwnershipRange()
            rows = (dirichlet.rows + start).astype(PETSc.IntType)
            everything = PETSc.IS().createStride(stop - start, start, 1, A.comm)
            constrained = PETSc.IS().createGeneral(rows, A.comm)
            self._columns = A.createSubMatrix(everything, constrained)
            A.zeroRowsColumns(constrained)
            A.setDiagonal(vector := dirichlet.problem.vector(diagonal))
            destroy(everything, constrained, vector)

    def lifting(self, g: Array) -> Array:
        """What boundary values add to the right-hand side."""
        if self._columns is None:
            return self._dirichlet.problem.zeros()
        lifting, rows = product(self._columns, -g), self._dirichlet.rows
        lifting[rows] = self.diagonal[rows] * g
        return lifting

    def reaction(self, multiplier: Array) -> Array:
        """The constrained rows of Aᵀλ before the elimination, for a λ that is zero on them."""
        return np.empty(0) if self._columns is None else product(self._columns, multiplier, True)

    def pairing(self, multiplier: Array, state: Array) -> float:
        """This rank's share of λᵀ·A·u before the elimination. λ is zero on the boundary."""
        if self._sparse is None:
            self._sparse = _without_zeros(self.matrix)
        g = state[self._dirichlet.rows]
        return multiplier @ product(self._sparse, state) + self.reaction(multiplier) @ g

    @cached_property
    def sign(self) -> int:
        """1 or −1 if no entry of the diagonal has the other sign, and otherwise 0."""
        signs = [(self.diagonal > 0).any(), (self.diagonal < 0).any()]
        positive, negative = self._dirichlet.problem.comm.max(signs)
        return int(positive - negative)

    @cached_property
    def images(self) -> Array:
        """Those of two random vectors, the same for all terms: unlikely both to vanish in a row."""
        generator = np.random.default_rng(self._dirichlet.problem.comm.rank)
        probes = generator.standard_normal((2, len(self.diagonal)))
        return np.array([product(self.matrix, probe) for probe in probes])

    def release(self) -> None:
        """Free all but the matrix."""
        destroy(self._columns, None if self._sparse is self.matrix else self._sparse)


def _without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores no zeros if most entries are, as in a term for a subdomain; or else A."""
    starts, columns, values = A.getValuesCSR()
    kept = values != 0
    nonzero, stored = Comm(A.comm).sum([kept.sum(), len(kept)])
    if 2 * nonzero > stored:
        return A
    starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(
        A.getSizes(), csr=(starts, columns[kept], values[kept]), comm=A.comm
    )
