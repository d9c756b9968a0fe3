"""One solve by the user's KSP: the guess before it, the cycle in it, and the lesson after it."""

from dataclasses import dataclass

import numpy as np

from rbpc._cycles import Cycle
from rbpc._krylov import NOT_SYMMETRIC, SNAPSHOT_MARGIN, digits_between, refine
from rbpc._ksp import Host, met_tolerance
from rbpc._learning import Learner
from rbpc._options import Options
from rbpc._petsc import EPS, Array, PETSc, destroy, diagonal, has_entries, residual
from rbpc._smoother import Smoother

_GUESS = PETSc.Log.Event("RBGuess")
_FINISH = PETSc.Log.Event("RBFinish")

# Tight snapshots pay only if later guesses come to need no iterations at all. So they are made
# for the first few vectors, on spec, and then where a guess fell only a few digits short.
_TIGHT_ON_SPEC = 2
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
        smoother.follow(*operators, may_keep=host.krylov, may_choose=fastest)
        if host.needs_symmetry and not learner.symmetric:
            learner.warn_once(NOT_SYMMETRIC)
        elif host.needs_symmetry and kind == "post":
            learner.warn_once(_ASYMMETRIC_CYCLE.format(host.method))
        self._vet_smoother = host.needs_symmetry and learner.symmetric and kind != "post"
        self._b: Array | None = None
        self._start: Array | None = None
        self._guess: Array | None = None
        self._applied = self._transposed = self._passed = False

    def guess(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Add the Galerkin correction to the user's guess; whether x now holds one of ours."""
        host, coarse = self._host, self._coarse
        if host.has_guess and not self._idle:
            self._start = x.array_r.copy()
        if coarse is None or not host.takes_guess:
            return False
        with _GUESS:
            r = residual(self._A, b, x, b.duplicate()) if host.has_guess else b
            a = coarse.coefficients(r, self._cycle.size)
            if r is not b:
                destroy(r)
            self._learner.budget.spend(1 + host.has_guess, vectors=2 * len(a), calls=1)
            if coarse.block.comm.any(not np.isfinite(a).all()):
                return False
            self._guess, self._b = a, b.array_r
            self._write_guess(x)
        return True

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        """z = (the preconditioner)·r."""
        self._transposed |= transpose
        if not self._applied:
            self._applied = True
            self._passed = self._guess is not None and self._passes(r)
            if self._vet_smoother and not self._passed and not self._smoother.symmetric:
                self._learner.warn_once(_ASYMMETRIC_SMOOTHER.format(self._host.method))
        if self._passed:
            with z as local:
                np.multiply(r.array_r, self._learner.sketcher.row_weights, out=local)
        else:
            self._cycle.apply(r, z, transpose)

    def conclude(self, b: PETSc.Vec, x: PETSc.Vec, reason: int, iterations: int) -> Report:
        """Make sure of the true residual, and learn from the solution."""
        learner, host = self._learner, self._host
        work = iterations * (1 + self._smoother.products)
        if reason < 0:
            self._smoother.discard()
            learner.miss(self._A, host.rtol)
            if not learner.check_symmetry(self._A) and host.needs_symmetry:
                learner.warn_once(NOT_SYMMETRIC)
            return Report(verdict="failed, not learned")
        if not met_tolerance(reason):
            return Report()
        if self._idle:
            learner.budget.settle(work)
            self._smoother.record(iterations, digits_between(1.0, host.rtol))
            return Report(verdict="backed off")
        if self._guess is not None and iterations == 0 and (host.true_norm or self._passed):
            learner.hit(self._guess)
            learner.budget.settle(0.0, share=1.0)
            monitored = self._options.monitor
            return Report(self._residual_of(b, x) / (b.norm() or 1.0) if monitored else np.nan)
        learner.miss(self._A, host.rtol)
        # The hooks are not told of a transposed solve, and must not "finish" the wrong system.
        if self._transposed and not learner.check_symmetry(self._A):
            return Report()
        with _FINISH:
            return self._finish(b, x, iterations, work)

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

    def _write_guess(self, x: PETSc.Vec) -> None:
        with x as local:
            if self._guess is None:
                local[:] = 0
            else:
                self._learner.block.combine(self._guess, out=local)
            if self._start is not None:
                local += self._start

    def _passes(self, r: PETSc.Vec) -> bool:
        """Whether r, the residual of the guess, is small enough both as it is and row-scaled.

        Then the KSP wants the preconditioner only for its norm, and the row scaling can stand in
        for a smoother that is not even set up.
        """
        host, weights = self._host, self._learner.sketcher.row_weights
        if host.true_norm or self._b is None:
            return False
        vectors = (r.array_r, r.array_r * weights, self._b, self._b * weights)
        norms = np.sqrt(self._learner.comm.sum([v @ v for v in vectors]))
        return bool((norms[:2] <= np.maximum(host.rtol * norms[2:], host.atol)).all())

    def _finish(self, b: PETSc.Vec, x: PETSc.Vec, iterations: int, work: float) -> Report:
        learner, host = self._learner, self._host
        b, scratch = _consistent(self._A, b), x.duplicate()
        scale = b.norm()
        tolerance = max(host.rtol * scale, host.atol)
        self._write_guess(scratch)
        first = (
            scale if self._guess is None and self._start is None else self._residual_of(b, scratch)
        )
        start = scale
        if self._start is not None:
            scratch.array[:] = self._start
            start = self._residual_of(b, scratch)
        digits, left = digits_between(start, tolerance), digits_between(first, tolerance)
        self._smoother.record(iterations, left)

        report = Report(first / (scale or 1.0))
        if scale > 0 and (self._learning or self._coarse is not None):
            tight = len(learner.block) < _TIGHT_ON_SPEC or left <= min(
                _TIGHT_WITHIN_DIGITS, digits / 2
            )
            margin = SNAPSHOT_MARGIN if self._learning and tight and left > 0 else 1
            report.extra_iterations = self._refine(b, x, tolerance, tolerance / margin)
            if self._learning and iterations + report.extra_iterations > 0:
                # What a later guess must supply is the step from the user's own guess.
                snapshot = x.array_r if self._start is None else x.array_r - self._start
                if learner.learn(self._A, snapshot, self._options.max_size):
                    report.verdict = "learned"
        learner.budget.settle(work, share=max(0.0, 1 - left / digits) if digits else 0.0)
        destroy(b, scratch)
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
        learner.budget.spend(4 + iterations * (1 + smoother.products), calls=2)
        return iterations

    def _residual_of(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        r = residual(self._A, b, x, b.duplicate())
        norm: float = r.norm()
        destroy(r)
        return norm


def _consistent(A: PETSc.Mat, b: PETSc.Vec) -> PETSc.Vec:
    """A copy of b as the KSP saw it, less the part that a singular matrix cannot reach."""
    copy = b.copy()
    if null_space := A.getTransposeNullSpace():
        null_space.remove(copy)
    return copy
