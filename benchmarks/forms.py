"""Solvers that start from Firedrake's forms, so that assembly counts. Collective on the world."""

from dataclasses import replace
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from demos import cases
from benchmarks.problems import Workload, sweep
from benchmarks.solvers import Contender, arrays
from benchmarks.terms import WORLD, Family
from rbpc.firedrake import ParametricSolver


@cache
def workload(problem: str, cells: int) -> Workload:
    """The problem as assembled terms, which serve only to check the solutions."""
    forms = getattr(cases, problem)(cells, WORLD)
    return replace(sweep(Family.over(forms.system(), forms.ranges)), forms=forms)


class _FromForms(Contender):
    _solver: Any

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        super().__init__(work, options)
        assert work.family
        self._forms, self._mus = work.forms, work.family.mus

    def solution(self) -> Any:
        with self._forms.u.dat.vec_ro as u:
            u.copy(self.x)
        return self.x


class Variational(_FromForms):
    """Firedrake's `LinearVariationalSolver`."""

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        super().__init__(work, options)
        forms = self._forms
        problem = fd.LinearVariationalProblem(forms.a, forms.L, forms.u, bcs=forms.bcs)
        parameters = options | {"ksp_rtol": work.rtol}
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)

    def solve(self, index: int) -> int:
        self._forms.assign(self._mus[index])
        # Firedrake's tolerance is relative to the first residual, which must then be the load.
        self._forms.u.zero()
        self._solver.solve()
        return int(self._solver.snes.getLinearSolveIterations())


class Parametric(_FromForms):
    """rbpc's `ParametricSolver`, which learns as it goes."""

    certified = True

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        super().__init__(work, options)
        forms = self._forms
        self._solver = ParametricSolver(
            forms.a,
            forms.L,
            forms.u,
            bcs=forms.bcs,
            parameters=forms.parameters,
            solver_parameters=options | {"ksp_rtol": work.rtol},
        )

    def solve(self, index: int) -> int:
        self._forms.assign(self._mus[index])
        return int(self._solver.solve().iterations)

    def basis(self) -> list[np.ndarray]:
        return arrays(self._solver.basis)
