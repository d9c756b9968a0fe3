"""Fits four conductivities to temperatures on the boundary, with ParametricSolver.evaluate.

    python demos/firedrake_fit.py [cells] [picture]

The misfit is quadratic in the temperature, so it is assembled once, and its gradient needs no tape.
The first evaluations are full solves. They teach a basis that serves the later ones.
"""

import sys
import time

import firedrake as fd
import numpy as np
from firedrake import conditional, ds, dx, grad, inner
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from scipy.optimize import minimize

from rbpc.firedrake import ParametricSolver

TRUTH = np.array([0.4, 2.5, 1.5, 0.7])
cells = int(sys.argv[1]) if len(sys.argv) > 1 else 24
picture = sys.argv[2] if len(sys.argv) > 2 else "fit.png"

# A block of four materials is heated within, cooled from below, and measured on its other faces.
mesh = fd.UnitCubeMesh(cells, cells, cells)
x, y, _ = fd.SpatialCoordinate(mesh)
V = fd.FunctionSpace(mesh, "CG", 1)
trial, test, T = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)

k = fd.Constant(TRUTH)
kappa = conditional(y < 0.5, conditional(x < 0.5, k[0], k[1]), conditional(x < 0.5, k[2], k[3]))
a = kappa * inner(grad(trial), grad(test)) * dx
solver = ParametricSolver(a, 10 * test * dx, T, fd.DirichletBC(V, 0, 5), parameters=[k])
solver.solve()
misfit = (T - T.copy(deepcopy=True)) ** 2 * ds

history: list[tuple[float, ...]] = []


def value_and_gradient(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
    start, values = time.perf_counter(), np.exp(logarithms)
    # The misfit tends to zero, where only an absolute tolerance can be met.
    result = solver.evaluate([values], [misfit], rtol=1e-3, atol=1e-10, gradient=True)
    assert result.gradients is not None
    value, gradient = result.values[0, 0], result.gradients[0, 0]
    history.append((value, time.perf_counter() - start, *values))
    PETSc.Sys.Print(f"misfit {value:.2e} at {values.round(4)} in {1e3 * history[-1][1]:.0f} ms")
    return value, gradient * values


fit = minimize(value_and_gradient, np.zeros(4), jac=True, method="L-BFGS-B", tol=1e-10)
error = np.abs(np.exp(fit.x) / TRUTH - 1).max()

# A Taylor test: with a right gradient, half the step leaves a quarter of the remainder.
steps = np.outer([0, 0.02, 0.01], [1, -2, 0.5, 1])
near = solver.evaluate(1 + steps, [misfit], rtol=1e-8, gradient=True)
assert near.gradients is not None
_, long, short = near.values[:, 0] - near.values[0, 0] - steps @ near.gradients[0, 0]
order = np.log2(long / short)
PETSc.Sys.Print(f"largest relative error {error:.1e}; order {order:.2f} in a Taylor test")

if mesh.comm.rank == 0:
    values, seconds, *conductivities = np.transpose(history)
    figure = Figure((10, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, subplot_kw={"xlabel": "evaluation"})
    left.plot(np.transpose(conductivities))
    left.hlines(TRUTH, 0, len(values) - 1, "grey", "dotted")
    left.set_title("Conductivities")
    middle.semilogy(abs(values))
    middle.set_title("Misfit")
    right.semilogy(seconds, ".")
    right.set_title("Seconds for a value and a gradient")
    figure.savefig(picture)
