"""An affine system and a solver's smoother, as `rbpc._outputs` needs them."""

import weakref
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.journal import Journal
from rbpc._affine.misses import Misses
from rbpc._affine.refinement import Refinement
from rbpc._affine.system import AffineSystem, Point
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.samples import Samples, Tabulate, checked, rows_of
from rbpc._outputs.study import Study
from rbpc._outputs.terms import Outputs, from_petsc
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.product import product
from rbpc._petsc.system import System, write
from rbpc._stats import Entry, Outcome

# Row weights need GMRES in place of CG, so they are used only if they differ by this factor.
_UNEVEN = 30.0
# A correction that leaves more than this share of its residual has failed.
_USEFUL = 0.3


class AffineFamily:
    """The `Family` of a system as it is now. It leaves the solver's basis alone.

    In the solver's totals, all the solves with one matrix count as one miss.

    Attributes:
        revision: That of the system's terms.
    """

    def __init__(self, system: AffineSystem, misses: Misses, journal: Journal) -> None:
        self.comm, self.sizes, self.revision = system._comm, system._sizes, system._revision
        self.matrices, self.loads = system._sum.terms, np.array(system._loads())
        self.null_space = system._null_space()
        self._system, self._misses, self._journal = system, misses, journal
        self._open: tuple[Entry, float] | None = None
        """The record of the solves with the present matrix, and the last one's residual."""
        self._size = 0
        # Without a cycle, the basis is freed as soon as the solver is.
        self._study = Study(weakref.proxy(self))

    def evaluate(self, mus: Any, given: Any, request: Request) -> Evaluation:
        """For outputs that are Vecs and Mats, and the system's own θ and φ."""
        mus, outputs = checked(self.comm, mus), from_petsc(self.comm, self.sizes, given)
        system = self._system

        def tabulate(rows: Array) -> tuple[Array, Array, Array]:
            theta = rows_of("theta", system.theta, rows, len(system.matrices))
            phi = rows_of("phi", system.phi, rows, len(system.vectors))
            return theta, phi, np.ones((len(rows), outputs.count), theta.dtype)

        return self.run(mus, outputs, tabulate, request, lambda mu: None)

    def run(
        self,
        mus: Array,
        outputs: Outputs,
        tabulate: Tabulate,
        request: Request,
        announce: Callable[[Array], None],
    ) -> Evaluation:
        """`Study.evaluate`, which will ``announce`` each μ before it solves there."""
        self._announce = announce
        try:
            return self._study.evaluate(mus, outputs, tabulate, request)
        finally:
            del self._announce

    def move_to(self, sample: Samples) -> None:
        self._close_entry()
        self._number = int(sample.numbers[0])
        self._point = Point(sample.mu[0], sample.theta[0], sample.phi[0], np.empty(0))
        self._announce(self._point.mu)
        self._A = self._misses._assemble(self._point)
        self._open = self._entry(Outcome.MISS, self._system._sum.price_of_terms, 0.0), 1.0

    def multiply(self, x: Array, adjoint: bool) -> Array:
        return product(self._A, x.conj(), True).conj() if adjoint else product(self._A, x)

    def correct(self, b: Array, digits: float, weights: Array, adjoint: bool) -> Array | None:
        largest, inverse = self.comm.max([weights.max(initial=0), 1 / weights.min(initial=np.inf)])
        load, x = self._vectors(b, np.zeros_like(b), adjoint)
        with closing(System(self.comm, self._A, self._A, load, adjoint)) as system:
            outcome = self._misses._driver.improve(
                system,
                x,
                10.0**-digits,
                self._misses.settings.max_iterations,
                weights=weights if largest * inverse > _UNEVEN else None,
            )
        step = np.array(x.array_r.conj() if adjoint else x.array_r)
        destroy(load, x)
        self._note(outcome.iterations, outcome.entry.work, outcome.last)
        return step if outcome.last <= _USEFUL else None

    def solve(self, b: Array, guess: Array, rtol: float, adjoint: bool) -> Array:
        misses, (load, x), point = self._misses, self._vectors(b, guess, adjoint), self._point
        rtol, limit = max(rtol, misses.settings.rtol), misses.settings.max_iterations
        refinement = Refinement(self.comm, misses._driver, rtol, limit)
        with closing(System(self.comm, self._A, self._A, load, adjoint)) as system:
            system.keep(load)
            system.keep(x)
            self._fields = misses._fields_of(system, point.theta)
            attempt = refinement.improve(system, x, self._fields, tight=False, may_pass=False)
            self._note(attempt.iterations, attempt.work, attempt.residual, misses._whole_solve())
            try:
                refinement.require(attempt, point.mu)
                if attempt.accuracy and not adjoint:
                    misses._refuse_cancellation(point, system, attempt.accuracy)
            except ConvergenceError as error:
                self._close_entry(Outcome.FAILED)
                problem = "an adjoint problem" if adjoint else "the solve"
                error.args = (f"{problem} of sample {self._number} has failed: {error}",)
                error._sample = self._number
                raise
            return np.array(x.array_r.conj() if adjoint else x.array_r)

    def units(self, x: Array) -> Array:
        return self._fields.sizes(abs(x))

    def count(self, reduced: int, size: int) -> None:
        self._size = size
        self._close_entry()
        if reduced:
            work = size**3 / 6 / self._system._sum.prices.stored
            entry = self._entry(Outcome.HIT, reduced * work, reduced * self._misses._whole_solve())
            self._journal.ledger.add(replace(entry, count=reduced))

    def _vectors(self, b: Array, x: Array, adjoint: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The load and the start as Vecs. Aᴴz = b is solved as Aᵀ·conj(z) = conj(b)."""
        load, start = (write(self._A.createVecLeft(), v.conj() if adjoint else v) for v in (b, x))
        if unreachable := self._A.getNullSpace() if adjoint else self._A.getTransposeNullSpace():
            unreachable.remove(load)
        return load, start

    def _entry(self, outcome: Outcome, work: float, alone: float) -> Entry:
        memory = self._size * self.sizes[1] * self.loads.itemsize
        return Entry(outcome, 0, work, alone, self._size, memory, self.sizes[1])

    def _note(self, iterations: int, work: float, residual: float, alone: float = 0.0) -> None:
        assert self._open is not None
        entry, _ = self._open
        totals = entry.iterations + iterations, entry.work + work, entry.alone + alone
        self._open = replace(entry, iterations=totals[0], work=totals[1], alone=totals[2]), residual

    def _close_entry(self, outcome: Outcome = Outcome.MISS) -> None:
        if self._open:
            (entry, residual), self._open = self._open, None
            self._journal.record(self._misses.basis, replace(entry, outcome=outcome), residual)
