"""Certified solutions of an affine system."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rbpc._affine.certificate import Estimate
from rbpc._affine.family import AffineFamily
from rbpc._affine.journal import Journal, Result
from rbpc._affine.misses import Misses
from rbpc._affine.settings import MAX_ITERATIONS, Settings
from rbpc._affine.system import AffineSystem, Point, require_system
from rbpc._basis.basis import Basis
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.options import Options
from rbpc._stats import Entry, Stats

_CERTIFIED = PETSc.Log.Event("RBCertified")
_BATCH = 16

# A folded residual is off by a few per cent.
_FOLDING_ERROR = 0.15

_Verdict = Literal["passes", "check plain", "check weighted", "check both", "fails"]
"""What the certificate says of a solution, or which residual it leaves to a check at full size."""


class Solver:
    """Solves A(μ)x = f(μ) to a true relative residual of ``rtol``, or raises `ConvergenceError`.

    Where the reduced solution on the basis meets the tolerance, it is returned and no matrix is
    touched. Otherwise A(μ) is formed and the solve is finished by ``method``. The residual must
    also be small in a norm that does not depend on units. Construction and every method are
    collective.

    Args:
        system: The problem.
        basis: From `greedy`, `from_samples` or `Basis.load`. Without one, the solver learns.
        rtol: The tolerance.
        method: ``"rbcg"``, which is CG where the matrix allows it and else GMRES, or
            the stationary iteration ``"rbi"``.
        learn: Whether to add the solutions that needed iterations to the basis, in place.
            By default, only if no basis was given or loaded, or with ``pc_rb_pool``.
        max_size: A learning basis that has this many vectors is compressed, to make room.
        max_iterations: The limit for one solve.
        options: Any of the options ``pc_rb_*``, as a dictionary. They override ``basis``, ``learn``
            and ``max_size``, and PETSc's database overrides them.
        options_prefix: The prefix of those options in PETSc's database.
    """

    def __init__(
        self,
        system: AffineSystem,
        basis: Basis | None = None,
        *,
        rtol: float = 1e-8,
        method: str = "rbcg",
        learn: bool | None = None,
        max_size: int = 100,
        max_iterations: int = MAX_ITERATIONS,
        options: Mapping[str, Any] | None = None,
        options_prefix: str = "",
    ) -> None:
        require_system(system)
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a Basis, not a {type(basis).__name__}")
        arguments = Options(learn=learn, max_size=max_size)
        settings = Settings.read(arguments, options, options_prefix, rtol, method, max_iterations)
        if (read := settings.options).learn is None:
            settings = settings.with_options(
                learn=bool(read.pool) or (basis is None and not read.load)
            )
        journal = Journal(system._comm, settings, "Solver")
        basis = journal.first_basis(basis, system._sizes, max_size)
        self._start(system, Misses(system, basis, settings), journal)

    @classmethod
    def _of(cls, system: AffineSystem, misses: Misses, journal: Journal) -> "Solver":
        """For a front end whose settings are read, and whose journal outlasts the system."""
        solver = cls.__new__(cls)
        solver._start(system, misses, journal)
        return solver

    def _start(self, system: AffineSystem, misses: Misses, journal: Journal) -> None:
        self._system, self._journal = system, journal
        self._misses, self._model = misses, misses.model
        self._rtol, self._null_space = misses.settings.rtol, system._null_space()
        self._family: AffineFamily | None = None

    def __repr__(self) -> str:
        return f"<Solver of {self._system} to rtol = {self._rtol:g} on N = {len(self.basis)}>"

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        return self._misses.basis

    @property
    def stats(self) -> Stats:
        """The totals of its solves so far. Print them for a summary."""
        return self._journal.ledger.stats

    def solve(self, mu: ArrayLike, out: PETSc.Vec | None = None) -> Result:
        """The solution at ``mu``, in a new Vec or in ``out``, which an error leaves as it was."""
        return self._journal.run(self.basis, partial(self._solve, mu, out))

    def solve_many(self, mus: Iterable[ArrayLike]) -> list[Result]:
        """The solutions at all of ``mus``, the certified ones by matrix-matrix products."""
        return list(self.stream(mus))

    def stream(self, mus: Iterable[ArrayLike]) -> Iterator[Result]:
        """Like `solve_many`, but lazy: it holds 16 solutions at a time, however long the sweep."""
        remaining = iter(mus)
        # Copies, since a generator may hand out one array again and again.
        while batch := [np.array(mu) for mu in itertools.islice(remaining, _BATCH)]:
            yield from self._solve_batch(*self._system._evaluate(batch))
        # Another rank may still have parameters, and must be told that this one has none.
        self._system._evaluate([])

    def evaluate(
        self,
        mus: ArrayLike,
        outputs: Iterable[PETSc.Vec | PETSc.Mat],
        *,
        rtol: float = 1e-6,
        atol: float = 0,
        gradient: bool = False,
    ) -> Evaluation:
        """A few numbers at many parameters, each within ``atol + rtol·|value|`` of the true one.

        It learns a basis of its own, of solutions and adjoints, and keeps it for the next call.

        Args:
            mus: Samples × parameters.
            outputs: A Vec ℓ for ℓᴴx, or a Mat M for xᴴMx.
            rtol: The relative tolerance of each value.
            atol: The absolute one, which an output that may be zero needs.
            gradient: Whether to find the derivatives by μ too.
        """
        return self._outputs().evaluate(mus, outputs, Request(rtol, atol, gradient))

    def _outputs(self) -> AffineFamily:
        """What evaluates outputs: the same as before, unless a term has changed."""
        self._system._evaluate([])
        if self._family is None or self._family.revision != self._system._revision:
            self._family = AffineFamily(self._system, self._misses, self._journal)
        return self._family

    def _close(self) -> None:
        """Free the matrix and the smoother now."""
        self._misses.destroy()

    def _solve(self, mu: ArrayLike, out: PETSc.Vec | None) -> tuple[Result, Entry]:
        mus, theta, phi = self._system._evaluate([mu], out)
        with _CERTIFIED:
            a, [(verdict, residual)] = self._certify(theta, phi)
            x = self._combine(a[0], out if verdict == "passes" else None)
        if verdict == "passes":
            return self._result(x, residual, self._misses.hit(a[0]))
        may_pass = verdict in ("check weighted", "check both")
        point = Point(mus[0], theta[0], phi[0], a[0], verdict == "check weighted", may_pass)
        try:
            residual, entry = self._finish(point, x, verdict)
        except BaseException:
            destroy(x)
            raise
        if out is not None:
            x.copy(out)
            destroy(x)
        return self._result(x if out is None else out, residual, entry)

    def _solve_batch(self, mus: Array, theta: Array, phi: Array) -> Iterator[Result]:
        block = self._model.block
        with _CERTIFIED:
            block.comm.collect_garbage()
            a, judgements = self._certify(theta, phi)
            likely = [verdict in ("passes", "check plain") for verdict, _ in judgements]
            solutions = iter(block.combine(a[likely]))
        for m, (verdict, residual) in enumerate(judgements):
            x, check = block.as_vec(next(solutions)) if likely[m] else None, 0.0
            if verdict == "check plain":
                residual = self._system._residual(theta[m], phi[m], x)
                check = self._model.price_of_terms
            if likely[m] and residual <= self._rtol:
                result, entry = self._result(x, residual, self._misses.hit(a[m], check))
                self._journal.record(self.basis, entry, residual)
                yield result
            else:
                # From the start, since the basis may have grown within the batch.
                yield self.solve(mus[m])

    def _certify(self, theta: Array, phi: Array) -> tuple[Array, list[tuple[_Verdict, float]]]:
        """The reduced solutions, and what the small matrices say of each."""
        self._model.update()
        a, estimates = self._model.fit(theta, phi, self._rtol)
        return a, [*map(self._judge, estimates)]

    def _judge(self, estimate: Estimate) -> tuple[_Verdict, float]:
        (norm, rounding, weighted), rtol, exact = estimate, self._rtol, self._model.exact
        if math.isnan(norm):
            return "check both", norm
        if not norm * (1 if exact else 1 - _FOLDING_ERROR) - 4 * rounding <= rtol:
            return "fails", norm
        if not weighted <= rtol:
            return "check weighted", norm
        # A real product would show the rounding errors too, and must decide where they matter.
        if exact and rounding <= rtol / 100 and norm + 4 * rounding <= rtol:
            return "passes", math.hypot(norm, rounding / 2)
        return "check plain", norm

    def _combine(self, a: Array, out: PETSc.Vec | None) -> PETSc.Vec:
        block = self._model.block
        if out is None:
            block.comm.collect_garbage()
            return block.as_vec(block.combine(a))
        with out as local:
            block.combine(a, out=local)
        return out

    def _finish(self, point: Point, x: PETSc.Vec, verdict: _Verdict) -> tuple[float, Entry]:
        """Check x at full size, and improve it if need be; its residual, and the record."""
        if verdict == "check plain":
            residual = self._system._residual(point.theta, point.phi, x)
            if residual <= self._rtol:
                return residual, self._misses.hit(point.a, self._model.price_of_terms)
        return self._misses.solve(point, x)

    def _result(self, x: PETSc.Vec, residual: float, entry: Entry) -> tuple[Result, Entry]:
        if self._null_space:
            self._null_space.remove(x)
        return Result(x, entry.iterations, float(residual)), entry
