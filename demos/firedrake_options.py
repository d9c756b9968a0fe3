"""An ordinary Firedrake sweep, in which two lines of ``solver_parameters`` switch rbpc on.

    python demos/firedrake_options.py [cells]

The coefficient is not affine in μ, and need not be: the preconditioner learns from the solves.
"""

import sys

import firedrake as fd
import numpy as np
from firedrake import dx, exp, grad, inner
from firedrake.petsc import PETSc

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 24
mesh = fd.UnitCubeMesh(cells, cells, cells)
x, y, z = fd.SpatialCoordinate(mesh)
V = fd.FunctionSpace(mesh, "CG", 1)
trial, test, u = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)

mu = fd.Constant(0.0)
a = exp(mu * x) * inner(grad(trial), grad(test)) * dx
problem = fd.LinearVariationalProblem(a, test * dx, u, fd.DirichletBC(V, y * z, "on_boundary"))
options = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "pc_type": "python",
    "pc_python_type": "rbpc.RBIPC",
}
solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
ksp = solver.snes.ksp
pc = ksp.pc.getPythonContext()

for value in np.random.default_rng(0).uniform(0, 1, 20):
    mu.assign(value)
    u.zero()  # Firedrake's tolerance is relative to the residual of the u that it finds.
    before = pc.extra_iterations  # Those that the preconditioner runs itself.
    solver.solve()
    iterations = ksp.getIterationNumber() + pc.extra_iterations - before
    PETSc.Sys.Print(f"mu = {value:.3f}: {iterations} iterations")
