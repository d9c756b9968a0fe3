"""One solve of the program's SNES, as the mathematics sees it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

import numpy as np

from rbpc._nonlinear.problem import Counts, Iterate
from rbpc._petsc import Array, PETSc, destroy, native, version_of
from rbpc._petsc.comm import Comm
from rbpc._petsc.native import Integer, library
from rbpc._snes import fields
from rbpc._snes.fields import call, offsets
from rbpc._snes.inspection import stored_jacobian
from rbpc._snes.method import Method

_Reason = PETSc.SNES.ConvergedReason


class Program:
    """The `Problem` that a SNES poses. Its methods are collective.

    Every point is evaluated in the SNES's own solution vector, and last of all the point that the
    program is asked about, since callbacks often leave state behind for each other.

    Attributes:
        newton_steps: The linear solves so far.
    """

    def __init__(
        self, snes: PETSc.SNES, x: PETSc.Vec, method: Method, comm: Comm, kept: object
    ) -> None:
        """``kept`` is the `jacobian_version` with which the last solve ended."""
        self._snes, self._x, self._f = snes, x, snes.getFunction()[0]
        self._method, self._comm, self._kept = method, comm, kept
        self._counters = fields.Counts.from_address(snes.handle + offsets().counts)
        self._lags = fields.Lags.from_address(snes.handle + offsets().lags)
        self._before = self._counters.residuals, self._counters.linear_iterations
        self._J, self._P = snes.getJacobian()[:2]
        self.start = self._judged = x.array_r.copy()
        self.rtol, self.atol, _, self._most_iterations = snes.getTolerances()
        self.null_space = (self._J.getNullSpace() or None) if self._J else None
        self.newton_steps = 0
        self._first: Iterate | None = None
        self._at: Array | None = None
        self._jacobians = self._own_jacobians = self._iterations = self._factor_solves = 0
        self._logged = self._counters.linear_iterations

    @property
    def counts(self) -> Counts:
        residuals = self._counters.residuals - self._before[0]
        linear = self._counters.linear_iterations - self._before[1] + self._factor_solves
        return Counts(residuals, self._jacobians, linear)

    @property
    def matrix(self) -> PETSc.Mat | None:
        return stored_jacobian(self._snes)

    @property
    def keeps_jacobian(self) -> bool:
        return not self._comm.any(self._kept is None or self._kept != self.jacobian_version())

    @property
    def has_factors(self) -> bool:
        ksp = self._snes.getKSP()
        return ksp.getType() != "preonly" and ksp.getPC().getType() in ("lu", "cholesky")

    def jacobian_version(self) -> object:
        """What differs after any change to the Jacobian; None if there is none to keep."""
        kept = self._kept is not None or self._jacobians
        if not (kept and self._J and self._J.getType() != "mffd" and self._J.isAssembled()):
            return None
        return version_of(self._J), version_of(self._P)

    def begin(self) -> Array:
        self._snes.computeFunction(self._x, self._f)
        self._at = self.start
        return self._f.array_r.copy()

    def ends_at_once(self, start: Iterate) -> bool:
        self._first = start
        if not 0 < start.norm < np.inf or self._most_iterations < 1:
            return True
        self._snes.setFunctionNorm(start.norm)
        return bool(self._snes.callConvergenceTest(0, 0.0, 0.0, start.norm))

    def residual(self, u: Array) -> Array:
        self._x.array[:], self._at = u, u
        count = self._counters.residuals
        defined = self._survives(self._snes.computeFunction, self._x, self._f)
        self._counters.residuals = count + 1  # Also on a rank whose callback has raised.
        return self._f.array_r.copy() if defined else np.full_like(u, np.nan)

    def linearise(self, u: Array) -> bool:
        if u is not self._at and self._comm.any(not np.isfinite(self.residual(u)).all()):
            return False
        self._counters.iterations = self._own_jacobians  # By which PETSc lags.
        defined = self._survives(self._snes.computeJacobian, self._x, self._J, self._P)
        self._at = None  # Finite differences may have evaluated other points.
        self._jacobians += 1
        self._own_jacobians += 1
        flag = fields.Bool.from_address(self._snes.handle + offsets().jacobian_domain_error)
        outside, flag.value = flag.value, 0
        return not self._comm.any(bool(outside) or not defined)

    def solve_linear(self, r: Array, rtol: float) -> Array | None:
        with self._linear_system(r) as (ksp, b, y):
            ksp.setTolerances(rtol=rtol)
            if not self._survives(ksp.solve, b, y):
                native.abandon_solve(ksp)
                return None
        self._counters.linear_iterations += ksp.getIterationNumber()
        # A solve that ran out of iterations may have gained enough; the next residual tells.
        usable = ksp.reason > 0 or ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return y.array_r.copy() if usable else None

    def apply_factors(self, r: Array) -> Array | None:
        with self._linear_system(r) as (ksp, b, y):
            if not (self._survives(ksp.setUp) and self._survives(ksp.getPC().apply, b, y)):
                return None
        self._factor_solves += 1
        return y.array_r.copy() if np.isfinite(y.norm()) else None

    def judge(self, iterate: Iterate, step: float) -> int:
        if iterate.u is not self._at:
            self.residual(iterate.u)
        if self._iterations == 0:
            assert self._first is not None
            self._show(self._first)
            self._announce(self._first, 0)
            self._show(iterate)
        # Some tests and monitors read the step, which PETSc subtracts.
        self._snes.getSolutionUpdate().array[:], self._judged = self._judged - iterate.u, iterate.u
        self._iterations += 1
        self._counters.iterations = self._iterations
        self._snes.setFunctionNorm(iterate.norm)
        reason = self._snes.callConvergenceTest(
            self._iterations, iterate.length, step, iterate.norm
        )
        if not reason and self._iterations >= self._most_iterations:
            reason = _Reason.DIVERGED_MAX_IT
        self._snes.setConvergedReason(max(reason, 0))
        self._announce(iterate, self._iterations)
        if reason > 0:
            self._carry_lags(self._own_jacobians - self._iterations)
        return int(reason)

    def solve_as_usual(self) -> tuple[Array | None, Counts]:
        snes, before, flops = self._snes, self.counts, PETSc.Log.getFlops()
        spent = int(before.residuals)
        if self._at is self.start:
            spent -= 1
            call("SNESSetInitialFunction", snes.handle, c_void_p(self._f.handle))
        elif self._first is not None:
            self._show(self._first)
        self._carry_lags(self._own_jacobians)
        self._counters.residuals -= spent  # They must not count against the method's limit.
        try:
            self._run_method()
            if snes.getConvergedReason() < 0 and self._first is not None and self._renew_lagged():
                self._show(self._first)
                self._counters.residuals, spent = 0, spent + self._counters.residuals
                self._run_method()
        finally:
            self._counters.residuals += spent
        (flops,) = self._comm.sum([PETSc.Log.getFlops() - flops])
        counts = Counts(*np.subtract(self.counts, before).tolist())._replace(flops=float(flops))
        return self._x.array_r.copy() if snes.getConvergedReason() > 0 else None, counts

    @contextmanager
    def _linear_system(self, r: Array) -> Iterator[tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]]:
        """The program's KSP, lent for a system of our own, whose failure is no error."""
        snes, ksp = self._snes, self._snes.getKSP()
        b, y = self._f.duplicate(), snes.getSolutionUpdate()
        b.array[:] = r
        y.zeroEntries()
        forcing, rtol, raises = snes.getUseEW(), ksp.rtol, _raises(ksp)
        snes.setUseEW(False)
        call("KSPSetErrorIfNotConverged", ksp.handle, c_int(False))
        try:
            if self._J.getType() == "mffd":  # It differences about the SNES's present vectors.
                self._J.assemble()
                self._at = None
            ksp.setOperators(self._J, self._P)
            yield ksp, b, y
        finally:
            snes.setUseEW(forcing)
            ksp.setTolerances(rtol=rtol)
            call("KSPSetErrorIfNotConverged", ksp.handle, c_int(raises))
            destroy(b)
        self.newton_steps += 1

    def _run_method(self) -> None:
        self._snes.setConvergedReason(_Reason.CONVERGED_ITERATING)
        self._method.solve()
        self._jacobians += self._counters.iterations
        self.newton_steps += self._counters.iterations

    def _carry_lags(self, steps: int) -> None:
        """Make lags that persist count Jacobians, where PETSc will add this solve's iterations."""
        self._lags.jacobian_steps += steps * self._lags.jacobian_persists
        self._lags.pc_steps += steps * self._lags.pc_persists

    def _renew_lagged(self) -> bool:
        """Have what is lagged across solves renewed, as hits may have left it older than usual."""
        lags = self._lags
        stale = (lags.jacobian_persists and lags.jacobian > 1 and lags.jacobian_steps) or (
            lags.pc_persists and lags.pc > 1 and lags.pc_steps
        )
        lags.jacobian_steps = lags.pc_steps = 0
        return bool(stale)

    def _show(self, iterate: Iterate) -> None:
        """Put an iterate into the SNES's vectors, without evaluating it."""
        self._x.array[:], self._f.array[:] = iterate.u, iterate.r

    def _announce(self, iterate: Iterate, number: int) -> None:
        self._counters.iterations = number
        self._snes.setFunctionNorm(iterate.norm)
        linear = self._counters.linear_iterations
        self._snes.logConvergenceHistory(iterate.norm, (linear - self._logged) * (number > 0))
        self._logged = linear if number else self._logged
        self._snes.monitor(number, iterate.norm)

    def _survives(self, function: Callable[..., object], *arguments: object) -> bool:
        """Whether a call raises nothing, at a point that the program itself might never visit."""
        library.PetscPushErrorHandler(library.PetscReturnErrorHandler, None)  # Print nothing.
        try:
            function(*arguments)
        except Exception as error:
            # petsc4py wraps even these in an error of its own.
            if isinstance(error.__cause__, KeyboardInterrupt | SystemExit):
                raise
            _unlock(self._x)
            return False
        finally:
            library.PetscPopErrorHandler()
        return True


def _unlock(x: PETSc.Vec) -> None:
    """Release the lock that an error in a callback has left, in a PETSc that has locks."""
    if hasattr(library, "VecLockGet") and hasattr(library, "VecLockReadPop"):
        call("VecLockGet", x.handle, byref(locks := Integer()))
        for _ in range(locks.value):
            call("VecLockReadPop", x.handle)


def _raises(ksp: PETSc.KSP) -> bool:
    call("KSPGetErrorIfNotConverged", ksp.handle, byref(flag := c_int()))
    return bool(flag)
