"""What the readers of all formats take and return, and the checks that they share."""

import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

Arrays = tuple[NDArray[Any], ...]
"""Rows of a matrix as CSR row starts, columns and values; or of a vector, as its values alone."""

SWAPPED = "are --matrices and --rhs swapped?"
_DEFLATE_LIMIT = 1032
"""No zip, gzip or MATLAB file grows by more than this factor when it is unpacked."""


@dataclass(frozen=True)
class Source:
    """A file, and the pattern after its ``:`` that picks variables or columns by name."""

    path: Path
    pattern: str = ""

    def __str__(self) -> str:
        return f"{self.path}:{self.pattern}" if self.pattern else str(self.path)


@dataclass(frozen=True)
class Wanted:
    """Matrices; or, once those are known, the vectors that go with them."""

    size: int | None = None
    """The rows of the matrices, which tell a table of columns from a table of rows."""
    complex: bool = False

    @property
    def matrices(self) -> bool:
        """Whether matrices are wanted, as opposed to vectors."""
        return self.size is None


@dataclass(frozen=True)
class Record:
    """One square matrix or one vector in a file."""

    name: str
    size: int
    read: Callable[[range], Arrays]
    """Gives these rows. Not collective."""
    in_memory: bool = True
    """Whether ``read`` holds on to the whole file."""


def require_memory(needed: int, promised: str) -> None:
    """Refuse a header that promises more than this computer could hold."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise ValueError(
            f"its header promises {promised}, which take {needed // 2**30:,} GiB where there are "
            f"{memory // 2**30:,} GiB of memory; check the header"
        )


def require_held(needed: int, held: int, promised: str, *, compressed: bool = False) -> None:
    """Refuse a header that promises more bytes than its file holds, before any are allocated."""
    if needed > held * (_DEFLATE_LIMIT if compressed else 1):
        raise ValueError(
            f"it is truncated or corrupt: its header promises {promised}, which {held:,} bytes "
            "cannot hold"
        )
    require_memory(needed, promised)


def require_square(rows: int, columns: int, entries: int) -> None:
    """Refuse a matrix whose counts show that it has no inverse."""
    if rows != columns:
        hint = f"; {SWAPPED}" if 1 in (rows, columns) else ""
        raise ValueError(f"the matrix is not square, but {rows} by {columns}{hint}")
    if entries < rows or rows == 0:
        raise ValueError(f"the matrix is singular, with {entries} entries for {rows} rows")


@contextmanager
def library(kind: str) -> Iterator[None]:
    """Call another library's reader, which may raise anything, with raw bytes in its message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        readable = cause.isascii() and cause.isprintable() and "\\x" not in cause
        detail = f" ({cause})" if readable and 0 < len(cause) < 100 else ""
        raise ValueError(f"it is a truncated or corrupt {kind}{detail}") from None


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading into a ValueError that names the file."""
    try:
        yield
    except (EOFError, zlib.error) as error:
        raise ValueError(f"{name}: the compressed file is truncated or corrupt ({error})") from None
    except MemoryError:
        raise ValueError(f"{name}: it does not fit in memory") from None
    except OSError as error:
        raise ValueError(f"{name}: {error.strerror or error}") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{name}: {error}") from None
