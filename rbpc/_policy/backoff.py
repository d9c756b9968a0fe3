"""The one rule by which evidence fades: what has not worked is tried again, ever more seldom."""

LONGEST_PAUSE = 16
"""In solves. A trial then adds little to a sequence, and no finding outlasts twenty solves."""


class Backoff:
    """Allows a new trial 1, 2, 4, … turns after each failure in a row, and at most ``longest``.

    A turn is usually a solve. Call `tick` as each begins.

    Attributes:
        pause: The turns from the last failure to the next trial; 0 after a success.
    """

    def __init__(self, longest: int = LONGEST_PAUSE) -> None:
        self.pause = self._left = 0
        self._longest = longest

    @property
    def waiting(self) -> bool:
        """Whether it is too soon for another trial."""
        return self._left > 0

    def tick(self, turns: int = 1) -> None:
        """Begin a new turn."""
        self._left = max(self._left - turns, 0)

    def failed(self, at_least: float = 1) -> None:
        """Note a trial that has failed; a dear one may call for ``at_least`` so long a pause.

        A second failure within one pause adds nothing.
        """
        if not self.waiting:
            self.pause = self._left = int(min(max(2 * self.pause, at_least, 1), self._longest))

    def succeeded(self) -> None:
        """Note a trial that has worked, which clears the record."""
        self.pause = self._left = 0
