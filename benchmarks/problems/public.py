"""Other people's problems, from the folder that RBPC_TEST_DATA names."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat, mmread
from scipy.sparse import csr_matrix

import rbpc
from benchmarks.problems.sequences import System, Systems
from benchmarks.problems.streams import distribute, vector
from benchmarks.problems.terms import Family


def thermal_block(data: Path) -> Family:
    """The MOR Wiki's, less the Dirichlet rows that spoil its symmetry. Collective on the world."""
    stored = loadmat(data / "thermal_block" / "ABCE.mat")
    parts = [-csr_matrix(stored[f"A{q}"]) for q in range(5)]
    free = np.flatnonzero(np.diff(sum(map(abs, parts[1:]), abs(parts[0])).indptr) > 1)
    load = vector(stored["B"][free].ravel())
    matrices = [distribute(part[free][:, free], load) for part in parts]
    system = rbpc.AffineSystem(matrices, lambda mu: [1, *mu], [load], lambda mu: [1])
    return Family.over(system, [(1e-6, 1e2)] * 4, log=True)


def fracture(data: Path) -> Systems:
    """Ten consecutive systems of a crack simulation."""
    for step in range(400, 410):
        A, b = (mmread(data / "fracture" / f"{name}_{step}.mtx.gz") for name in "Ab")
        yield System(A.tocsr(), b.ravel())
