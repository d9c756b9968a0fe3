"""The start of a solve: the program's own guess, if any, plus what the basis can add."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rbpc._engine.goal import Gap, Iterate
from rbpc._engine.plan import Plan
from rbpc._guess.fit import Fit
from rbpc._guess.galerkin import Coarse
from rbpc._petsc import EPS, Array, PETSc
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.system import write

_GUESS = PETSc.Log.Event("RBGuess")

MARGIN = 0.7
"""What is learned is this many digits tighter than the tolerance, or its noise would fail later
guesses. More costs iterations and spares no vectors."""

# The margin pays only if later guesses come to need no iterations at all. So it is taken for the
# first few vectors, and then where a guess fell only a few digits short.
_FIRST_VECTORS, _FEW_DIGITS = 4, 3.0
# The Galerkin problem takes up to N products. It is formed for solves of this many times as much.
_WORTH_GALERKIN = 8


@dataclass(frozen=True)
class Guess:
    """The program's start, plus W·a if there is a ``fit``."""

    digits: float
    """Those that it is expected to lack."""
    epoch: int
    """That of the basis. A nested solve may compress a shared one, and void the fit."""
    fit: Fit | None = None
    copy: PETSc.Vec | None = None
    """Its values, kept if it is expected to fall short."""

    def write(self, plan: Plan, x: PETSc.Vec) -> PETSc.Vec:
        """Fill x with the guess, and return it. Collective."""
        if self.fit is None or self.epoch != plan.learner.block.epoch:
            return write(x, 0.0 if plan.start is None else plan.start)
        with x as local:
            plan.learner.block.combine(self.fit.coefficients, out=local)
        if plan.system.null_space:
            plan.system.null_space.remove(x)
        if plan.start is not None:
            with x as local:
                local += plan.start
        return x

    def values(self, plan: Plan) -> PETSc.Vec:
        """The guess, in a Vec other than the solution's. Collective."""
        return self.copy or self.write(plan, plan.system.vector())

    def measure(self, plan: Plan, x: PETSc.Vec, r: PETSc.Vec | None = None) -> Iterate:
        """What the guess in x lacks, given its residual r if that is known. Collective."""
        is_zero = self.fit is None and plan.start is None
        return plan.goal.of_zero(x) if is_zero else plan.goal.measure(x, r)


@dataclass(frozen=True)
class Miss:
    """How a guess has fallen short."""

    gap: Gap
    gained: float
    """The digits that it has gained over the program's own start."""
    shares: Array | None
    """Each row's share of its squared residual."""
    rounding_dominates: bool
    """Whether it was so bad that the residual which a host tests afterwards is mostly rounding."""
    margin: float
    """The digits to go beyond the tolerance, for a solution that is to be learned."""


def make_guess(plan: Plan) -> Guess:
    """Write the best guess to ``plan.x``, unless there is none but the program's. Collective."""
    learner, rules = plan.learner, plan.rules
    guess = Guess(plan.digits, learner.block.epoch)
    if plan.backed_off or not rules.takes_guess or rules.margin is not None or not learner.block:
        return guess
    plan.make_consistent()
    guess = (_least_residual if plan.options.cycle == "guess" else _least_energy)(plan, guess)
    if guess.fit is None:
        return guess
    with _GUESS:
        guess.write(plan, plan.x)
    return replace(guess, copy=plan.system.vector(plan.x.array_r)) if guess.digits > 0 else guess


def assess(plan: Plan, guess: Guess, measured: Iterate) -> Miss:
    """Sum up the ``measured`` residual of a guess. Collective."""
    learner, rules, gap, gained = plan.learner, plan.rules, measured.gap, 0.0
    if guess.fit is not None:
        before = 1.0 if plan.start is None else learner.comm.agree(guess.fit.before)
        gained = digits_between(before, gap.residual)
    far_off = 100 * EPS * gap.residual > rules.rtol
    if rules.margin is not None or plan.backed_off:
        return Miss(gap, gained, None, far_off, rules.margin or 0.0)
    near = gap.digits <= min(_FEW_DIGITS, gained)
    early = len(learner.block) < _FIRST_VECTORS and (gained >= 1 or not rules.keeps_user_pc)
    margin = MARGIN * (_will_learn(plan) and (near or early))
    return Miss(gap, gained, plan.goal.shares(measured.r), far_off, margin)


def expected_margin(plan: Plan, guess: Guess) -> float:
    """The margin that `assess` is likely to give, before the guess has been measured."""
    return MARGIN * (_will_learn(plan) and guess.digits <= _FEW_DIGITS)


def _will_learn(plan: Plan) -> bool:
    size, learner = len(plan.learner.block), plan.learner
    return plan.learns and not learner.retention.is_saturated(size, plan.options.max_size)


def _least_residual(plan: Plan, no_fit: Guess) -> Guess:
    learner, system, rtol = plan.learner, plan.system, plan.rules.rtol
    if (fit := learner.fit(system, plan.start, rtol)) is None:
        return no_fit
    # After a guess that passed the next is expected to, which spares a broadcast of the estimate.
    if learner.comm.size > 1 and learner.last_passed and plan.smoother.settled:
        return Guess(0.0, no_fit.epoch, fit)
    lacking, total = digits_between(fit.after, max(rtol, 1e-14)), fit.coefficients.sum()
    digits, finite = learner.comm.agree((lacking, math.isfinite(abs(total))))
    if not finite:
        return no_fit
    guess, traits = Guess(digits, no_fit.epoch, fit), learner.traits
    # On an ill-conditioned matrix, a weak smoother gets further from the least energy.
    work = learner.budget.whole_solve * digits / max(no_fit.digits, 1)
    weak = plan.smoother.apply_cost < 3 and work > _WORTH_GALERKIN * (len(learner.block) + 20)
    if weak and traits.hermitian and traits.definite and (coarse := learner.coarse(system, rtol)):
        # As a correction, it loses no digits to the rounding errors of the projection.
        better = fit.coefficients + _galerkin(plan, guess, coarse, coarse.size)
        return replace(guess, fit=replace(fit, coefficients=better))
    return guess


def _least_energy(plan: Plan, no_fit: Guess) -> Guess:
    if (cycle := plan.cycle) is None:
        return no_fit
    a = _galerkin(plan, no_fit, cycle.coarse, cycle.size)
    return (
        no_fit if plan.learner.comm.any(not np.isfinite(a).all()) else replace(no_fit, fit=Fit(a))
    )


def _galerkin(plan: Plan, guess: Guess, coarse: Coarse, size: int) -> Array:
    """The Galerkin correction to a guess."""
    system = plan.system
    if plan.start is None and guess.fit is None:
        return coarse.coefficients(system.b, size)
    return coarse.coefficients(system.residual(guess.values(plan), system.vector()), size)
