"""The response of a damped membrane at 1,000 frequencies, with a direct solver's values on it.

python demos/frequency_response.py [-side 160] [-plot results/response.png]  (mpiexec works too)
"""

import sys
import time
from pathlib import Path

import petsc4py

petsc4py.init(sys.argv)

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from petsc4py import PETSc

import rbpc

options, world = PETSc.Options(), PETSc.COMM_WORLD
side = options.getInt("side", 160)
frequencies = np.linspace(2, 14, 1000)
# What 1 and i are. A real PETSc gets a 2×2 block for each complex number.
if np.iscomplexobj(PETSc.ScalarType()):
    one, i = np.eye(1), np.array([[1j]])
else:
    one, i = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])


def to_vec(values: np.ndarray) -> PETSc.Vec:
    vector = PETSc.Vec().createMPI(len(values))
    vector.array[:] = values[slice(*vector.owner_range)]
    return vector


def to_mat(matrix: sp.spmatrix, unit: np.ndarray) -> PETSc.Mat:
    rows = sp.kron(matrix, unit, "csr")[slice(*load.owner_range)]
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((load.getSizes(), load.getSizes()), csr=csr)


# (K + iωC − ω²M)·u = f on a 1 × 0.8 rectangle, shaken off its axes and damped most along one edge.
h = 1 / (side + 1)
x, y = (axis.ravel() for axis in np.meshgrid(*2 * [h * np.arange(1, side + 1)]))
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
load = to_vec(np.kron(h**2 * np.exp(-200 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)), one[0]))
K = to_mat(sp.kronsum(line, line / 0.8**2), one)
C = to_mat(sp.diags(h**2 * (0.05 + 0.5 * x**4)), i)
M = to_mat(h**2 * sp.eye(side**2), one)
system = rbpc.AffineSystem([K, C, M], lambda mu: [1, mu[0], -(mu[0] ** 2)], [load], lambda mu: [1])

start = time.perf_counter()
solver = rbpc.Solver(system, rbpc.greedy(system, frequencies[::5]), learn=True)
response = np.array([h * result.x.norm() for result in solver.stream(frequencies)])
sweep_time = time.perf_counter() - start

direct, u, exact = PETSc.KSP().create(), load.duplicate(), []
direct.setType("preonly")
direct.pc.setType("lu")
if PETSc.Sys.hasExternalPackage("mumps"):
    direct.pc.setFactorSolverType("mumps")
A, marked = system.matrix(frequencies[0]), slice(20, None, 80)
start = time.perf_counter()
for frequency in frequencies[marked]:
    direct.setOperators(system.matrix(frequency, out=A))
    direct.solve(load, u)
    exact.append(h * u.norm())
direct_time = (time.perf_counter() - start) / len(exact)

summary = (
    f"{len(frequencies):,} frequencies in {sweep_time:.1f} s, "
    f"the time of {sweep_time / direct_time:.0f} direct solves"
)
PETSc.Sys.Print(f"{load.getSize():,} unknowns, {len(solver.basis)} basis vectors\n{summary}")
PETSc.Sys.Print(f"Largest relative difference: {abs(response[marked] / exact - 1).max():.1e}")

picture = Path(options.getString("plot", "results/response.png"))
if world.rank == 0:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes, title = figure.subplots(), f"{load.getSize():,} unknowns, {len(solver.basis)} full solves"
    axes.semilogy(frequencies, response, label="rbpc.Solver")
    axes.semilogy(frequencies[marked], exact, "o", fillstyle="none", label="direct solver")
    axes.set(xlabel="angular frequency", ylabel="root mean square amplitude", title=title)
    axes.legend(frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
PETSc.Sys.Print(f"The plot is {picture}")
