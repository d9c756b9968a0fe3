"""The engine with a host of rbpc's own, for the front ends that own the convergence test."""

import math
from contextlib import closing
from dataclasses import dataclass, replace

from rbpc._basis.basis import Basis
from rbpc._engine.ending import Report, conclude
from rbpc._engine.engine import Engine
from rbpc._engine.host import Host, Rules
from rbpc._engine.learner import Learner
from rbpc._engine.refiner import Refiner
from rbpc._engine.solve import Solve
from rbpc._guess.fit import Fit
from rbpc._petsc import COMPLEX, Array, PETSc, version_of
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import Reason, Run, correct, name_of
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, under
from rbpc._petsc.system import System
from rbpc._smoother.choice import choose
from rbpc._smoother.given import Given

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
        self._method, self._persistent = method, persistent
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
        x.zeroEntries()
        with closing(System(self._comm, A, A, b, transposed)) as system:
            host = _OwnHost(self._rules(rtol, limit, has_guess=False))
            return _outcome(self._engine(A).solve(host, system, x), b, x)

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
        with closing(System(self._comm, A, A, b, transposed)) as system:
            system.weights = weights
            host = _OwnHost(self._rules(rtol, limit, has_guess=True))
            engine = replace(self._engine(A), options=replace(self.options, learn=False))
            solve = engine.begin(host, system, x)
            solve.margin = tight * _MARGIN[self.smoother.factorised]
            return _outcome(conclude(solve, host.run(solve)), b, x)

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

    def _rules(self, rtol: float, limit: int, has_guess: bool) -> Rules:
        method = "richardson" if self._method == "rbi" else "fcg"
        return Rules(method, rtol, 0.0, limit, has_guess, True, true_norm=True, strict=True)

    def _engine(self, A: PETSc.Mat) -> Engine:
        if self._learner is None:
            self._learner = Learner(self._comm, self._basis, A)
            self._learner.persistent = self._persistent
        if self._comm.any(self._version != version_of(A)):
            self._version = version_of(A)
            self.smoother.outdate()
        return Engine(self._learner, self.smoother, self.options)


class _OwnHost(Host):
    """It runs the paper's cycles. Any other solve it leaves to the engine's own iterations."""

    reruns = False

    def __init__(self, rules: Rules) -> None:
        self.rules = rules

    def run(self, solve: Solve) -> Run:
        system, method = solve.system, self.rules.method
        if solve.kind == "guess" or solve.goal.trivial or system.weights is not None:
            return Run(Reason.CONVERGED_ATOL)
        start = Refiner(solve, solve.x)
        solve.note_first(start.gap, start.r)
        if not 0 < (digits := start.gap.wanted()[0]) < math.inf:
            return Run(Reason.CONVERGED_ATOL)
        solve.prepare()
        # In complex numbers, PETSc's flexible CG crawls unless the cycle is Hermitian.
        if method == "fcg" and (COMPLEX or not solve.learner.traits.hermitian):
            method = "gmres"

        def apply(r: PETSc.Vec, z: PETSc.Vec) -> None:
            solve.apply(r, z, system.transposed)

        step, limit = system.vector(), self.rules.max_iterations
        run = correct(system, start.r, step, method, apply, digits=digits, limit=limit)
        if run.digits > 0:
            solve.x.axpy(1.0, step)
        # After a breakdown, the engine's own iterations may yet succeed.
        return run if run.ran_out_of_steps else replace(run, reason=Reason.CONVERGED_ATOL)


def _outcome(report: Report, b: PETSc.Vec, x: PETSc.Vec) -> Outcome:
    iterations, reason = report.iterations + report.extra_iterations, report.reason
    if math.isnan(report.residual) and reason > 0:
        b.stateIncrease()
        if b.norm() == 0:
            x.zeroEntries()
            return Outcome(0, 0.0, 0.0, name_of(reason))
        reason = Reason.DIVERGED_NANORINF
    return Outcome(iterations, report.first_residual, report.residual, name_of(reason))
