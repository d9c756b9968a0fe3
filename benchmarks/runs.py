"""What a measurement yields, and the figures that follow from it."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from statistics import mean, median

SLACK = 1.01
"""CG's own residual drifts from the true one, so a solve may end this far above the tolerance."""


@dataclass
class Run:
    """One method on one problem. Times are in seconds and memory in bytes; NaN is unmeasured."""

    problem: str
    cells: int
    ranks: int
    solves: int
    """How many the total is for. A slow method does fewer, and its total is extrapolated."""
    method: str
    stock: bool
    unknowns: int = 0
    failure: str = ""
    skipped: str = ""
    set_up: float = 0.0
    seconds: list[float] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    residual: float = 0.0
    """The worst true relative residual."""
    size: int = 0
    peak: float = math.nan
    kept: float = math.nan
    product: float = math.nan
    """The median time of a matrix-vector product, taken between the solves."""
    learned: float = math.nan
    """The median time of further solves, at new parameters; for stock methods, of the later."""
    floor: float = math.nan
    batch: float = math.nan
    """The time for each solution of `solve_many`."""
    reductions: float = math.nan
    """The median count in the solves behind `learned`."""
    growth: float = math.nan
    """Of resident memory, over the last three quarters of the solves."""
    repeats: int = 1

    @property
    def valid(self) -> bool:
        """Whether it ran, and every solve met the tolerance."""
        return not (self.failure or self.skipped)

    @property
    def complete(self) -> bool:
        """Whether it is valid, with nothing extrapolated."""
        return self.valid and len(self.seconds) == self.solves

    @property
    def total(self) -> float:
        """For all solves, with set-up and learning; NaN unless valid."""
        return self.cumulative()[-1] if self.valid else math.nan

    @property
    def steps(self) -> float:
        """The mean iterations of a solve; NaN unless valid."""
        return mean(self.iterations) if self.valid else math.nan

    def cumulative(self) -> list[float]:
        """The time up to each solve. Those not done cost the mean of the later half of the rest."""
        rest = [mean(self.seconds[len(self.seconds) // 2 :])] * (self.solves - len(self.seconds))
        return list(itertools.accumulate([*self.seconds, *rest], initial=self.set_up))[1:]


def break_even(ours: list[float], theirs: list[float]) -> int | None:
    """The solve from which one cumulative time stays below the other, if it ends there."""
    behind = [n for n, (a, b) in enumerate(zip(ours, theirs, strict=True), 1) if a >= b]
    count = max(behind, default=0) + 1
    return count if count <= len(ours) else None


def merged(runs: Iterable[Run]) -> list[Run]:
    """One run for each set of repeats: a failure if there is one, else their median."""
    groups: dict[tuple[object, ...], list[Run]] = {}
    for run in runs:
        key = (run.problem, run.cells, run.ranks, run.solves, run.method)
        groups.setdefault(key, []).append(run)
    return [_median(group) for group in groups.values()]


def fastest_stock(runs: Iterable[Run]) -> Run | None:
    """Among those run in full, if any: the least of many short, noisy runs is biased low."""
    stock = [run for run in runs if run.stock and run.valid]
    return min(stock, key=lambda run: (not run.complete, run.total), default=None)


def _median(repeats: list[Run]) -> Run:
    if invalid := [run for run in repeats if not run.valid]:
        return invalid[0]
    repeats = [run for run in repeats if run.complete] or repeats
    middle = sorted(repeats, key=lambda run: run.total)[len(repeats) // 2]
    learned = median(run.learned for run in repeats)
    return replace(
        middle,
        repeats=len(repeats),
        learned=learned,
        product=median(run.product for run in repeats),
        # These were measured beside their own run's solves, so it is the ratios that repeat.
        floor=learned * median(run.floor / run.learned for run in repeats),
        batch=learned * median(run.batch / run.learned for run in repeats),
    )
