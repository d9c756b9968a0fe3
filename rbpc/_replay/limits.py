"""When a run is stopped: for lack of time, or since it cannot win. No clock is read here."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rbpc._replay.candidates import Candidate
from rbpc._replay.runs import Run, fastest

# A candidate is too slow once it has taken this many times as long as the best of its kind.
_HOPELESS = 2.0
# The same for rbpc against the best stock solver: wider, to see whether it would break even later.
_HOPELESS_FOR_RBPC = 10.0
# No candidate is too slow before this, since a briefer time is mostly noise.
_PATIENCE_SECONDS = 1.0
# So many systems' time is allowed in advance: a first solve has no earlier solution to start from.
_HEAD_START = 2


@dataclass(frozen=True)
class Limit:
    """The bounds on one run, in seconds."""

    share: float = math.inf
    """The wall-clock time after which it starts no system, unless as much again will do.

    A set-up that is made only once does not count.
    """
    most: float = math.inf
    """The wall-clock time at which it is stopped, even in a solve."""
    total: float = math.inf
    """The solving time that makes it too slow."""
    so_far: Sequence[float] = ()
    """The same up to each system, not counting a set-up that is made only once."""

    def for_next_solve(self, run: Run) -> float:
        """The seconds that the run may spend on its next system, or on its first set-up."""
        return min(self._before_too_slow(run), self.most - run.elapsed)

    def finds_too_slow(self, run: Run) -> bool:
        """Whether a run that is cut short in its next solve is too slow, and not out of time."""
        return self._before_too_slow(run) < self.most - run.elapsed

    def has_had_its_share(self, run: Run) -> bool:
        """Whether an unfinished run is to stop before its next system."""
        if not run.seconds or run.elapsed - run.once < self.share:
            return False
        reading = (run.elapsed - run.total) / len(run.seconds)
        return run.unsolved * (run.pace + reading) > self.share

    def _before_too_slow(self, run: Run) -> float:
        allowed = self.total
        if self.so_far and not (run.set_up is None and run.candidate.sets_up_once):
            allowed = min(allowed, run.once + self.so_far[len(run.seconds)])
        used = run.total if run.seconds else run.set_up or 0.0
        return max(allowed, _PATIENCE_SECONDS) - used


def against(
    rivals: Iterable[Run], candidate: Candidate, share: float, most: float, *, early: bool = True
) -> Limit:
    """The limit for a candidate that has to beat the best of the ``rivals``.

    With ``early`` it must keep up system by system, unless it learns and so gets faster.
    """
    # A kept preconditioner is exact for the first matrix, so one solve says nothing of its pace.
    known = (run for run in rivals if len(run.seconds) > 1 or not run.candidate.is_kept)
    others = [run for run in known if run.candidate.name != candidate.name]
    best, total = fastest(others, rbpc=candidate.is_rbpc), math.inf
    if candidate.is_yours:
        return Limit(share, most)
    if candidate.is_rbpc and (stock := fastest(others, rbpc=False)):
        total = _HOPELESS_FOR_RBPC * stock.estimate
    if best is None:
        return Limit(share, most, total)
    total = min(total, _HOPELESS * best.estimate)
    if candidate.learns or not early:
        return Limit(share, most, total)
    ahead = _HEAD_START * best.estimate / len(best.times)
    so_far = [_HOPELESS * (seconds + ahead) for seconds in itertools.accumulate(best.times)]
    return Limit(share, most, total, so_far)


def loses(seconds: float, best: Run) -> bool:
    """Whether a set-up of so many seconds takes longer than the best run does in all."""
    return seconds > max(best.estimate, _PATIENCE_SECONDS / _HOPELESS)
