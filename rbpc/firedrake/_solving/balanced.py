"""The last resort for fields whose units defeat the smoother: solve in units that suit them."""

from typing import Any

import numpy as np

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.product import product
from rbpc._policy.backoff import Backoff
from rbpc._stats import Entry
from rbpc.firedrake._assembly.dirichlet import Dirichlet
from rbpc.firedrake._solving.summed import Summed

# Units that are closer than this are not why a solve has failed.
_UNLIKE = 1e3


def units_for(dirichlet: Dirichlet, A: PETSc.Mat) -> tuple[Array, Array] | None:
    """Factors for the rows and columns of each field that even out the blocks, if they are uneven.

    They fit the logarithms of the blocks' sizes by least squares, as Curtis and Reid's do those of
    entries. Powers of two change no digit. Collective.
    """
    problem = dirichlet.problem
    labels, count = problem.labels(), len(problem.fields)
    probe = np.random.default_rng(problem.comm.rank).standard_normal(len(labels))
    images = (product(A, dirichlet.restricted(probe * (labels == j))) for j in range(count))
    sizes = problem.norms(images).T
    rows, columns = np.nonzero(sizes)
    if not _UNLIKE * sizes[rows, columns].min(initial=np.inf) < sizes.max() < np.inf:
        return None
    incidence = np.hstack([np.eye(count)[rows], np.eye(count)[columns]])
    exponents = np.linalg.lstsq(incidence, -np.log2(sizes[rows, columns]), rcond=None)[0]
    factors = 2 ** problem.comm.agree(np.round(exponents))
    return factors[:count][labels], factors[count:][labels]


class Balanced(Summed):
    """Solves R·A·C·y = R·b for the `units_for` a matrix, and learns a basis of the y."""

    def __init__(self, units: tuple[Array, Array], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._units, self._checks = units, Backoff()
        self._scaled: PETSc.Mat | None = None

    def suits(self, A: PETSc.Mat) -> bool:
        """Whether its units are still about those for the matrix, as far as a check is due."""
        self._checks.tick()
        if self._checks.waiting:
            return True
        self._checks.failed()
        if (units := units_for(self._dirichlet, A)) is None:
            return False
        ratios = np.log(np.array(units) / self._units)
        extremes = ratios.max(axis=1, initial=-np.inf), (-ratios).max(axis=1, initial=-np.inf)
        return bool(self._problem.comm.max(extremes).sum() < np.log(_UNLIKE))

    def destroy(self) -> None:
        super().destroy()
        destroy(self._scaled)

    def _solve(
        self, A: PETSc.Mat, right: Array, units: Array | None = None
    ) -> tuple[Array, float, Entry]:
        rows, columns = self._units[:: -1 if self._transposed else 1]
        y, residual, entry = super()._solve(self._scale(A), rows * right, 1 / rows)
        return columns * y, residual, entry

    def _scale(self, A: PETSc.Mat) -> PETSc.Mat:
        if self._scaled is None:
            self._scaled = A.duplicate()
            # Each vector of a mixed null space lies in one field, and so stays one.
            if A.getNullSpace():
                self._scaled.setNullSpace(A.getNullSpace())
            if A.getTransposeNullSpace():
                self._scaled.setTransposeNullSpace(A.getTransposeNullSpace())
        A.copy(self._scaled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        factors = [self._problem.vector(local) for local in self._units]
        self._scaled.diagonalScale(*factors)
        destroy(*factors)
        return self._scaled
