"""How a candidate did, and what a run that was cut short says of the whole sequence."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from rbpc._replay.candidates import Candidate
from rbpc._stats import Stats


@dataclass
class Run:
    """A candidate's figures for each system that it came to."""

    candidate: Candidate
    seconds: list[float] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    """True, and relative to the right-hand side."""
    status: str = "ok"
    """Or "failed" if it missed the tolerance, or "stopped" if it was cut short."""
    too_slow: bool = False
    """Whether it was stopped for being far behind another, as opposed to for lack of time."""
    failure: str = ""
    unsolved: int = 0
    """The systems that it did not finish."""
    set_up: float | None = None
    """The seconds of the first set-up, which ``seconds[0]`` includes. None until that has ended."""
    elapsed: float = 0.0
    """Wall-clock seconds, with the reading of the systems and a solve that was cut short."""
    basis_size: int | None = None
    stats: Stats | None = None

    @property
    def total(self) -> float:
        """The seconds for all its solves."""
        return sum(self.seconds)

    @property
    def once(self) -> float:
        """The seconds of set-up that later solves do not spend again."""
        return (self.set_up or 0.0) if self.candidate.sets_up_once else 0.0

    @property
    def pace(self) -> float:
        """The seconds for a solve, over the last quarter of those made."""
        late = self.seconds[1:][-max(len(self.seconds) // 4, 1) :]
        return sum(late) / len(late) if late else self.total - self.once

    @property
    def times(self) -> list[float]:
        """The seconds for every system, with those that it did not come to at its late pace."""
        return self.seconds + [self.pace] * self.unsolved

    @property
    def estimate(self) -> float:
        """The seconds for the whole sequence. Infinite if it failed, or solved nothing."""
        return math.inf if self.status == "failed" or not self.seconds else sum(self.times)

    @property
    def out_of_time(self) -> bool:
        """Whether it was stopped for lack of time."""
        return self.status == "stopped" and not self.too_slow


def fastest(runs: Iterable[Run], *, rbpc: bool) -> Run | None:
    """The run with the least time for the whole sequence, among those with rbpc or without."""
    judged = [run for run in runs if run.estimate < math.inf and run.candidate.is_rbpc == rbpc]
    return min(judged, key=lambda run: run.estimate, default=None)
