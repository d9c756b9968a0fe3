"""What the readers of both file formats return, and the checks that they share."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Arrays = tuple[NDArray[Any], ...]
"""Rows of a matrix as CSR row starts, columns and values; or of a vector, as its values alone."""


@dataclass(frozen=True)
class Record:
    """One square matrix or one vector in a file."""

    name: str
    size: int
    read: Callable[[range], Arrays]
    """Gives these rows. Not collective."""


def require_memory(needed: int, promised: str) -> None:
    """Refuse a header that promises more than this computer could hold."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise ValueError(
            f"its header promises {promised}, which take {needed // 2**30:,} GiB where there are "
            f"{memory // 2**30:,} GiB of memory; check the header"
        )


def require_square(rows: int, columns: int, entries: int) -> None:
    """Refuse a matrix whose counts show that it has no inverse."""
    if rows != columns:
        hint = "; are --matrices and --rhs swapped?" if 1 in (rows, columns) else ""
        raise ValueError(f"the matrix is not square, but {rows} by {columns}{hint}")
    if entries < rows or rows == 0:
        raise ValueError(f"the matrix is singular, with {entries} entries for {rows} rows")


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
