"""The loops that solve most often: time stepping, and optimisation under the adjoint."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from petsc4py import PETSc
from scipy.optimize import minimize

from benchmarks.peers import CG, EISENSTAT, GAMG, ICC
from benchmarks.problems import forms
from benchmarks.race import RTOL, Rules, race
from benchmarks.results import Race
from benchmarks.variational import AffineSweep, FormSweep, Parametric, Variational
from demos.cases import Problem

_START, _TRUTH = np.ones(4), np.array([0.4, 2.5, 1.5, 0.7])
# Those of the misfit under `evaluate`. A fit with them finds the conductivities to seven digits.
_RTOL, _ATOL = 1e-3, 1e-8
_PEERS = {
    "Firedrake, Eisenstat": CG | EISENSTAT | {"pc_eisenstat_omega": 1.8},
    "Firedrake, ICC": CG | ICC,
    "Firedrake, GAMG": CG | GAMG,
}


class TimeSteps(AffineSweep):
    """Backward Euler, while four conductivities swing slowly."""

    def __init__(self, cells: int, steps: int, dt: float = 0.01) -> None:
        steady = forms.blocks(cells, lambda mesh: fd.Constant(1), "on_boundary")
        (v, u), self._previous = steady.a.arguments(), steady.u
        sourced = replace(steady, a=u * v * dx + dt * steady.a, L=dt * steady.L)
        self._mass = fd.assemble(u * v * dx, bcs=steady.bcs).petscmat
        phases = np.outer(range(steps), [0.011, 0.015, 0.019, 0.022]) + np.arange(4)
        super().__init__(sourced, 1 + 0.5 * np.sin(phases))
        self.problem = replace(sourced, L=sourced.L + self._previous * v * dx)

    def advance(self, x: PETSc.Vec) -> None:
        with self._previous.dat.vec_wo as previous:
            x.copy(previous)
        super().advance(x)

    def load(self) -> PETSc.Vec:
        with self._previous.dat.vec_ro as previous:
            return super().load() + self._mass * previous


def time_steps(tiny: bool) -> Race:
    solves, cells = (4, 4) if tiny else (500, 48)
    steps = TimeSteps(cells, solves)
    ours = {"`ParametricSolver`": partial(Parametric, steps)}
    peers = {
        name: partial(Variational, steps, options, lambda: steps.load().norm())
        for name, options in _PEERS.items()
    }
    return race("Backward Euler", solves, steps.advance, ours, peers, Rules(patience=12))


class Misfit:
    """The distance from the measurements on the boundary, and its gradient, by the adjoint tape."""

    def __init__(self, sweep: FormSweep, measured: fd.Function, make: Callable[..., Any]) -> None:
        self._sweep, parameters = sweep, sweep.problem.parameters
        self._point = [fd.Function(k.function_space()) for k in parameters]
        continue_annotation()
        try:
            with set_working_tape():
                solver = make(sweep)
                solver.solve()
                self._state = Control(solver.u)
                J = fd.assemble(100 * (solver.u - measured) ** 2 * ds)
                self._functional = ReducedFunctional(J, [*map(Control, parameters)])
        finally:
            pause_annotation()

    def __call__(self, mu: np.ndarray) -> tuple[float, np.ndarray]:
        value = self._functional([k.assign(float(m)) for k, m in zip(self._point, mu, strict=True)])
        return float(value), np.array([g.dat.data_ro[0] for g in self._functional.derivative()])

    @property
    def x(self) -> PETSc.Vec:
        with self._state.tape_value().dat.vec_ro as u:
            return u.copy()

    def solve(self) -> int:
        """The tape does not tell the iterations."""
        self(self._sweep.mu)
        return 0

    def residual(self) -> float:
        return self._sweep.residual(self._state.tape_value())


class Evaluated:
    """The same by ``evaluate``, which is given the misfit as a form."""

    def __init__(self, sweep: FormSweep, measured: fd.Function, true: dict[bytes, float]) -> None:
        self._sweep, self._true, self._inner = sweep, true, Parametric(sweep)
        self._form = 100 * (self._inner.u - measured) ** 2 * ds

    @property
    def x(self) -> PETSc.Vec:
        return self._inner.x

    def solve(self) -> int:
        mus, tolerances = [self._sweep.mu], {"rtol": _RTOL, "atol": _ATOL}
        result = self._inner.solver.evaluate(mus, [self._form], **tolerances, gradient=True)
        self._value = result.values[0, 0]
        return 0

    def residual(self) -> float:
        """There is no solution to check. So this is the value's error, with its limit as RTOL."""
        true = self._true[self._sweep.mu.tobytes()]
        return float(RTOL * abs(self._value - true) / (_ATOL + _RTOL * abs(true)))


def fit(tiny: bool) -> Race:
    """Each solver gives a value and a gradient at every point that L-BFGS-B visits."""
    problem, measured = _experiment(tiny)
    misfit, points, values = Misfit(FormSweep(problem, [_START]), measured, Parametric), [], {}

    def objective(mu: np.ndarray) -> tuple[float, np.ndarray]:
        points.append(mu.copy())
        values[mu.tobytes()], gradient = misfit(mu)
        return values[mu.tobytes()], gradient

    options = {"maxiter": 2 if tiny else 100, "gtol": 1e-6, "ftol": 1e-12}
    found = minimize(objective, _START, jac=True, bounds=problem.ranges, options=options)
    if not (tiny or np.allclose(found.x, _TRUTH, rtol=1e-3)):
        raise RuntimeError(f"the fit ended at {found.x}, not at {_TRUTH}")
    return _race_gradients("A whole fit", problem, measured, points, values)


def gradients(tiny: bool) -> Race:
    """A fit ends before all is learned. A sampler goes on, at points that are near each other."""
    points = _START * np.random.default_rng(1).uniform(0.9, 1.1, (3 if tiny else 100, 4))
    return _race_gradients("Values and gradients", *_experiment(tiny), list(points))


@cache
def _experiment(tiny: bool) -> tuple[Problem, fd.Function]:
    """A block that is cooled from below, and its true temperatures."""

    def real(mesh: Any) -> fd.Function:
        return fd.Function(fd.FunctionSpace(mesh, "R", 0))

    problem = forms.blocks(4 if tiny else 48, real, cooled=5)
    solver = Parametric(FormSweep(problem, [_TRUTH]))
    solver.solve()
    return problem, solver.u


def _race_gradients(
    title: str,
    problem: Problem,
    measured: fd.Function,
    points: list[np.ndarray],
    values: dict[bytes, float] | None = None,
) -> Race:
    """``evaluate`` takes part if the true ``values`` at the points are given."""
    sweep = AffineSweep(problem, points)
    ours: dict[str, Any] = {"`ParametricSolver`": partial(Misfit, sweep, measured, Parametric)}
    if values:
        ours["`evaluate`"] = partial(Evaluated, sweep, measured, values)
    peers = {
        name: partial(Misfit, sweep, measured, partial(Variational, options=_PEERS[name]))
        for name in ("Firedrake, Eisenstat", "Firedrake, GAMG")
    }
    return race(title, len(points), sweep.advance, ours, peers, Rules(patience=4, least=3))


RACES = {"time_steps": time_steps, "fit": fit, "gradients": gradients}
