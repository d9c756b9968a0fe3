"""PETSc's Krylov methods, driven until the true residual is small."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from rbpc._petsc import PETSc, destroy, residual

Preconditioner = Callable[[PETSc.Vec, PETSc.Vec], None]

SNAPSHOT_MARGIN = 10
"""Snapshots are this much tighter than the tolerance, or their noise would fail later guesses.
A larger margin costs iterations and spares no vectors."""

NOT_SYMMETRIC = (
    "the matrix is not symmetric, which CG requires. The usual cause is Dirichlet rows zeroed "
    "without their columns: use MatZeroRowsColumns in place of MatZeroRows."
)

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}


@dataclass(frozen=True)
class Outcome:
    """How a solve went. The residuals are true and absolute."""

    iterations: int
    first: float
    last: float
    reason: str
    """PETSc's name for why the last Krylov run ended."""

    @property
    def digits(self) -> float:
        """The decimal digits that the residual gained."""
        return digits_between(self.first, self.last)

    def then(self, other: "Outcome") -> "Outcome":
        """This solve, continued by another."""
        return Outcome(self.iterations + other.iterations, self.first, other.last, other.reason)


def digits_between(high: float, low: float) -> float:
    """log₁₀(high / low), held between 0 and 16; 0 if either is NaN."""
    if not high > low:
        return 0.0
    return 16.0 if high > 1e16 * low else math.log10(high / low)


class _Shell:
    def __init__(self, precondition: Preconditioner) -> None:
        self._precondition = precondition

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._precondition(r, z)


def refine(
    A: PETSc.Mat,
    b: PETSc.Vec,
    x: PETSc.Vec,
    precondition: Preconditioner,
    method: str,
    *,
    required: float,
    wanted: float,
    max_iterations: int,
    rescue: bool = False,
) -> Outcome:
    """Improve x with the KSP type ``method``; its residual never grows. Collective.

    The method aims at a residual norm of ``wanted``. Its own residual drifts from the true one,
    so it is restarted for as long as the true one is above ``required`` and still falling.
    With ``rescue``, GMRES takes over where CG meets an indefinite matrix or preconditioner.
    """
    r, candidate = b.duplicate(), b.duplicate()
    first = last = residual(A, b, x, r).norm()
    iterations, reason = 0, "CONVERGED_ATOL"
    ksp = _make_ksp(A, precondition, method)
    try:
        again = last > wanted
        while again:
            ksp.setTolerances(0.0, wanted, 1e300, max_iterations - iterations)
            ksp.solve(r, candidate)
            iterations += ksp.getIterationNumber()
            reason = _REASONS[ksp.getConvergedReason()]
            candidate.axpy(1.0, x)
            reached = residual(A, b, candidate, r).norm()
            again = required < reached < last / 2 and iterations < max_iterations
            if reached < last:
                candidate.copy(x)
                last = reached
            if rescue and "INDEFINITE" in reason and last > required:
                destroy(ksp)
                ksp = _make_ksp(A, precondition, "gmres")
                again = iterations < max_iterations
                residual(A, b, x, r)
    finally:
        destroy(ksp, r, candidate)
    return Outcome(iterations, first, last, reason)


def _make_ksp(A: PETSc.Mat, precondition: Preconditioner, method: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix("rbpc_inner_")
    ksp.setType(method)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setOperators(A)
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(_Shell(precondition))
    return ksp
