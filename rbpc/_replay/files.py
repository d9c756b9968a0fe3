"""From the names on the command line to the files that they mean."""

import glob
from collections.abc import Sequence
from pathlib import Path

from rbpc._replay.readers import binary
from rbpc._replay.readers.records import Source, Wanted
from rbpc._replay.readers.tables import natural_order

_ONE_FILE = (
    "it is given for both matrices and right-hand sides, but does not hold both intact. PETSc "
    "loses the right-hand sides when -ksp_view_mat and -ksp_view_rhs name one file: record "
    "again with two"
)


def expand(names: Sequence[str]) -> list[Source]:
    """The files in natural order, 2 before 10, with any patterns that the shell left expanded."""
    found = [source for name in names for source in _sources(name)]
    # PETSc puts an .info beside each binary file, and a pattern like A* catches it.
    notes = {f"{source.path}.info" for source in found}
    kept = [source for source in found if str(source.path) not in notes]
    return sorted(kept, key=lambda source: natural_order(str(source)))


def require_readable(path: Path, for_both: bool) -> None:
    """Raise what would otherwise come only after the files before this one have been read."""
    if path.exists() and not path.is_file():
        raise ValueError("it is a folder or a pipe; name the files themselves")
    if binary.is_binary(path) and for_both:
        try:
            list(binary.records(path, Wanted())), list(binary.records(path, Wanted(size=0)))
        except ValueError:
            raise ValueError(_ONE_FILE) from None


def span(sources: list[Source]) -> str:
    """The first and the last, for a message."""
    return str(sources[0]) if len(sources) == 1 else f"{sources[0]} to {sources[-1]}"


def _sources(name: str) -> list[Source]:
    """A colon starts a variable's name only if no file has the whole name."""
    file, _, pattern = name.rpartition(":")
    whole = [Source(path) for path in _matches(name)]
    return whole or [Source(path, pattern) for path in _matches(file)] or [Source(Path(name))]


def _matches(name: str) -> list[Path]:
    return [Path(path) for path in glob.glob(glob.escape(name)) or glob.glob(name)]
