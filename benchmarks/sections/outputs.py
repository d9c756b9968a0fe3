"""A few outputs at many samples: `Solver.evaluate` against pyMOR, with all training counted.

pyMOR is given what no user has: the least basis that meets the tolerance on the checked samples is
found for it free of charge. It has POD-Galerkin on snapshots by a tuned solver, and no estimate.
"""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from pymor import basic as pymor
from scipy.io import loadmat
from scipy.sparse import csr_matrix

import rbpc
from benchmarks.problems.grid import Array, Grid
from benchmarks.problems.streams import distribute, vector
from benchmarks.race import RTOL, timed
from benchmarks.results import Race, Run

# The samples that are checked against full solves, and those on which pyMOR is timed.
_CHECKED, _TIMED = 100, 500
# The sizes that are tried for pyMOR's basis.
_SIZES = np.unique(np.round(10 * 1.15 ** np.arange(28))).astype(int)


@dataclass(frozen=True)
class Study:
    """(A_0 + Σ μ_q·A_q)·x = load, with μ log-uniform in the bounds. The outputs are rows·x."""

    title: str
    matrices: list[csr_matrix]
    load: Array
    rows: Array
    bounds: tuple[float, float]
    rtol: float
    samples: int = 20_000
    direct: bool = False
    """Whether the fastest stock solver is a factorisation."""

    def draw(self, count: int, seed: int) -> Array:
        (low, high), shape = np.log(self.bounds), (count, len(self.matrices) - 1)
        return np.exp(np.random.default_rng(seed).uniform(low, high, shape))

    def system(self) -> rbpc.AffineSystem:
        load = vector(self.load)
        terms = [distribute(A, load) for A in self.matrices]
        return rbpc.AffineSystem(terms, lambda mu: [1, *mu], [load], lambda mu: [1])

    def solutions(self, mus: Array, rtol: float) -> Iterator[Array]:
        system, ksp = self.system(), PETSc.KSP().create()
        A, x = system.matrix(mus[0]), system.rhs(mus[0])
        ksp.setType("preonly" if self.direct else "cg")
        ksp.pc.setType("lu" if self.direct else "icc")
        ksp.setTolerances(rtol=rtol)
        for mu in mus:
            ksp.setOperators(system.matrix(mu, out=A))
            ksp.solve(system.vectors[0], x)
            yield x.array_r.copy()


def blocks(axes: int, rtol: float, cells: int) -> Study:
    """A cube that is halved along some axes; its mean, that of an edge, and a point's value."""
    grid = Grid((cells,) * 3)
    block = 2 ** np.arange(axes) @ (grid.centres[:axes] > 0.5)
    matrices = [grid.matrix(grid.values(grid.laplace(), block == q)) for q in range(-1, 2**axes)]
    x, y, z = grid.points
    point = np.arange(grid.size) == np.argmin(abs(x - 0.7) + abs(y - 0.3) + abs(z - 0.4))
    rows = np.array([x > -1, (x < 0.3) & (y > 0.6), point])
    title = f"{2**axes} blocks, rtol {rtol:.0e}"
    return Study(title, matrices, grid.source(), rows / rows.sum(1)[:, None], (0.1, 1), rtol)


def thermal_block(data: Path) -> Study:
    """The MOR Wiki's as published, whose Dirichlet rows make it unsymmetric."""
    stored = loadmat(data / "thermal_block" / "ABCE.mat")
    matrices = [-csr_matrix(stored[f"A{q}"]) for q in range(5)]
    load, rows = (csr_matrix(stored[name]).toarray() for name in "BC")
    title = "Thermal block, rtol 1e-05"
    return Study(title, matrices, load.ravel(), rows, (1e-6, 1e2), 1e-5, direct=True)


def against_pymor(make: Callable[[bool], Study], tiny: bool) -> Race:
    study = make(tiny)
    if tiny:
        study = replace(study, samples=100, rtol=1e-2)
    mus = study.draw(study.samples, 0)
    checked = mus[: 5 if tiny else _CHECKED]
    exact = np.array([study.rows @ x for x in study.solutions(checked, 1e-11)])

    def run(name: str, seconds: float, values: Array) -> Run:
        """There is no residual. In its place is the worst error, with the tolerance as RTOL."""
        share = abs(values[: len(exact)] / exact - 1).max() / study.rtol
        failure = f"an error of {share:.2g} tolerances" * (not share <= 1)
        return Run(name, 1, [seconds], [0], RTOL * share, failure=failure)

    def evaluate() -> Array:
        outputs = [*map(vector, study.rows)]
        return rbpc.Solver(study.system()).evaluate(mus, outputs, rtol=study.rtol).values

    snapshots = _Snapshots(study)
    for size in _SIZES:
        if not (
            peer := run(f"pyMOR, {size} vectors", *_pymor(study, snapshots, size, mus))
        ).failure:
            break
    title = f"{study.title}, {study.samples:,} samples"
    return Race(title, len(study.load), [run("`evaluate`", *timed(evaluate))], [peer])


class _Snapshots:
    """Solutions at random μ, and the seconds until each was there. They are found only once."""

    def __init__(self, study: Study) -> None:
        self._source = study.solutions(study.draw(_SIZES[-1], 5), study.rtol / 100)
        self._solutions: list[Array] = []
        self._seconds = 0.0

    def first(self, count: int) -> tuple[float, Array]:
        """``count`` must not fall from call to call."""
        while len(self._solutions) < count:
            seconds, solution = timed(partial(next, self._source))
            self._seconds += seconds
            self._solutions.append(solution)
        return self._seconds, np.array(self._solutions)


def _pymor(study: Study, snapshots: _Snapshots, size: int, mus: Array) -> tuple[float, Array]:
    """The seconds for all samples, extrapolated from the first few; and the outputs at those."""
    pymor.set_log_levels({"pymor": "ERROR"})
    solving, solutions = snapshots.first(size)
    start, count = time.perf_counter(), mus.shape[1]
    weights: list[Any] = [pymor.ProjectionParameterFunctional("mu", count, q) for q in range(count)]
    model = pymor.StationaryModel(
        pymor.LincombOperator([*map(pymor.NumpyMatrixOperator, study.matrices)], [1.0, *weights]),
        pymor.NumpyMatrixOperator(study.load[:, None].copy()),
        pymor.NumpyMatrixOperator(study.rows),
    )
    modes, _ = pymor.pod(model.solution_space.from_numpy(solutions.T), rtol=1e-13, method="qr_svd")
    reduced = pymor.StationaryRBReductor(model, modes).reduce()
    training = time.perf_counter() - start
    online, values = timed(lambda: np.array([reduced.output(mu).ravel() for mu in mus[:_TIMED]]))
    return solving + training + online * len(mus) / len(values), values


def _cube(axes: int, rtol: float, cells: int, samples: int, tiny: bool) -> Study:
    return replace(blocks(axes, rtol, 6 if tiny else cells), samples=samples)


RACES = {
    "four": partial(against_pymor, partial(_cube, 2, 1e-6, 30, 20_000)),
    "eight": partial(against_pymor, partial(_cube, 3, 1e-4, 30, 20_000)),
    "eight_tight": partial(against_pymor, partial(_cube, 3, 1e-6, 30, 20_000)),
    "million": partial(against_pymor, partial(_cube, 2, 1e-6, 30, 1_000_000)),
}
if _DATA := os.environ.get("RBPC_TEST_DATA"):
    RACES["thermal_block"] = partial(against_pymor, lambda tiny: thermal_block(Path(_DATA or "")))
