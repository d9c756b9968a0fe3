"""Linear elasticity with two materials: trained on a coarse mesh, swept on a fine one.

    python -m demos.elasticity [cells]

The forms are in cases.py. The smoother is GAMG, which is given the rigid-body modes.
"""

import sys
import time

from firedrake import assemble, ds
from firedrake.petsc import PETSc

import rbpc
from demos.cases import Problem, elasticity
from rbpc.firedrake import ParametricSolver


def make_solver(problem: Problem) -> ParametricSolver:
    return ParametricSolver(
        problem.a,
        problem.L,
        problem.u,
        bcs=problem.bcs,
        parameters=problem.parameters,
        near_nullspace=problem.near_nullspace,
        solver_parameters={"ksp_rtol": 1e-6, "pc_rb_smoother_pc_type": "gamg"},
    )


cells = int(sys.argv[1]) if len(sys.argv) > 1 else 16
problem = elasticity(cells)
solver = make_solver(problem)

start = time.perf_counter()
basis = solver.train(problem.ranges, coarse=make_solver(elasticity(4)))
PETSc.Sys.Print(f"{basis} after {time.perf_counter() - start:.1f} s")

for E, nu in rbpc.sample(problem.ranges, 20, seed=1):
    problem.assign([E, nu])
    result = solver.solve()
    sag = -assemble(problem.u[2] * ds(2))
    PETSc.Sys.Print(
        f"E = {E / 1e9:5.1f} GPa, nu = {nu:.3f}: the free end sags {1e6 * sag:.4f} µm, "
        f"residual {result.residual:.1e}, {result.iterations} iterations"
    )
