"""Resident memory in bytes, summed over the ranks, as Linux counts it. Collective on the world."""

import ctypes
import gc
from pathlib import Path

from mpi4py import MPI

_PROCESS = Path("/proc/self")


def resident() -> int:
    """What is in use now, once the allocator has handed back what it can."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status("VmRSS")


def peak() -> int:
    """The most that was in use since `reset_peak`."""
    return _status("VmHWM")


def reset_peak() -> None:
    """Forget the peak so far, which belongs to loading the problem."""
    (_PROCESS / "clear_refs").write_text("5")


def _status(field: str) -> int:
    fields = dict(line.split(":", 1) for line in (_PROCESS / "status").read_text().splitlines())
    return int(MPI.COMM_WORLD.allreduce(1024 * int(fields[field].split()[0])))
