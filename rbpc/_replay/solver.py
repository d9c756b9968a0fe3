"""A candidate's KSP, used as a program that wants a true residual would use it. Collective."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from rbpc._petsc import PETSc, destroy, residual_norm
from rbpc._petsc.comm import Comm
from rbpc._replay.candidates import Candidate

_RESTARTS = 3
_AIM = 0.7
"""The share of the tolerance at which to aim a KSP whose own residual is not the true one."""
_CLOCK_EVERY = 10
"""The iterations between looks at the clock, each of which takes a reduction."""
_LEAST_PRODUCTS = 3
"""The time of an iteration of rbpc's, with its cheapest smoother, in matrix-vector products."""
_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in name
}


@dataclass(frozen=True)
class Solve:
    """The figures of one system."""

    seconds: float
    iterations: int
    residual: float
    """True, and relative to the right-hand side."""
    failure: str
    """Why it missed the tolerance, if it did."""


class Solver:
    """Made from the options in PETSc's database, which must hold the candidate's."""

    def __init__(self, comm: Comm, candidate: Candidate) -> None:
        self._comm, self._candidate = comm, candidate
        self._ksp = PETSc.KSP().create(comm.petsc)
        self._ksp.setFromOptions()
        host = self._ksp.pc if candidate.has_rbipc else self._ksp
        self.rbpc: Any = host.getPythonContext() if candidate.is_rbpc else None
        self._rtol: float = self._ksp.rtol
        self._max_it: int = self._ksp.max_it
        self._own_rtol = self._rtol
        self.tightest_rtol = self._rtol
        """The least that the KSP had to be asked for, to bring the true residual to `_rtol`."""
        self._x: PETSc.Vec | None = None
        self._deadline = math.inf
        self._product_seconds = 0.0
        if comm.size > 1 and not candidate.is_rbpc:
            self._ksp.setMonitor(self._watch_clock)

    def set_up(self, A: PETSc.Mat) -> float:
        """Set the preconditioner up for a new matrix, and return the seconds that it took."""
        start = self._start_clocks()
        self._ksp.setOperators(A, A)
        # rbpc puts off a set-up until a solve needs it.
        if not self._candidate.is_rbpc:
            self._ksp.setUp()
        return self._since(start)

    def solve(self, A: PETSc.Mat, b: PETSc.Vec, seconds: float) -> Solve | None:
        """Solve after `set_up`. On several ranks, give up after about so long and return None."""
        ksp, scale = self._ksp, b.norm()
        x = self._x = self._x or b.duplicate()
        tolerance, has_guess = max(self._rtol * scale, ksp.atol), ksp.getInitialGuessNonzero()
        if scale == 0:
            x.zeroEntries()
        ksp.setTolerances(rtol=self._own_rtol, max_it=self._iterations_within(seconds, A, b))
        self._deadline = perf_counter() + seconds
        spent, iterations = 0.0, -self._extra_iterations()
        # A Krylov method's own residual drifts from the true one, and a restart mends that.
        for _ in range(1 + _RESTARTS):
            start = self._start_clocks()
            ksp.solve(b, x)
            spent += self._since(start)
            iterations += ksp.getIterationNumber()
            norm, reason = residual_norm(A, b, x), ksp.getConvergedReason()
            if norm <= tolerance or reason < 0 or ksp.getType() == "preonly":
                break
            ksp.setInitialGuessNonzero(True)
            if self._candidate.is_eisenstat:
                ksp.rtol = self._own_rtol = self._own_rtol * _AIM * tolerance / norm
        ksp.setInitialGuessNonzero(has_guess)
        iterations += self._extra_iterations()
        self.tightest_rtol = min(self.tightest_rtol, self._own_rtol)
        # A user would not leave Eisenstat solving much further than was asked, either.
        if self._candidate.is_eisenstat and iterations and 0 < norm < _AIM**4 * tolerance:
            self._own_rtol = min(self._own_rtol / _AIM**2, self._rtol / _AIM**12, _AIM)

        failure = "" if norm <= tolerance else _REASONS.get(reason, "missed the tolerance")
        if ksp.max_it < self._max_it and iterations >= ksp.max_it and reason < 0:
            return None
        return Solve(spent, iterations, norm / (scale or 1.0), failure)

    def close(self) -> None:
        """Free the solver, before the next one takes its memory."""
        destroy(self._ksp, self._x)
        self._comm.collect_garbage()

    def _watch_clock(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        due = iteration > 0 and iteration % _CLOCK_EVERY == 0
        if due and self._comm.any(perf_counter() > self._deadline):
            # Some methods read their limit only as they start, but all call their test.
            ksp.max_it = iteration
            ksp.setConvergenceTest(lambda *_: PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)

    def _iterations_within(self, seconds: float, A: PETSc.Mat, b: PETSc.Vec) -> int:
        """The limit on iterations. It stands in for the clock where no monitor sees them all."""
        if self._comm.size == 1 or not self._candidate.is_rbpc:
            return self._max_it
        if not self._product_seconds:
            self._product_seconds = min(self._time_product(A, b) for _ in range(3))
        affordable = seconds / (_LEAST_PRODUCTS * self._product_seconds)
        return int(min(max(affordable, _CLOCK_EVERY), self._max_it))

    def _time_product(self, A: PETSc.Mat, b: PETSc.Vec) -> float:
        start = self._start_clocks()
        residual_norm(A, b, b)
        return self._since(start)

    def _start_clocks(self) -> float:
        self._comm.any(False)  # A barrier.
        return perf_counter()

    def _since(self, start: float) -> float:
        return float(self._comm.max([perf_counter() - start])[0])

    def _extra_iterations(self) -> int:
        return self.rbpc.extra_iterations if self._candidate.has_rbipc else 0
