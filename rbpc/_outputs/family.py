"""What the method needs of an affine family: its terms, and solves at full size."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rbpc._outputs.samples import Samples
from rbpc._petsc import Array, PETSc, Scalar, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.product import product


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

    def move_to(self, sample: Samples) -> None:
        """Form A(μ) for a single sample. The methods that follow use this matrix."""

    def multiply(self, x: Array, adjoint: bool) -> Array:
        """A·x or Aᴴx."""

    def correct(self, b: Array, digits: float, weights: Array, adjoint: bool) -> Array | None:
        """A⁻¹b or A⁻ᴴb, to so many digits in the weighted residual; None if that fails."""

    def solve(self, b: Array, guess: Array, rtol: float, adjoint: bool) -> Array:
        """The same in any units, to ``rtol`` or the solver's if looser. Errors name the sample."""

    def units(self, x: Array) -> Array:
        """For each unknown, the size of the solution x in its field."""

    def count(self, reduced: int, size: int) -> None:
        """Note some samples that a basis of ``size`` vectors has served, and all solves so far."""


def products(A: PETSc.Mat, stack: Array, adjoint: bool = False) -> Array:
    """A·v, or Aᴴ·v, for each row v of a stack of this rank's parts. Collective."""
    images = np.empty(stack.shape, Scalar)
    for v, image in zip(stack.astype(Scalar, copy=False), images, strict=True):
        image[:] = product(A, v.conj(), True).conj() if adjoint else product(A, v)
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
