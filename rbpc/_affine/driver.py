"""The engine, kept from solve to solve, for the front ends that own the convergence test."""

from collections import deque
from dataclasses import dataclass, replace

from rbpc._basis.basis import Basis
from rbpc._engine.engine import Engine
from rbpc._engine.learner import Learner
from rbpc._engine.lesson import Report
from rbpc._engine.rules import Rules
from rbpc._engine.standalone import solve_alone
from rbpc._guess.fit import Fit
from rbpc._petsc import Array, PETSc, version_of
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import name_of
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, under
from rbpc._petsc.system import System
from rbpc._smoother.choice import choose
from rbpc._smoother.given import Given
from rbpc._stats import Entry

MARGIN = 1.0
"""The digits beyond the tolerance for a vector that the caller learns. It is more than the engine
takes, since the caller pays more for each vector."""
# A factorisation gives more at little cost, and exact vectors make more guesses pass.
_MARGIN_IF_FACTORISED = 4.0
# The smoother counts as a factorisation if it was one after any of the last so many solves.
_RECENT = 4


@dataclass(frozen=True)
class Outcome:
    """How a solve went. The residuals are true, and relative to b."""

    iterations: int
    first: float
    last: float
    reason: str
    """PETSc's name for why the last Krylov run ended."""
    entry: Entry
    """Its work in products, and the rest of what the totals need."""


class Driver:
    """Solves to a true residual, with the paper's RBCG or RBI. Its methods are collective.

    Args:
        options: With ``learn`` decided.
        prefix: The smoother's options are read now, under this and ``pc_rb_smoother_``.
        pc: A smoother in place of that, whose operators the caller keeps up to date.
        persistent: Keep the basis orthonormal, and its vectors unchanged until it is full.
    """

    def __init__(
        self,
        comm: Comm,
        basis: Basis,
        options: Options,
        prefix: str = "",
        *,
        method: str = "rbcg",
        pc: PETSc.PC | None = None,
        persistent: bool = False,
    ) -> None:
        self._comm, self._basis, self.options = comm, basis, options
        self._method = "richardson" if method == "rbi" else "fcg"
        self._persistent = persistent
        prefix += SMOOTHER_PREFIX
        stationary = method == "rbi" or bool(options.adaptive_gamma)
        forward = options.cycle == "post" or (options.cycle == "auto" and stationary)
        self.smoother = Given(pc) if pc else choose(comm, prefix, under(prefix), forward)
        self._factorised: deque[bool] = deque(maxlen=_RECENT)
        self._learner: Learner | None = None
        self._version: tuple[int, int] | None = None

    @property
    def has_room(self) -> bool:
        """Whether `learn` would take a new vector. Not collective."""
        learner, max_size = self._learner, self.options.max_size
        return learner is None or not learner.retention.is_saturated(len(learner.block), max_size)

    def solve(self, system: System, x: PETSc.Vec, rtol: float, limit: int) -> Outcome:
        """Guess, solve and learn. It raises for no divergence: see the outcome's residual."""
        rules = Rules.untested(self._method, rtol, limit, strict=True)
        return _outcome(solve_alone(self._engine(system.A), rules, system, x))

    def improve(
        self,
        system: System,
        x: PETSc.Vec,
        rtol: float,
        limit: int,
        *,
        tight: bool = False,
        weights: Array | None = None,
    ) -> Outcome:
        """Solve from the caller's guess in x, ``tight`` enough for `learn` if asked.

        With positive ``weights`` for the rows, all residuals are measured with them.
        """
        engine = replace(self._engine(system.A), options=replace(self.options, learn=False))
        self._factorised.append(self.smoother.factorised)
        margin = tight * (_MARGIN_IF_FACTORISED if any(self._factorised) else MARGIN)
        rules = Rules.untested(
            self._method, rtol, limit, strict=True, has_start=True, margin=margin, weights=weights
        )
        return _outcome(solve_alone(engine, rules, system, x))

    def learn(
        self, correction: Array, coefficients: Array, rtol: float, null_space: PETSc.NullSpace
    ) -> bool:
        """Add what W·coefficients lacked in the last solve, to ``rtol``; whether that was new."""
        assert self._learner is not None
        self._learner.block.weights.rtol = rtol
        return self._learner.learn(correction, Fit(coefficients), self.options.max_size, null_space)

    def hit(self, coefficients: Array) -> None:
        """Note a solution that the basis gave, so that a compression keeps it."""
        if self._learner is not None:
            self._learner.hit(coefficients)

    def destroy(self) -> None:
        """Free the smoother, unless it is the caller's."""
        self.smoother.discard()

    def _engine(self, A: PETSc.Mat) -> Engine:
        if self._learner is None:
            self._learner = Learner(self._comm, self._basis, A)
            self._learner.persistent = self._persistent
            self._learner.budget.pooled = bool(self.options.pool)
        if self._comm.any(self._version != version_of(A)):
            self._version = version_of(A)
            self.smoother.outdate()
        return Engine(self._learner, self.smoother, self.options)


def _outcome(report: Report) -> Outcome:
    residuals, entry = (report.first_residual, report.residual), report.entry
    return Outcome(entry.iterations, *residuals, name_of(report.reason), entry)
