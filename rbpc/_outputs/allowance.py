"""How much may be learned, so that having no small basis costs little beyond the full solves."""

# Corrections that are granted at the start: enough for a few parameters.
_GRANT = 32
# Corrections for each sample that is asked for, while the errors fall and while they do not.
_SHARES = {True: 1 / 4, False: 1 / 16}
# The errors fall if doubling the basis divides the typical one by this.
_PROGRESS = 10.0
# Beyond this many vectors, a reduced solve costs as much as a small full one.
_MOST_VECTORS = 512
# The memory that the basis may take on each rank, in bytes.
_MOST_BYTES = 2**31


class Allowance:
    """An account in corrections. Give it the same numbers on every rank.

    Args:
        rows: The length of a vector.
        vector_bytes: The size of one on a typical rank.
    """

    def __init__(self, rows: int, vector_bytes: float) -> None:
        self._limit = min(rows, _MOST_VECTORS, int(_MOST_BYTES / max(vector_bytes, 1)))
        self._asked = self._served = 0
        self._spent = 0.0
        self._typical: dict[int, float] = {}
        self._falling = True

    def room(self, size: int) -> int:
        """The vectors that a basis of ``size`` may gain now."""
        balance = _GRANT + _SHARES[self._falling] * self._asked + self._served - self._spent
        return max(min(self._limit - size, int(balance)), 0)

    def ask(self, samples: int) -> None:
        """Note the samples of a new call."""
        self._asked += samples
        self._typical.clear()

    def serve(self, samples: int) -> None:
        """Note samples that needed no full solve."""
        self._served += samples

    def spend(self, corrections: float) -> None:
        """Note work that was for learning alone."""
        self._spent += corrections

    def note(self, size: int, excess: float) -> None:
        """Note by what factor a typical sample's error is too large on ``size`` vectors."""
        self._typical[size] = excess
        if earlier := [known for known in self._typical if _GRANT / 2 <= known <= size / 2]:
            self._falling = excess <= _PROGRESS * max(self._typical[max(earlier)] / _PROGRESS**2, 1)
