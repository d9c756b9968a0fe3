"""Full-size solves of an affine system: the paper's RBCG and RBI, from the Galerkin solution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.reduced import ReducedModel
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis, Step
from rbpc._cycles import AdaptiveSize, Coarse, Cycle
from rbpc._krylov import NOT_SYMMETRIC, SNAPSHOT_MARGIN, Outcome, refine
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, defaults
from rbpc._sketch import is_symmetric
from rbpc._smoother import Smoother

MAX_ITERATIONS = 10_000

# For a single solve the set-up is most of multigrid's cost, so choose the cheapest one.
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_threshold": 0.0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_MULTIGRID_ITERATIONS = 200

_Run = Callable[..., Outcome]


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
            gamma = self.options.adaptive_gamma
            self._adaptive = AdaptiveSize(gamma) if gamma else None
            automatic = "post" if method == "rbi" or gamma else "guess"
            self._kind = automatic if self.options.cycle == "auto" else self.options.cycle
            self._smoother = Smoother(system._comm, prefix + SMOOTHER_PREFIX, self._kind == "post")

    def solve(self, point: Point, x: PETSc.Vec) -> tuple[int, float]:
        """Fill x with the solution; return the iterations and the true relative residual."""
        outcome = self._solve(point, x, self._rtol)
        return outcome.iterations, outcome.last

    def learn(self, point: Point, x: PETSc.Vec, multigrid: bool = False) -> tuple[int, float]:
        """Like `solve` but tighter, and add the solution to the basis.

        With ``multigrid``, GAMG does the solve unless the smoother is as strong.
        """
        outcome = self._solve(point, x, self._rtol / SNAPSHOT_MARGIN, multigrid)
        assert self._A is not None
        step = Step(point.mu, outcome.first, outcome.iterations)
        self.basis._add(x.array_r, self._A.getNullSpace(), step)
        return outcome.iterations, outcome.last

    def destroy(self) -> None:
        """Free the matrix and the smoother."""
        self._smoother.destroy()
        destroy(self._A)

    def _solve(self, point: Point, x: PETSc.Vec, aim: float, multigrid: bool = False) -> Outcome:
        """The outcome, in relative residuals, of a solve that aims at ``aim``."""
        A, b = self._assemble(point), self._system._rhs(point.phi)
        with x as local:
            self.model.block.combine(point.a, out=local)
        scale = b.norm() or 1.0
        run = partial(refine, A, b, x, required=self._rtol * scale)
        if multigrid and not self._smoother.strong:
            outcome = self._by_multigrid(A, partial(run, wanted=aim * scale))
            if not outcome.last <= self._rtol * scale:
                outcome = outcome.then(self._by_cycle(A, point, run, aim, scale))
        else:
            outcome = self._by_cycle(A, point, run, aim, scale)
        destroy(b)
        outcome = replace(outcome, first=outcome.first / scale, last=outcome.last / scale)
        if not outcome.last <= self._rtol:
            self._smoother.discard()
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

    def _by_cycle(self, A: PETSc.Mat, point: Point, run: _Run, aim: float, scale: float) -> Outcome:
        smoother, rbi = self._smoother, self._method == "rbi"
        fastest = self.options.cycle == "auto" and self._kind == "guess"
        smoother.thaw()
        smoother.follow(A, A, may_keep=not rbi, may_tune=fastest)
        coarse = Coarse.factorise(self.model.block, self.model.matrix(point.theta))
        cycle = Cycle(self._kind, A, coarse, smoother, self._adaptive)
        steady = self._kind != "post" and not self._adaptive and smoother.symmetric
        krylov = "cg" if steady else "fcg"
        # Multigrid can turn indefinite under high contrast. With SOR, the matrix is to blame.
        run = partial(run, cycle.apply, max_iterations=self._max_iterations, rescue=smoother.strong)
        if not rbi:
            outcome = run(krylov, wanted=aim * scale)
            smoother.record(outcome.iterations, outcome.digits)
            return outcome
        outcome = run("richardson", wanted=self._rtol * scale)
        # Richardson's method would never notice that a snapshot's aim is beyond rounding.
        tighten = aim < self._rtol and outcome.last <= self._rtol * scale
        return outcome.then(run(krylov, wanted=aim * scale)) if tighten else outcome

    def _by_multigrid(self, A: PETSc.Mat, run: _Run) -> Outcome:
        prefix = "rbpc_multigrid_"
        with defaults(prefix, _MULTIGRID):
            multigrid = Smoother(self._system._comm, prefix)
        multigrid.follow(A, A, may_keep=False, may_tune=False)
        outcome = run(multigrid.apply, "cg", max_iterations=_MULTIGRID_ITERATIONS)
        multigrid.destroy()
        return outcome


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
    if not is_symmetric(A.mult, A):
        return NOT_SYMMETRIC
    if reason.startswith("CONVERGED"):
        return "rounding errors allow no less. Raise rtol, or scale the rows more evenly."
    if reason in ("DIVERGED_ITS", "DIVERGED_MAX_IT"):
        return "raise max_iterations, or take a stronger smoother (pc_rb_smoother_pc_type gamg)."
    return f"PETSc reports {reason}. Is A(mu) positive definite?"
