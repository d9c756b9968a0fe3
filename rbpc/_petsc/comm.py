"""All communication of rbpc's own. Every method is collective, and free on one rank."""

import atexit
import ctypes
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike

from rbpc._petsc import Array, PETSc

T = TypeVar("T")
_pinned: set[int] = set()
_WORLD: list[PETSc.Comm] = []
_alive: "WeakSet[Comm]" = WeakSet()
_KEEPS_SERIAL_GARBAGE = PETSc.Sys.getVersion() < (3, 22)


class Comm:
    """A PETSc or mpi4py communicator; by default, PETSc's world."""

    reductions = 0
    """Collective calls so far by all instances, also those that one rank lets us skip."""

    def __init__(self, comm: Any = None) -> None:
        # A counted reference to PETSc's private twin: a basis may outlive every object on it.
        self.petsc = PETSc.Comm(PETSc.COMM_WORLD if comm is None else comm).duplicate()
        self.rank: int = self.petsc.getRank()
        self.size: int = self.petsc.getSize()
        self._mpi = self.petsc.tompi4py() if self.size > 1 else None
        _alive.add(self)
        if not _WORLD and self.petsc == PETSc.COMM_WORLD:  # So all of its ranks are here.
            _WORLD.append(PETSc.COMM_WORLD.duplicate())
            _pin(_WORLD[0])  # PetscFinalize communicates on those ranks that still have it.

    def sum(self, local: ArrayLike) -> Array:
        """The elementwise sum over the ranks."""
        return self._reduce(local, "SUM")

    def max(self, local: ArrayLike) -> Array:
        """The elementwise maximum over the ranks."""
        return self._reduce(local, "MAX")

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on some rank."""
        if self._mpi is None:
            Comm.reductions += 1
            return bool(flag)
        return bool(self.max([flag])[0])

    def differs(self, values: Array) -> bool:
        """Whether the ranks hold different values, or different numbers of them."""
        if self._mpi is None:
            Comm.reductions += 1
            return False
        checksum = zlib.crc32(values.tobytes())
        highest, lowest = self.max([checksum, -checksum])
        return bool(highest != -lowest)

    def agree(self, value: T) -> T:
        """Rank 0's value.

        For decisions drawn from the small dense algebra that each rank repeats: unlike processors
        round differently, and ranks that then took different branches would hang.
        """
        Comm.reductions += 1
        return value if self._mpi is None else self._mpi.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Each rank's value, on every rank. For small objects."""
        Comm.reductions += 1
        return [value] if self._mpi is None else self._mpi.allgather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what the block raises on any. The block must not communicate."""
        try:
            yield
        except Exception as error:
            _pin(self.petsc)  # The traceback keeps it for longer on this rank.
            self.any(True)
            self.gather(_portable(error))
            raise
        if self.any(False):
            _pin(self.petsc)
            errors: list[Exception | None] = self.gather(None)
            raise next(error for error in errors if error is not None)

    def same_ranks(self, other: "Comm") -> bool:
        """Whether the two hold the same processes in the same order. Not collective."""
        return bool(self.petsc == other.petsc)

    def collect_garbage(self) -> None:
        """Free the PETSc objects that every rank has dropped, which petsc4py never does unasked."""
        Comm.reductions += 1
        if self._mpi is not None or _KEEPS_SERIAL_GARBAGE:
            PETSc.garbage_cleanup(self.petsc)

    def print(self, text: str) -> None:
        """Print a line once, in order with PETSc's own output."""
        PETSc.Sys.Print(text, comm=self.petsc)

    def warn(self, text: str) -> None:
        """Warn once, on rank 0; or raise on every rank, where warnings are errors."""
        with self.together():
            if self.rank == 0:
                warnings.warn(f"rbpc: {text}", RuntimeWarning, stacklevel=2)

    def _reduce(self, local: ArrayLike, operation: str) -> Array:
        Comm.reductions += 1
        local = np.asarray(local, np.complex128 if np.iscomplexobj(local) else np.float64, "C")
        if self._mpi is None:
            return local
        from mpi4py import MPI

        total = np.empty_like(local)
        self._mpi.Allreduce(local, total, getattr(MPI, operation))
        return total


def _pin(twin: PETSc.Comm) -> None:
    """Never free it. Were it to go on some ranks only, those alone would later make a new one."""
    if twin.fortran not in _pinned:
        _pinned.add(twin.fortran)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(twin))


@atexit.register
def _pin_all() -> None:
    for comm in list(_alive):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(comm.petsc))


def _portable(error: Exception) -> Exception:
    """The error's message in its nearest built-in type, which any rank can unpickle."""
    kind: Any
    for kind in type(error).__mro__:
        if kind.__module__ == "builtins" and not issubclass(kind, UnicodeError | ExceptionGroup):
            return kind(str(error))
    return RuntimeError(str(error))
