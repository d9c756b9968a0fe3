"""Where each array lies in a basis file, which docs/file-format.md describes."""

import itertools
import math
import os
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

from rbpc._petsc import Array

WORD = 8
"""In bytes. Every position in a file is counted in words."""

NEWEST_VERSION = 3
_MAGIC = b"RBPCBASE"
_HEADER = struct.Struct("<8s5Q")
_RECORD = struct.Struct("<32s8s5Q")
_MOST_RECORDS, _MOST_AXES = 1000, 3
_REAL, _COMPLEX, _INTEGER = "<f8", "<c16", "<i8"
_AGAIN = "copy or save it again"


@dataclass(frozen=True)
class Record:
    """One array of a file. With ``by_row``, its last axis runs over the rows of the matrix."""

    name: str
    type: str
    shape: tuple[int, ...]
    by_row: bool = False

    @classmethod
    def of(cls, name: str, array: Array, length: int | None = None) -> "Record":
        """For a whole array, or for one rank's part of an array of ``length`` rows."""
        if array.dtype.kind not in "fciub" or array.ndim > _MOST_AXES or len(name.encode()) > 32:
            raise ValueError(f"a basis file cannot hold {name!r}, {array.shape} of {array.dtype}")
        kind = {"f": _REAL, "c": _COMPLEX}.get(array.dtype.kind, _INTEGER)
        if length is None:
            return cls(name, kind, array.shape)
        return cls(name, kind, (*array.shape[:-1], length), True)

    @property
    def is_complex(self) -> bool:
        """Whether its entries have imaginary parts."""
        return self.type == _COMPLEX

    @property
    def words_each(self) -> int:
        """The words of one entry."""
        return 1 + self.is_complex

    @property
    def words(self) -> int:
        """The words of the whole array."""
        return math.prod(self.shape) * self.words_each


@dataclass(frozen=True)
class Layout:
    """The arrays of a file, in their order: the samples, the vectors, and any others."""

    records: tuple[Record, ...]

    @property
    def vectors(self) -> Record:
        """Of shape (N, n)."""
        return self.records[1]

    @cached_property
    def header(self) -> bytes:
        """All that precedes the arrays. Its version is the oldest that can hold them."""
        samples, vectors, *others = self.records
        version = NEWEST_VERSION if others else 1 + vectors.is_complex
        start = _HEADER.pack(_MAGIC, version, *vectors.shape[::-1], *samples.shape)
        table = [len(self.records).to_bytes(WORD, "little"), *map(_packed, self.records)]
        return b"".join([start, *table]) if others else start

    @cached_property
    def starts(self) -> list[int]:
        """The position of each array, and lastly that of the checksum."""
        lengths = (record.words for record in self.records)
        return list(itertools.accumulate(lengths, initial=len(self.header) // WORD))


def read_layout(file: BinaryIO) -> Layout:
    """The layout of an open file, whose size it is checked against."""
    start, size = file.read(_HEADER.size), os.fstat(file.fileno()).st_size
    if not _MAGIC.startswith(start[: len(_MAGIC)]):
        raise ValueError(
            f"it is not a basis file, as it starts with {start[: len(_MAGIC)]!r}; "
            "give one that Basis.save or -pc_rb_save wrote"
        )
    if len(start) < _HEADER.size:
        raise ValueError(f"it is truncated, with only {size} bytes; {_AGAIN}")
    _, version, length, count, samples, parameters = _HEADER.unpack(start)
    if version > NEWEST_VERSION:
        raise ValueError(
            f"it has format version {version}, newer than the {NEWEST_VERSION} that this rbpc "
            "reads; upgrade rbpc"
        )
    if version == 0:
        raise ValueError("it is corrupt, with format version 0; restore it from a copy")
    table = _read_table(file, size) if version == NEWEST_VERSION else ()
    is_complex = table[1].is_complex if table else version == 2
    leading = (
        Record("samples", _REAL, (samples, parameters)),
        Record("vectors", _COMPLEX if is_complex else _REAL, (count, length), True),
    )
    if table and not _is_sound(table, leading):
        raise ValueError("it is corrupt, in its table of arrays; restore it from a copy")
    layout = Layout(table or leading)
    expected = (layout.starts[-1] + 1) * WORD
    if size != expected:
        raise ValueError(
            f"it is {'truncated' if size < expected else 'too long'}, with {size} bytes where "
            f"{count} vectors of length {length} take {expected}; {_AGAIN}"
        )
    return layout


def _packed(record: Record) -> bytes:
    shape = (*record.shape, 0, 0, 0)[:_MOST_AXES]
    names = record.name.encode(), record.type.encode()
    return _RECORD.pack(*names, record.by_row, len(record.shape), *shape)


def _read_table(file: BinaryIO, size: int) -> tuple[Record, ...]:
    count = int.from_bytes(word := file.read(WORD), "little")
    if len(word) == WORD and not 2 < count <= _MOST_RECORDS:
        raise ValueError(f"it is corrupt, with a table of {count} arrays; restore it from a copy")
    if size < _HEADER.size + WORD + count * _RECORD.size:
        raise ValueError(f"it is truncated, with only {size} bytes; {_AGAIN}")
    return tuple(
        Record(_text(name), _text(kind), tuple(shape[:axes]), bool(by_row))
        for name, kind, by_row, axes, *shape in _RECORD.iter_unpack(file.read(count * _RECORD.size))
    )


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode("ascii", "ignore")


def _is_sound(table: tuple[Record, ...], leading: tuple[Record, Record]) -> bool:
    length = leading[1].shape[-1:]
    return table[:2] == leading and all(
        record.type in (_REAL, _COMPLEX, _INTEGER)
        and (not record.by_row or record.shape[-1:] == length)
        for record in table
    )
