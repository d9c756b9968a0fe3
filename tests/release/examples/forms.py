"""The examples of docs/firedrake.md in release 0.1.0. Never edit them."""

from firedrake import *


def diffusion(mesh):
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    trial, test = TrialFunction(V), TestFunction(V)
    slope, wall = Constant(0.5, name="slope"), Constant(1.0, name="wall")
    a = (1 + slope * x) * inner(grad(trial), grad(test)) * dx
    return a, test * dx, Function(V), DirichletBC(V, wall * y, 1), [slope, wall]


a, L, u, bc, (slope, wall) = diffusion(UnitSquareMesh(16, 16))

options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
for value in (0.1, 0.9, 0.5):
    slope.assign(value)
    u.zero()
    solve(a == L, u, bc, solver_parameters=options | {"pc_rb_share": "sweep"})

from rbpc.firedrake import ParametricSolver

solver = ParametricSolver(a, L, u, bcs=bc, parameters=[slope, wall])
slope.assign(0.3)
result = solver.solve()  # u holds the solution, boundary values included
assert result.residual <= 1e-8

def make_solver(mesh, **settings):
    a, L, u, bc, parameters = diffusion(mesh)
    return ParametricSolver(a, L, u, bcs=bc, parameters=parameters, **settings)


solver.train([(0, 1), (0, 2)], coarse=make_solver(UnitSquareMesh(8, 8)))
assert solver.solve().iterations == 0

import rbpc
from rbpc.firedrake import affine_system

system = affine_system(a, L, [slope, wall], bc)
with u.dat.vec_wo as x:
    rbpc.Solver(system).solve([0.3, 1.0], out=x)

from rbpc.firedrake import load_basis, save_basis

with CheckpointFile("sweep.h5", "w") as checkpoint:
    save_basis(checkpoint, solver.basis, u.function_space())

with CheckpointFile("sweep.h5", "r") as checkpoint:
    mesh = checkpoint.load_mesh()
    basis = load_basis(checkpoint, FunctionSpace(mesh, "CG", 1))
assert make_solver(mesh, basis=basis).solve().iterations == 0
