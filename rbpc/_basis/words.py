"""Reading, writing and checksumming the words of a basis file, on one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import BinaryIO

import numpy as np

from rbpc._basis.layout import WORD
from rbpc._petsc import Array

PIECE = 1 << 14
"""The words that are checksummed at once: few enough to stay in the cache."""


def hashes(words: Array, position: int) -> Array:
    """SplitMix64 of each word and its position. It is one to one, so any change to a word shows."""
    z = np.arange(position + 1, position + 1 + len(words), dtype=np.uint64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    z += words
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def checksum(data: bytes | Array, position: int) -> int:
    """The sum of the `hashes` of the words, which any split among ranks preserves."""
    words = np.frombuffer(data, "<u8")
    starts = range(0, len(words), PIECE)
    return sum(int(hashes(words[i : i + PIECE], position + i).sum()) for i in starts)


def write(file: BinaryIO, position: int, data: bytes) -> int:
    """Write words at a position, and return their part of the checksum."""
    file.seek(position * WORD)
    file.write(data)
    return checksum(data, position)


def read(file: BinaryIO, position: int, out: Array) -> Array:
    """Fill a contiguous array with the words at a position, and return it."""
    file.seek(position * WORD)
    if out.size and file.readinto(out.reshape(-1).view(np.uint8).data) != out.nbytes:  # type: ignore[attr-defined]
        raise ValueError("it was truncated while being read; copy or save it again")
    return out


@contextmanager
def naming(verb: str, path: str | PathLike[str]) -> Iterator[None]:
    """Put the name of the file into any error."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise type(error)(f"cannot {verb} the basis file {path}: {cause}") from None
    except ValueError as error:
        raise ValueError(f"cannot {verb} the basis file {path}: {error}") from None
