"""What the preconditioner must know of the user's KSP, and what it borrows from it."""

from dataclasses import dataclass

from rbpc._petsc import PETSc

_Norm, _Reason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason

_NEED_SYMMETRY = {"cg", "groppcg", "pipecg", "pipecgrr", "pipeprcg", "cr", "minres", "symmlq"}
_FLEXIBLE = {"fcg", "pipefcg", "fgmres", "pipefgmres", "gcr", "fbcgs", "richardson"}
# Others, such as the trust-region methods, may ignore or refuse a guess.
_TAKE_A_GUESS = _NEED_SYMMETRY | _FLEXIBLE | {"gmres", "lgmres", "pgmres", "bcgs", "bcgsl", "bicg"}
_RELATIVE_TO_GUESS = ("use_initial_residual_norm", "use_min_initial_residual_norm")

# A Galerkin guess is best in energy, yet its residual can exceed ‖b‖ by √cond(A).
_DIVERGENCE_SLACK = 1e8


@dataclass(frozen=True)
class Host:
    """The user's KSP, as one solve finds it. The defaults describe a bare PCApply."""

    method: str = "preonly"
    rtol: float = 1e-8
    atol: float = 0.0
    max_iterations: int = 0
    has_guess: bool = False
    takes_guess: bool = False
    """Whether it starts from our guess and measures convergence against ‖b‖."""
    true_norm: bool = False
    """Whether it watches the residual itself, not a preconditioned one."""

    @classmethod
    def of(cls, ksp: PETSc.KSP) -> "Host":
        """Read the KSP's settings."""
        method, norm = ksp.getType(), ksp.getNormType()
        rtol, atol, _, max_iterations = ksp.getTolerances()
        database = PETSc.Options((ksp.getOptionsPrefix() or "") + "ksp_converged_")
        takes_guess = (
            method in _TAKE_A_GUESS
            and norm != _Norm.NONE
            and not ksp.getInitialGuessKnoll()
            and not any(database.getBool(name, False) for name in _RELATIVE_TO_GUESS)
        )
        has_guess, true_norm = ksp.getInitialGuessNonzero(), norm == _Norm.UNPRECONDITIONED
        return cls(method, rtol, atol, max_iterations, has_guess, takes_guess, true_norm)

    @property
    def needs_symmetry(self) -> bool:
        """Whether it fails on a matrix or preconditioner that is not symmetric."""
        return self.method in _NEED_SYMMETRY

    @property
    def allows_asymmetry(self) -> bool:
        """Whether it iterates, and on any matrix."""
        return self.method not in (*_NEED_SYMMETRY, "fcg", "pipefcg", "preonly")

    @property
    def shows_residual(self) -> bool:
        """Whether the first vector that it has preconditioned is the residual of its guess."""
        return self.method in ("cg", "fcg") and self.takes_guess

    @property
    def patient(self) -> bool:
        """Whether it has the means and the steps to make up for a stale smoother."""
        return self.krylov and self.max_iterations >= 100

    @property
    def flexible(self) -> bool:
        """Whether it allows the preconditioner to change from step to step."""
        return self.method in _FLEXIBLE

    @property
    def krylov(self) -> bool:
        """Whether it converges with any positive definite preconditioner."""
        return self.takes_guess and self.method != "richardson"


def met_tolerance(reason: int) -> bool:
    """Whether a KSP stopped for its residual, as opposed to a step limit or a trust region."""
    return reason in (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL)


def ran_out_of_steps(reason: int) -> bool:
    """Whether a KSP failed for its limit on iterations alone."""
    return bool(reason == _Reason.DIVERGED_MAX_IT)


class Loan:
    """Makes a KSP start from our guess, until `give_back` restores the user's settings."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.handle = ksp.handle
        self._nonzero = ksp.getInitialGuessNonzero()
        self._raises = ksp.getErrorIfNotConverged()
        self._divtol = ksp.getTolerances()[2]
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(divtol=min(self._divtol * _DIVERGENCE_SLACK, 1e300))
        # Raised from within, an error would skip postSolve. PETSc raises it afterwards instead.
        ksp.setErrorIfNotConverged(False)

    def give_back(self, ksp: PETSc.KSP) -> None:
        """Restore the settings, if this is the KSP that lent them."""
        if ksp.handle == self.handle:
            ksp.setInitialGuessNonzero(self._nonzero)
            ksp.setTolerances(divtol=self._divtol)
            ksp.setErrorIfNotConverged(self._raises)
