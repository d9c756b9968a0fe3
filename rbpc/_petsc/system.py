"""One linear system, and what can be learned about its matrix for a product or two."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal, has_diagonal, native
from rbpc._petsc.comm import Comm

Operator = Callable[[PETSc.Vec, PETSc.Vec], None]


class System:
    """A·x = b, or Aᵀ·x = b, with P to build a preconditioner from. Its methods are collective.

    Attributes:
        null_space: That of the operator, A or Aᵀ, if one is attached.
        projected: Whether `make_consistent` has replaced b.
    """

    def __init__(
        self,
        comm: Comm,
        A: PETSc.Mat,
        P: PETSc.Mat,
        b: PETSc.Vec,
        transposed: bool = False,
        dm: PETSc.DM | None = None,
    ) -> None:
        self.dm, self.projected = dm, False
        self.comm, self.A, self.P, self.b, self.transposed = comm, A, P, b, transposed
        self.null_space, self._unreachable = A.getNullSpace(), A.getTransposeNullSpace()
        if transposed:
            self.null_space, self._unreachable = self._unreachable, self.null_space
        self.mult: Operator = A.multTranspose if transposed else A.mult
        self._made: list[PETSc.Object] = []

    @cached_property
    def operator(self) -> PETSc.Mat:
        """A, or a view of Aᵀ."""
        if not self.transposed:
            return self.A
        self._made.append(view := PETSc.Mat().createTranspose(self.A))
        if self.null_space:
            view.setNullSpace(self.null_space)
        return view

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of that of A or, failing that, of P; NaN if neither gives one."""
        return diagonal(self.A if has_diagonal(self.A) else self.P)

    @cached_property
    def row_scales(self) -> Array:
        """The size of each of this rank's rows, roughly; 1 where that is not known."""
        scales = np.abs(self.diagonal)
        if not scales.all() and native.has_rows(self.A):
            # Often a constraint, whose size shows only off the diagonal.
            empty = scales == 0
            for part in native.parts(self.A):
                rows = np.repeat(np.arange(len(scales)), np.diff(part.starts))
                scales += empty * np.bincount(rows, np.abs(part.values), len(scales))
        return scales if scales.min(initial=1) > 0 else np.where(scales > 0, scales, 1.0)

    def scale_range(self) -> tuple[float, float]:
        """The least and the greatest of the `row_scales` on all ranks."""
        scales = self.row_scales
        least, greatest = self.comm.max([-scales.min(initial=np.inf), scales.max(initial=0)])
        return -least, greatest

    def vector(self, local: Array | float | None = None) -> PETSc.Vec:
        """A Vec of the user's kind, ghosts and all, that lasts until `close`."""
        self._made.append(vector := self.b.duplicate())
        if local is not None:
            write(vector, local)
        return vector

    def keep(self, item: PETSc.Object) -> None:
        """Have `close` free an object."""
        self._made.append(item)

    def make_consistent(self, symmetric: bool = False) -> None:
        """From now on, leave out the part of b that a singular matrix cannot reach."""
        if not self.projected and (
            unreachable := self._unreachable or (symmetric and self.null_space)
        ):
            self.projected = True
            self.b = self.vector(self.b.array_r)
            unreachable.remove(self.b)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> PETSc.Vec:
        """Fill ``out`` with the true residual of x, and return it."""
        self.mult(x, out)
        out.aypx(-1.0, self.b)
        return out

    def close(self) -> None:
        """Free what it has made, and let go of the rest."""
        destroy(*self._made)
        vars(self).clear()


def write(vector: PETSc.Vec, local: Array | float) -> PETSc.Vec:
    """Fill this rank's part of a Vec, and return it."""
    with vector as entries:
        entries[:] = local
    return vector
