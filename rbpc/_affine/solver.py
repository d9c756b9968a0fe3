"""Certified solutions of an affine system."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rbpc._affine.misses import MAX_ITERATIONS, IterativeSolver, Point, require_count
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis
from rbpc._petsc import Array, PETSc, destroy

_CERTIFIED = PETSc.Log.Event("RBCertified")
_BATCH = 16

_Judgement = tuple[Literal["passes", "fails", "unsure"], float]


@dataclass(frozen=True)
class Result:
    """A solution, which stays valid whatever is solved later."""

    x: PETSc.Vec
    iterations: int
    """Full-size iterations: 0 where the Galerkin solution met the tolerance."""
    residual: float
    """The true relative residual ‖f − A·x‖ / ‖f‖."""


class Solver:
    """Solves A(μ)x = f(μ) to a true relative residual of ``rtol``, or raises `ConvergenceError`.

    Where the Galerkin solution on the basis meets the tolerance, it is returned and no matrix is
    touched. Otherwise A(μ) is formed and the solve is finished by ``method``. Construction and
    every method are collective.

    Args:
        system: The problem.
        basis: From `greedy`, `from_samples` or `Basis.load`. Without one, the solver learns.
        rtol: The tolerance.
        method: ``"rbcg"``, or the stationary iteration ``"rbi"``.
        learn: Whether to add the solutions that needed iterations to the basis, in place.
            By default, only if no basis was given.
        max_size: Learning ends at this many vectors.
        max_iterations: The limit for one solve.
        options: Defaults for the PETSc options ``pc_rb_smoother_*``, ``pc_rb_cycle``,
            ``pc_rb_adaptive_gamma`` and ``pc_rb_monitor``, as a dictionary.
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
        self._learn = basis is None if learn is None else learn
        self._max_size = require_count("max_size", max_size)
        self._iterative = IterativeSolver(
            system,
            Basis() if basis is None else basis,
            rtol,
            method=method,
            max_iterations=max_iterations,
            options=options,
            prefix=options_prefix,
        )
        self._system, self._model, self._rtol = system, self._iterative.model, rtol

    def __repr__(self) -> str:
        return f"<Solver of {self._system} to rtol = {self._rtol:g} on N = {len(self.basis)}>"

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        return self._iterative.basis

    def solve(self, mu: ArrayLike, out: PETSc.Vec | None = None) -> Result:
        """The solution at ``mu``, in a new Vec or in ``out``."""
        if out is not None:
            self._system._check_output(out)
        return self._solve(*self._system._evaluate([mu]), out)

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

    def _close(self) -> None:
        """Free the matrix and the smoother now."""
        self._iterative.destroy()

    def _solve(self, mus: Array, theta: Array, phi: Array, out: PETSc.Vec | None) -> Result:
        """The solution for arrays of one row."""
        block = self._model.block
        with _CERTIFIED:
            a, [(verdict, residual)] = self._certify(mus, theta, phi)
            if out is None:
                block.comm.collect_garbage()
                x = block.as_vec(block.combine(a[0]))
            else:
                with (x := out) as local:
                    block.combine(a[0], out=local)
        if verdict == "passes":
            return self._result(x, 0, residual)
        point = Point(mus[0], theta[0], phi[0], a[0])
        if verdict == "unsure" and (residual := self._true_residual(point, x)) <= self._rtol:
            return self._result(x, 0, residual)
        learn = self._learn and len(block) < self._max_size
        finish = self._iterative.learn if learn else self._iterative.solve
        return self._result(x, *finish(point, x))

    def _solve_batch(self, mus: Array, theta: Array, phi: Array) -> Iterator[Result]:
        block = self._model.block
        with _CERTIFIED:
            block.comm.collect_garbage()
            a, judgements = self._certify(mus, theta, phi)
            solutions = iter(block.combine(a[[verdict == "passes" for verdict, _ in judgements]]))
        for m, (verdict, residual) in enumerate(judgements):
            if verdict == "passes":
                yield self._result(block.as_vec(next(solutions)), 0, residual)
            else:
                yield self._solve(mus[m : m + 1], theta[m : m + 1], phi[m : m + 1], None)

    def _certify(self, mus: Array, theta: Array, phi: Array) -> tuple[Array, list[_Judgement]]:
        """The Galerkin coefficients, and what the reduced residual says of each solution."""
        model = self._model
        model.update()
        a = model.solve(mus, theta, phi)
        if not model.exact:
            return a, [("unsure", math.nan)] * len(a)
        norms, roundings = model.residuals(theta, phi, a)
        return a, model.block.comm.agree([*map(self._judge, norms.tolist(), roundings.tolist())])

    def _judge(self, norm: float, rounding: float) -> _Judgement:
        # A real product would show the rounding errors too, and must decide where they matter.
        if rounding <= self._rtol / 100 and norm + 4 * rounding <= self._rtol:
            return "passes", math.hypot(norm, rounding / 2)
        return "fails" if norm - 4 * rounding > self._rtol else "unsure", norm

    def _true_residual(self, point: Point, x: PETSc.Vec) -> float:
        """By one product with each term, which is cheaper than forming A(μ)."""
        r = self._system._rhs(point.phi)
        image, scale = r.duplicate(), r.norm() or 1.0
        for weight, A in zip(point.theta, self._system.matrices, strict=True):
            A.mult(x, image)
            r.axpy(-weight, image)
        norm = r.norm()
        destroy(r, image)
        return norm / scale

    def _result(self, x: PETSc.Vec, iterations: int, residual: float) -> Result:
        if self._iterative.options.monitor:
            self._system._comm.print(
                f"  rbpc: N = {len(self.basis)}, {iterations} iterations, residual {residual:.2e}"
            )
        return Result(x, iterations, float(residual))
