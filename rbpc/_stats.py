"""What a run has gained, and why not more."""

import weakref
from collections import Counter, deque
from dataclasses import dataclass, field
from enum import Enum

# Below this speed-up, the summary gives a cause.
_POOR = 1.5
# The solves that a cause is judged by: the last so many.
_RECENT = 20

_CAUSES = {
    "failed": "most solves failed. Try the same program without rbpc, to see whether it converges.",
    "fixed": "the basis is fixed, and most guesses miss. Add -{stem}learn.",
    "rounding": "the tolerance is near rounding, where no guess can pass. Try a looser one.",
    "full": "the basis is full, and most guesses miss. Raise -{stem}max_size, or split the sweep.",
    "unrelated": "the solutions have too little in common. Try fewer parameters, narrower ranges "
    "or a looser tolerance; or else do without rbpc.",
    "few": "too few solves so far to pay for learning. Solve more with one solver, or keep what is "
    "learned by -{stem}share, -{stem}save or -{stem}pool.",
    "cheap": "these solves are cheap beside rbpc's own work, even where a guess passes. It gains "
    "more on larger problems.",
}


class Outcome(Enum):
    """How a solve has gone."""

    HIT = "hits"
    """The guess was the solution."""
    MISS = "misses"
    BACKED_OFF = "backed off"
    """No guess was tried, since guesses had ceased to pay."""
    FAILED = "failed"


@dataclass(frozen=True)
class Stats:
    """The totals of a solver's solves so far. Print it for a summary, with advice if it is poor.

    Attributes:
        solves: All of them, failed ones too.
        hits: Those whose guess was the solution.
        iterations: All Krylov iterations, or for `RBSNES` Newton steps; rbpc's own too.
        speed_up: Over the same solver with no basis, estimated from counts of work.
    """

    solves: int = 0
    hits: int = 0
    iterations: int = 0
    speed_up: float = 1.0
    _details: str = field(default="", repr=False, compare=False)
    _cause: str = field(default="", repr=False, compare=False)

    def __str__(self) -> str:
        if not self.solves:
            return "no solves so far"
        cause = f"\ncause: {self._cause}" if self._cause else ""
        return f"{self._details}\nestimated speed-up: {self.speed_up:.3g} times{cause}"


@dataclass(frozen=True)
class Entry:
    """One solve, or ``count`` alike. Work is in any unit that a front end keeps to."""

    outcome: Outcome
    iterations: int
    work: float
    """All that it took: the guess, set-ups, iterations and learning."""
    alone: float
    """What it would have taken with no basis."""
    size: int
    """The vectors in the basis afterwards."""
    memory: int
    """Their bytes, over all ranks."""
    max_size: int | None
    """The bound on ``size``; None if the basis is fixed."""
    near_rounding: bool = False
    """Whether the tolerance lies within a digit or two of the level of rounding."""
    count: int = 1
    obstacle: str = ""
    """Why no guess could be tried at all, if that is so."""


class Ledger:
    """Adds up the solves of a solver whose options begin with ``stem``. It never communicates."""

    def __init__(self, stem: str) -> None:
        self._stem = stem
        self._counts: Counter[Outcome] = Counter()
        self._iterations, self._work, self._alone = 0, 0.0, 0.0
        self._recent: deque[Entry] = deque(maxlen=_RECENT)
        self._largest = 0

    def add(self, entry: Entry) -> None:
        """Count a solve."""
        self._counts[entry.outcome] += entry.count
        self._iterations += entry.iterations
        self._work += entry.work
        self._alone += entry.alone
        self._largest = max(self._largest, entry.size)
        self._recent.append(entry)

    @property
    def stats(self) -> Stats:
        """The totals so far."""
        if not self._recent:
            return Stats()
        counts, last = self._counts, self._recent[-1]
        speed_up = self._alone / self._work if self._work and self._alone else 1.0
        shown = [kind for kind in Outcome if counts[kind] or kind is not Outcome.FAILED]
        details = (
            f"{counts.total()} solves: {', '.join(f'{counts[k]} {k.value}' for k in shown)}; "
            f"{self._iterations} iterations in all\n"
            f"basis: {last.size} vectors, {last.memory / 2**20:.3g} MiB"
        )
        cause = last.obstacle or _CAUSES[self._cause()].format(stem=self._stem)
        cause = cause if speed_up < _POOR else ""
        return Stats(
            counts.total(), counts[Outcome.HIT], self._iterations, speed_up, details, cause
        )

    def _cause(self) -> str:
        solves, last = self._counts.total(), self._recent[-1]

        def mostly(kind: Outcome) -> bool:
            alike = sum(entry.count for entry in self._recent if entry.outcome is kind)
            return 2 * alike > sum(entry.count for entry in self._recent)

        if mostly(Outcome.FAILED):
            return "failed"
        hits = [entry for entry in self._recent if entry.outcome is Outcome.HIT]
        if sum(hit.alone for hit in hits) < _POOR * sum(hit.work for hit in hits):
            return "cheap"
        if mostly(Outcome.HIT):
            return "few"
        if last.max_size is None:
            return "fixed"
        if any(entry.near_rounding for entry in self._recent):
            return "rounding"
        if self._largest >= last.max_size:
            return "full"
        gave_up = self._counts[Outcome.BACKED_OFF] > 0
        return "unrelated" if gave_up or solves > last.max_size else "few"


class Summary:
    """Prints a ledger's totals once: at `close`, when it is dropped, or as the program ends.

    Make it on every rank. Only ``rank`` 0 prints, and nothing waits for it.
    """

    def __init__(self, ledger: Ledger, title: str, rank: int) -> None:
        self.close = weakref.finalize(self, _print, ledger, title, rank)


def _print(ledger: Ledger, title: str, rank: int) -> None:
    if rank == 0 and (stats := ledger.stats).solves:
        print(f"{title} summary:", *str(stats).splitlines(), sep="\n  ", flush=True)
