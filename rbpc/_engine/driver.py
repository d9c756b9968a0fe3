"""The engine with a host of rbpc's own, for the front ends that own the convergence test."""

import math
from contextlib import closing
from dataclasses import dataclass, replace

from rbpc._basis.basis import Basis
from rbpc._engine.attempt import Attempt
from rbpc._engine.engine import Engine, complete
from rbpc._engine.learner import Learner
from rbpc._engine.lesson import Report
from rbpc._engine.rules import Rules
from rbpc._guess.fit import Fit
from rbpc._petsc import COMPLEX, Array, PETSc, version_of
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import Reason, Run, correct, name_of
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, under
from rbpc._petsc.system import System
from rbpc._smoother.choice import choose
from rbpc._smoother.given import Given
from rbpc._stats import Entry

# The digits beyond the tolerance for a vector that the caller learns, at more cost than the engine
# does. A factorisation gives them cheaply, and a sweep in order then needs a quarter fewer vectors.
_MARGIN = {False: 1.0, True: 1.5}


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
        self._learner: Learner | None = None
        self._version: tuple[int, int] | None = None

    def solve(
        self,
        A: PETSc.Mat,
        b: PETSc.Vec,
        x: PETSc.Vec,
        rtol: float,
        limit: int,
        *,
        transposed: bool = False,
    ) -> Outcome:
        """Guess, solve and learn. It raises for no divergence: see the outcome's residual."""
        rules = Rules.untested(self._method, rtol, limit, strict=True)
        with closing(System(self._comm, A, A, b, transposed)) as system:
            return _outcome(solve_alone(self._engine(A), rules, system, x))

    def improve(
        self,
        A: PETSc.Mat,
        b: PETSc.Vec,
        x: PETSc.Vec,
        rtol: float,
        limit: int,
        *,
        tight: bool = False,
        transposed: bool = False,
        weights: Array | None = None,
    ) -> Outcome:
        """Solve from the caller's guess in x, ``tight`` enough for `learn` if asked.

        With positive ``weights`` for the rows, all residuals are measured with them.
        """
        engine = replace(self._engine(A), options=replace(self.options, learn=False))
        margin = tight * _MARGIN[self.smoother.factorised]
        rules = Rules.untested(
            self._method, rtol, limit, strict=True, has_start=True, margin=margin, weights=weights
        )
        with closing(System(self._comm, A, A, b, transposed)) as system:
            return _outcome(solve_alone(engine, rules, system, x))

    def learn(self, correction: Array, coefficients: Array, null_space: PETSc.NullSpace) -> bool:
        """Add what W·coefficients lacked in the last solve; whether that was new."""
        assert self._learner is not None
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
        if self._comm.any(self._version != version_of(A)):
            self._version = version_of(A)
            self.smoother.outdate()
        return Engine(self._learner, self.smoother, self.options)


def solve_alone(engine: Engine, rules: Rules, system: System, x: PETSc.Vec) -> Report:
    """A solve under `Rules.untested`. Collective."""
    b = system.b
    if not rules.has_start:
        x.zeroEntries()
    report = complete(engine.solve(rules, system, x), _run_cycles)
    if not (math.isnan(report.residual) and report.reason > 0):
        return report
    b.stateIncrease()
    if not b.norm() < math.inf:
        return replace(report, reason=Reason.DIVERGED_NANORINF)
    x.zeroEntries()  # There is no load, or none that a solution could match.
    return replace(report, first_residual=0.0, residual=0.0)


def _run_cycles(attempt: Attempt) -> Run:
    """The host: it runs the paper's cycles, and leaves all else to the engine's own iterations."""
    plan, pc, rules = attempt.plan, attempt.pc, attempt.plan.rules
    if plan.options.cycle == "guess" or rules.weights is not None or plan.goal.trivial:
        return Run(Reason.CONVERGED_ATOL)
    start = plan.goal.measure(plan.x)
    if not 0 < (digits := start.gap.wanted()[0]) < math.inf:
        return Run(Reason.CONVERGED_ATOL)
    pc.prepare(pc.digits)
    # In complex numbers, PETSc's flexible CG crawls unless the cycle is Hermitian.
    general = rules.method == "fcg" and (COMPLEX or not plan.learner.traits.hermitian)
    run = correct(
        plan.system,
        start.r,
        step := plan.system.vector(),
        "gmres" if general else rules.method,
        lambda r, z: pc.apply(r, z, plan.system.transposed),
        digits=digits,
        limit=rules.max_iterations,
    )
    if run.digits > 0:
        plan.x.axpy(1.0, step)
    # After a breakdown, the engine's own iterations may yet succeed.
    return run if run.ran_out_of_steps else replace(run, reason=Reason.CONVERGED_ATOL)


def _outcome(report: Report) -> Outcome:
    residuals, entry = (report.first_residual, report.residual), report.entry
    return Outcome(entry.iterations, *residuals, name_of(report.reason), entry)
