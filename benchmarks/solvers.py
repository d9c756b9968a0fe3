"""Entrants that are handed matrices or affine terms. Everything is collective on the world."""

import itertools
import math
from collections.abc import Mapping
from functools import partial

from petsc4py import PETSc

from benchmarks.peers import Options, runs_in_parallel
from benchmarks.problems.streams import Stream, Sweep
from benchmarks.race import RTOL, WORLD, Entrants
from rbpc import RBIPC, Solver  # Now, so that no import is timed.

_serial_numbers = itertools.count()


def true_residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    """‖b − A·x‖ / ‖b‖."""
    r = b.duplicate()
    A.mult(x, r)
    r.axpy(-1.0, b)
    norm = r.norm()
    r.destroy()
    return float(norm / b.norm())


class Krylov:
    """A KSP that is set up by options alone."""

    def __init__(self, stream: Stream, options: Options) -> None:
        self._stream, self.x = stream, stream.b.duplicate()
        A, P = stream.A, stream.A
        if options.get("ksp_reuse_preconditioner"):
            # Multigrid reads its matrix when applied, and turns indefinite if that has changed.
            P = A.copy()
            if A.getNearNullSpace():
                P.setNearNullSpace(A.getNearNullSpace())
        self._ksp = PETSc.KSP().create()
        self._ksp.setOptionsPrefix(f"entrant{next(_serial_numbers)}_")
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        for name, value in ({"ksp_rtol": RTOL, "ksp_max_it": 5000} | options).items():
            database[name] = value
        self._ksp.setOperators(A, P)
        self._ksp.setFromOptions()

    def solve(self) -> int:
        before = self._extra_iterations()
        self._ksp.solve(self._stream.b, self.x)
        return int(self._ksp.getIterationNumber()) + self._extra_iterations() - before

    def residual(self) -> float:
        return true_residual(self._stream.A, self._stream.b, self.x)

    @property
    def estimate(self) -> float:
        """The speed-up that RBIPC estimates; NaN for another PC."""
        return context.stats.speed_up if (context := self._context()) else math.nan

    def _extra_iterations(self) -> int:
        return context.extra_iterations if (context := self._context()) else 0

    def _context(self) -> RBIPC | None:
        pc = self._ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, RBIPC) else None


class Affine:
    """`rbpc.Solver`, which learns as it goes."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self.x = sweep, sweep.b.duplicate()
        self._solver = Solver(sweep.system, rtol=RTOL)

    def solve(self) -> int:
        return self._solver.solve(self._sweep.mu, self.x).iterations

    def residual(self) -> float:
        return true_residual(self._sweep.A, self._sweep.b, self.x)


def krylovs(stream: Stream, method: Options, named: Mapping[str, Options]) -> Entrants:
    """A KSP for each set of options that can run on these ranks."""
    return {
        name: partial(Krylov, stream, method | options)
        for name, options in named.items()
        if WORLD.size == 1 or runs_in_parallel(options)
    }
