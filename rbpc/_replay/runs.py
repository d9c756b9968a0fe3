"""How a candidate did, and what a run that was cut short says of the whole sequence."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from rbpc._replay.candidates import Candidate, Settings
from rbpc._stats import Stats

_FEWEST_TO_AVERAGE = 2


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
    cut: float = 0.0
    """The seconds of that last solve."""
    basis_size: int | None = None
    stats: Stats | None = None
    tuned: Settings = field(default_factory=dict)
    """The options that had to differ from the candidate's, to reach the true residual."""

    @property
    def total(self) -> float:
        """The seconds for all its solves."""
        return sum(self.seconds)

    @property
    def once(self) -> float:
        """The seconds of set-up that later solves do not spend again."""
        return (self.set_up or 0.0) if self.candidate.sets_up_once else 0.0

    @property
    def late_pace(self) -> float:
        """The seconds for a solve, over the last quarter of those made."""
        return self._mean_of_last(max(len(self.seconds) // 4, _FEWEST_TO_AVERAGE))

    @property
    def pace(self) -> float:
        """The seconds to expect of a further solve."""
        return self.late_pace if self.candidate.learns else self._mean_of_last(len(self.seconds))

    @property
    def times(self) -> list[float]:
        """The seconds for every system, with those that it did not come to at its pace."""
        return self.seconds + [self.pace] * self.unsolved

    @property
    def estimate(self) -> float:
        """The seconds for the whole sequence. Infinite if it failed, or solved nothing."""
        return math.inf if self.status == "failed" or not self.seconds else sum(self.times)

    @property
    def out_of_time(self) -> bool:
        """Whether it was stopped for lack of time."""
        return self.status == "stopped" and not self.too_slow

    def _mean_of_last(self, count: int) -> float:
        """Without the first solve, if there are others. One that was cut short can only add."""
        last = self.seconds[1:][-count:] or [self.total - self.once]
        return max(sum(last) / len(last), (sum(last) + self.cut) / (len(last) + 1))


def fastest(runs: Iterable[Run], *, rbpc: bool) -> Run | None:
    """The run with the least time for the whole sequence, among those with rbpc or without."""
    judged = [run for run in runs if run.estimate < math.inf and run.candidate.is_rbpc == rbpc]
    return min(judged, key=lambda run: run.estimate, default=None)
