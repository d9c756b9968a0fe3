"""Solves with the sum of the terms as the matrix, for any load."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from rbpc._affine.accuracy import price_of_measuring
from rbpc._affine.fields import NamedFields
from rbpc._affine.refinement import Refinement
from rbpc._affine.settings import Settings
from rbpc._basis.basis import Basis
from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.system import System
from rbpc._petsc.traits import Prices
from rbpc._stats import Entry
from rbpc.firedrake._assembly.dirichlet import Dirichlet, Term
from rbpc.firedrake._assembly.matrix import MatrixPart
from rbpc.firedrake._inputs.nullspaces import NullSpaces
from rbpc.firedrake._inputs.parameters import values_of


class Sum:
    """The matrix of a part, formed again only when it has changed. Its methods are collective."""

    def __init__(self, null_spaces: NullSpaces) -> None:
        self._null_spaces = null_spaces
        self._A: PETSc.Mat | None = None
        self._weighted: list[tuple[float, Term]] = []

    def of(self, weighted: list[tuple[float, Term]]) -> PETSc.Mat:
        """The sum of these terms, which the next call overwrites."""
        if weighted != self._weighted:
            matrices, self._weighted = [term.matrix for _, term in weighted], []
            if self._A is None:
                self._A = matrices[0].duplicate()
            native.combine(self._A, np.array([weight for weight, _ in weighted]), matrices)
            self._null_spaces.attach([self._A])
            self._weighted = weighted
        return self._A


class Summed:
    """One learning sequence of solves with such a sum. Its methods are collective."""

    def __init__(
        self,
        dirichlet: Dirichlet,
        total: Sum,
        basis: Basis,
        settings: Settings,
        pc: PETSc.PC | None,
        transposed: bool,
    ) -> None:
        self._dirichlet, self._problem = dirichlet, dirichlet.problem
        self._sum, self._transposed = total, transposed
        comm = self._problem.comm
        persistent = bool(settings.options.save or settings.options.pool)
        self._driver = settings.driver(comm, basis, pc, persistent)
        self._refinement = Refinement(comm, self._driver, settings.rtol, settings.max_iterations)
        self._prices: Prices | None = None
        self._fields = NamedFields(comm, self._problem.labels())

    def solve(self, matrix: MatrixPart, load: Array, g: Array) -> tuple[Array, float, Entry]:
        """This rank's part of the solution, its true relative residual, and the record."""
        problem, rows, weighted = self._problem, self._dirichlet.rows, matrix.weighted()
        right = self._dirichlet.restricted(load)
        if problem.comm.any(bool(g.any())):
            for weight, term in weighted:
                right += term.lifting(weight * g)
        total = right.sum() + sum(term.diagonal.sum() for _, term in weighted)
        if problem.comm.any(not math.isfinite(total)):
            mu = values_of(problem.parameters)
            raise ValueError(f"NaN or infinity in the forms or the boundary values at mu = {mu}")
        A = self._sum.of(weighted)
        right = self._consistent(A, right)
        solution, residual, entry = self._solve(A, right)

        # The constrained rows are uncoupled, so making them exact removes their share and no more.
        defect = sum(w * term.diagonal[rows] for w, term in weighted) * (solution[rows] - g)
        squares = problem.comm.sum([defect @ defect, right @ right])
        residual = math.sqrt(max(residual**2 - squares[0] / (squares[1] or 1.0), 0))
        solution[rows] = g
        return solution, residual, replace(entry, work=entry.work + self._overhead(A))

    def destroy(self) -> None:
        """Free the smoother."""
        self._driver.destroy()

    def _solve(
        self, A: PETSc.Mat, right: Array, units: Array | None = None
    ) -> tuple[Array, float, Entry]:
        b = self._problem.vector(right)
        with closing(System(self._problem.comm, A, A, b, self._transposed)) as system:
            system.keep(b)
            attempt, entry = self._refinement.solve(
                system, x := system.vector(), self._fields, units
            )
            self._refinement.require(attempt, values_of(self._problem.parameters))
            if system.null_space:
                system.null_space.remove(x)
            return x.array_r.copy(), attempt.residual, entry

    def _overhead(self, A: PETSc.Mat) -> float:
        self._prices = self._prices or Prices.of(A)
        return price_of_measuring(self._prices)

    def _consistent(self, A: PETSc.Mat, right: Array) -> Array:
        """A right-hand side without the part that no solution can match."""
        if unreachable := A.getNullSpace() if self._transposed else A.getTransposeNullSpace():
            unreachable.remove(b := self._problem.vector(right))
            right = b.array_r.copy()
            destroy(b)
        return right
