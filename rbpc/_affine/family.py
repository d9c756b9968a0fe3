"""An affine system and a solver's smoother, as `rbpc._outputs` needs them."""

import weakref
from contextlib import closing
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.misses import Misses
from rbpc._affine.refinement import Refinement
from rbpc._affine.system import AffineSystem, Point
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.samples import Samples, checked, rows_of
from rbpc._outputs.study import Study
from rbpc._outputs.terms import from_petsc
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.system import System, write


class AffineFamily:
    """The `Family` of a system as it is now. It leaves the solver's basis alone.

    Attributes:
        revision: That of the system's terms.
    """

    def __init__(self, system: AffineSystem, misses: Misses) -> None:
        self.comm, self.sizes, self.revision = system._comm, system._sizes, system._revision
        self.matrices, self.loads = system.matrices, np.array(system._loads())
        self.null_space = system._null_space()
        self._system, self._misses = system, misses
        # Without a cycle, the basis is freed as soon as the solver is.
        self.study = Study(weakref.proxy(self))

    def evaluate(self, mus: Any, given: Any, request: Request) -> Evaluation:
        """For outputs that are Vecs and Mats, and the system's own θ and φ."""
        mus, outputs = checked(self.comm, mus), from_petsc(self.comm, self.sizes, given)

        def tabulate(rows: Array) -> tuple[Array, Array, Array]:
            theta = rows_of("theta", self._system.theta, rows, len(self.matrices))
            phi = rows_of("phi", self._system.phi, rows, len(self.loads))
            return theta, phi, np.ones((len(rows), outputs.count), theta.dtype)

        return self.study.evaluate(mus, outputs, tabulate, request)

    def move_to(self, sample: Samples) -> PETSc.Mat:
        self._sample = sample
        point = Point(sample.mu[0], sample.theta[0], sample.phi[0], np.empty(0))
        self._A = self._misses._assemble(point)
        return self._A

    def correct(
        self, b: Array, digits: float, weights: Array | None, adjoint: bool
    ) -> Array | None:
        load, x = self._vectors(b, np.zeros_like(b), adjoint)
        misses, rtol = self._misses, 10.0**-digits
        outcome = misses._driver.improve(
            self._A, load, x, rtol, misses._refinement._limit, transposed=adjoint, weights=weights
        )
        step = x.array_r.conj() if adjoint else x.array_r
        step = step.copy()
        destroy(load, x)
        return step if outcome.last <= 0.1 else None

    def solve(self, b: Array, guess: Array, rtol: float, adjoint: bool) -> Array:
        misses, (load, x) = self._misses, self._vectors(b, guess, adjoint)
        rtol = max(rtol, misses.settings.rtol)
        refinement = Refinement(self.comm, misses._driver, rtol, misses._refinement._limit)
        with closing(System(self.comm, self._A, self._A, load, adjoint)) as system:
            system.keep(load)
            system.keep(x)
            fields = misses._fields_of(system, self._sample.theta[0])
            attempt = refinement.improve(system, x, fields, tight=False, hopeful=False)
            try:
                refinement.require(attempt, self._sample.mu[0])
            except ConvergenceError as error:
                problem = "an adjoint problem" if adjoint else "the solve"
                number = self._sample.numbers[0]
                raise ConvergenceError(f"{problem} of sample {number} failed: {error}") from None
            return np.array(x.array_r.conj() if adjoint else x.array_r)

    def count(self, reduced: int, full: int, size: int) -> None:
        pass

    def _vectors(self, b: Array, x: Array, adjoint: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The load and the start as Vecs. Aᴴz = b is solved as Aᵀ·conj(z) = conj(b)."""
        load, start = (write(self._A.createVecLeft(), v.conj() if adjoint else v) for v in (b, x))
        if unreachable := self._A.getNullSpace() if adjoint else self._A.getTransposeNullSpace():
            unreachable.remove(load)
        return load, start
