"""The PETSc that rbpc runs on, and the few things that petsc4py leaves awkward."""

import itertools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

try:
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        "rbpc needs petsc4py 3.18 or newer. For Debian's python3-petsc4py, set PETSC_DIR to its "
        "folder under /usr/lib/petscdir; to build one, install rbpc's extra [petsc]."
    ) from error

__all__ = ["COMPLEX", "EPS", "Array", "PETSc", "Scalar"]

Array: TypeAlias = NDArray[Any]
Scalar: Any = PETSc.ScalarType
COMPLEX = np.dtype(Scalar).kind == "c"
EPS = float(np.finfo(np.float64).eps)

_STORED = ("aij", "baij", "sbaij", "dense", "sell")
_serial_numbers = itertools.count()


def require_doubles() -> None:
    """Refuse a build of PETSc in whose precision rbpc's tolerances would mean nothing."""
    scalar = np.dtype(PETSc.ScalarType)
    if scalar not in (np.float64, np.complex128):
        raise TypeError(
            f"rbpc supports double precision only, but this PETSc was built for {scalar}. "
            "Use one configured with --with-precision=double."
        )


def square(local: Array) -> float:
    """The sum of the squared magnitudes."""
    return float(np.vdot(local, local).real)


def destroy(*objects: PETSc.Object | None) -> None:
    """Free objects now. In parallel, petsc4py keeps those that are merely dropped. Collective."""
    for item in objects:
        if item is not None:
            item.destroy()


def version_of(A: PETSc.Mat) -> tuple[int, int]:
    """A value that differs for another matrix, and after any change that PETSc has seen."""
    # The handle will not do: a new matrix often gets the address of one just destroyed.
    if A.getAttr("rbpc.serial") is None:
        A.setAttr("rbpc.serial", next(_serial_numbers))
    return A.getAttr("rbpc.serial"), A.stateGet()


def has_entries(A: PETSc.Mat) -> bool:
    """Whether the matrix stores its entries, as opposed to computing its action."""
    return A.getType().removeprefix("seq").removeprefix("mpi").startswith(_STORED)


def has_diagonal(A: PETSc.Mat) -> bool:
    """Whether the matrix can give its diagonal."""
    if A.getType() != "nest":
        return has_entries(A)
    rows, columns = A.getNestSize()
    blocks = (A.getNestSubMatrix(i, i) for i in range(rows))
    return rows == columns and all(not block or has_diagonal(block) for block in blocks)


def diagonal(A: PETSc.Mat) -> Array:
    """This rank's part of the diagonal; NaN for a matrix that cannot give it. Collective."""
    if not has_diagonal(A):
        return np.full(A.getLocalSize()[0], np.nan)
    vector = A.getDiagonal()
    entries = vector.array_r.copy()
    destroy(vector)
    return entries


def residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, out: PETSc.Vec) -> PETSc.Vec:
    """Fill ``out`` with b − A·x and return it. Collective."""
    A.mult(x, out)
    out.aypx(-1.0, b)
    return out


def residual_norm(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    """‖b − A·x‖. Collective."""
    r = residual(A, b, x, b.duplicate())
    norm: float = r.norm()
    destroy(r)
    return norm
