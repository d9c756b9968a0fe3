"""Firedrake's null spaces, as PETSc's."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from rbpc._petsc import PETSc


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

    def transposed(self) -> "NullSpaces":
        """Those of the adjoint problem. One that is given alone stands for both."""
        left, right = self.transpose_nullspace, self.nullspace
        return self if left is None else NullSpaces(left, right, self.near_nullspace)

    def attach(self, A: PETSc.Mat) -> None:
        """Tell the matrix of them. Collective."""
        setters = (A.setNullSpace, A.setTransposeNullSpace, A.setNearNullSpace)
        for setter, basis in zip(setters, vars(self).values(), strict=True):
            if basis is not None:
                setter(_for_petsc(basis))


def _for_petsc(basis: Any) -> PETSc.NullSpace:
    if isinstance(basis, fd.VectorSpaceBasis):
        return basis.nullspace()
    if basis._nullspace is None:
        basis._build_monolithic_basis()
    return basis._nullspace
