"""Whether the basis pays for itself, judged from counts, so that runs repeat and ranks agree."""

# The basis may always cost this share of the smoother's work, which buys a probe now and then.
_ALLOWANCE = 0.01
# Credit, in units of a solve by the smoother alone:
_ADVANCE = 1.5  # at the start;
_FOR_PROMISE = 3.0  # for guesses that come to hold all of the load, if only to a digit;
_FOR_PROGRESS = 20.0  # for guesses that improve from useless to perfect;
_TO_PROBE = 1.0  # needed to try again, enough for a few solves in a row;
_CEILING = 12.0  # the most that past savings leave for a sequence that has turned random.


class Budget:
    """An account in matrix-vector products: savings flow in, and the basis's own work flows out.

    Once it is overdrawn, solves are left to the smoother until it has recovered.
    """

    def __init__(self) -> None:
        self.open = True
        """Whether the next solve may use and grow the basis."""
        self.whole_solve = 0.0
        """The work of a solve without a guess."""
        self._credit = self._best_share = self._best_held = 0.0

    def spend(self, work: float) -> None:
        """Charge for work of the basis's own."""
        self._credit -= work

    def settle(self, work: float, share: float = 0.0, gained: float = 0.0) -> None:
        """Close a solve that took ``work`` after its guess ``gained`` that share of the digits."""
        if work > 0 and not self.whole_solve:
            self.whole_solve, self._credit = work, _ADVANCE * work
        if not self.whole_solve:
            return
        if work > 0 and share <= 0.5:
            self.whole_solve = work / (1 - share)
        elif work > 0.9 * self.whole_solve:
            share = gained = 0.0  # The host's test is relative to its first residual, say.
        # The first digits of a solve are the cheapest, so a guess saves less than its share.
        gain = share**1.5 + _FOR_PROGRESS * max(0.0, share - self._best_share)
        # Loads that span a small space show first by the part of their square that a guess holds.
        held = 1 - 0.01**gained
        gain += _FOR_PROMISE * max(0.0, held - self._best_held)
        self._best_held = max(self._best_held, held)
        credit = self._credit + _ALLOWANCE * work + gain * self.whole_solve
        self._credit = min(credit, _CEILING * self.whole_solve)
        self._best_share = max(self._best_share, share)
        if self.open and self._credit < 0:
            self.open = False
            self._best_share, self._best_held = self._best_share / 2, self._best_held / 2
        elif self._credit >= _TO_PROBE * self.whole_solve:
            self.open = True
