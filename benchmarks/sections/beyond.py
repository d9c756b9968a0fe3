"""Systems that are not symmetric or not definite, against Firedrake with MUMPS."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.problems import forms
from benchmarks.race import Rules, race
from benchmarks.results import Race
from benchmarks.variational import AffineSweep, Parametric, Variational, uniform
from demos.cases import Problem


def in_order(problem: Problem, count: int) -> np.ndarray:
    """Evenly spaced parameters, from the lowest to the highest."""
    low, high = np.transpose(problem.ranges)
    return np.linspace(low, high, count)


def sweep(
    title: str,
    make: Callable[[int], Problem],
    cells: int,
    factorisation: str,
    parameters: Callable[[Problem, int], np.ndarray],
    tiny: bool,
) -> Race:
    solves, problem = 4 if tiny else 1000, make(4 if tiny else cells)
    stream = AffineSweep(problem, parameters(problem, solves))
    direct = {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_solver_type": "mumps"}
    ours = {"`ParametricSolver`": partial(Parametric, stream)}
    peers = {"Firedrake, MUMPS": partial(Variational, stream, direct | {"mat_type": "aij"})}
    return race(title, solves, stream.advance, ours, peers, Rules(patience=3))


RACES = {
    "convection": partial(sweep, "Convection-diffusion", forms.channel, 224, "lu", uniform),
    "stokes": partial(sweep, "Stokes", forms.stokes, 105, "cholesky", uniform),
    "waves": partial(sweep, "Frequency sweep", forms.membrane, 316, "cholesky", in_order),
}
