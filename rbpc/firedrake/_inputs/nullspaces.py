"""Firedrake's null spaces, as PETSc's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rbpc._petsc import PETSc, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.product import product
from rbpc._petsc.system import write


@dataclass(frozen=True)
class NullSpaces:
    """The arguments of that name, as Firedrake's solvers take them."""

    nullspace: Any = None
    transpose_nullspace: Any = None
    near_nullspace: Any = None

    def check(self, space: Any) -> None:
        """Raise unless each is a basis for vectors in the space."""
        for name, basis in vars(self).items():
            if not isinstance(basis, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
                raise TypeError(f"{name} must be a VectorSpaceBasis, not a {type(basis).__name__}")
            vectors = [] if basis is None else _for_petsc(basis).getVecs()
            if sizes := {vector.getSize() for vector in vectors} - {space.dim()}:
                raise ValueError(
                    f"the vectors of {name} have {sizes.pop()} entries, but u has {space.dim()}; "
                    "for one field of a mixed space, use a MixedVectorSpaceBasis"
                )

    @property
    def are_by_field(self) -> bool:
        """Whether each null vector is known to lie in one field of a mixed space."""
        bases = self.nullspace, self.transpose_nullspace
        return not any(isinstance(basis, fd.VectorSpaceBasis) for basis in bases)

    def transposed(self) -> "NullSpaces":
        """Those of the adjoint problem. One that is given alone stands for both."""
        left, right = self.transpose_nullspace, self.nullspace
        return self if left is None else NullSpaces(left, right, self.near_nullspace)

    def attach(self, matrices: Sequence[PETSc.Mat]) -> None:
        """Tell the terms of a matrix of them. Collective."""
        right, left, near = (None if b is None else _for_petsc(b) for b in vars(self).values())
        # Quadrature leaves few loads exactly consistent, and few programs name both spaces.
        if right and not left and all(_is_left_null_space(right, A) for A in matrices):
            left = right
        for A in matrices:
            setters = A.setNullSpace, A.setTransposeNullSpace, A.setNearNullSpace
            for setter, null_space in zip(setters, (right, left, near), strict=True):
                if null_space:
                    setter(null_space)


def _is_left_null_space(null_space: PETSc.NullSpace, A: PETSc.Mat) -> bool:
    comm, vector = Comm(A.comm), A.createVecLeft()
    random = np.random.default_rng(comm.rank).standard_normal((2, vector.getLocalSize()))
    null_space.remove(write(vector, random[0]))
    null = random[0] - vector.array_r
    destroy(vector)
    # With random weights nothing cancels, which gives the size that rounding is relative to.
    image, scale = (product(A, v, transposed=True) for v in (null, null * random[1]))
    squares = comm.sum([image @ image, scale @ scale])
    return bool(squares[0] <= 1e-20 * squares[1])


def _for_petsc(basis: Any) -> PETSc.NullSpace:
    if isinstance(basis, fd.VectorSpaceBasis):
        return basis.nullspace()
    if basis._nullspace is None:
        basis._build_monolithic_basis()
    return basis._nullspace
