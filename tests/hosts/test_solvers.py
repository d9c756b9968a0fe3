"""RBKSP under SNES, TS and Tao, with geometric multigrid on the program's DM."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import options

MULTIGRID = "-pc_type mg -pc_mg_levels 3 -pc_mg_galerkin -ksp_rtol 1e-8"
RBKSP = "-ksp_type python -ksp_python_type rbpc.RBKSP"


class Reaction:
    """F(u) = −Δu + u³ − s on a square, which is the gradient of an energy."""

    def __init__(self, n=17):
        self.grid, self.source = PETSc.DMDA().create([n, n], stencil_width=1), 0.0
        self.K, row, column = self.grid.createMat(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
        (left, right), (low, high) = self.grid.getRanges()
        weights = {(0, 0): 4, (1, 0): -1, (-1, 0): -1, (0, 1): -1, (0, -1): -1}
        for i, j in np.ndindex(right - left, high - low):
            row.index = left + i, low + j
            for (di, dj), weight in weights.items():
                column.index = neighbour = left + i + di, low + j + dj
                if min(neighbour) >= 0 and max(neighbour) < n:
                    self.K.setValueStencil(row, column, weight * n**2)
        self.K.assemble()
        self.J, self.u = self.K.copy(), self.grid.createGlobalVec()

    def residual(self, u, f):
        self.K.mult(u, f)
        f.array[:] += u.array_r**3 - self.source

    def jacobian(self, u, shift=0.0):
        self.K.copy(self.J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.J.setDiagonal(3 * u * u + shift, PETSc.InsertMode.ADD_VALUES)

    def energy(self, u, gradient):
        self.residual(u, gradient)
        return u.dot(self.K * u) / 2 + (u * u).dot(u * u) / 4 - self.source * u.sum()


def continuation(problem, solver, solve):
    """Solve for a growing source, and return the linear iterations."""
    total = 0
    for problem.source in np.linspace(20, 40, 30):
        total += solve()
        assert solver.getConvergedReason() > 0
    return total


def newton(problem, text):
    snes = PETSc.SNES().create()
    snes.setDM(problem.grid)
    snes.setFunction(lambda _, u, f: problem.residual(u, f), problem.u.duplicate())
    snes.setJacobian(lambda _, u, J, P: problem.jacobian(u), problem.J)

    def solve():
        snes.solve(None, problem.u)
        return snes.getLinearSolveIterations()

    with options(text):
        snes.setFromOptions()
        return continuation(problem, snes, solve), snes.ksp


def time_steps(problem, text):
    def function(ts, t, u, rate, f):
        problem.source = 30 + 10 * np.sin(t)
        problem.residual(u, f)
        f.axpy(1, rate)

    ts = PETSc.TS().create()
    ts.setDM(problem.grid)
    ts.setIFunction(function, problem.u.duplicate())
    ts.setIJacobian(lambda _, t, u, rate, shift, J, P: problem.jacobian(u, shift), problem.J)
    steps = "-ts_type beuler -ts_max_steps 50 -ts_exact_final_time stepover"
    ts.setTimeStep(0.01)
    with options(f"{text} {steps}"):
        ts.setFromOptions()
        ts.solve(problem.u)
    assert ts.getStepNumber() == 50
    return ts.getKSPIterations(), ts.getSNES().ksp


def minimisation(problem, text):
    tao = PETSc.TAO().create()
    tao.setType("nls")
    tao.setSolution(problem.u)
    tao.setObjectiveGradient(lambda _, u, g: problem.energy(u, g), problem.u.duplicate())
    tao.setHessian(lambda _, u, H, P: problem.jacobian(u), problem.J)
    tao.setTolerances(gatol=1e-4, grtol=0, gttol=0)
    ksp, counts = tao.getKSP(), []
    ksp.pc.setDM(problem.grid)
    ksp.setMonitor(lambda _, iteration, norm: counts.append(iteration > 0))

    def solve():
        counts.clear()
        tao.solve()
        return sum(counts)

    with options(text, "tao_nls_"):
        tao.setFromOptions()
        return continuation(problem, tao, solve), ksp


@pytest.mark.parametrize("host", [newton, time_steps, minimisation])
@pytest.mark.parallel([1, 2])
def test_the_same_answer_in_fewer_iterations(host):
    stock, ours = Reaction(), Reaction()
    before, _ = host(stock, f"{MULTIGRID} -ksp_type cg")
    after, ksp = host(ours, f"{MULTIGRID} {RBKSP}")
    assert (ksp.getType(), ksp.pc.getType(), ksp.pc.getMGLevels()) == ("python", "mg", 3)
    assert (ours.u - stock.u).norm() < 1e-6 * stock.u.norm()
    assert 0 < after < 0.75 * before
