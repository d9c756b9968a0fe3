"""A factorisation that does not mind the units of rows and columns."""

import numpy as np

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.symmetry import balancing
from rbpc._petsc.system import write
from rbpc._smoother.inner import Kept, Symmetric

# The pivoting of a factorisation copes with diagonal entries that differ by less than this.
_EVEN = 1e8


class Balanced(Kept):
    """Factorises R·A·C, for diagonal matrices R and C that even out the entries.

    On a saddle point whose blocks are of unlike scales, MUMPS runs out of workspace for its pivots.
    """

    _factors: tuple[Array, Array] | None = None

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        if self._factors is None:
            super().apply(r, z, transpose)
            return
        before, after = self._factors[:: -1 if transpose else 1]
        super().apply(scaled := write(r.duplicate(), r.array_r * before), z, transpose)
        destroy(scaled)
        with z as local:
            local *= after

    def _set_up(self) -> None:
        held, sizes = self.pc.getOperators()[1], abs(self._diagonal)
        high, low = Comm(held.comm).max([sizes.max(initial=0), -sizes.min(initial=np.inf)])
        self._factors = None
        if not high < -low * _EVEN:
            self._factors = (
                balancing(held, sizes, held.mult),
                balancing(held, sizes, held.multTranspose),
            )
            rows, columns = (write(held.createVecLeft(), part) for part in self._factors)
            held.diagonalScale(rows, columns)
            destroy(rows, columns)
        destroy(held)
        super()._set_up()


class BalancedSymmetric(Balanced, Symmetric):
    """The same for Cholesky's method. R and C then agree."""
