"""The examples of README.md in release 0.1.0. Never edit them."""

from firedrake import *
from rbpc.firedrake import ParametricSolver

V = FunctionSpace(UnitCubeMesh(16, 16, 16), "CG", 1)
u, w, v, mu = Function(V), TrialFunction(V), TestFunction(V), Constant(0)
a = (1 + mu * SpatialCoordinate(V.mesh())[0]) * inner(grad(w), grad(v)) * dx
solver = ParametricSolver(a, v * dx, u, bcs=DirichletBC(V, 0, "on_boundary"), parameters=[mu])
for i in range(100):
    mu.assign(i / 100)
    solver.solve()  # u has a true relative residual of at most 1e-8.
