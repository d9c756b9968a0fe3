"""The examples of docs/choosing.md in release 0.1.0. Never edit them."""

import numpy as np
from petsc4py import PETSc

import rbpc

PETSc.Options().insertString("-ksp_type cg -pc_type python -pc_python_type rbpc.RBIPC")
ksp = PETSc.KSP().create()
ksp.setFromOptions()

for mu in np.random.default_rng(0).uniform(0, 1, 30):
    A, b = rbpc.gallery.diffusion(12, lambda x, y, z: np.exp(mu * x), lambda x, y, z: 1)
    x = b.duplicate()
    ksp.setOperators(A)
    ksp.solve(b, x)

assert ksp.getIterationNumber() == 0

A0, f = rbpc.gallery.diffusion(12, lambda x, y, z: 1, lambda x, y, z: 1)
A1, _ = rbpc.gallery.diffusion(12, lambda x, y, z: x < 0.5, lambda x, y, z: 0)
system = rbpc.AffineSystem([A0, A1], lambda mu: [1, mu[0]], [f], lambda mu: [1])

solver = rbpc.Solver(system, rtol=1e-8)  # Learns as it goes.
for result in solver.stream(rbpc.sample([(0, 2)], 100)):
    assert result.residual <= 1e-8

basis = rbpc.greedy(system, rbpc.sample([(0, 2)], 200), rtol=1e-8)
basis.save("sweep.rbpc")

solver = rbpc.Solver(system, rbpc.Basis.load("sweep.rbpc"))
assert solver.solve([0.7]).iterations == 0

ksp.pc.setPythonContext(rbpc.RBIPC(basis))
ksp.setOperators(system.matrix([0.7]))
ksp.solve(system.rhs([0.7]), x)
assert ksp.getIterationNumber() == 0
