"""Products of a Mat with vectors that are held as NumPy arrays."""

import numpy as np

from rbpc._petsc import Array, PETSc, Scalar, destroy


def product(A: PETSc.Mat, local: Array, transposed: bool = False) -> Array:
    """This rank's part of A·x or Aᵀ·x, from its part of x. Collective."""
    sizes = A.getSizes()[:: -1 if transposed else 1]
    result = np.empty(sizes[0][0], Scalar)
    image, x = (
        PETSc.Vec().createWithArray(array, size, bsize=1, comm=A.comm)
        for array, size in zip((result, local), sizes, strict=True)
    )
    (A.multTranspose if transposed else A.mult)(x, image)
    destroy(x, image)
    return result
