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

_STRIDE = 0x9E3779B97F4A7C15
_OFFSETS = np.arange(1, PIECE + 1, dtype=np.uint64) * np.uint64(_STRIDE)


def checksum(data: bytes | Array, position: int) -> int:
    """The sum of a hash of each word and its position, which any split among ranks preserves."""
    words = np.frombuffer(data, "<u8")
    total = 0
    for start in range(0, len(words), PIECE):
        z = words[start : start + PIECE] + np.uint64((position + start) * _STRIDE % 2**64)
        z += _OFFSETS[: len(z)]
        # SplitMix64's mixing is one to one, so no change to a single word goes unseen.
        z ^= z >> np.uint64(30)
        z *= np.uint64(0xBF58476D1CE4E5B9)
        z ^= z >> np.uint64(27)
        z *= np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        total += int(z.sum())
    return total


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
