"""Symmetric elimination of Dirichlet rows and columns."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from rbpc._affine.sums import without_zeros
from rbpc._petsc import Array, PETSc, destroy, diagonal, native
from rbpc._petsc.product import product
from rbpc.firedrake._inputs.problem import Problem, entries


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
        self._elimination: _Elimination | None = None

    def restricted(self, load: Array) -> Array:
        """A load without its constrained rows."""
        return np.where(self._free, load, 0.0)

    def eliminate(self, matrices: Sequence[PETSc.Mat], complete: bool = True) -> list["Term"]:
        """Clear the rows and columns of some terms in place.

        Conditions also pin unknowns that have no diagonal entry, such as a pressure. Unless these
        matrices are additions to ``complete`` ones, those rows get the mean of the others.
        """
        diagonals = np.array([diagonal(A) for A in matrices])
        pinned = self.rows[~diagonals[:, self.rows].any(axis=0)] if matrices else self.rows[:0]
        if complete and self.problem.comm.any(len(pinned) > 0):
            totals = self.problem.comm.sum([*(diagonals @ self._free), self._free.sum()])
            means = totals[:-1, None] / totals[-1] if totals[:-1].any() else 1.0
            diagonals[:, pinned] = means
        terms = []
        for A, pivots in zip(matrices, diagonals, strict=True):
            if self.problem.bcs and self._elimination is None:
                self._elimination = _Elimination(A, self.rows)
            columns = self._elimination.apply(A, pivots[self.rows]) if self._elimination else None
            terms.append(Term(self, A, pivots, columns))
        return terms


class _Elimination:
    """Where the constrained rows and columns lie in the sparsity pattern that all terms share.

    PETSc's own routines search the whole matrix, so they run once, on the entries' numbers.
    """

    def __init__(self, A: PETSc.Mat, rows: Array) -> None:
        numbered, (start, stop) = A.duplicate(), A.getOwnershipRange()
        for part in native.parts(numbered):
            part.values[:] = np.arange(1, len(part.values) + 1)
        everything = PETSc.IS().createStride(stop - start, start, 1, A.comm)
        constrained = PETSc.IS().createGeneral((rows + start).astype(PETSc.IntType), A.comm)
        self._columns = numbered.createSubMatrix(everything, constrained)
        self._sources = [part.values.astype(int) - 1 for part in native.parts(self._columns)]
        numbered.zeroRowsColumns(constrained, -1.0)
        self._cleared = [np.flatnonzero(part.values == 0) for part in native.parts(numbered)]
        self._pivots = np.flatnonzero(native.parts(numbered)[0].values < 0)
        destroy(everything, constrained, numbered)

    def apply(self, A: PETSc.Mat, pivots: Array) -> PETSc.Mat:
        """Leave only the ``pivots`` in those rows and columns, and return the old columns."""
        columns, parts = self._columns.duplicate(), native.parts(A)
        for part, taken, sources, cleared in zip(
            parts, native.parts(columns), self._sources, self._cleared, strict=True
        ):
            taken.values[:] = part.values[sources]
            part.values[cleared] = 0
        parts[0].values[self._pivots] = pivots
        A.stateIncrease()
        return columns


class Term:
    """A matrix without its constrained rows and columns. Its methods are collective.

    Attributes:
        matrix: With the sparsity pattern that it had.
        diagonal: This rank's part, after the elimination.
    """

    def __init__(
        self, dirichlet: Dirichlet, A: PETSc.Mat, diagonal: Array, columns: PETSc.Mat | None
    ) -> None:
        self.matrix, self.diagonal, self._dirichlet = A, diagonal, dirichlet
        self._columns = columns
        self._sparse: PETSc.Mat | None = None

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
            self._sparse = without_zeros(self.matrix)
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
