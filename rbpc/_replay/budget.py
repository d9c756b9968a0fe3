"""The time that a replay may take."""

import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from rbpc._petsc.comm import Comm

# Held back for Python's start, the verdict and the plot: a share of the budget, up to some seconds.
_RESERVE, _RESERVE_SECONDS = 0.1, 4.0
# How long after the time has run out the ranks may take to stop by themselves.
_GRACE_SECONDS = 1.0
# A thread that has waited this long for Python's lock is kept from it by a call into PETSc.
_LOCKED_SECONDS = 1.0


class Budget:
    """So many ``seconds`` of wall-clock time, from ``start`` on `time.perf_counter`'s clock."""

    def __init__(self, comm: Comm, seconds: float = math.inf, start: float | None = None) -> None:
        self.seconds = seconds
        self._comm, self._start = comm, perf_counter() if start is None else start

    def spent(self) -> float:
        """The seconds so far, the same on every rank. Collective."""
        return float(self._comm.max([perf_counter() - self._start])[0])

    def left(self) -> float:
        """The seconds that are still there for solving, the same on every rank. Collective."""
        reserve = min(_RESERVE * self.seconds, _RESERVE_SECONDS)
        return max(self.seconds - reserve - self.spent(), 0.0)

    @contextmanager
    def enforced(self, conclude: Callable[[], int]) -> Iterator[None]:
        """If the block outlasts the budget, abort the MPI job with the status from ``conclude``.

        Nothing else ends a set-up that several ranks share. ``conclude`` runs in a thread of rank
        0, and must not call PETSc or MPI. On one rank, each solver has a process that can be ended.
        """
        seconds = self.left() + _GRACE_SECONDS
        if self._comm.size == 1 or self._comm.rank > 0 or seconds > threading.TIMEOUT_MAX:
            yield
            return
        timer = threading.Timer(seconds, _abort, [conclude])
        timer.start()
        try:
            with _interrupting(seconds + _LOCKED_SECONDS, timer.join):
                yield
        finally:
            timer.cancel()
            timer.join()


@contextmanager
def _interrupting(seconds: float, wait: Callable[[], None]) -> Iterator[None]:
    """After so long, have this thread ``wait``, even in C, and so let go of Python's lock.

    petsc4py holds that lock through each call, and Python's own handlers run only between calls.
    """
    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = [ctypes.c_int, ctypes.c_void_p], ctypes.c_void_p
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda number: wait())
    previous = install(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        install(signal.SIGALRM, previous)


def _abort(conclude: Callable[[], int]) -> None:
    from mpi4py import MPI

    status = 1
    try:
        status = conclude()
    finally:
        MPI.COMM_WORLD.Abort(status)
