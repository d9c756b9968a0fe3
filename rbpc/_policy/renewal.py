"""When to set up a preconditioner again for a matrix that has changed. Work is in products."""

import math

from rbpc._policy.backoff import Backoff

# In matrices. Neighbours in a sweep of frequencies soon differ from each other in another way.
_LONGEST_PAUSE = 8
# The power of a condition number that measured rates follow, where the bound has one half.
_POWER = 0.3


class Renewal:
    """Keeps a set-up until its age has cost the ``price`` of a new one.

    Its age costs what a solve takes beyond the average since the set-up. A renewal cannot spare the
    rest, which would be back with the next matrix.
    """

    def __init__(self, price: float) -> None:
        self._price = price
        self._rate = 0.0
        """The iterations for a digit, beyond a run's first, when the set-up was last fresh."""
        self._iterations = self._digits = self._waste = 0.0
        """Totals since the set-up."""
        self._keeping = Backoff(_LONGEST_PAUSE)
        """Waits after a single solve has wasted the price of a renewal."""

    def is_due(self, digits: float, change: float, step: float) -> bool:
        """Whether to renew before a solve for so many digits, at ``step`` for each iteration.

        ``change`` is as for `stale_rate`, since the set-up.
        """
        extra = (stale_rate(self._rate, change) - self._rate) * (digits + 0.5) * step
        return self._keeping.waiting or self.is_spent() or extra > self._price

    def is_spent(self, iterations: int = 0, digits: float = 0.0, work: float = 0.0) -> bool:
        """Whether its age has cost as much as a renewal, counting a run that still goes on."""
        return self._waste + self._wasted(iterations, digits, work) > self._price

    def record(self, iterations: int, digits: float, work: float, fresh: bool) -> None:
        """Note a run, with a set-up that was ``fresh`` or made for an earlier matrix."""
        wasted = self._wasted(iterations, digits, work)
        self._iterations, self._digits = self._iterations + iterations - 1, self._digits + digits
        if fresh:
            self._rate = (iterations - 1) / digits if digits >= 1 else self._rate
            return
        self._waste = max(self._waste + wasted, 0.0)
        if wasted > self._price:
            self._keeping.failed()
        else:
            self._keeping.succeeded()

    def expire(self) -> None:
        """Have the set-up renewed at the next chance."""
        self._waste = math.inf

    def renewed(self) -> None:
        """Note a new set-up."""
        self._iterations = self._digits = self._waste = 0.0
        self._keeping.tick()

    def _wasted(self, iterations: int, digits: float, work: float) -> float:
        average = (self._iterations + self._rate) / (self._digits + 1)
        return work * (1 - (1 + average * digits) / max(iterations, 1))


def stale_rate(rate: float, change: float) -> float:
    """The iterations for a digit with an old set-up that took ``rate`` when it was fresh.

    ``change`` is the condition of the new matrix relative to the old. An old factorisation leaves
    few eigenvalues near the extremes, and so does better than CG's bound for that condition.
    """
    change = min(max(change, 1.02), 1e12)
    root = change**_POWER
    return max(rate * math.sqrt(change), math.log(10) / math.log((root + 1) / (root - 1)))
