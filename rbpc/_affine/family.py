"""An affine system and a solver's smoother, as `rbpc._outputs` needs them."""

import weakref
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.journal import Journal
from rbpc._affine.misses import Misses
from rbpc._affine.refinement import Attempt, Refinement
from rbpc._affine.system import AffineSystem, Point
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.samples import Samples, Tabulate, checked, rows_of
from rbpc._outputs.study import Study
from rbpc._outputs.terms import Outputs, from_petsc
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.krylov import digits_between
from rbpc._petsc.product import product
from rbpc._petsc.system import System, write
from rbpc._stats import Entry, Outcome

# Row weights need GMRES in place of CG, so they are used only if they differ by this factor.
_UNEVEN = 30.0
# A correction that leaves more than this share of its residual has failed.
_USEFUL = 0.3
_CAUSE = (
    "evaluate has solved most samples in full. It gains more with more samples, a looser "
    "tolerance, fewer parameters or narrower ranges."
)


@dataclass
class _Tally:
    """The work with one matrix, in products, and the residual of its last solve."""

    iterations: int = 0
    work: float = 0.0
    alone: float = 0.0
    residual: float = 1.0

    def add(self, iterations: int, work: float, residual: float) -> None:
        self.iterations, self.work = self.iterations + iterations, self.work + work
        self.residual = residual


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
        self._tally: _Tally | None = None
        self._size, self._alone = 0, 0.0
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
        self._record()
        self._number = int(sample.numbers[0])
        self._point = Point(sample.mu[0], sample.theta[0], sample.phi[0], np.empty(0))
        self._announce(self._point.mu)
        self._A = self._misses._assemble(self._point)
        self._tally = self._present = _Tally(work=self._system._sum.price_of_terms)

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
        self._present.add(outcome.iterations, outcome.entry.work, outcome.last)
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
            self._present.add(attempt.iterations, attempt.work, attempt.residual)
            self._present.alone += self._whole_solve(attempt)
            try:
                refinement.require(attempt, point.mu)
                if attempt.accuracy and not adjoint:
                    misses._refuse_cancellation(point, system, attempt.accuracy)
            except ConvergenceError as error:
                self._record(Outcome.FAILED)
                problem = "an adjoint problem" if adjoint else "the solve"
                error.args = (f"{problem} of sample {self._number} has failed: {error}",)
                error._sample = self._number
                raise
            return np.array(x.array_r.conj() if adjoint else x.array_r)

    def units(self, x: Array) -> Array:
        return self._fields.sizes(abs(x))

    def count(self, reduced: int, size: int) -> None:
        self._size = size
        self._record()
        if reduced:
            work = size**3 / 6 / self._system._sum.prices.stored
            tally = _Tally(0, reduced * work, reduced * self._alone)
            self._journal.ledger.add(self._entry(Outcome.HIT, tally, reduced))

    def _whole_solve(self, attempt: Attempt) -> float:
        """The products that a solve would have taken from zero, to the solver's tolerance."""
        wanted = digits_between(1.0, self._misses.settings.rtol)
        if (gained := digits_between(attempt.first, attempt.residual)) > 1:
            self._alone = attempt.work * wanted / min(gained, wanted)
        return self._alone

    def _vectors(self, b: Array, x: Array, adjoint: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The load and the start as Vecs. Aᴴz = b is solved as Aᵀ·conj(z) = conj(b)."""
        load, start = (write(self._A.createVecLeft(), v.conj() if adjoint else v) for v in (b, x))
        if unreachable := self._A.getNullSpace() if adjoint else self._A.getTransposeNullSpace():
            unreachable.remove(load)
        return load, start

    def _entry(self, outcome: Outcome, tally: _Tally, count: int = 1) -> Entry:
        memory = self._size * self.sizes[1] * self.loads.itemsize
        counts = tally.iterations, tally.work, tally.alone
        return Entry(outcome, *counts, self._size, memory, None, count=count, obstacle=_CAUSE)

    def _record(self, outcome: Outcome = Outcome.MISS) -> None:
        """Add the solves with the present matrix to the totals."""
        if tally := self._tally:
            self._tally = None
            self._journal.record(self._misses.basis, self._entry(outcome, tally), tally.residual)
