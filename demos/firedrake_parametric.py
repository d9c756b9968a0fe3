"""A sweep that soon needs neither assembly nor iterations, from the forms as they are.

    python demos/firedrake_parametric.py [cells]

The first solve splits the forms into their affine terms, and the next few learn a basis.
"""

import sys
import time

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc

import rbpc
from rbpc.firedrake import ParametricSolver

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 24
mesh = fd.UnitCubeMesh(cells, cells, cells)
x, y, z = fd.SpatialCoordinate(mesh)
V = fd.FunctionSpace(mesh, "CG", 1)
trial, test, u = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)

slope, wall = fd.Constant(0.0), fd.Constant(0.0)
a = (1 + slope * x) * inner(grad(trial), grad(test)) * dx
bc = fd.DirichletBC(V, wall * y * z, "on_boundary")
solver = ParametricSolver(a, test * dx, u, bcs=bc, parameters=[slope, wall])

for mu in rbpc.sample([(0, 1), (0, 1)], 30):
    slope.assign(mu[0])
    wall.assign(mu[1])
    start = time.perf_counter()
    result = solver.solve()
    PETSc.Sys.Print(
        f"mu = {mu.round(3)}: {1e3 * (time.perf_counter() - start):.1f} ms, "
        f"residual {result.residual:.1e}, {result.iterations} iterations"
    )
