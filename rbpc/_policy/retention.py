"""What a basis keeps: when it shrinks, by how much, and when it passes over a new vector."""

from rbpc._policy.backoff import Backoff

SHORT_MEMORY = 32
"""In vectors. A drifting sequence gains nothing from more, and each slows every guess."""

# The share of the vectors that a compression keeps, with drift and without.
_KEPT = {True: 0.75, False: 0.9}
# Without drift, compressing a large basis loses more than the room gains, unless this share of
# guesses miss. Each solve multiplies the weight of earlier ones by `_FADING`.
_MOSTLY_MISSING, _FADING = 0.75, 0.9


class Retention:
    """Makes room in a full basis, if that is likely to help."""

    def __init__(self) -> None:
        self._missing, self._passed_over = 1.0, 0
        self._compressions = Backoff()

    def hit(self) -> None:
        """Note a guess that has passed."""
        self._missing *= _FADING
        if self._missing <= 1 - _MOSTLY_MISSING:
            self._compressions.succeeded()

    def miss(self, size: int, max_size: int, drifts: bool, persistent: bool) -> int | None:
        """The vectors to keep before a new one is added; None to leave the basis as it is.

        Args:
            drifts: Each solution is near the last, so that old ones are of no use.
            persistent: A compression is dear, since the basis must be projected or saved again.
        """
        self._missing = _FADING * self._missing + 1 - _FADING
        if not drifts and size < max_size:
            return size
        if not drifts and self.is_saturated(size, max_size):
            self._passed_over += 1
            return None
        self._passed_over = 0
        if persistent and not drifts:  # It counts as a failure until most guesses pass.
            self._compressions.tick(self._compressions.pause)
            self._compressions.failed()
        return int(_KEPT[drifts] * min(size, max_size))

    def is_saturated(self, size: int, max_size: int) -> bool:
        """Whether the next new vector would be passed over, unless the sequence drifts."""
        wait = max(self._compressions.pause * size // 8, size * (self._missing < _MOSTLY_MISSING))
        large = _KEPT[False] * max_size >= SHORT_MEMORY
        return size == max_size and large and self._passed_over < wait
