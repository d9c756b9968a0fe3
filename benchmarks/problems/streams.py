"""Sequences as a PETSc program has them: a Mat and a Vec that are refilled. All is collective."""

import itertools
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from benchmarks.problems.sequences import System, Systems
from benchmarks.problems.terms import Family
from benchmarks.race import WORLD


class Stream(Protocol):
    """The present system."""

    A: PETSc.Mat
    b: PETSc.Vec

    def advance(self, x: PETSc.Vec) -> None:
        """Go on to the next, given the solution of this one."""


class Sweep:
    """A family's systems at its random parameters."""

    def __init__(self, family: Family) -> None:
        self.system, self._mus = family.system, itertools.cycle(family.mus)
        self.mu = next(self._mus)
        self.A, self.b = self.system.matrix(self.mu), self.system.rhs(self.mu)

    def advance(self, x: PETSc.Vec) -> None:
        self.mu = next(self._mus)
        self.system.matrix(self.mu, self.A)
        self.system.rhs(self.mu, self.b)


class Distributed:
    """One of `sequences`, of which each rank takes its rows."""

    def __init__(self, systems: Systems) -> None:
        self._systems, self._held = systems, next(systems)
        matrix, load, points, singular = self._held
        self.b = vector(load, block=1 if points is None else len(points))
        self.A = distribute(matrix, self.b)
        if points is not None:
            coordinates = vector(points.T.ravel(), len(points))
            self.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        if singular:
            self.A.setNullSpace(PETSc.NullSpace().create(constant=True))

    def advance(self, x: PETSc.Vec) -> None:
        system: System = self._systems.send(np.concatenate(WORLD.allgather(x.array_r)))
        new, old = system.matrix, self._held.matrix
        if new is not old:
            if not (_same(new.indptr, old.indptr) and _same(new.indices, old.indices)):
                _set_pattern(self.A, new, self.b)
            _set_values(self.A, new)
        self._held, self.b.array[:] = system, system.load[slice(*self.b.owner_range)]


def vector(values: np.ndarray, block: int = 1) -> PETSc.Vec:
    """A Vec of values that every rank holds."""
    v = PETSc.Vec().create()
    v.setSizes(len(values), block)
    v.setType("standard")
    v.array[:] = values[slice(*v.owner_range)]
    return v


def distribute(matrix: csr_matrix, like: PETSc.Vec) -> PETSc.Mat:
    """A Mat of a matrix that every rank holds, with the Vec's layout."""
    A = PETSc.Mat().create()
    A.setSizes((like.sizes, like.sizes), like.block_size)
    A.setType("aij")
    _set_pattern(A, matrix, like)
    _set_values(A, matrix)
    return A


def _set_pattern(A: PETSc.Mat, matrix: csr_matrix, like: PETSc.Vec) -> None:
    own = matrix[slice(*like.owner_range)].tocoo()
    rows = own.row + like.owner_range[0]
    A.setPreallocationCOO(rows.astype(PETSc.IntType), own.col.astype(PETSc.IntType))


def _set_values(A: PETSc.Mat, matrix: csr_matrix) -> None:
    start, stop = matrix.indptr[list(A.owner_range)]
    A.setValuesCOO(matrix.data[start:stop])


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or np.array_equal(first, second)
