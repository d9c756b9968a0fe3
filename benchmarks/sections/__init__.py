"""The parts of the benchmark. Each module's ``RACES`` maps names to functions of ``tiny``."""

from typing import NamedTuple


class Section(NamedTuple):
    summary: str
    module: str
    minutes: float
    """About how long it takes on two idle cores."""
    ranks: int = 1


SECTIONS = {
    "sequences": Section("The two options on sequences from applications", "sequences", 3),
    "parallel": Section("The same on two ranks", "sequences", 3, ranks=2),
}
