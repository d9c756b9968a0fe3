"""One run of one of PETSc's Krylov methods, on a KSP of rbpc's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.options import defaults
from rbpc._petsc.system import Operator, System

Reason = PETSc.KSP.ConvergedReason
Watcher = Callable[[PETSc.KSP, int, float, float], bool]
"""From the KSP, the iteration, its norm and the digits gained so far: whether to stop."""

_NAMES = {code: name for name, code in vars(Reason).items() if isinstance(code, int)}
_SMALL_RESIDUAL = Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL, Reason.CONVERGED_HAPPY_BREAKDOWN
_PREFIX = "rbpc_inner_"
RESTART = 30  # PETSc's, for GMRES.


@dataclass(frozen=True)
class Run:
    """How a Krylov method ended."""

    reason: int
    iterations: int = 0
    digits: float = 0.0
    """The decimal digits that its own norm gained, where known."""

    @property
    def met_tolerance(self) -> bool:
        """Whether it stopped for its residual, as opposed to a step limit or a trust region."""
        return self.reason in _SMALL_RESIDUAL

    @property
    def ran_out_of_steps(self) -> bool:
        """Whether it failed for its limit on iterations alone."""
        return bool(self.reason == Reason.DIVERGED_MAX_IT)

    @property
    def indefinite(self) -> bool:
        """Whether CG has found the matrix or the preconditioner to be indefinite."""
        return self.reason in (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC)


@dataclass(frozen=True)
class Eisenstat:
    """Symmetric SOR, in the form that spares the product with the matrix."""

    omega: float


def name_of(reason: int) -> str:
    """PETSc's name for a converged reason."""
    return _NAMES.get(reason, str(reason))


def digits_between(high: float, low: float) -> float:
    """log₁₀(high / low), held between 0 and 16; 0 if either is NaN."""
    if not high > low:
        return 0.0
    return 16.0 if high > 1e16 * low else math.log10(high / low)


def correct(
    system: System,
    r: PETSc.Vec,
    correction: PETSc.Vec,
    method: str,
    precondition: Operator | Eisenstat,
    *,
    digits: float,
    limit: int,
    true_norm: bool = True,
    weights: Array | None = None,
    watch: Watcher | None = None,
    restart: int = RESTART,
) -> Run:
    """Solve for the ``correction`` that takes so many digits off the residual r. Collective.

    With ``weights`` for the rows, the residual is measured with them.
    """
    operator = system.operator
    if weights is not None:
        assert not isinstance(precondition, Eisenstat)
        weighted = _Weighted(system, weights, precondition)
        operator = PETSc.Mat().createPython(operator.getSizes(), weighted, system.comm.petsc)
        r, precondition = system.vector(r.array_r * weights), weighted.precondition
        system.keep(operator.setUp())
    ksp = _make_ksp(operator, method, precondition, true_norm)
    ksp.setTolerances(max_it=limit)
    ksp.setGMRESRestart(restart)
    norms = [0.0, 0.0]
    restarts = [math.inf]

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        norms[:] = norms[0] if iteration else norm, norm
        gained = digits_between(*norms)
        stop = watch is not None and watch(ksp, iteration, norm, gained)
        if not norm <= 1e10 * norms[0] or math.isinf(norm):
            return int(Reason.DIVERGED_DTOL if math.isfinite(norm) else Reason.DIVERGED_NANORINF)
        if gained >= min(digits, 16) or norm == 0:
            return int(Reason.CONVERGED_RTOL)
        if method == "gmres" and iteration % restart == 1:
            # A cycle that gains nothing is followed by the very same cycle.
            restarts.append(norm)
            if len(restarts) > 3 and norm > 0.99 * restarts[-3]:
                return int(Reason.DIVERGED_BREAKDOWN)
        return int(Reason.CONVERGED_ITS if stop else Reason.ITERATING)

    ksp.setConvergenceTest(test)
    try:
        ksp.solve(r, correction)
        return Run(ksp.getConvergedReason(), ksp.getIterationNumber(), digits_between(*norms))
    except BaseException:
        # Interrupted, Eisenstat's PC has its matrices swapped, and would free one of them twice.
        if isinstance(precondition, Eisenstat):
            ksp.incRef()
        raise
    finally:
        destroy(ksp)


class _Shell:
    def __init__(self, precondition: Operator) -> None:
        self._precondition = precondition

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._precondition(r, z)


class _Weighted:
    """D·A with the preconditioner S·D⁻¹: the same Krylov space, searched in another norm."""

    def __init__(self, system: System, weights: Array, smooth: Operator) -> None:
        self._mult, self._smooth = system.mult, smooth
        self._weights, self._unweighted = system.vector(weights), system.vector()

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mult(x, y)
        y.pointwiseMult(y, self._weights)

    def precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._unweighted.pointwiseDivide(r, self._weights)
        self._smooth(self._unweighted, z)


def _make_ksp(
    operator: PETSc.Mat, method: str, precondition: Operator | Eisenstat, true_norm: bool
) -> PETSc.KSP:
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(operator)
    pc = ksp.getPC()
    if isinstance(precondition, Eisenstat):
        pc.setType("eisenstat")
        with defaults(_PREFIX, {"pc_eisenstat_omega": precondition.omega}):
            pc.setFromOptions()
    else:
        pc.setType("python")
        pc.setPythonContext(_Shell(precondition))
        # The flexible form spares the last application, and suits a smoother that varies.
        method = "fgmres" if method == "gmres" and true_norm else method
    destroy(pc)
    ksp.setType(method)
    norms = PETSc.KSP.NormType
    ksp.setNormType(norms.UNPRECONDITIONED if true_norm else norms.PRECONDITIONED)
    return ksp
