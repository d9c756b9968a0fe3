"""The relaxation factor ω for symmetric SOR.

SSOR's condition number is set by the smoothest error x, and with A = L + D + U it is least at
ω = 2 / (1 + 2·√g), where g = ‖(U + D/2)·x‖² in D⁻¹ over ‖x‖² in D. That holds for any ordering
and for each rank's diagonal block. On diffusion it halves the iterations of ω = 1.
"""

import numpy as np

from rbpc._petsc import PETSc, destroy, diagonal
from rbpc._petsc.comm import Comm

_SOR = PETSc.Mat.SORType
_SMOOTHING_SWEEPS = 2
# CG gains from clustered eigenvalues too, which over-relaxation spreads. Its best ω is lower.
_DAMPING = 0.85


def relaxation_factor(comm: Comm, A: PETSc.Mat) -> float:
    """A good ω for CG on a symmetric matrix, for the cost of two iterations. Collective."""
    # With a singular matrix, a larger ω makes CG less tolerant of a slightly inconsistent load.
    if A.getType() not in ("seqaij", "mpiaij") or A.getNullSpace():
        return 1.0
    d = diagonal(A)
    if comm.any(not (np.isfinite(d).all() and d.all())):
        return 1.0
    # A constant is smooth except at the boundary, where a few sweeps on A·x = 0 mend it.
    x, y = A.createVecs()
    x.set(1.0)
    y.set(0.0)
    A.SOR(y, x, sortype=_SOR.LOCAL_SYMMETRIC_SWEEP, its=_SMOOTHING_SWEEPS)
    A.SOR(x, y, omega=2.0, sortype=_SOR.APPLY_UPPER)
    upper, whole = comm.sum([y.array_r**2 @ (1 / d), x.array_r**2 @ d])
    energy = 2 * x.dot(y)
    destroy(x, y)
    # Over-relaxation would amplify a smooth mode of negative energy.
    if not (whole and 0 <= upper / whole < 1 / 4 and energy / whole > -1e-12):
        return 1.0
    return round(1 + _DAMPING * (2 / (1 + 2 * np.sqrt(upper / whole)) - 1), 2)
