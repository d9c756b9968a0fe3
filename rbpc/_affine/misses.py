"""Full-size solves of an affine system: the paper's RBCG and RBI, from the Galerkin solution."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.reduced import ReducedModel
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis, Step
from rbpc._engine.driver import Driver, Outcome
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, defaults
from rbpc._petsc.system import NOT_SYMMETRIC, System

MAX_ITERATIONS = 10_000


@dataclass(frozen=True)
class Point:
    """A parameter, its coefficients, and those of its Galerkin solution."""

    mu: Array
    theta: Array
    phi: Array
    a: Array


class IterativeSolver:
    """Forms A(μ) and iterates. Its methods are collective.

    It reads ``-pc_rb_cycle``, ``-pc_rb_adaptive_gamma`` and ``-pc_rb_smoother_*`` after
    ``prefix``, with ``options`` as their defaults.
    """

    def __init__(
        self,
        system: AffineSystem,
        basis: Basis,
        rtol: float,
        *,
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
        self.basis, self.model = ReducedModel.of(system, basis)
        self._system, self._rtol, self._method = system, rtol, method
        self._max_iterations = require_count("max_iterations", max_iterations)
        self._A: PETSc.Mat | None = None
        self._versions: list[object] = []
        with defaults(prefix, _checked(options or {})):
            self.options = Options().updated(prefix)
            self._driver = Driver(
                system._comm,
                self.basis,
                replace(self.options, learn=False),
                prefix,
                method=method,
                lasting=True,
            )

    def solve(self, point: Point, x: PETSc.Vec) -> tuple[int, float]:
        """Fill x with the solution; return the iterations and the true relative residual."""
        outcome = self._solve(point, x, tight=False)
        return outcome.iterations, outcome.last

    def learn(self, point: Point, x: PETSc.Vec, multigrid: bool = False) -> tuple[int, float]:
        """Like `solve` but tighter, and add the solution to the basis."""
        outcome = self._solve(point, x, tight=True)
        assert self._A is not None
        step = Step(point.mu, outcome.first, outcome.iterations)
        self.basis._add(x.array_r, self._A.getNullSpace(), step)
        return outcome.iterations, outcome.last

    def destroy(self) -> None:
        """Free the matrix and the smoother."""
        self._driver.destroy()
        destroy(self._A)

    def _solve(self, point: Point, x: PETSc.Vec, tight: bool) -> Outcome:
        A, b = self._assemble(point), self._system._rhs(point.phi)
        with x as local:
            self.model.block.combine(point.a, out=local)
        outcome = self._driver.improve(A, b, x, self._rtol, self._max_iterations, tight=tight)
        destroy(b)
        if not outcome.last <= self._rtol:
            self._driver.destroy()
            raise ConvergenceError(
                f"at mu = {point.mu} the true relative residual is {outcome.last:.2e}, above "
                f"rtol = {self._rtol:.2e}, after {outcome.iterations} iterations: "
                + _diagnosis(A, outcome.reason)
            )
        return outcome

    def _assemble(self, point: Point) -> PETSc.Mat:
        if self._system._comm.any(self._versions != self._system._versions()):
            destroy(self._A)
            self._A, self._versions = None, self._system._versions()
        self._A = self._system._matrix(point.theta, self._A)
        return self._A


def require_count(name: str, value: int) -> int:
    """The value, which must be a positive integer."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    known = ("pc_rb_cycle", "pc_rb_adaptive_gamma", "pc_rb_monitor")
    options = {name.lstrip("-"): value for name, value in options.items()}
    for name in options:
        if name not in known and not name.startswith(SMOOTHER_PREFIX):
            raise ValueError(
                f"unknown option {name!r}; use {', '.join(known)} or {SMOOTHER_PREFIX}*"
            )
    return options


def _diagnosis(A: PETSc.Mat, reason: str) -> str:
    with closing(System(Comm(A.comm), A, A, A.createVecLeft())) as system:
        if not system.is_hermitian(A.mult):
            return NOT_SYMMETRIC
    if reason.startswith("CONVERGED"):
        return "rounding errors allow no less. Raise rtol, or scale the rows more evenly."
    if reason in ("DIVERGED_ITS", "DIVERGED_MAX_IT"):
        return "raise max_iterations, or take a stronger smoother (pc_rb_smoother_pc_type gamg)."
    return f"PETSc reports {reason}. Is A(mu) positive definite?"
