"""What the method needs of an affine family: its terms, and solves at full size."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rbpc._outputs.samples import Samples
from rbpc._petsc import Array, PETSc, Scalar, destroy
from rbpc._petsc.comm import Comm


class Family(Protocol):
    """A(μ) = Σ θ_q·A_q and f(μ) = Σ φ_r·f_r. Arrays hold this rank's rows; methods are collective.

    Attributes:
        loads: The f_r, one in each row, less what no solution can match.
        null_space: That of every A(μ), if there is one.
    """

    comm: Comm
    sizes: tuple[int, int]
    matrices: Sequence[PETSc.Mat]
    loads: Array
    null_space: PETSc.NullSpace | None

    def move_to(self, sample: Samples) -> PETSc.Mat:
        """Form A(μ) for a single sample. The solves that follow are with this matrix."""

    def correct(
        self, b: Array, digits: float, weights: Array | None, adjoint: bool
    ) -> Array | None:
        """A⁻¹b or A⁻ᴴb, to so many digits in the weighted residual; None if that fails."""

    def solve(self, b: Array, guess: Array, rtol: float, adjoint: bool) -> Array:
        """A⁻¹b or A⁻ᴴb in any units, or an error that names the sample."""

    def count(self, reduced: int, full: int, size: int) -> None:
        """Note the samples that a basis of ``size`` vectors has served, and those solved in full."""


def products(A: PETSc.Mat, stack: Array, adjoint: bool = False) -> Array:
    """A·v, or Aᴴ·v, for each row v of a stack of this rank's parts. Collective."""
    images, (source, image) = np.empty(stack.shape, Scalar), A.createVecs()
    for v, out in zip(stack, images, strict=True):
        source.setArray(v.conj() if adjoint else v)
        (A.multTranspose if adjoint else A.mult)(source, image)
        out[:] = image.array_r.conj() if adjoint else image.array_r
    destroy(source, image)
    return images


def without_null_space(family: Family, stack: Array) -> Array:
    """The rows of a stack, made orthogonal to the family's null space. Collective."""
    if not family.null_space:
        return stack
    stack = np.array(stack, Scalar)
    for local in stack:
        view = PETSc.Vec().createWithArray(local, family.sizes, comm=family.comm.petsc)
        family.null_space.remove(view)
        destroy(view)
    return stack
