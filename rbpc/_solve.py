"""One solve by the user's KSP: the guess before it, the cycle in it, and the lesson after it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rbpc._cycles import Cycle
from rbpc._guess import Guess
from rbpc._krylov import NOT_SYMMETRIC, SNAPSHOT_MARGIN, digits_between, refine
from rbpc._ksp import Host, met_tolerance
from rbpc._learning import Learner
from rbpc._options import Options
from rbpc._petsc import EPS, PETSc, destroy, diagonal, has_entries, residual_norm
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
        self._A = operators[0]
        self._backed_off = learning and not learner.budget.open
        self._learning = learning and not self._backed_off
        kind, gamma = self._choose_cycle()
        self._idle = self._backed_off and kind == "guess"
        self._coarse = None if self._idle else learner.coarse(self._A, host.rtol, kind == "guess")
        adaptive = learner.adaptive_size(gamma) if gamma else None
        self._cycle = Cycle(kind, self._A, self._coarse, smoother, adaptive)
        fastest = options.cycle == "auto" and kind == "guess" and bool(learner.symmetric)
        smoother.follow(*operators, may_keep=host.krylov, may_tune=fastest)
        if host.needs_symmetry and not learner.symmetric:
            learner.warn_once(NOT_SYMMETRIC)
        elif host.needs_symmetry and kind == "post":
            learner.warn_once(_ASYMMETRIC_CYCLE.format(host.method))
        self._vet_smoother = host.needs_symmetry and learner.symmetric and kind != "post"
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
        self._transposed |= transpose
        if not self._applied:
            self._applied = True
            self._passed = self._needs_only_a_norm(r)
            if self._vet_smoother and not self._passed and not self._smoother.symmetric:
                self._learner.warn_once(_ASYMMETRIC_SMOOTHER.format(self._host.method))
        if self._passed:
            with z as local:
                np.multiply(r.array_r, self._learner.sketcher.row_weights, out=local)
        else:
            self._cycle.apply(r, z, transpose)

    def conclude(self, b: PETSc.Vec, x: PETSc.Vec, reason: int, iterations: int) -> Report:
        """Make sure of the true residual, and learn from the solution."""
        learner, host, guess = self._learner, self._host, self._guess
        work = learner.budget.work(iterations, self._smoother.products)
        if reason < 0:
            self._smoother.discard()
            learner.miss(self._A, b, host.rtol, 0.0)
            if not learner.check_symmetry(self._A) and host.needs_symmetry:
                learner.warn_once(NOT_SYMMETRIC)
            return Report(verdict="failed, not learned")
        if not met_tolerance(reason):
            return Report()
        if iterations == 0 and (host.true_norm or self._passed):
            if guess is not None and guess.coefficients is not None:
                learner.hit(guess.coefficients)
            if self._options.monitor and not self._transposed:
                return Report(residual_norm(self._A, b, x) / (b.norm() or 1.0))
            return Report()
        if guess is not None:
            learner.miss(self._A, b, host.rtol, guess.last_change)
        # The hooks are not told of a transposed solve, and must not "finish" the wrong system.
        if self._transposed and not learner.check_symmetry(self._A):
            return Report()
        with _FINISH:
            if guess is not None:
                return self._finish(guess, b, x, iterations, work)
            learner.budget.settle(work)
            self._smoother.record(iterations, digits_between(1.0, host.rtol))
            return Report(extra_iterations=self._answer_for_omega(b, x), verdict="backed off")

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

    def _answer_for_omega(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Meet the true tolerance, since over-relaxation makes a preconditioned norm flatter."""
        if self._host.true_norm or self._smoother.omega == 1:
            return 0
        b = _consistent(self._A, b)
        tolerance = max(self._host.rtol * b.norm(), self._host.atol)
        iterations = self._refine(b, x, tolerance, tolerance) if tolerance else 0
        destroy(b)
        return iterations

    def _finish(
        self, guess: Guess, b: PETSc.Vec, x: PETSc.Vec, iterations: int, work: float
    ) -> Report:
        learner, host = self._learner, self._host
        b = _consistent(self._A, b)
        scale, (start, first) = b.norm(), guess.residuals(b)
        tolerance = max(host.rtol * scale, host.atol)
        digits, left = digits_between(start, tolerance), digits_between(first, tolerance)
        self._smoother.record(iterations, left)

        report = Report(first / (scale or 1.0))
        if scale > 0 and (self._learning or self._coarse is not None):
            near = left <= min(_TIGHT_WITHIN_DIGITS, digits / 2)
            tight = self._learning and left > 0 and (near or len(learner.block) < _TIGHT_ON_SPEC)
            wanted = tolerance / SNAPSHOT_MARGIN if tight else tolerance
            report.extra_iterations = self._refine(b, x, tolerance, wanted)
            worked = iterations + report.extra_iterations > 0
            if (
                self._learning
                and worked
                and learner.learn(self._A, guess.step_to(x), self._options.max_size)
            ):
                report.verdict = "learned"
        learner.budget.settle(work, share=max(0.0, 1 - left / digits) if digits else 0.0)
        destroy(b)
        return report

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec, required: float, wanted: float) -> int:
        """Iterate on until the true residual is as wanted, or at the level of rounding."""
        learner, smoother = self._learner, self._smoother
        if has_entries(self._A):
            entries = diagonal(self._A) * x.array_r
            floor = 4 * EPS * float(np.sqrt(learner.comm.sum([entries @ entries])[0]))
            required, wanted = max(required, floor), max(wanted, floor)
        iterations = refine(
            self._A,
            b,
            x,
            smoother.apply,
            "cg" if learner.symmetric and smoother.symmetric else "gmres",
            required=required,
            wanted=wanted,
            max_iterations=self._host.max_iterations,
            rescue=True,
        ).iterations
        if not self._idle:
            learner.budget.spend(3 + learner.budget.work(iterations, smoother.products), calls=2)
        return iterations


def _consistent(A: PETSc.Mat, b: PETSc.Vec) -> PETSc.Vec:
    """A copy of b as the KSP saw it, less the part that a singular matrix cannot reach."""
    copy = b.copy()
    if null_space := A.getTransposeNullSpace():
        null_space.remove(copy)
    return copy
