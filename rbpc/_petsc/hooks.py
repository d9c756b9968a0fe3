"""Where PETSc must call back into rbpc, and petsc4py has no hook for it."""

import ctypes
from collections.abc import Callable
from ctypes import PYFUNCTYPE, byref, c_int, c_void_p
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

from rbpc._petsc import PETSc, destroy
from rbpc._petsc.native import Integer, call, library

# The places of computeextremesingularvalues and computeeigenvalues among a KSP's operations.
_SINGULAR_VALUES, _EIGENVALUES = 7, 8
# In pointers. A KSP's operations follow a header that is shorter than this.
_LONGEST_HEADER = 256


class Delegate:
    """Passes what a program asks of a Python KSP's Krylov method on to the KSP that runs it.

    Attributes:
        ksp: The one that has run last.
        restart: What the program has given to ``KSPGMRESSetRestart``, or 0.
    """

    def __init__(self) -> None:
        self.ksp: PETSc.KSP | None = None
        self.restart = 0

    def serve(self, outer: PETSc.KSP) -> None:
        """Answer for this KSP, until its type changes or the delegate is dropped."""
        _delegates[outer.handle] = self
        handle = c_void_p(outer.handle)
        call("PetscObjectComposeFunction_Private", handle, b"KSPGMRESSetRestart_C", _set_restart)
        if (first := _first_operation()) is not None:
            words = (c_void_p * (first + _EIGENVALUES + 1)).from_address(outer.handle)
            words[first + _SINGULAR_VALUES] = ctypes.cast(_singular_values, c_void_p)
            words[first + _EIGENVALUES] = ctypes.cast(_eigenvalues, c_void_p)


def guard_rate(ksp: PETSc.KSP) -> None:
    """Keep -ksp_converged_rate from fitting a line to the one residual of a guess that passes."""
    if not ksp.getAttr("rbpc.guarded"):
        ksp.setAttr("rbpc.guarded", True)
        call("KSPConvergedReasonViewSet", c_void_p(ksp.handle), _drop_short_history, None, None)


_delegates: "WeakValueDictionary[int, Delegate]" = WeakValueDictionary()


@cache
def _first_operation() -> int | None:
    """Where a KSP's operations begin, in pointers; None if they are not laid out as expected."""
    default = ctypes.cast(library.KSPBuildSolutionDefault, c_void_p).value
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    words = (c_void_p * _LONGEST_HEADER).from_address(ksp.handle)
    ksp.setType("cr")
    first = next((place for place in range(_LONGEST_HEADER) if words[place] == default), None)
    if first is not None:
        slots = slice(first + _SINGULAR_VALUES, first + _EIGENVALUES + 1)
        absent = not any(words[slots])
        ksp.setType("gmres")
        first = first if absent and all(words[slots]) else None
    destroy(ksp)
    return first


def _inner(outer: int) -> c_void_p | None:
    ksp = delegate.ksp if (delegate := _delegates.get(outer)) else None
    return c_void_p(ksp.handle) if ksp and ksp.getComputeSingularValues() else None


def _callback(*arguments: type) -> Callable[[Callable[..., int]], Any]:
    return PYFUNCTYPE(c_int, c_void_p, *arguments)


@_callback(Integer)
def _set_restart(outer: int, restart: int) -> int:
    if delegate := _delegates.get(outer):
        delegate.restart = restart
    return 0


@_callback(ctypes.POINTER(ctypes.c_double), ctypes.POINTER(ctypes.c_double))
def _singular_values(outer: int, largest: ctypes.Array, smallest: ctypes.Array) -> int:
    largest[0] = smallest[0] = -1.0
    inner = _inner(outer)
    return library.KSPComputeExtremeSingularValues(inner, largest, smallest) if inner else 0


@_callback(Integer, c_void_p, c_void_p, ctypes.POINTER(Integer))
def _eigenvalues(outer: int, room: int, real: int, imaginary: int, count: ctypes.Array) -> int:
    count[0], inner = 0, _inner(outer)
    parts = c_void_p(real), c_void_p(imaginary)
    return library.KSPComputeEigenvalues(inner, Integer(room), *parts, count) if inner else 0


@_callback(c_void_p)
def _drop_short_history(ksp: int, _: int) -> int:
    handle, length = c_void_p(ksp), Integer()
    library.KSPGetResidualHistory(handle, None, byref(length))
    short = length.value == 1
    return short and library.KSPSetResidualHistory(handle, None, ctypes.c_ssize_t(-1), c_int(True))
