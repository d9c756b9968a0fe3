"""Whether rbpc helps: its best run against PETSc's best."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._replay.race import fastest
from rbpc._replay.runner import Run

MARGIN = 1.2
"""A smaller ratio of times is within the noise of a single run."""

_FEWEST_TO_PROJECT = 8


@dataclass(frozen=True)
class Verdict:
    """The fastest run of each kind that solved every system, if there was one."""

    rbpc: Run | None
    stock: Run | None

    @classmethod
    def of(cls, runs: list[Run]) -> "Verdict":
        """Pick the two from all the runs."""
        return cls(fastest(runs, rbpc=True), fastest(runs, rbpc=False))

    @property
    def speedup(self) -> float | None:
        """PETSc's time over rbpc's, for the whole sequence."""
        return self.stock.total / self.rbpc.total if self.rbpc and self.stock else None

    @property
    def helps(self) -> bool:
        """Whether rbpc is clearly faster, or alone in solving every system."""
        return self.rbpc is not None if self.speedup is None else self.speedup >= MARGIN

    @property
    def break_even(self) -> int | None:
        """The solve from which rbpc's total stays below PETSc's, if the sequence gets there."""
        if self.rbpc is None or self.stock is None:
            return None
        behind = np.cumsum(self.rbpc.seconds) >= np.cumsum(self.stock.seconds)
        return None if behind[-1] else int(np.flatnonzero([True, *behind])[-1]) + 1

    @property
    def late_pace(self) -> tuple[float, float] | None:
        """The seconds for a solve by rbpc and by PETSc, over the last quarter of the sequence."""
        if self.rbpc is None or self.stock is None or len(self.rbpc.seconds) < _FEWEST_TO_PROJECT:
            return None
        late = len(self.rbpc.seconds) // 4
        return sum(self.rbpc.seconds[-late:]) / late, sum(self.stock.seconds[-late:]) / late

    @property
    def projected_break_even(self) -> int | None:
        """The solve at which rbpc would catch up, if it is behind but clearly gaining."""
        if self.rbpc is None or self.stock is None or self.late_pace is None or self.break_even:
            return None
        ours, theirs = self.late_pace
        if theirs < MARGIN * ours:
            return None
        deficit = self.rbpc.total - self.stock.total
        return len(self.rbpc.seconds) + math.ceil(deficit / (theirs - ours))
