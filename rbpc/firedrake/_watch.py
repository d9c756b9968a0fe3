"""Notices when anything that a problem depends on has changed."""

from itertools import compress
from typing import Any

import numpy as np

from rbpc.firedrake._parameters import is_uniform
from rbpc.firedrake._problem import Problem, boundary_value


class Watch:
    """Keeps a copy of the problem's inputs, or of those of its matrix, and compares every byte.

    Version counters would be cheaper, but they miss a write through an array that the user has
    kept, and they count an assignment that changes nothing.
    """

    def __init__(self, problem: Problem, matrix_only: bool = False) -> None:
        self._problem, self._matrix_only = problem, matrix_only
        self._bcs = () if matrix_only else problem.bcs
        self._start()

    def changes(self) -> list[Any]:
        """The inputs and conditions that changed on any rank since the last call. Collective."""
        flags = [not _equal(item, copy) for item, copy in self.copies.items()]
        flags += [boundary_value(bc) != g for bc, g in zip(self._bcs, self._values, strict=True)]
        anywhere = self._problem.comm.max(flags)
        changed = list(compress([*self.copies, *self._bcs], anywhere))
        for item in changed:
            if item in self.copies and not is_uniform(item):
                item.dat.halo_valid = False  # Firedrake does not know of every write.
        if anywhere[len(self.copies) :].any():
            self._start()
        else:
            self.copies |= {item: _copy(item) for item in changed}
        return changed

    def _start(self) -> None:
        self.copies = {item: _copy(item) for item in self._problem.inputs(self._matrix_only)}
        self._values = [boundary_value(bc) for bc in self._bcs]


def _bytes(item: Any) -> list[memoryview]:
    return [np.ravel(dat.data_ro).view(np.uint8).data for dat in item.dat]


def _copy(item: Any) -> list[bytearray]:
    return [bytearray(part) for part in _bytes(item)]


def _equal(item: Any, copy: list[bytearray]) -> bool:
    # A bytearray compares by memcmp: faster than NumPy, and a NaN equals itself.
    return copy == _bytes(item)
