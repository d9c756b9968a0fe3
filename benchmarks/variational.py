"""Entrants that start from Firedrake's forms, so that assembly counts. Collective on the world."""

from collections.abc import Callable, Iterable

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from benchmarks.peers import Options
from benchmarks.race import RTOL
from demos.cases import Problem
from rbpc.firedrake import ParametricSolver


class FormSweep:
    """A problem whose parameters take these values in turn."""

    def __init__(self, problem: Problem, mus: Iterable[ArrayLike]) -> None:
        self.problem, self._mus = problem, iter(mus)
        self._next()

    def advance(self, x: PETSc.Vec) -> None:
        self._next()

    def residual(self, u: fd.Function) -> float:
        """That of the free rows, over the same for the boundary values alone."""
        p, lift = self.problem, fd.Function(u.function_space())
        for bc in p.bcs:
            bc.apply(lift)
        norms = [fd.assemble(p.L - fd.action(p.a, w), bcs=p.bcs).dat.norm for w in (u, lift)]
        return float(norms[0] / norms[1])

    def _next(self) -> None:
        self.mu = np.asarray(next(self._mus), dtype=float)
        self.problem.assign(self.mu.tolist())


class AffineSweep(FormSweep):
    """The same, checked by the affine terms, as assembly would take longer than the race.

    The peers' solutions check those terms in turn. Making them also builds the mesh's maps, for
    which the first solver would otherwise pay.
    """

    def __init__(self, problem: Problem, mus: Iterable[ArrayLike]) -> None:
        super().__init__(problem, mus)
        self._system = problem.system()

    def residual(self, u: fd.Function) -> float:
        system, r = self._system, self.load()
        norm, product = r.norm(), r.duplicate()
        with u.dat.vec_ro as x:
            for weight, term in zip(
                np.asarray(system.theta(self.mu)), system.matrices, strict=True
            ):
                term.mult(x, product)
                r.axpy(-weight, product)
        return float(r.norm() / norm)

    def load(self) -> PETSc.Vec:
        """The present right-hand side."""
        return self._system.rhs(self.mu)


class _FromForms:
    def __init__(self, sweep: FormSweep) -> None:
        self._sweep, self.u = sweep, fd.Function(sweep.problem.u.function_space())

    @property
    def x(self) -> PETSc.Vec:
        with self.u.dat.vec_ro as u:
            return u.copy()

    def residual(self) -> float:
        return self._sweep.residual(self.u)


class Parametric(_FromForms):
    """rbpc's `ParametricSolver`, with no options."""

    def __init__(self, sweep: FormSweep) -> None:
        super().__init__(sweep)
        p = sweep.problem
        self.solver = ParametricSolver(p.a, p.L, self.u, p.bcs, parameters=p.parameters)

    def solve(self) -> int:
        return int(self.solver.solve().iterations)


class Variational(_FromForms):
    """Firedrake's `LinearVariationalSolver`.

    It solves for a correction to u, to a tolerance that is relative to u's residual. So u starts
    from zero, unless ``scale`` gives the norm of the load, for an absolute tolerance.
    """

    def __init__(
        self, sweep: FormSweep, options: Options, scale: Callable[[], float] | None = None
    ) -> None:
        super().__init__(sweep)
        p, self._scale = sweep.problem, scale
        problem = fd.LinearVariationalProblem(p.a, p.L, self.u, p.bcs)
        parameters = {"ksp_rtol": RTOL} | options
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
        self._ksp = self._solver.snes.ksp

    def solve(self) -> int:
        if self._scale:
            self._ksp.setTolerances(atol=self._ksp.rtol * self._scale())
        else:
            self.u.zero()
        self._solver.solve()
        return int(self._ksp.getIterationNumber())


def uniform(problem: Problem, count: int) -> np.ndarray:
    """Random parameters."""
    low, high = np.transpose(problem.ranges)
    return np.random.default_rng(1).uniform(low, high, (count, len(low)))
