"""The engine's own iterations: ahead of the host where they are faster, and after it."""

import math
from dataclasses import dataclass, field, replace

from rbpc._engine.goal import Iterate
from rbpc._engine.plan import Plan
from rbpc._engine.preconditioner import Preconditioner
from rbpc._petsc import PETSc
from rbpc._petsc.krylov import RESTART, Reason, Run, Watcher, correct
from rbpc._petsc.system import Operator, write

# A small system's first solve is the host's, once the first rung has gained so many digits in so
# few iterations. That trial leaves the host at least a part of a digit.
_TRIAL_DIGITS, _SHORT_TRIAL, _LEFT_TO_HOST = 1.5, 7, 0.4
# A run that gains fewer digits than these has stalled.
_HALVING = math.log10(2)
# After each stall, the digits more that are asked of the run's own norm. The last run is careful.
_AFTER_STALLS = 0.0, 1.0, 3.0, 1.0
# With no other smoother to turn to, GMRES must not stall where the host's method would not.
_LONG_RESTART = 120

SUSPICIOUS = 80
"""After so many steps of CG, it is worth a test whether the matrix is still symmetric."""


@dataclass(frozen=True)
class Tally:
    """Iterations, and work in products."""

    iterations: int = 0
    work: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.iterations + other.iterations, self.work + other.work)


@dataclass(frozen=True)
class Refined:
    """An iterate, and the engine's runs that have led to it. They all write to the same x."""

    iterate: Iterate
    tally: Tally = field(default_factory=Tally)
    last: Run = field(default_factory=lambda: Run(Reason.CONVERGED_ATOL))
    misled: bool = False
    """Whether the last run was CG, on a matrix that has turned out not to suit it."""
    at_noise: bool = False
    """Whether a careful run has converged and gained nothing: the operator allows no more."""


def lead(pc: Preconditioner, iterate: Iterate, margin: float) -> Refined:
    """Try out an untried smoother, or do the whole solve where that is faster. Collective."""
    plan, state = pc.plan, Refined(iterate)
    ladder, limit = plan.ladder, plan.rules.max_iterations
    assert ladder is not None
    if ladder.untried and not (plan.learner.prices.large or plan.learner.block):
        digits = min(_TRIAL_DIGITS, max(iterate.gap.wanted(-_LEFT_TO_HOST)))
        if digits > 0 and _can_go_on(plan, state, limit):
            state = _advance(pc, state, digits, limit)
        if not _change_course(plan, state) and state.tally.iterations < _SHORT_TRIAL:
            return state
    while _can_go_on(plan, state, limit) and not state.iterate.gap.met:
        digits = max(state.iterate.gap.wanted(margin))
        state = _advance(pc, state, digits, limit - state.tally.iterations)
        if not _change_course(plan, state):
            break
    return state


def refine(pc: Preconditioner, iterate: Iterate, limit: int, margin: float, spare: int) -> Refined:
    """Iterate to the goal and, for up to ``spare`` iterations, ``margin`` digits on. Collective."""
    plan, state, stalls = pc.plan, Refined(iterate), 0
    while _can_go_on(plan, state, limit):
        before, left = state.iterate.gap, limit - state.tally.iterations
        digits, careful = max(before.wanted(margin)), stalls == len(_AFTER_STALLS) - 1
        if before.met and (state.tally.iterations or digits < _HALVING):
            break
        steps = min(spare, left) if before.met else left
        state = _advance(pc, state, digits + _AFTER_STALLS[stalls], steps, careful=careful)
        if _change_course(plan, state):
            continue
        if state.iterate.gap.digits <= before.digits - _HALVING:
            margin = margin if state.last.reason > 0 else 0.0
        elif careful:
            return replace(state, at_noise=state.last.met_tolerance)
        else:
            stalls = stalls + 1 if state.last.reason > 0 else len(_AFTER_STALLS) - 1
    return state


def _can_go_on(plan: Plan, state: Refined, limit: int) -> bool:
    finite = state.iterate.gap.digits < math.inf
    return state.tally.iterations < limit and finite and not plan.goal.trivial


def _change_course(plan: Plan, state: Refined) -> bool:
    """Take another method or smoother, if the last run calls for one."""
    run, ladder = state.last, plan.ladder
    if state.misled or ladder is None or run.met_tolerance or run.ran_out_of_steps:
        return state.misled
    if run.reason < 0:
        return ladder.climb(f"{ladder.name} broke down")
    ladder.reconsider()
    return True


def _advance(
    pc: Preconditioner,
    state: Refined,
    digits: float,
    limit: int,
    careful: bool = False,
) -> Refined:
    """One Krylov run for a correction, which is taken if it is an improvement.

    A ``careful`` run is flexible GMRES in the goal's own norm, which no smoother can mislead.
    """
    pc.prepare(digits)
    plan, old = pc.plan, state.iterate
    system, smoother, learner, ladder = plan.system, plan.smoother, plan.learner, plan.ladder
    weights = plan.goal.weights() if careful else plan.rules.weights
    plain, scaled = old.gap.wanted()
    # In the host's own norm, a run can only improve on what the host's test has accepted.
    true_norm = scaled <= max(plain, 0) and (plan.rules.true_norm or ladder is not None)
    shortcut = ladder.shortcut(digits) if ladder and true_norm and weights is None else None
    true_norm |= weights is not None
    cg = weights is None and learner.traits.suits_cg and smoother.is_hermitian(system)
    cost = smoother.iteration_cost(learner.prices) - (shortcut is not None)
    cost += 0 if cg else RESTART * learner.prices.vector  # For GMRES to orthogonalise.
    run = correct(
        system,
        old.r,
        candidate := system.vector(),
        "cg" if cg else "gmres",
        shortcut or _smoothing(plan, old),
        digits=digits + (learner.lag if shortcut else 0.0),
        limit=limit,
        true_norm=true_norm,
        weights=weights,
        watch=_watcher(plan, old.x, cost, cg),
        restart=max(plan.rules.restart, RESTART if ladder else _LONG_RESTART),
    )
    if system.null_space:  # The flexible GMRES leaves it in.
        system.null_space.remove(candidate)
    candidate.axpy(1.0, old.x)
    new = plan.goal.measure(candidate)
    gained = old.gap.digits - new.gap.digits
    if shortcut and run.met_tolerance and abs(run.digits - gained) < 3:
        learner.lag = (learner.lag + run.digits - gained) / 2
    if cg:
        learner.traits.note_cg(run)
    if not (misled := cg and not learner.traits.suits_cg):
        smoother.record(run, run.iterations * cost)
    # Cut short, CG has lowered the error even where it has raised the residual.
    cut_short = cg and not misled and run.reason == Reason.CONVERGED_ITS and gained > -math.inf
    # The smoother may be unable to serve the small rows, and the plain residual still counts.
    passes = new.gap.plain <= 0 < old.gap.plain and gained > -_HALVING and not misled
    if cut_short or passes or (gained > 0 and (true_norm or run.digits > 0)):
        old = replace(new, x=candidate.copy(old.x))
    return Refined(old, state.tally + Tally(run.iterations, run.iterations * cost + 1), run, misled)


def _smoothing(plan: Plan, iterate: Iterate) -> Operator:
    """The smoother. But the identity cannot reach hidden rows, so the diagonal stands in for it."""
    system, smoother, r = plan.system, plan.smoother, iterate.r
    if iterate.gap.hides_rows and smoother.apply_cost < 1:
        smoother.apply(r, smoothed := system.vector(), system.transposed)
        if not system.comm.any((smoothed.array_r != r.array_r).any()):
            scales = write(smoothed, system.row_scales)
            return lambda r, z: z.pointwiseDivide(r, scales)
    return lambda r, z: smoother.apply(r, z, system.transposed)


def _watcher(plan: Plan, x: PETSc.Vec, cost: float, cg: bool) -> Watcher:
    """Stops a run on a matrix that does not suit CG, or on a rung that is outrun."""
    ladder, learner = plan.ladder, plan.learner

    def watch(ksp: PETSc.KSP, iteration: int, norm: float, gained: float) -> bool:
        if plan.monitor is not None:
            plan.monitor(ksp, iteration, norm, x)
        if cg and iteration == SUSPICIOUS and not learner.traits.examine(plan.system):
            return True
        # The first steps say little, and to ask at each later one would slow a small system.
        if ladder is None or iteration < 3 or (iteration > 8 and iteration % 4):
            return False
        return ladder.is_outrun(Run(0, iteration, gained), iteration * cost)

    return watch
