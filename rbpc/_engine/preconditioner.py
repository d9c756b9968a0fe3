"""The preconditioner of one run: the smoother, set up only when needed, or a cycle around it."""

from rbpc._engine.plan import Plan
from rbpc._engine.rules import AMPLE_ITERATIONS
from rbpc._petsc import PETSc
from rbpc._smoother.base import Task

# The digits to prepare for, once it is plain that some are lacking but not how many.
SOME_DIGITS = 0.5

_ASYMMETRIC_CYCLE = (
    "the 'post' cycle is not symmetric, and -ksp_type {0} may stall on it. "
    "Use -ksp_type fcg, or -pc_rb_cycle symmetric."
)
_ASYMMETRIC_SMOOTHER = (
    "the smoother is not symmetric, and -ksp_type {0} may stall on it. "
    "Use -ksp_type fcg, or a symmetric smoother such as sor with its default sweep, or icc."
)


class Preconditioner:
    """One operator throughout a run from an x that lacks ``digits``. Its methods are collective.

    Attributes:
        shown: The residual that the host started from, if it has shown it.
    """

    def __init__(self, plan: Plan, digits: float) -> None:
        self.plan, self.digits = plan, digits
        self.shown: PETSc.Vec | None = None
        self._prepared_for: float | None = None
        self._applied = False

    @property
    def ready(self) -> bool:
        """Whether the smoother has been prepared. CGLS, for one, never asks for it."""
        return self._prepared_for is not None

    def prepare(self, digits: float) -> None:
        """Get the smoother ready: once, and again if a guess that was to pass has not."""
        if self._prepared_for is not None and (self._prepared_for > 0 or digits == 0):
            return
        plan, self._prepared_for = self.plan, digits
        rules, learner, chooses = plan.rules, plan.learner, plan.ladder is not None
        if digits > 0 and not plan.as_stock:
            learner.traits.examine(plan.system, learner.budget.whole_solve * digits / 8)
        # A preconditioned norm is the program's own only with a fresh smoother. An older one may
        # still test a guess, which must then pass on its true residual too.
        same_test = rules.true_norm or (digits == 0 and not rules.own_test)
        has_room = rules.krylov and rules.max_iterations >= AMPLE_ITERATIONS
        may_keep = chooses or (has_room and same_test and not plan.as_stock)
        known = plan.system, learner.traits, learner.prices
        plan.smoother.prepare(Task(*known, digits, may_keep, chooses, rules.needs_definite))
        if rules.needs_symmetry and learner.traits.hermitian and digits > 0:
            if plan.options.cycle == "post":
                learner.warn_once(_ASYMMETRIC_CYCLE.format(rules.method))
            elif not plan.smoother.is_hermitian(plan.system):
                learner.warn_once(_ASYMMETRIC_SMOOTHER.format(rules.method))

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        """z = (the preconditioner)·r, or its transpose."""
        plan = self.plan
        if not self._applied:
            self._applied = True
            if plan.rules.shows_residual and not (plan.backed_off or plan.system.null_space):
                r.copy(shown := plan.system.vector())
                self.shown = shown
            # Under the true norm, a guess that passes never gets here.
            self.prepare(max(self.digits, SOME_DIGITS * plan.rules.true_norm))
        if plan.cycle is None:
            plan.smoother.apply(r, z, transpose)
        else:
            plan.cycle.apply(r, z)

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        """Apply one factor of the smoother, for a host that preconditions symmetrically."""
        self.prepare(max(self.digits, SOME_DIGITS))
        self.plan.smoother.apply_half(r, z, left)
