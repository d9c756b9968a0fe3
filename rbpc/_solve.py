"""One solve by the user's KSP: the guess before it, the cycle in it, and the lesson after it."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbpc._cycles import Cycle
from rbpc._finish import Finisher
from rbpc._guess import Guess
from rbpc._krylov import NOT_SYMMETRIC, SNAPSHOT_MARGIN, digits_between
from rbpc._ksp import Host, met_tolerance, ran_out_of_steps
from rbpc._learning import Learner
from rbpc._petsc import PETSc, residual_norm
from rbpc._petsc.options import Options
from rbpc._smoother import Smoother

_FINISH = PETSc.Log.Event("RBFinish")

# Tight snapshots pay only if later guesses come to need no iterations at all. So they are made
# for the first few vectors, on spec, and then where a guess fell only a few digits short.
_TIGHT_ON_SPEC = 4
_TIGHT_WITHIN_DIGITS = 3.0

_ASYMMETRIC_CYCLE = (
    "the 'post' cycle is not symmetric, and -ksp_type {0} may stall on it. "
    "Use -ksp_type fcg, or -pc_rb_cycle symmetric."
)
_ASYMMETRIC_SMOOTHER = (
    "the smoother is not symmetric, and -ksp_type {0} may stall on it. "
    "Use -ksp_type fcg, or a symmetric smoother such as sor with its default sweep, or icc."
)
_RIGID_METHOD = (
    "-pc_rb_adaptive_gamma changes the preconditioner during a solve, which -ksp_type {0} does "
    "not allow, so the whole basis is used. Use -ksp_type fcg."
)


@dataclass
class Report:
    """What became of a solve."""

    first_residual: float = np.nan
    """The true relative residual of the guess, where it was worked out."""
    extra_iterations: int = 0
    verdict: str = "not learned"


class Solve:
    """The preconditioner for one matrix and one right-hand side. Its methods are collective."""

    def __init__(
        self,
        host: Host,
        operators: tuple[PETSc.Mat, PETSc.Mat],
        options: Options,
        learner: Learner,
        smoother: Smoother,
        learning: bool,
    ) -> None:
        self._host, self._options, self._learner, self._smoother = host, options, learner, smoother
        self._A, self._P = operators
        backed_off = learning and not learner.budget.open
        self._learning = learning and not backed_off
        self._kind, gamma = self._choose_cycle()
        for_guess = self._kind == "guess"
        self._idle = backed_off and for_guess
        self._coarse = None if self._idle else learner.coarse(self._A, host.rtol, for_guess)
        adaptive = learner.adaptive_size(gamma) if gamma else None
        self._cycle = Cycle(self._kind, self._A, self._coarse, smoother, adaptive)
        self._guess: Guess | None = None
        self._applied = self._transposed = self._passed = False

    def guess(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Add the Galerkin correction to the user's guess; whether x now holds one of ours."""
        host, learner, size = self._host, self._learner, self._cycle.size
        if self._idle:
            return False
        self._guess = Guess(learner.block, self._A, b, x if host.has_guess else None)
        if self._coarse is not None and host.takes_guess:
            corrections = learner.corrections(host.rtol)
            for _ in range(corrections):
                self._guess.correct(self._coarse, size, x, partial(learner.load, rtol=host.rtol))
            learner.budget.spend(corrections + host.has_guess, 2 * size * corrections, corrections)
        return self._guess.coefficients is not None

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        """z = (the preconditioner)·r."""
        if not self._applied:
            # No other hook tells of a transposed solve.
            self._applied, self._transposed = True, transpose
            self._passed = self._needs_only_a_norm(r)
            if not self._passed:
                self._enlist_smoother()
                if self._guess is not None and self._host.shows_residual:
                    self._guess.residual = r.norm()
        if self._passed:
            with z as local:
                np.multiply(r.array_r, self._learner.sketcher.row_weights, out=local)
        else:
            self._cycle.apply(r, z, transpose)

    def conclude(self, b: PETSc.Vec, x: PETSc.Vec, reason: int, iterations: int) -> Report:
        """Make sure of the true residual, and learn from the solution."""
        learner, host, guess = self._learner, self._host, self._guess
        if iterations == 0 and met_tolerance(reason) and (host.true_norm or self._passed):
            if guess is not None and guess.coefficients is not None:
                learner.hit(guess.coefficients)
            if self._options.monitor and not self._transposed:
                return Report(residual_norm(self._A, b, x) / (b.norm() or 1.0))
            return Report()
        if guess is not None:
            learner.miss(self._A, b, host.rtol, guess.last_change if reason > 0 else 0.0)
        if reason < 0:
            self._smoother.failed(broken=not ran_out_of_steps(reason))
            if host.needs_symmetry and not learner.check_symmetry(self._A):
                learner.warn_once(NOT_SYMMETRIC)
            return Report(verdict="failed, not learned")
        if not met_tolerance(reason):
            return Report()
        learner.longest = max(learner.longest, iterations)
        with _FINISH:
            if guess is None:
                return self._conclude_idle(b, x, iterations)
            with closing(Finisher(self._A, b, self._transposed, host, learner)) as finisher:
                return self._finish_and_learn(guess, finisher, x, iterations)

    def _choose_cycle(self) -> tuple[str, float | None]:
        host, kind, gamma = self._host, self._options.cycle, self._options.adaptive_gamma
        if gamma and not host.flexible:
            gamma = None
            if host.method != "preonly":
                self._learner.warn_once(_RIGID_METHOD.format(host.method))
        if kind == "auto":
            if not host.takes_guess:
                return "symmetric", gamma
            # The slow modes of a stationary iteration are just those that the basis holds.
            kind = "post" if gamma or not host.krylov else "guess"
        return kind, None if kind == "guess" else gamma

    def _needs_only_a_norm(self, r: PETSc.Vec) -> bool:
        """Whether the guess, of residual r, has passed already.

        A KSP that measures a preconditioned residual still applies us. The row scaling can then
        stand in for a smoother that is not even set up.
        """
        host, guess = self._host, self._guess
        if host.true_norm or guess is None or guess.coefficients is None:
            return False
        return guess.passes(r, self._learner.sketcher.row_weights, host.rtol, host.atol)

    def _enlist_smoother(self) -> None:
        """Tell the smoother of this solve, now that it is needed, and see that it suits the KSP."""
        host, learner, smoother = self._host, self._learner, self._smoother
        # Newton's first Jacobian is often symmetric, and the later ones not.
        familiar = self._coarse is not None and learner.recognised
        if host.allows_asymmetry and not familiar and not (self._idle and smoother.settings):
            learner.check_symmetry(self._A)
        fastest = self._options.cycle == "auto" and self._kind == "guess"
        may_tune = fastest and bool(learner.symmetric)
        smoother.follow(self._A, self._P, may_keep=host.patient, may_tune=may_tune)
        if not host.needs_symmetry:
            return
        if not learner.symmetric:
            learner.warn_once(NOT_SYMMETRIC)
        elif self._kind == "post":
            learner.warn_once(_ASYMMETRIC_CYCLE.format(host.method))
        elif not smoother.symmetric:
            learner.warn_once(_ASYMMETRIC_SMOOTHER.format(host.method))

    def _conclude_idle(self, b: PETSc.Vec, x: PETSc.Vec, iterations: int) -> Report:
        host, budget, smoother = self._host, self._learner.budget, self._smoother
        budget.settle(budget.work(iterations, smoother.products))
        smoother.record(iterations, digits_between(1.0, host.rtol))
        report = Report(verdict="backed off")
        # Tuned or kept, the smoother gives another preconditioned norm than the user's own would.
        if not (host.true_norm or smoother.as_given):
            with closing(Finisher(self._A, b, self._transposed, host, self._learner)) as finisher:
                report.extra_iterations = finisher.refine(x, smoother)
        return report

    def _finish_and_learn(
        self, guess: Guess, finisher: Finisher, x: PETSc.Vec, iterations: int
    ) -> Report:
        learner, budget, smoother = self._learner, self._learner.budget, self._smoother
        start, first = guess.residuals(finisher.operator, finisher.b)
        digits, left = (digits_between(norm, finisher.tolerance) for norm in (start, first))
        smoother.record(iterations, left)

        near = left <= min(_TIGHT_WITHIN_DIGITS, digits / 2)
        tight = self._learning and left > 0 and (near or len(learner.block) < _TIGHT_ON_SPEC)
        extra = finisher.refine(x, smoother, SNAPSHOT_MARGIN if tight else 1.0)
        budget.spend(3 + budget.work(extra, smoother.products), calls=2)

        report = Report(first / (finisher.scale or 1.0), extra)
        instructive = self._learning and finisher.scale > 0 and iterations + extra > 0
        if instructive and learner.learn(self._A, guess.step_to(x), self._options.max_size):
            report.verdict = "learned"
        share = max(0.0, 1 - left / digits) if digits else 0.0
        budget.settle(budget.work(iterations, smoother.products), share)
        return report
