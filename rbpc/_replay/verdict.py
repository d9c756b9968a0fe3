"""Whether rbpc helps: its best run against PETSc's best."""

import math
from dataclasses import dataclass

import numpy as np

from rbpc._replay.runs import Run, fastest

MARGIN = 1.2
"""A smaller ratio of times is within the noise of a single run."""

_FEWEST_TO_PROJECT = 8


@dataclass(frozen=True)
class Verdict:
    """The fastest run of each kind that solved every system that it came to, if there was one."""

    rbpc: Run | None
    stock: Run | None
    runs: tuple[Run, ...]

    @classmethod
    def of(cls, runs: list[Run]) -> "Verdict":
        """Pick the two from all the runs."""
        return cls(fastest(runs, rbpc=True), fastest(runs, rbpc=False), tuple(runs))

    @property
    def unfinished(self) -> list[Run]:
        """Those of the two whose time for the whole sequence is an estimate."""
        return [run for run in (self.rbpc, self.stock) if run and run.status != "ok"]

    @property
    def speedup(self) -> float | None:
        """PETSc's time over rbpc's, for the whole sequence."""
        return self.stock.estimate / self.rbpc.estimate if self.rbpc and self.stock else None

    @property
    def lacks_time(self) -> bool:
        """Whether one kind has no time to compare, only because it got too little of the budget."""
        ours = [run for run in self.runs if run.candidate.is_rbpc]
        theirs = [run for run in self.runs if not run.candidate.is_rbpc]
        if self.rbpc is None:
            return all(run.out_of_time for run in ours) or (
                self.stock is None and any(run.out_of_time for run in self.runs)
            )
        # rbpc wins if it has solved them all sooner than any of those could solve the first.
        cut = [run.elapsed for run in theirs if run.out_of_time]
        return self.stock is None and min(cut, default=math.inf) < self.rbpc.estimate

    @property
    def helps(self) -> bool:
        """Whether rbpc is clearly faster, or alone in solving the systems."""
        if self.speedup is None:
            return self.rbpc is not None and not self.lacks_time
        return self.speedup >= MARGIN

    @property
    def break_even(self) -> int | None:
        """The solve from which rbpc's total stays below PETSc's, if the sequence gets there."""
        if self.rbpc is None or self.stock is None:
            return None
        behind = np.cumsum(self.rbpc.times) >= np.cumsum(self.stock.times)
        return None if behind[-1] else int(np.flatnonzero([True, *behind])[-1]) + 1

    @property
    def late_pace(self) -> tuple[float, float] | None:
        """The seconds for a solve by rbpc and by PETSc, over the last quarter of their solves."""
        if self.rbpc is None or self.stock is None or len(self.rbpc.seconds) < _FEWEST_TO_PROJECT:
            return None
        return self.rbpc.late_pace, self.stock.late_pace

    @property
    def projected_break_even(self) -> int | None:
        """The solve at which rbpc would catch up, if it is behind but clearly gaining."""
        if self.rbpc is None or self.stock is None or self.late_pace is None or self.break_even:
            return None
        ours, theirs = self.late_pace
        if theirs < MARGIN * ours:
            return None
        deficit = self.rbpc.estimate - self.stock.estimate
        return len(self.rbpc.times) + math.ceil(deficit / (theirs - ours))
