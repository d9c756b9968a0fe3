"""Fits four conductivities to temperatures on the boundary, with firedrake.adjoint.

    python demos/firedrake_fit.py [cells] [picture]

Each value of the misfit is a solve, and each gradient an adjoint solve. Both learn, so the fit
soon needs neither assembly nor iterations.
"""

import sys
import time

import firedrake as fd
import numpy as np
from firedrake import conditional, ds, dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    taylor_test,
)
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
V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
trial, test, T = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)

k = [fd.Function(R, val=value) for value in TRUTH]
kappa = conditional(y < 0.5, conditional(x < 0.5, k[0], k[1]), conditional(x < 0.5, k[2], k[3]))
a = kappa * inner(grad(trial), grad(test)) * dx
solver = ParametricSolver(a, 10 * test * dx, T, fd.DirichletBC(V, 0, 5), parameters=k)
solver.solve()
measured = T.copy(deepcopy=True)

for conductivity in k:
    conductivity.assign(1)
continue_annotation()
solver.solve()
misfit = ReducedFunctional(fd.assemble((T - measured) ** 2 * ds), [Control(each) for each in k])
pause_annotation()

history: list[tuple[float, ...]] = []


def reals(values: np.ndarray) -> list[fd.Function]:
    return [fd.Function(R, val=value) for value in values]


def value_and_gradient(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
    start, values = time.perf_counter(), np.exp(logarithms)
    value = misfit(reals(values))
    gradient = np.array([each.dat.data_ro[0] for each in misfit.derivative()])
    history.append((value, time.perf_counter() - start, *values))
    PETSc.Sys.Print(f"misfit {value:.2e} at {values.round(4)} in {1e3 * history[-1][1]:.0f} ms")
    return value, gradient * values


fit = minimize(value_and_gradient, np.zeros(4), jac=True, method="L-BFGS-B", tol=1e-12)
error = np.abs(np.exp(fit.x) / TRUTH - 1).max()
order = taylor_test(misfit, reals(np.ones(4)), reals(np.array([1, -2, 0.5, 1])))
PETSc.Sys.Print(f"largest relative error {error:.1e}; order {order:.2f} in a Taylor test")

if mesh.comm.rank == 0:
    values, seconds, *conductivities = np.transpose(history)
    figure = Figure((10, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, subplot_kw={"xlabel": "evaluation"})
    left.plot(np.transpose(conductivities))
    left.hlines(TRUTH, 0, len(values) - 1, "grey", "dotted")
    left.set_title("Conductivities")
    middle.semilogy(values)
    middle.set_title("Misfit")
    right.semilogy(seconds, ".")
    right.set_title("Seconds for a value and a gradient")
    figure.savefig(picture)
