"""Carrying a solve on from where the user's KSP stopped, to a small true residual."""

from functools import partial

import numpy as np

from rbpc._krylov import refine
from rbpc._ksp import Host
from rbpc._learning import Learner
from rbpc._petsc import EPS, PETSc, destroy, diagonal, has_entries
from rbpc._smoother import Smoother

# However little the KSP has needed so far, this many iterations are allowed.
_MIN_LIMIT = 200


class Finisher:
    """The system as the KSP solved it. Its methods are collective.

    Attributes:
        operator: A, or its transpose.
        b: The right-hand side, less the part that a singular matrix cannot reach.
        scale: The norm of that.
        tolerance: The KSP's, as a norm of the true residual.
    """

    def __init__(
        self, A: PETSc.Mat, b: PETSc.Vec, transposed: bool, host: Host, learner: Learner
    ) -> None:
        self._A, self._transposed, self._host, self._learner = A, transposed, host, learner
        self.operator, self.b = A, b.copy()
        right, left = A.getNullSpace(), A.getTransposeNullSpace()
        if transposed:
            self.operator, right, left = PETSc.Mat().createTranspose(A), left, right
        if unreachable := left or (learner.symmetric and right):
            unreachable.remove(self.b)
        if transposed and right:
            self.operator.setNullSpace(right)
        self.scale: float = self.b.norm()
        self.tolerance = max(host.rtol * self.scale, host.atol)

    def refine(self, x: PETSc.Vec, smoother: Smoother, margin: float = 1.0) -> int:
        """Iterate to the tolerance over ``margin``, or to the level of rounding; the steps."""
        if self.scale == 0:
            return 0
        learner, floor = self._learner, 0.0
        if has_entries(self._A):
            entries = diagonal(self._A) * x.array_r
            floor = 4 * EPS * float(np.sqrt(learner.comm.sum([entries @ entries])[0]))
        return refine(
            self.operator,
            self.b,
            x,
            partial(smoother.apply, transpose=self._transposed and not learner.symmetric),
            "cg" if learner.symmetric and smoother.symmetric else "fgmres",
            required=max(self.tolerance, floor),
            wanted=max(self.tolerance / margin, floor),
            max_iterations=min(self._host.max_iterations, max(3 * learner.longest, _MIN_LIMIT)),
            rescue=True,
        ).iterations

    def close(self) -> None:
        """Free what it has made."""
        destroy(self.b, self.operator if self._transposed else None)
