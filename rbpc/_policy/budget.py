"""Whether the basis pays for itself, judged from counts, so that runs repeat and ranks agree."""

from collections import deque

from rbpc._policy.backoff import Backoff

# Credit, in units of a solve with no basis:
_ADVANCE = 1.5  # at the start;
_POOLED_ADVANCE = 9.0  # or in a pool, where others' vectors help only after a few of its own;
_FOR_PROMISE = 3.0  # for guesses that come to remove most of ‖b‖²;
_FOR_PROGRESS = 20.0  # for guesses that improve from useless to perfect;
_CEILING = 12.0  # the most that past savings leave for a sequence that has turned random.
# A pause lasts, if it can, until the overdraft is only this share of the work done meanwhile.
_ALLOWANCE = 0.02
# In solves. A trial learns from one, and guesses the next.
_TRIAL = 2
# In solves. After a back-off, progress is measured from the best of the last so many.
_RECENT = 4


class Budget:
    """An account in matrix-vector products: savings flow in, and the basis's own work flows out.

    Once it is overdrawn, solves go without the basis until the `Backoff` allows a trial.

    Attributes:
        whole_solve: The work of a solve without a guess.
        pooled: Whether the solver learns together with other jobs.
    """

    def __init__(self) -> None:
        self.whole_solve = self._credit = self._spent = 0.0
        self.pooled = False
        self._backoff, self._trial = Backoff(), 0
        self._best = 0.0, 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT)

    @property
    def open(self) -> bool:
        """Whether the next solve may use and grow the basis."""
        return not self._backoff.waiting

    def spend(self, work: float) -> None:
        """Charge for work of the basis's own."""
        self._spent += work

    def settle(self, work: float, share: float = 0.0, gained: float = 0.0) -> float:
        """Close a solve, and return what has been spent on it.

        Args:
            work: What the solve took after its guess.
            share: The part of the digits that the guess gave.
            gained: Their number.
        """
        spent, self._spent = self._spent, 0.0
        if work > 0 and not self.whole_solve:
            self.whole_solve = work
            self._credit = (_POOLED_ADVANCE if self.pooled else _ADVANCE) * work
        if work > 0 and share <= 0.5:
            self.whole_solve = work / (1 - saving(share))
        elif work > 0.9 * self.whole_solve:
            share = gained = 0.0  # The host's test is relative to its first residual, say.
        if not self.open:
            self._backoff.tick()
        elif self.whole_solve:
            earned = self._earnings(share, gained) * self.whole_solve
            self._credit = min(self._credit + earned - spent, _CEILING * self.whole_solve)
            self._trial = max(self._trial - 1, 0)
            if self._credit >= _CEILING / 2 * self.whole_solve:
                self._backoff.succeeded()
            elif self._credit < 0 and not self._trial:
                self._backoff.failed(at_least=-self._credit / (_ALLOWANCE * self.whole_solve))
                self._credit, self._trial = 0.0, _TRIAL
                shares, helds = zip(*self._recent, strict=True)
                self._best = max(shares), max(helds)
        return spent

    def _earnings(self, share: float, gained: float) -> float:
        # Loads that span a small space show first by the part of their square that a guess holds.
        held, (best_share, best_held) = 1 - 0.01**gained, self._best
        self._best = max(share, best_share), max(held, best_held)
        self._recent.append((share, held))
        progress = _FOR_PROGRESS * max(share - best_share, 0)
        return saving(share) + progress + _FOR_PROMISE * max(held - best_held, 0)


def saving(share: float) -> float:
    """The share of the work that a guess saves by that of the digits. The first are cheapest."""
    return float(share**1.5)
