"""Notices when anything that a problem depends on has changed, and what keeps changing."""

from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import compress
from typing import Any

import numpy as np

from rbpc._policy.backoff import Backoff
from rbpc.firedrake._inputs.conditions import boundary_value, is_custom
from rbpc.firedrake._inputs.parameters import is_uniform
from rbpc.firedrake._inputs.problem import Problem


class Watch:
    """Keeps a copy of the problem's inputs, and compares every byte.

    Version counters would be cheaper, but they miss a write through an array that the user has
    kept, and they count an assignment that changes nothing. A custom boundary condition may depend
    on anything, so it is applied, and its values are compared.

    Attributes:
        constants: The parameters, and the other Constants among the inputs.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._imposed: dict[Any, bytes] = {}
        self._start()

    def changes(self) -> list[Any]:
        """The inputs and conditions that changed on any rank since the last call. Collective."""
        bcs, copies = self._problem.bcs, self._copies
        # A bytearray compares by memcmp: faster than NumPy, and a NaN equals itself.
        flags = [copy != _bytes(item) for item, copy in copies.items()]
        flags += [boundary_value(bc) != g for bc, g in zip(bcs, self._values, strict=True)]
        anywhere = self._problem.comm.max(flags).tolist()
        changed = list(compress([*copies, *bcs], anywhere))
        for item in compress(copies, anywhere):
            if not is_uniform(item):
                item.dat.halo_valid = False  # Firedrake does not know of every write.
            copies[item] = _copy(item)
        if any(anywhere[len(copies) :]):
            self._start()
        return changed + self._custom_changes()

    def _custom_changes(self) -> list[Any]:
        problem, before = self._problem, self._imposed
        if custom := list(filter(is_custom, problem.bcs)):
            problem.agree_on_halos(self._copies)
        self._imposed = now = {bc: problem.boundary_values([bc]).tobytes() for bc in custom}
        if not (either := list(before | now)):
            return []
        return list(
            compress(either, problem.comm.max([before.get(k) != now.get(k) for k in either]))
        )

    def _start(self) -> None:
        inputs = dict.fromkeys([*self._problem.parameters, *self._problem.inputs()])
        self.constants = list(filter(is_uniform, inputs))
        self._copies = {item: _copy(item) for item in inputs}
        self._values = [boundary_value(bc) for bc in self._problem.bcs]


class Motion:
    """Sorts inputs into those that are still, that have changed once, and that keep changing.

    Attributes:
        unsettled: For each input that has changed, the solves until it counts as still again.
        moving: Those that changed again meanwhile.
    """

    def __init__(self) -> None:
        self.unsettled: dict[Any, int] = {}
        self.moving: set[Any] = set()
        self._solves = 0
        self._backoffs: defaultdict[Any, Backoff] = defaultdict(Backoff)
        self._settled: Counter[Any] = Counter()

    def note(self, changed: Collection[Any], cost: int) -> None:
        """Count one solve. New terms ``cost`` so many assemblies, and wait for as many solves.

        They wait longer each time that an input changes before its terms have paid for themselves.
        """
        self._solves += 1
        for item in changed:
            backoff = self._backoffs[item]
            if item in self.unsettled:
                self.moving.add(item)
            else:
                if self._solves - self._settled[item] >= cost:  # The last terms have paid.
                    backoff.succeeded()
                backoff.tick(backoff.pause)
                backoff.failed()
            self.unsettled[item] = cost * backoff.pause + 1
        for item in list(self.unsettled):
            self.unsettled[item] -= 1
            if self.unsettled[item] == 0:
                self.settle(item)

    def settle(self, item: Any) -> None:
        """Take an input for still."""
        del self.unsettled[item]
        self.moving.discard(item)
        self._settled[item] = self._solves


def _bytes(item: Any) -> list[memoryview]:
    return [dat.data_ro.ravel().view(np.uint8).data for dat in item.dat]


def _copy(item: Any) -> list[bytearray]:
    return [bytearray(part) for part in _bytes(item)]
