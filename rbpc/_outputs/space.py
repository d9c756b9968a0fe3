"""The basis W of solutions and adjoints, and matrices and vectors projected on it."""

from collections.abc import Iterable

import numpy as np

from rbpc._basis.block import Block
from rbpc._outputs.family import Family, products, without_null_space
from rbpc._outputs.sketch import Sketch
from rbpc._petsc import Array, PETSc, Scalar

# A correction that keeps less than this share of its norm beside the basis is mostly noise.
_NOVELTY = 1e-7
# Vectors that are multiplied at a time, which bounds the memory for their images.
_AT_A_TIME = 16


class Space:
    """W, nearly orthonormal under the sketch's diagonal. Its methods are collective.

    The rows are stored group after group, so that a term on one subdomain meets only those rows.
    All arguments and results are stacks in the matrix's order.
    """

    def __init__(self, family: Family, sketch: Sketch) -> None:
        self.family, self.sketch = family, sketch
        self._block = Block(family.comm, family.sizes)
        self._places = np.argsort(sketch.order)
        weights = sketch.weights[sketch.order]
        self._metric = np.divide(1, weights**2, out=np.zeros_like(weights), where=weights > 0)

    def __len__(self) -> int:
        return len(self._block)

    def vectors(self, start: int, stop: int) -> Array:
        """A copy of some of the vectors. Not collective."""
        return self._block.rows[start:stop].take(self._places, axis=1)

    def combine(self, coefficients: Array) -> Array:
        """W·a for each row a. Not collective."""
        return self._block.combine(coefficients).take(self._places, axis=1)

    def extend(self, stack: Array) -> None:
        """Add what is new in each of some vectors."""
        block, comm, known = self._block, self.family.comm, len(self)
        stack = without_null_space(
            self.family, self._stable(without_null_space(self.family, stack))
        )
        stack = stack.take(self.sketch.order, axis=1)
        stack *= self._metric > 0
        before = comm.sum(abs(stack) ** 2 @ self._metric)
        stack -= block.combine(block.dots(stack * self._metric))
        for vector, original in zip(stack, before, strict=True):
            fresh = block.rows[known:]
            vector -= comm.sum(fresh @ (vector * self._metric).conj()).conj() @ fresh
            (after,) = comm.sum([abs(vector) ** 2 @ self._metric])
            if _NOVELTY**2 * original < after < np.inf:
                block.append(vector, np.sqrt(after))

    def project(self, stack: Array, groups: Iterable[int] | None = None) -> tuple[Array, Array]:
        """Wᴴv and the sketch of v, for vectors that are zero outside ``groups``, by default all."""
        sketch, dots, sums = self.sketch, np.zeros((len(stack), len(self)), Scalar), []
        for group in range(len(sketch.groups)) if groups is None else groups:
            rows = sketch.groups[group]
            part = stack.take(sketch.order[rows], axis=1)
            dots += (part.conj() @ self._block.rows[:, rows].T).conj()
            sums.append(sketch.apply(group, part))
        by_group = np.reshape(sums, (len(sums), len(stack), sketch.sums)).transpose(1, 2, 0)
        return self.family.comm.sum(dots), self.family.comm.sum(by_group)

    def _stable(self, stack: Array) -> Array:
        """For a saddle point, three vectors for each: its two fields, and a supremizer.

        That is a step of Jacobi's method on the multiplier's force, so that the reduced constraint
        can determine the multiplier.
        """
        if (constraints := self.sketch.constraints) is None:
            return stack
        multipliers, terms = (
            stack * constraints,
            zip(self.sketch.typical, self.family.matrices, strict=True),
        )
        forces = sum(weight * products(A, multipliers) for weight, A in terms)
        supremizers = forces * self.sketch.weights**2 * ~constraints
        triples = np.stack([stack - multipliers, supremizers, multipliers], axis=1)
        return triples.reshape(3 * len(stack), stack.shape[1])


class Projection:
    """A matrix M on the basis, kept up with it by `update`.

    Args:
        groups: Those of the sketch in which M has entries. None is for the matrix of an output,
            which may have them anywhere, and need not share the null space.

    Attributes:
        matrix: WᴴMW.
        sums: The sketches of M·w and of Mᴴw, each as vectors × sums × groups.
    """

    def __init__(self, space: Space, M: PETSc.Mat, groups: Array | None = None) -> None:
        self._space, self._M, self._groups = space, M, groups
        self._hermitian = groups is not None and space.sketch.hermitian
        width = len(space.sketch.groups if groups is None else groups)
        self.matrix: Array = np.empty((0, 0), Scalar)
        self.sums: Array = np.empty((2, 0, space.sketch.sums, width), Scalar)

    def update(self) -> None:
        """Take in the new vectors, with one product for each; two unless Hermitian. Collective."""
        known, size = len(self.matrix), len(self._space)
        if known == size:
            return
        matrix = np.pad(self.matrix, (0, size - known))
        sums = np.pad(self.sums, [(0, 0), (0, size - known), (0, 0), (0, 0)])
        for start in range(known, size, _AT_A_TIME):
            new = slice(start, start + _AT_A_TIME)
            vectors = self._space.vectors(new.start, new.stop)
            columns, sums[0, new] = forward = self._projected(vectors, False)
            rows, sums[1, new] = forward if self._hermitian else self._projected(vectors, True)
            matrix[:, new], matrix[new] = columns.T, rows.conj()
        self.matrix, self.sums = matrix, sums

    def _projected(self, vectors: Array, adjoint: bool) -> tuple[Array, Array]:
        images = products(self._M, vectors, adjoint)
        if self._groups is None:
            images = without_null_space(self._space.family, images)
        return self._space.project(images, self._groups)
