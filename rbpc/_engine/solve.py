"""One solve in progress: its plan, its guess, and the preconditioner that its host applies."""

import math
import weakref
from dataclasses import replace
from functools import cached_property

from rbpc._engine.cycles import Cycle
from rbpc._engine.goal import Gap, Goal
from rbpc._engine.host import Host
from rbpc._engine.learner import Learner
from rbpc._engine.refiner import Refiner
from rbpc._guess.fit import Fit
from rbpc._petsc import EPS, Array, PETSc, square
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.options import Options
from rbpc._petsc.system import System, write
from rbpc._smoother.auto import Auto
from rbpc._smoother.base import Smoother, Task

# A host with fewer iterations than these cannot make up for a smoother that is untried, or stale.
_STEPS_TO_CHOOSE, _STEPS_TO_KEEP = 10, 100

MARGIN = 0.7
"""What is learned is this many digits tighter than the tolerance, or its noise would fail later
guesses. More costs iterations and spares no vectors."""

# The margin pays only if later guesses come to need no iterations at all. So it is taken for the
# first few vectors, on spec, and then where a guess fell only a few digits short.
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


class Solve:
    """What the steps of one solve share. Its methods are collective.

    Attributes:
        kind: The cycle. With ``guess``, the host's preconditioner is the smoother alone.
        idle: Whether the basis has ceased to pay, and is left out.
        plain: Whether all is now as it would be without rbpc, after a failure.
        start: This rank's part of the user's guess.
        fit: Our correction to that.
        nonzero: Whether x holds a guess of either kind.
        digits: Those that x is expected to lack.
        first: What the guess did lack, and ``shares`` where, once that has been measured.
        led: The iterations that have been run ahead of the host.
    """

    def __init__(
        self,
        host: Host,
        system: System,
        x: PETSc.Vec,
        learner: Learner,
        smoother: Smoother,
        options: Options,
    ) -> None:
        self.host, self.rules, self.system, self.x = host, host.rules, system, x
        self.learner, self.smoother, self.options = learner, smoother, options
        self.kind, self._gamma = self._choose_cycle()
        self.learning = bool(options.learn) and learner.budget.open
        self.idle = bool(options.learn) and not self.learning and self.kind == "guess"
        self.plain = False
        self.margin: float | None = None
        """The digits to go beyond the tolerance, if the front end decides that."""
        self.nonzero = self.rules.has_guess
        self.start: Array | None = x.array_r.copy() if self.nonzero else None
        self.fit: Fit | None = None
        self.epoch, self.upkeep = learner.block.epoch, smoother.upkeep
        self.digits = digits_between(1.0, max(self.rules.rtol, 1e-14))
        self.guessed: PETSc.Vec | None = None
        """A copy of the guess, if it is expected to fall short."""
        self.gained = 0.0
        """The digits that our guess has gained over the user's, once that has been measured."""
        self.first: Gap | None = None
        self.shares: Array | None = None
        self.led: Refiner | None = None
        self.shown: PETSc.Vec | None = None
        """The residual that the host started from, if it has shown it."""
        self._task: Task | None = None
        self._applied = False

    @property
    def ladder(self) -> Auto | None:
        """The smoother, if it is free to choose itself."""
        rules = self.rules
        free = self.kind == "guess" and rules.krylov and rules.max_iterations >= _STEPS_TO_CHOOSE
        return (
            self.smoother if isinstance(self.smoother, Auto) and free and not self.plain else None
        )

    @property
    def stock(self) -> bool:
        """Whether it is the very solve that the user's own PC would give."""
        named = self.smoother.as_given and not isinstance(self.smoother, Auto)
        return named and self.fit is None and self.cycle is None and not self.rules.strict

    @property
    def limit(self) -> int:
        """The host's iterations. Far beyond those expected, it is better to change the smoother."""
        if self.ladder is None or not self.host.reruns:
            return self.rules.max_iterations
        return min(self.rules.max_iterations, 200 + int(10 * self.ladder.steps(self.digits + 2)))

    @cached_property
    def rtol(self) -> float:
        """The tolerance under which the host asks as much of our guess as it would of zero.

        Since PETSc 3.19, MINRES measures its residual in the natural norm, but from a guess it has
        b measured in the preconditioned one, and the two differ by the units of the matrix.
        """
        rules, b = self.rules, self.system.b
        mixed = rules.method == "minres" and PETSc.Sys.getVersion() >= (3, 19)
        if not mixed or rules.true_norm or rules.has_guess or rules.final:
            return rules.rtol
        self.prepare()
        self.smoother.apply(b, z := self.system.vector(), self.system.transposed)
        if self.system.null_space:
            self.system.null_space.remove(z)
        natural, preconditioned = abs(z.dot(b)) ** 0.5, z.norm()
        ratio = natural / preconditioned if 0 < preconditioned < math.inf else 1.0
        return min(rules.rtol * ratio, 0.5)

    @cached_property
    def cycle(self) -> Cycle | None:
        """The paper's cycle, if it is in use and has a coarse problem."""
        learner = self.learner
        if self.kind == "guess" or not (coarse := learner.coarse(self.system, self.rules.rtol)):
            return None
        adaptive = learner.adaptive_size(self._gamma) if self._gamma else None
        return Cycle(self.kind, self.system, coarse, self.smoother, adaptive)

    @cached_property
    def goal(self) -> Goal:
        """The accuracy to reach."""
        self.make_consistent()
        system, rules = self.system, self.rules
        if rules.from_first and self.start is not None:
            r = system.residual(system.vector(self.start), system.vector())
            first, whole = system.comm.sum([square(r.array_r), square(system.b.array_r)])
            if 0 < whole < first or (rules.true_norm and first < whole):
                rules = replace(rules, rtol=rules.rtol * (first / whole) ** 0.5)
        return Goal(system, rules, equilibrated=not self.stock)

    def make_consistent(self) -> None:
        """Drop the part of b that no x can give, where that is known."""
        self.system.make_consistent(self.learner.traits.hermitian and not self.rules.strict)

    def write_guess(self, x: PETSc.Vec) -> PETSc.Vec:
        """Fill x with the guess, and return it."""
        if self.fit is None:
            return write(x, 0.0 if self.start is None else self.start)
        with x as local:
            self.learner.block.combine(self.fit.coefficients, out=local)
        if self.system.null_space:
            self.system.null_space.remove(x)
        if self.start is not None:
            with x as local:
                local += self.start
        return x

    def prepare(self, digits: float | None = None) -> Task:
        """Get the smoother ready: once for the host, and again if a guess has passed in vain."""
        digits = self.digits if digits is None else digits
        if self._task is not None and (self._task.digits > 0 or digits == 0):
            return self._task
        rules, traits, ladder = self.rules, self.learner.traits, self.ladder
        if digits > 0 and not self.plain:
            traits.examine(self.system, self.learner.budget.whole_solve * digits / 8)
        # A preconditioned norm is the user's own only with a fresh smoother. An older one may
        # still judge a guess, which must then pass on its true residual too.
        same_test = rules.true_norm or (digits == 0 and not rules.final)
        may_keep = rules.krylov and rules.max_iterations >= _STEPS_TO_KEEP and same_test
        may_keep = bool(ladder) or (may_keep and not self.plain)
        self._task = Task(
            self.system,
            traits,
            self.learner.prices,
            digits,
            may_keep,
            bool(ladder),
            rules.needs_definite,
        )
        self.smoother.prepare(self._task)
        if rules.needs_symmetry and traits.hermitian and digits > 0:
            self._warn_of_asymmetry()
        return self._task

    def lead(self) -> None:
        """Let the smoother choose itself, and iterate ahead of the host where that is better."""
        if (ladder := self.ladder) is None or self.digits == 0:
            return
        self.prepare()
        ladder.reconsider()
        margin = MARGIN * (self.learning and self.digits <= _TIGHT_WITHIN_DIGITS)
        if ladder.leads(self.digits, margin):
            if not self.nonzero:
                self.x.zeroEntries()
            # In a cycle, the last reference to x would be the collector's, and keep it for good.
            self.led = refiner = Refiner(weakref.proxy(self), self.x)
            self.note_first(refiner.gap, refiner.r)
            refiner.lead(self.margin_to_learn())
            self.nonzero |= refiner.iterations > 0

    def note_first(self, gap: Gap, r: PETSc.Vec) -> None:
        """Note the residual of the guess."""
        self.first, self.shares = gap, None if self.idle else self.goal.shares(r)
        if self.fit is not None:
            before = 1.0 if self.start is None else self.learner.comm.agree(self.fit.before)
            self.gained = digits_between(before, gap.residual)

    def first_gap(self, guessed: PETSc.Vec) -> Gap:
        """What the guess lacked, which is measured now if it has not been."""
        if self.first is None:
            r = self.shown or self.system.residual(guessed, self.system.vector())
            self.note_first(self.goal.gap(guessed, r), r)
        assert self.first is not None
        return self.first

    def drifts_from(self, first: Gap) -> bool:
        """Whether a guess was so bad that the residual which the host tests is mostly rounding."""
        return 100 * EPS * first.residual > self.rules.rtol

    def margin_to_learn(self) -> float:
        """The digits to go beyond the tolerance, given the residual of the guess."""
        if self.margin is not None or self.first is None or not self.learning:
            return self.margin or 0.0
        near = self.first.digits <= min(_TIGHT_WITHIN_DIGITS, self.gained)
        promising = self.gained >= 1 or not self.rules.thrifty
        return MARGIN * (near or (promising and len(self.learner.block) < _TIGHT_ON_SPEC))

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        """z = (the host's preconditioner)·r. It is one operator throughout the host's run."""
        if not self._applied:
            self._applied = True
            singular = bool(self.system.null_space)
            if self.rules.shows_residual and not (self.idle or self.led or singular):
                r.copy(shown := self.system.vector())
                self.shown = shown
            # Under the true norm, a guess that passes never gets here.
            self.prepare(max(self.digits, 0.5) if self.rules.true_norm else self.digits)
        if self.kind == "guess" or self.plain or self.cycle is None:
            self.smoother.apply(r, z, transpose)
        else:
            self.cycle.apply(r, z)

    def restart(self, plain: bool) -> None:
        """Plan another run of the host, from x as it is or, if ``plain``, as without rbpc."""
        self.plain, self._task, self._applied, self.shown = plain, None, True, None
        self.digits = max(self.digits, 1.0)
        if plain:
            self.fit, self.guessed, self.nonzero = None, None, self.rules.has_guess
            self.write_guess(self.x)
        self.prepare()

    def _choose_cycle(self) -> tuple[str, float | None]:
        rules, kind, gamma = self.rules, self.options.cycle, self.options.adaptive_gamma
        if gamma and not rules.flexible:
            gamma = None
            if rules.method != "preonly":
                self.learner.warn_once(_RIGID_METHOD.format(rules.method))
        if kind == "auto":
            if not rules.takes_guess:
                return ("guess", None) if rules.smoother_norm else ("symmetric", gamma)
            # The slow modes of a stationary iteration are just those that the basis holds.
            kind = "post" if gamma or rules.method == "richardson" else "guess"
        return kind, None if kind == "guess" else gamma

    def _warn_of_asymmetry(self) -> None:
        if self.kind == "post":
            self.learner.warn_once(_ASYMMETRIC_CYCLE.format(self.rules.method))
        elif not self.smoother.is_hermitian(self.system):
            self.learner.warn_once(_ASYMMETRIC_SMOOTHER.format(self.rules.method))
