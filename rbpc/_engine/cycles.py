"""The paper's ways to combine the coarse correction with a smoother.

With Q = W·A_N⁻¹·Wᴴ and a smoother S, a cycle maps a residual r to a correction z.
"""

import math

from rbpc._guess.galerkin import Coarse
from rbpc._petsc import PETSc, destroy
from rbpc._petsc.system import System
from rbpc._smoother.base import Smoother


class AdaptiveSize:
    """The paper's rule for N: start on one vector, and take one more after each slow step.

    What one solve has taken, the next starts with.
    """

    def __init__(self, gamma: float) -> None:
        self.size, self._gamma = 1, gamma

    def observe(self, previous: float, norm: float, available: int) -> None:
        """Note a step from one residual norm to the next."""
        if previous < self._gamma * norm:
            self.size = min(self.size + 1, available)


class Cycle:
    """One of the cycles, for one system.

    - ``post``: the paper's step, a coarse correction and then the smoother.
    - ``symmetric``: the same and another coarse correction, Q + (I − QA)·S·(I − AQ). This is
      symmetric positive definite whenever S is, even if S alone would not converge.
    """

    def __init__(
        self,
        kind: str,
        system: System,
        coarse: Coarse,
        smoother: Smoother,
        adaptive: AdaptiveSize | None = None,
    ) -> None:
        self.coarse, self._system, self._smoother = coarse, system, smoother
        self._adaptive, self._last_norm = adaptive, math.inf
        self._kind = kind

    @property
    def size(self) -> int:
        """The number of basis vectors in use."""
        return min(self._adaptive.size, self.coarse.size) if self._adaptive else self.coarse.size

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """z = (the cycle)·r; its transpose for a transposed system. Collective."""
        if self._adaptive:
            previous, self._last_norm = self._last_norm, r.norm()
            self._adaptive.observe(previous, self._last_norm, self.coarse.size)
        stages = [self._correct, self._smooth] + [self._correct] * (self._kind == "symmetric")
        first, *rest = reversed(stages) if self._system.transposed else stages
        remainder, update = r.duplicate(), r.duplicate()
        first(r, z)
        for stage in rest:
            self._system.mult(z, remainder)
            remainder.aypx(-1.0, r)
            stage(remainder, update)
            z.axpy(1.0, update)
        destroy(remainder, update)

    def _correct(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        a = self.coarse.coefficients(r, self.size)
        with z as local:
            self.coarse.block.combine(a, out=local)

    def _smooth(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._smoother.apply(r, z, self._system.transposed)
