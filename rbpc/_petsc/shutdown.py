"""A clean exit on old petsc4py, which frees leftover PCs after the interpreter has gone.

A Python PC's hooks then crash the process. So at exit, while Python still runs, free the solvers
that were dropped, and pin the rest so that nothing tries to.
"""

import atexit
import gc

from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm

_AFFECTED = PETSc.Sys.getVersion() < (3, 22)
_live: dict[int, Comm] = {}


def watch(pc: PETSc.PC) -> None:
    """Note a PC that calls into Python. Collective."""
    if _AFFECTED:
        _live[pc.handle] = Comm(pc.comm)


def release(pc: PETSc.PC) -> None:
    """Note that it no longer does."""
    _live.pop(pc.handle, None)


@atexit.register
def _disarm() -> None:
    if not _live or PETSc.Sys.isFinalized():
        return
    for item in gc.get_objects():
        if issubclass(type(item), PETSc.Object) and item.handle:
            item.incRef()
    for comm in list(_live.values()):
        comm.collect_garbage()
