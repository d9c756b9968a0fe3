"""The start of a solve: the user's own guess, if any, plus what the basis can add."""

import math
from dataclasses import replace

import numpy as np

from rbpc._engine.solve import Solve
from rbpc._guess.fit import Fit
from rbpc._guess.galerkin import Coarse
from rbpc._petsc import Array, PETSc
from rbpc._petsc.krylov import digits_between

_GUESS = PETSc.Log.Event("RBGuess")

# The Galerkin problem takes up to N products. It is formed for solves of this many times as much.
_WORTH_GALERKIN = 8


def guess(solve: Solve) -> None:
    """Write the guess to ``solve.x``, and estimate what it lacks. Collective."""
    learner, rules = solve.learner, solve.rules
    if solve.idle or not rules.takes_guess or len(learner.block) == 0:
        return
    solve.make_consistent()
    if solve.kind != "guess":
        a = None if (cycle := solve.cycle) is None else _galerkin(solve, cycle.coarse, cycle.size)
        fails = a is None or learner.comm.any(not np.isfinite(a).all())
        fit = None if a is None or fails else Fit(a, uneven=True)
    else:
        fit = _least_residual(solve)
    if fit is not None:
        solve.fit, solve.nonzero = fit, True
        with _GUESS:
            solve.write_guess(solve.x)
        if solve.digits > 0:
            solve.guessed = solve.system.vector(solve.x.array_r)


def _least_residual(solve: Solve) -> Fit | None:
    learner, rules = solve.learner, solve.rules
    if (fit := learner.fit(solve.system, solve.start, rules.rtol)) is None:
        return None
    # After a guess that passed the next is expected to, which spares a broadcast of the estimate.
    if learner.comm.size > 1 and learner.rolling and solve.smoother.settled:
        solve.digits = 0.0
        return fit
    lacking, whole = digits_between(fit.after, max(rules.rtol, 1e-14)), solve.digits
    solve.digits, finite = learner.comm.agree((lacking, math.isfinite(abs(fit.coefficients.sum()))))
    if not finite:
        solve.digits = whole
        return None
    # On an ill-conditioned matrix, a weak smoother gets further from the least energy.
    traits, work = learner.traits, learner.budget.whole_solve * solve.digits / max(whole, 1)
    weak = solve.smoother.apply_cost < 3 and work > _WORTH_GALERKIN * (len(learner.block) + 20)
    worthwhile = weak and traits.hermitian and traits.definite
    if not (worthwhile and (coarse := learner.coarse(solve.system, rules.rtol))):
        return fit
    # As a correction, it loses no digits to the rounding errors of the projection.
    solve.fit = fit
    return replace(fit, coefficients=fit.coefficients + _galerkin(solve, coarse))


def _galerkin(solve: Solve, coarse: Coarse, size: int | None = None) -> Array:
    """The Galerkin correction to the guess so far."""
    system = solve.system
    if solve.start is None and solve.fit is None:
        return coarse.coefficients(system.b, size)
    r = system.residual(solve.write_guess(system.vector()), system.vector())
    return coarse.coefficients(r, size)
