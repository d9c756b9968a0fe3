"""The relaxation factor ω for symmetric SOR.

SSOR's condition number is set by the smoothest error x, and with A = L + D + U it is least at
ω = 2 / (1 + 2·√g), where g = ‖(U + D/2)·x‖² in D⁻¹ over ‖x‖² in D. That holds for any ordering
and for each rank's diagonal block. On diffusion it halves the iterations of ω = 1. Strong
convection makes g large, and so ω = 1.
"""

import numpy as np

from rbpc._petsc import PETSc, destroy, native
from rbpc._petsc.system import System

_SOR = PETSc.Mat.SORType
_SMOOTHING_SWEEPS = 2
# CG gains from clustered eigenvalues too, which over-relaxation spreads. Its best ω is lower.
_DAMPING = 0.85


def relaxation_factor(system: System) -> float:
    """A good ω for a Krylov method, for the cost of two iterations. Collective."""
    A, d = system.P, system.diagonal.real
    # With a singular matrix, a larger ω makes CG less tolerant of a slightly inconsistent load.
    if not native.has_rows(A) or system.null_space:
        return 1.0
    if system.comm.any(not (np.isfinite(d).all() and d.all())):
        return 1.0
    # A constant is smooth except at the boundary, where a few sweeps on A·x = 0 mend it.
    x, y = A.createVecs()
    x.set(1.0)
    y.set(0.0)
    A.SOR(y, x, sortype=_SOR.LOCAL_SYMMETRIC_SWEEP, its=_SMOOTHING_SWEEPS)
    A.SOR(x, y, omega=2.0, sortype=_SOR.APPLY_UPPER)
    with np.errstate(all="ignore"):
        sums = [
            abs(y.array_r) ** 2 @ (1 / d),
            abs(x.array_r) ** 2 @ d,
            np.vdot(x.array_r, y.array_r),
        ]
    upper, whole, energy = system.comm.sum(np.real(sums)).tolist()
    destroy(x, y)
    # Over-relaxation would amplify a smooth mode of negative energy.
    if not (whole and 0 <= upper / whole < 1 / 4 and energy / whole > -1e-12):
        return 1.0
    return round(float(1 + _DAMPING * (2 / (1 + 2 * np.sqrt(upper / whole)) - 1)), 2)
