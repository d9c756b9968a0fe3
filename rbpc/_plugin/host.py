"""What is read from the program's KSP, and what is changed in it for the length of a run."""

import weakref

from rbpc._engine.attempt import Attempt
from rbpc._engine.rules import TAKE_A_GUESS, TRUST_REGIONS, Rules
from rbpc._petsc import PETSc, native
from rbpc._petsc.system import write

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side

# A Galerkin guess is best in energy, yet its residual can exceed ‖b‖ by √cond(A).
_DIVERGENCE_SLACK = 1e8


def rules_of(ksp: PETSc.KSP, method: str) -> Rules:
    """Those of a KSP that iterates by ``method``."""
    norm, (rtol, atol, _, max_iterations) = ksp.getNormType(), ksp.getTolerances()
    relative_to_start, relative_to_least = native.measures_against(ksp)
    # The few steps that follow a guess would give poor estimates of the spectrum.
    refuses = ksp.getComputeSingularValues() or ksp.getInitialGuessKnoll()
    refuses |= relative_to_start or relative_to_least
    takes_guess = method in TAKE_A_GUESS and norm != _Norm.NONE and not refuses
    left = ksp.getPCSide() == _Side.LEFT
    return Rules(
        method,
        rtol,
        atol,
        max_iterations,
        restart=native.restart_of(ksp),
        has_start=ksp.getInitialGuessNonzero(),
        takes_guess=takes_guess,
        relative_to_start=relative_to_start,
        true_norm=norm == _Norm.UNPRECONDITIONED,
        preconditioned_norm=norm in (_Norm.PRECONDITIONED, _Norm.NATURAL),
        shows_residual=takes_guess and left and method in ("cg", "fcg", "gmres", "bcgs"),
        own_test=method in TRUST_REGIONS or norm == _Norm.NONE or native.has_own_test(ksp),
        # A second run would scale the system a second time.
        may_rerun=not native.scales_system(ksp),
    )


def forget_norms(b: PETSc.Vec) -> None:
    """From a guess, a KSP takes the norm of b, and PETSc caches it. The next solve would trust it
    after a write through a kept array, and hang if only some ranks had written."""
    b.stateIncrease()


class _Token:
    """Lives as long as the KSP that holds it."""


class Override:
    """Makes a KSP run an attempt, until `restore` puts the program's settings back. Collective.

    It holds no reference to the KSP: if a callback raises, it stays open, and would keep it alive.
    """

    def __init__(self, ksp: PETSc.KSP, attempt: Attempt) -> None:
        self._handle = ksp.handle
        ksp.setAttr("rbpc.override", token := _Token())
        self._alive = weakref.ref(token)
        self._own = native.settings(ksp.handle)
        nonzero = attempt.moved or attempt.plan.rules.has_start
        if not nonzero and _keeps_old_start(ksp, attempt.plan.rules):
            write(attempt.plan.x, 0.0)
            nonzero = True
        # Raised from within, an error would skip the remedies. PETSc raises it afterwards instead.
        self._ours = self._own._replace(nonzero=nonzero, raises=False, limit=attempt.limit)
        if attempt.moved:
            divtol = min(self._own.divtol * _DIVERGENCE_SLACK, max(self._own.divtol, 1e300))
            self._ours = self._ours._replace(rtol=_rtol_from_a_guess(ksp, attempt), divtol=divtol)
        if self._ours != self._own:
            native.configure(ksp.handle, self._ours)

    def restore(self) -> None:
        """Put the settings back, but for those that the program has changed since."""
        if self._alive() is not None and self._ours != self._own:
            states = zip(self._own, self._ours, native.settings(self._handle), strict=True)
            kept = (own if now == ours else now for own, ours, now in states)
            native.configure(self._handle, native.Settings._make(kept))


def _keeps_old_start(ksp: PETSc.KSP, rules: Rules) -> bool:
    """From the right, PETSc's BiCGStab adds its last nonzero start to any solution from zero."""
    return rules.method == "bcgs" and (rules.true_norm or ksp.getPCSide() == _Side.RIGHT)


def _rtol_from_a_guess(ksp: PETSc.KSP, attempt: Attempt) -> float:
    """The tolerance under which the KSP asks as much of our guess as it would of zero.

    From a guess, PETSc measures b in the preconditioned norm. But MINRES, since PETSc 3.19, tests
    the natural norm, and symmetric preconditioning a half of the PC. They differ by A's units.
    """
    plan, pc, rules = attempt.plan, attempt.pc, attempt.plan.rules
    halves = ksp.getPCSide() == _Side.SYMMETRIC
    minres = rules.method == "minres" and PETSc.Sys.getVersion() >= (3, 19)
    if not (halves or minres) or rules.true_norm or rules.has_start or rules.own_test:
        return rules.rtol
    system, z = plan.system, plan.system.vector()
    pc.prepare(pc.digits)
    plan.smoother.apply(system.b, z, system.transposed)
    if system.null_space:
        system.null_space.remove(z)
    assumed, tested = z.norm(), abs(z.dot(system.b)) ** 0.5
    if halves:
        pc.apply_half(system.b, z, left=True)
        tested = z.norm()
    return min(rules.rtol * tested / assumed, 0.5) if 0 < assumed < float("inf") else rules.rtol
