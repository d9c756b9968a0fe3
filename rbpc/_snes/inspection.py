"""What a SNES shows of the program that has set it up. Nothing here communicates."""

import ctypes
import math
import sys
from ctypes import byref, c_int, c_void_p

import numpy as np

from rbpc._petsc import PETSc, has_entries
from rbpc._snes import fields
from rbpc._snes.fields import address_of, call, offsets, pointer
from rbpc._snes.method import BOUNDED, NEWTON, ONE_STEP, TRUST_REGION, Method

# These integrators take one linear step by design, and would be others with Newton's method.
_LINEARLY_IMPLICIT = ("rosw", "eimex", "pseudo")
_TS_LINEAR = 0
# A compiled sweep, however small, may try so many guesses: no longer than starting Python takes.
_SOLVES_OF_GRACE = 128


def usual_method(snes: PETSc.SNES) -> str:
    """The type that the program would have used, as far as its SNES still shows it."""
    at, handle = offsets(), snes.handle
    bounds = pointer(handle, at.lower_bounds).value or pointer(handle, at.bounds_function).value
    if bounds or pointer(handle, at.test).value == fields.test_of_bounded_methods():
        return BOUNDED
    kind, linear = _integrator(snes)
    return ONE_STEP if linear or kind in _LINEARLY_IMPLICIT else NEWTON


def obstacle(snes: PETSc.SNES, method: Method) -> str:
    """Why a guess could not stand for the method's solve, if that is so; else empty."""
    at, handle = offsets(), snes.handle
    solves = method.name in (NEWTON, TRUST_REGION) or (
        method.name == ONE_STEP and _integrator(snes)[1]
    )
    if not solves or method.lacks_bounds():
        cause = f"the method is {method.name}"
    elif pointer(handle, at.update).value:
        cause = "an update function may change the problem at each step"
    elif pointer(handle, at.test).value == address_of("SNESConvergedSkip") or (
        snes.getNormSchedule() != PETSc.SNES.NormSchedule.ALWAYS
    ):
        cause = "convergence is not tested"
    elif snes.hasNPC() and _npc_side(snes) == PETSc.PC.Side.LEFT:
        cause = "the nonlinear preconditioner is on the left"
    elif stored_jacobian(snes) is None:
        cause = "no Jacobian is assembled"
    elif snes.getSolution().getType() == "nest" and snes.getJacobian()[0].getNullSpace():
        cause = "the null space is one of nested vectors"
    else:
        return ""
    return f"not learning, as {cause}"


def stored_jacobian(snes: PETSc.SNES) -> PETSc.Mat | None:
    """The Jacobian if it stores its entries, or else its preconditioner's matrix if that does."""
    return next((A for A in snes.getJacobian()[:2] if A and _stores_entries(A)), None)


def compiled_after(snes: PETSc.SNES) -> float:
    """The solves after which the program's callbacks are to be priced as compiled code."""
    if sys.orig_argv:  # It is empty where PETSc has started the interpreter.
        return math.inf
    return 0 if _integrator(snes)[0] else _SOLVES_OF_GRACE


def leaves_python(snes: PETSc.SNES) -> bool:
    """In a context's ``destroy``: whether the Python type goes too, and not only that context."""
    setter = c_void_p()
    call("PetscObjectQueryFunction_Private", snes.handle, b"SNESPythonSetType_C", byref(setter))
    return not setter.value


def _integrator(snes: PETSc.SNES) -> tuple[str, bool]:
    """The type of the TS that the SNES serves, if any, and whether its problem is linear."""
    function, ts = c_void_p(), c_void_p()
    call("SNESGetDM", snes.handle, byref(dm := c_void_p()))
    call("DMSNESGetFunction", dm.value or 0, byref(function), byref(ts))
    if not ts.value or function.value != address_of("SNESTSFormFunction"):
        return "", False
    call("TSGetType", ts.value, byref(kind := ctypes.c_char_p()))
    call("TSGetProblemType", ts.value, byref(problem := c_int()))
    return (kind.value or b"").decode(), problem.value == _TS_LINEAR


def _npc_side(snes: PETSc.SNES) -> int:
    call("SNESGetNPCSide", snes.handle, byref(side := c_int()))
    return side.value


def _stores_entries(A: PETSc.Mat) -> bool:
    if not A.getType():
        return False
    if A.getType() != "nest":
        return has_entries(A)
    blocks = (A.getNestSubMatrix(i, j) for i, j in np.ndindex(*A.getNestSize()))
    return all(not block or has_entries(block) for block in blocks)
