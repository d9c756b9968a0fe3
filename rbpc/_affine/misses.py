"""The solves of an affine system that the basis cannot serve: form A(μ), iterate, and learn."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from rbpc._affine.accuracy import SLACK, Accuracy, rounding_of_sums
from rbpc._affine.errors import CancellationError
from rbpc._affine.fields import Fields, FoundFields, NamedFields
from rbpc._affine.reduced import ReducedModel
from rbpc._affine.refinement import Refinement
from rbpc._affine.system import AffineSystem, Point
from rbpc._basis.basis import Basis, Step
from rbpc._engine.driver import Driver
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, defaults
from rbpc._petsc.system import System

MAX_ITERATIONS = 10_000

# The fields are found again once the terms' proportions have changed by this factor.
_NEW_PROPORTIONS = 1e4


class Misses:
    """Solves at full size, from the reduced solution. Its methods are collective.

    It reads ``-pc_rb_cycle``, ``-pc_rb_adaptive_gamma`` and ``-pc_rb_smoother_*`` after
    ``prefix``, with ``options`` as their defaults.
    """

    def __init__(
        self,
        system: AffineSystem,
        basis: Basis,
        rtol: float,
        *,
        learn: bool,
        max_size: int,
        method: str = "rbcg",
        max_iterations: int = MAX_ITERATIONS,
        options: Mapping[str, Any] | None = None,
        prefix: str = "",
    ) -> None:
        if not isinstance(system, AffineSystem):
            raise TypeError(f"system must be an AffineSystem, not a {type(system).__name__}")
        if not isinstance(basis, Basis):
            raise TypeError(f"basis must be a Basis, not a {type(basis).__name__}")
        if method not in ("rbcg", "rbi"):
            raise ValueError(f"method must be 'rbcg' or 'rbi'; got {method!r}")
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1; got {rtol!r}")
        max_size, limit = (
            require_count("max_size", max_size),
            require_count("max_iterations", max_iterations),
        )
        self.basis, self.model = ReducedModel.of(system, basis)
        self._system, self._rtol, self._learns = system, rtol, learn
        self._A: PETSc.Mat | None = None
        self._revision = -1
        self._fields: tuple[Fields, Array] | None = None
        with defaults(prefix, _checked(options or {})):
            self.options = replace(Options().updated(prefix), learn=False, max_size=max_size)
            self._driver = Driver(
                system._comm,
                self.basis,
                self.options,
                prefix,
                method=method,
                pc=system._smoother,
                persistent=True,
            )
        self._refinement = Refinement(system._comm, self._driver, rtol, limit)

    def solve(
        self, point: Point, x: PETSc.Vec, allow_cancellation: bool = False
    ) -> tuple[int, float]:
        """Improve the reduced solution in x; the iterations and the true relative residual.

        An error leaves the basis as it was.
        """
        A, b = self._assemble(point), self._system._consistent_rhs(point.phi)
        guess, fields = x.array_r.copy(), self._fields_of(A, point.theta)
        with closing(System(self._system._comm, A, A, b)) as system:
            system.keep(b)
            attempt = self._refinement.improve(
                system, x, fields, tight=self._learns, hopeful=point.doubted
            )
            assert attempt.accuracy is not None
            if not (attempt.met or math.isfinite(A.norm())):
                self._driver.destroy()
                raise ValueError(f"the matrix holds NaN or infinity at mu = {point.mu}")
            if not (allow_cancellation and attempt.met):
                self._refuse_cancellation(point, system, attempt.accuracy)
            self._refinement.require(attempt, point.mu)

        if not attempt.iterations:
            self.hit(point.a)
        elif self._learns and self._driver.learn(x.array_r - guess, point.a, A.getNullSpace()):
            self.basis._record(Step(point.mu, attempt.first, attempt.iterations))
        self.model.reweigh(point, x.array_r, attempt.accuracy)
        return attempt.iterations, attempt.residual

    def hit(self, a: Array) -> None:
        """Note that W·a was a solution, so that a compression keeps it."""
        if self._learns and len(a) == len(self.model.block):
            self._driver.hit(a)

    def destroy(self) -> None:
        """Free the matrix and the smoother."""
        self._driver.destroy()
        destroy(self._A)
        self._A = None

    def _assemble(self, point: Point) -> PETSc.Mat:
        if self._revision != self._system._revision:
            destroy(self._A)
            self._A, self._fields, self._revision = None, None, self._system._revision
        self._A = self._system._matrix(point.theta, self._A)
        return self._A

    def _fields_of(self, A: PETSc.Mat, theta: Array) -> Fields:
        comm, labels = self._system._comm, self._system._fields
        if self._fields is None or (labels is None and comm.any(_unlike(theta, self._fields[1]))):
            self._fields = (
                FoundFields(comm, A) if labels is None else NamedFields(comm, labels),
                theta,
            )
        return self._fields[0]

    def _refuse_cancellation(self, point: Point, system: System, accuracy: Accuracy) -> None:
        matrices = list(zip(point.theta, self._system.matrices, strict=True))
        vectors = list(zip(point.phi, self._system.vectors, strict=True))
        rounding = rounding_of_sums(system, accuracy, matrices, vectors)
        if rounding > max(SLACK * self._rtol, 100 * accuracy.weighted.rounding):
            self._driver.destroy()
            raise CancellationError(
                f"at mu = {point.mu} the terms cancel, and rounding in their sum alone gives a "
                f"relative residual of {rounding:.1e}, above rtol = {self._rtol:.1e}. Split the "
                f"system into terms that do not; theta is {point.theta} and phi is {point.phi}."
            )


def require_count(name: str, value: int) -> int:
    """The value, which must be a positive integer."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def _unlike(theta: Array, other: Array) -> bool:
    products = abs(np.outer(theta, other))
    return bool((products > _NEW_PROPORTIONS * products.T).any())


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    known = ("pc_rb_cycle", "pc_rb_adaptive_gamma", "pc_rb_monitor")
    options = {name.lstrip("-"): value for name, value in options.items()}
    for name in options:
        if name not in known and not name.startswith(SMOOTHER_PREFIX):
            raise ValueError(
                f"unknown option {name!r}; use {', '.join(known)} or {SMOOTHER_PREFIX}*"
            )
    return options
