"""The engine's own iterations: ahead of the host where they are faster, and after it."""

import math
from typing import TYPE_CHECKING

from rbpc._engine.goal import Gap
from rbpc._petsc import PETSc
from rbpc._petsc.krylov import RESTART, Reason, Run, correct

if TYPE_CHECKING:
    from rbpc._engine.solve import Solve

# A trial leaves the last of the digits to the host, unless the system is large and a restart dear.
_LEFT_TO_HOST = 0.4
_HALVING = math.log10(2)
# What is asked of a norm that stands in for the true one rises to this, before it has stalled.
_MOST_EXTRA = 4.0
# With no other smoother to turn to, GMRES must not stall where the host's method would not.
_LONG_RESTART = 120
# After so many steps of CG, it is worth a test whether the matrix is still symmetric.
_SUSPICIOUS = 80


class Refiner:
    """Improves x by Krylov runs on its true residual. Its methods are collective.

    Attributes:
        gap: That of x, whose residual is ``r``.
        last: The last run.
        iterations, work: Those of all its runs.
    """

    def __init__(
        self, solve: "Solve", x: PETSc.Vec, r: PETSc.Vec | None = None, gap: Gap | None = None
    ) -> None:
        """``r`` is the residual of x, and ``gap`` what it lacks, if they are known."""
        self._solve, self._x, self._ladder = solve, x, solve.ladder
        goal, system = solve.goal, solve.system
        self.r = r or system.residual(x, system.vector())
        self.gap = gap or goal.gap(x, self.r)
        self._spares: list[PETSc.Vec] = []
        self._misled = False
        self.last, self.iterations, self.work = Run(Reason.CONVERGED_ATOL), 0, 0.0

    def lead(self, margin: float) -> None:
        """Try out an untried smoother, or do the solve, to that margin, where that is faster."""
        ladder = self._ladder
        assert ladder is not None
        while self._can_go_on() and max(self.gap.wanted()) > 0:
            brief = ladder.untried and not self._solve.learner.prices.large
            digits = max(self.gap.wanted(-_LEFT_TO_HOST if brief else margin))
            if digits <= 0 or not ladder.leads(digits - margin, margin):
                return
            self._advance(digits, self._left, trial=ladder.untried)
            if not self._change_course():
                return

    def finish(self, margin: float, spare: int) -> None:
        """Iterate to the goal and, for up to ``spare`` iterations, ``margin`` digits beyond it."""
        extra = 0.0
        while self._can_go_on() and (digits := max(self.gap.wanted(margin))) > 0:
            needed, before = max(self.gap.wanted()) > 0, self.gap.digits
            if not needed and (self.iterations or digits < _HALVING):
                return
            self._advance(digits + extra, self._left if needed else min(spare, self._left))
            if self._change_course():
                continue
            if self.gap.digits > before - _HALVING:
                extra = 2 * extra + 1
                if self.last.reason < 0 or extra > _MOST_EXTRA:
                    return
            elif self.last.reason < 0:
                margin = 0.0

    @property
    def _left(self) -> int:
        return self._solve.rules.max_iterations - self.iterations

    def _can_go_on(self) -> bool:
        return self._left > 0 and self.gap.digits < math.inf and not self._solve.goal.trivial

    def _change_course(self) -> bool:
        """Take another method or smoother, if the last run calls for one."""
        run, traits = self.last, self._solve.learner.traits
        if self._misled:
            return True
        if run.indefinite and traits.suits_cg:
            traits.note_cg(run)
            return True
        if self._ladder is None or run.met_tolerance or run.ran_out_of_steps:
            return False
        if run.reason < 0:
            return self._ladder.climb(f"{self._ladder.name} broke down")
        return self._ladder.reconsider()

    def _advance(self, digits: float, limit: int, trial: bool = False) -> None:
        """One run, whose result is taken if it is better."""
        solve = self._solve
        system, traits, smoother = solve.system, solve.learner.traits, solve.smoother
        prices = solve.learner.prices
        solve.prepare(digits)
        self._spares = self._spares or [system.vector(), system.vector()]
        candidate, residual = self._spares
        plain, scaled = self.gap.wanted()
        # In the host's own norm, a run can only improve on what the host's test has accepted.
        true_norm = scaled <= max(plain, 0) and (self._solve.rules.true_norm or bool(self._ladder))
        even = system.weights is None
        true_norm |= not even
        shortcut = self._ladder.shortcut(digits) if self._ladder and true_norm and even else None
        cg = even and traits.suits_cg and smoother.is_hermitian(system)
        step = smoother.iteration_cost(prices) - (shortcut is not None)

        def apply(r: PETSc.Vec, z: PETSc.Vec) -> None:
            smoother.apply(r, z, system.transposed)

        def watch(ksp: PETSc.KSP, iteration: int, norm: float, gained: float) -> bool:
            solve.host.watch(ksp, iteration, norm, self._x)
            if cg and iteration == _SUSPICIOUS and not traits.examine(system):
                return True
            if self._ladder is None or iteration < 3:
                return False
            if trial and gained >= 1:
                # The rung works. The host can have the rest, unless that is long or needs another.
                whole = math.ceil(iteration * digits / gained)
                long = shortcut and whole - iteration >= prices.long_solve
                if not (long or self._ladder.is_outrun(Run(0, whole, digits), whole * step)):
                    return True
            if iteration > 8 and iteration % 4:
                return False
            return self._ladder.is_outrun(Run(0, iteration, gained), iteration * step)

        self.last = run = correct(
            system,
            self.r,
            candidate,
            "cg" if cg else "gmres",
            shortcut or apply,
            digits=digits + (solve.learner.lag if shortcut else 0.0),
            limit=limit,
            true_norm=true_norm,
            watch=watch,
            restart=RESTART if self._ladder else _LONG_RESTART,
        )
        if system.null_space:  # The flexible GMRES leaves it in.
            system.null_space.remove(candidate)
        candidate.axpy(1.0, self._x)
        gap = self._solve.goal.gap(candidate, system.residual(candidate, residual))
        gained = self.gap.digits - gap.digits
        if shortcut and run.met_tolerance and abs(run.digits - gained) < 3:
            solve.learner.lag = (solve.learner.lag + run.digits - gained) / 2
        self.iterations += run.iterations
        self.work += run.iterations * step + 1
        self._misled = cg and not traits.hermitian
        if not (cg and run.indefinite) and not self._misled:
            smoother.record(run, run.iterations * step)
        # Cut short, CG has lowered the error even where it has raised the residual.
        interrupted = (
            cg and not self._misled and run.reason == Reason.CONVERGED_ITS and gap.digits < math.inf
        )
        # The smoother may be unable to serve the light rows, and the plain residual still counts.
        passes = gap.plain <= 0 < self.gap.plain and gained > -_HALVING
        if interrupted or passes or (gained > 0 and (true_norm or run.digits > 0)):
            candidate.copy(self._x)
            self._spares[1], self.r, self.gap = self.r, residual, gap
