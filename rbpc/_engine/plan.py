"""What is settled before a solve begins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from rbpc._engine.cycles import Cycle
from rbpc._engine.goal import Goal
from rbpc._engine.learner import Learner
from rbpc._engine.rules import BOTH_WAYS, TRUST_REGIONS, Rules
from rbpc._petsc import Array, PETSc, square
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.options import Options
from rbpc._petsc.system import System
from rbpc._smoother.auto import Auto
from rbpc._smoother.base import Smoother

Monitor = Callable[[PETSc.KSP, int, float, PETSc.Vec], None]
"""Sees the KSP, iteration and norm of each of the engine's own steps, and the x they correct."""

# A host with fewer iterations than these cannot make up for a smoother that is untried.
_STEPS_TO_CHOOSE = 10

_ONE_WAY = "-pc_rb_cycle {0} is ignored: -ksp_type {1} would need its transpose too."
_RIGID_METHOD = (
    "-pc_rb_adaptive_gamma changes the preconditioner during a solve, which -ksp_type {0} does "
    "not allow, so the whole basis is used. Use -ksp_type fcg."
)


@dataclass(frozen=True)
class Plan:
    """One system, and how it is to be solved. Its cached properties are collective."""

    rules: Rules
    system: System
    x: PETSc.Vec
    """Where the solution goes."""
    start: Array | None
    """This rank's part of the program's own guess."""
    learner: Learner
    smoother: Smoother
    options: Options
    """With the cycle decided. Under ``guess``, the host's preconditioner is the smoother alone."""
    learns: bool
    monitor: Monitor | None = None
    as_stock: bool = False
    """Whether all is to be as it would be without rbpc."""

    @property
    def backed_off(self) -> bool:
        """Whether the basis has ceased to pay, and is left out."""
        return bool(self.options.learn) and not self.learns and self.options.cycle == "guess"

    @property
    def digits(self) -> float:
        """Those that a solve from zero must gain."""
        return digits_between(1.0, max(self.rules.rtol, 1e-14))

    @property
    def ladder(self) -> Auto | None:
        """The smoother, if it is free to choose itself."""
        rules, smoother = self.rules, self.smoother
        free = rules.krylov and rules.max_iterations >= _STEPS_TO_CHOOSE and not self.as_stock
        alone = self.options.cycle == "guess"
        return smoother if isinstance(smoother, Auto) and free and alone else None

    @cached_property
    def cycle(self) -> Cycle | None:
        """The paper's cycle, if it is in use and has a coarse problem."""
        learner, kind, gamma = self.learner, self.options.cycle, self.options.adaptive_gamma
        if kind == "guess" or self.as_stock:
            return None
        if not (coarse := learner.coarse(self.system, self.rules.rtol)):
            return None
        adaptive = learner.adaptive_size(gamma) if gamma else None
        return Cycle(kind, self.system, coarse, self.smoother, adaptive)

    @cached_property
    def goal(self) -> Goal:
        """The accuracy to reach."""
        self.make_consistent()
        system, rules = self.system, self.rules
        if rules.relative_to_start and self.start is not None:
            r = system.residual(system.vector(self.start), system.vector())
            first, whole = system.comm.sum([square(r.array_r), square(system.b.array_r)])
            if 0 < whole < first or (rules.true_norm and first < whole):
                rules = replace(rules, rtol=rules.rtol * (first / whole) ** 0.5)
        return Goal(system, rules)

    def make_consistent(self) -> None:
        """Drop the part of b that no x can give, where that is known."""
        self.system.make_consistent(self.learner.traits.hermitian and not self.rules.strict)


def decide_cycle(options: Options, rules: Rules, learner: Learner) -> Options:
    """The options, with a cycle and a γ that suit the host. Collective."""
    kind, gamma = options.cycle, options.adaptive_gamma
    if gamma and not rules.flexible:
        gamma = None
        if rules.method != "preonly":
            learner.warn_once(_RIGID_METHOD.format(rules.method))
    if kind == "auto" and not rules.takes_guess:
        # A trust region's radius may be measured in the norm of the preconditioner too.
        changes_test = rules.preconditioned_norm or (
            rules.method in TRUST_REGIONS and options.learn
        )
        kind = "guess" if changes_test or rules.method in BOTH_WAYS else "symmetric"
    elif kind == "auto":
        # The slow modes of a stationary iteration are just those that the basis holds.
        kind = "post" if gamma or rules.method == "richardson" else "guess"
    elif kind != "guess" and rules.method in BOTH_WAYS:
        learner.warn_once(_ONE_WAY.format(kind, rules.method))
        kind = "guess"
    if kind == "guess" and options.adaptive_gamma and gamma:
        learner.warn_once("-pc_rb_adaptive_gamma has no effect under the cycle 'guess'.")
    return replace(options, cycle=kind, adaptive_gamma=gamma)
