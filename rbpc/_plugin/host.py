"""What is read from the user's KSP, and what is borrowed from it."""

import weakref

from rbpc._engine.host import TAKE_A_GUESS, Rules
from rbpc._engine.solve import Solve
from rbpc._petsc import PETSc, native

_Norm = PETSc.KSP.NormType
TRUST_REGIONS = ("stcg", "nash", "gltr", "qcg")

# A Galerkin guess is best in energy, yet its residual can exceed ‖b‖ by √cond(A).
_DIVERGENCE_SLACK = 1e8


def rules_of(ksp: PETSc.KSP, method: str) -> Rules:
    """Those of a KSP that iterates by ``method``."""
    norm, (rtol, atol, _, max_iterations) = ksp.getNormType(), ksp.getTolerances()
    takes_guess = method in TAKE_A_GUESS and norm != _Norm.NONE
    from_first = native.is_relative_to_guess(ksp)
    takes_guess &= not (ksp.getInitialGuessKnoll() or from_first)
    left = ksp.getPCSide() == PETSc.PC.Side.LEFT
    return Rules(
        method,
        rtol,
        atol,
        max_iterations,
        has_guess=ksp.getInitialGuessNonzero(),
        takes_guess=takes_guess,
        from_first=from_first,
        true_norm=norm == _Norm.UNPRECONDITIONED,
        smoother_norm=norm in (_Norm.PRECONDITIONED, _Norm.NATURAL),
        shows_residual=takes_guess and left and method in ("cg", "fcg", "gmres", "bcgs"),
        final=method in TRUST_REGIONS or native.has_own_test(ksp),
    )


def forget_norms(b: PETSc.Vec) -> None:
    """From a guess, a KSP takes the norm of b, and PETSc caches it. The next solve would trust it
    after a write through a kept array, and hang if only some ranks had written."""
    b.stateIncrease()


class _Token:
    """Lives as long as the KSP that holds it."""


class Loan:
    """Makes a KSP start from our guess, until `give_back` restores the user's settings.

    It holds no reference to the KSP: if a callback raises, it stays open, and would keep it alive.
    """

    def __init__(self, ksp: PETSc.KSP, solve: Solve) -> None:
        self._handle = ksp.handle
        ksp.setAttr("rbpc.loan", token := _Token())
        self._alive = weakref.ref(token)
        self._own = _, _, (rtol, atol, divtol, _) = native.configuration(ksp.handle)
        if solve.fit is not None or solve.led is not None:
            rtol = solve.rtol if solve.nonzero else rtol
            divtol = min(divtol * _DIVERGENCE_SLACK, max(divtol, 1e300))
        # Raised from within, an error would skip the recovery. PETSc raises it afterwards instead.
        self._lent = solve.nonzero, False, (rtol, atol, divtol, solve.limit)
        native.configure(ksp.handle, *self._lent)

    def give_back(self) -> None:
        """Restore the settings, but for those that the user has changed since."""
        if self._alive() is None:
            return
        states = self._own, self._lent, native.configuration(self._handle)
        own, lent, now = ((nonzero, raises, *rest) for nonzero, raises, rest in states)
        nonzero, raises, *rest = (
            o if n == m else n for o, m, n in zip(own, lent, now, strict=True)
        )
        native.configure(self._handle, nonzero, raises, tuple(rest))
