"""Sweep 100 parameters of a 3-D diffusion problem with GAMG, and with rbpc in two ways.

python demos/sweep.py [-cells 32] [-plot results/demo.png]      (mpiexec works too)
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import petsc4py

petsc4py.init(sys.argv)

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc
from tqdm import tqdm

import rbpc

RTOL = 1e-8
Solve = Callable[[np.ndarray, PETSc.Mat, PETSc.Vec], tuple[PETSc.Vec, int]]


def make_ksp(pc_type: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=RTOL)
    ksp.pc.setType(pc_type)
    return ksp


def gamg(system: rbpc.AffineSystem) -> Solve:
    """One KSP for the sweep. GAMG keeps its interpolation, and updates the rest."""
    ksp, x = make_ksp("gamg"), system.vectors[0].duplicate()
    options["pc_gamg_reuse_interpolation"] = True
    ksp.pc.setFromOptions()

    def solve(mu: np.ndarray, A: PETSc.Mat, b: PETSc.Vec) -> tuple[PETSc.Vec, int]:
        ksp.setOperators(A)
        ksp.solve(b, x)
        return x, ksp.getIterationNumber()

    return solve


def options_only(system: rbpc.AffineSystem) -> Solve:
    """The same program with -pc_type python -pc_python_type rbpc.RBIPC."""
    ksp, x, pc = make_ksp("python"), system.vectors[0].duplicate(), rbpc.RBIPC()
    ksp.pc.setPythonContext(pc)

    def solve(mu: np.ndarray, A: PETSc.Mat, b: PETSc.Vec) -> tuple[PETSc.Vec, int]:
        before = pc.extra_iterations
        ksp.setOperators(A)
        ksp.solve(b, x)
        return x, ksp.getIterationNumber() + pc.extra_iterations - before

    return solve


def certified(system: rbpc.AffineSystem) -> Solve:
    """With the affine terms known: train a basis, then solve with no matrix."""
    solver = rbpc.Solver(system, rbpc.greedy(system, training, rtol=RTOL), rtol=RTOL)
    unreported = [step.iterations for step in solver.basis.history]

    def solve(mu: np.ndarray, A: PETSc.Mat, b: PETSc.Vec) -> tuple[PETSc.Vec, int]:
        result, offline = solver.solve(mu), sum(unreported)
        unreported.clear()
        return result.x, result.iterations + offline

    return solve


def measure(name: str, prepare: Callable[[rbpc.AffineSystem], Solve]) -> np.ndarray:
    """Print one row of the table, and return the time that has passed after each solve."""
    start = time.perf_counter()
    solve = prepare(system)
    seconds, iterations, worst, A = [time.perf_counter() - start], 0, 0.0, None
    for mu in tqdm(sweep, name, leave=False, disable=None if first_rank else True):
        A, b = system.matrix(mu, out=A), system.rhs(mu)
        start = time.perf_counter()
        x, steps = solve(mu, A, b)
        seconds.append(time.perf_counter() - start)
        iterations += steps
        worst = max(worst, (b - A * x).norm() / b.norm())
    PETSc.Sys.Print(f"{name:<22}{sum(seconds):>9.2f}{iterations:>12}{worst:>22.1e}")
    return np.cumsum(seconds)


def plot(times: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, seconds in times.items():
        axes.plot(seconds, label=f"{name}: {seconds[-1]:.2f} s")
    axes.set(xlabel="solves", ylabel="seconds, training included", xlim=(0, len(sweep)), ylim=0)
    axes.set_title(f"{unknowns:,} unknowns, true residual {RTOL:g}")
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


options, first_rank = PETSc.Options(), PETSc.COMM_WORLD.rank == 0
system = rbpc.gallery.case1(options.getInt("cells", 32))
unknowns = system.vectors[0].getSize()
training = rbpc.sample([(0, 1)], 200)
sweep = np.random.default_rng(1).uniform(0, 1, (100, 1))

PETSc.Sys.Print(f"{len(sweep)} solves of {unknowns:,} unknowns, all training counted\n")
PETSc.Sys.Print(f"{'':<22}{'seconds':>9}{'iterations':>12}{'worst true residual':>22}")
ways = {"CG + GAMG": gamg, "rbpc, options only": options_only, "rbpc.Solver": certified}
times = {name: measure(name, prepare) for name, prepare in ways.items()}
picture = Path(options.getString("plot", "results/demo.png"))
if first_rank:
    plot(times, picture)
PETSc.Sys.Print(f"\nThe plot is {picture}")
