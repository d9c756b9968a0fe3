"""PETSc's binary files, from which each rank reads just its own rows.

MatLoad will not do here: it trusts a header, and a file that ends early leaves ranks waiting.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbpc._replay.readers.records import (
    SWAPPED,
    Arrays,
    Record,
    Wanted,
    require_memory,
    require_square,
)

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
_REAL, _COMPLEX = np.dtype(">f8"), np.dtype(">c16")

_Object = tuple[int, int, partial[Arrays]]
"""A kind, a size and a reader."""


def is_binary(path: Path) -> bool:
    """Whether the file starts with a PETSc matrix or vector."""
    return _index_type_of(path) is not None


def index_type(start: bytes) -> np.dtype[Any] | None:
    """The integers of the PETSc that wrote these bytes, which need not be those of this one."""
    widths = (width for width in (4, 8) if int.from_bytes(start[:width]) in (_MATRIX, _VECTOR))
    return next((np.dtype(f">i{width}") for width in widths), None)


def block_size(path: Path) -> int:
    """The unknowns at each node, which PETSc notes in a second file and multigrid relies on."""
    info = Path(f"{path}.info")
    found = info.is_file() and re.search(rb"matload_block_size ([1-9]\d*)", info.read_bytes())
    return int(found[1]) if found else 1


def records(path: Path, wanted: Wanted) -> Iterator[Record]:
    """The file's matrices or vectors, passing over those of the other kind."""
    code, noun, others = (
        (_MATRIX, "matrix", "vectors") if wanted.matrices else (_VECTOR, "vector", "matrices")
    )
    found = [(size, read) for kind, size, read in _objects(path) if kind == code]
    if not found:
        raise ValueError(f"it holds only {others}; {SWAPPED}")
    for number, (size, read) in enumerate(found, 1):
        name = f"{path}, {noun} {number}" if len(found) > 1 else str(path)
        yield Record(name, size, read, in_memory=False)


def _objects(path: Path) -> list[_Object]:
    """No header says whether the scalars are complex, but only the right kind fills the file."""
    try:
        return list(_scan(path, _REAL))
    except ValueError:
        with suppress(ValueError):
            return list(_scan(path, _COMPLEX))
        raise


def _scan(path: Path, scalar: np.dtype[Any]) -> Iterator[_Object]:
    """The file's objects, from their headers alone."""
    index, position, end = _index_type_of(path), 0, path.stat().st_size
    assert index is not None
    while position < end:
        kind, rows = _read(path, position, index, 2).tolist()
        if kind == _VECTOR and rows >= 0:
            start, length = position + 2 * index.itemsize, rows * scalar.itemsize
            read = partial(_vector_rows, path, scalar, start)
        elif kind == _MATRIX and rows >= 0:
            columns, entries = _read(path, position, index, 4)[2:].tolist()
            require_square(rows, columns, rows * columns if entries == _DENSE else entries)
            start = position + 4 * index.itemsize
            if entries == _DENSE:
                length = rows * columns * scalar.itemsize
                read = partial(_dense_rows, path, scalar, start, rows)
            else:
                length = (rows + entries) * index.itemsize + entries * scalar.itemsize
                read = partial(_sparse_rows, path, scalar, start, index, rows, entries)
        else:
            raise ValueError(
                f"no matrix or vector starts at byte {position}: it is corrupt, or from a PETSc "
                "whose scalars are not in double precision"
            )
        if start + length > end:
            raise ValueError(
                f"it is truncated: the header at byte {position} promises {length} bytes for "
                f"{rows} rows, but {end - start} follow"
            )
        yield kind, rows, read
        position = start + length


def _index_type_of(path: Path) -> np.dtype[Any] | None:
    with open(path, "rb") as file:
        return index_type(file.read(8))


def _vector_rows(path: Path, scalar: np.dtype[Any], start: int, rows: range) -> Arrays:
    return (_read(path, start, scalar, len(rows), skip=rows.start),)


def _dense_rows(path: Path, scalar: np.dtype[Any], start: int, size: int, rows: range) -> Arrays:
    values = _read(path, start, scalar, len(rows) * size, skip=rows.start * size)
    return np.arange(len(rows) + 1) * size, np.tile(np.arange(size), len(rows)), values


def _sparse_rows(
    path: Path,
    scalar: np.dtype[Any],
    start: int,
    index: np.dtype[Any],
    size: int,
    entries: int,
    rows: range,
) -> Arrays:
    lengths = _read(path, start, index, size)
    if lengths.min() < 0 or lengths.sum() != entries:
        raise ValueError(f"it is corrupt: its rows do not add up to its {entries} entries")
    before = int(lengths[: rows.start].sum())
    starts = np.append(0, np.cumsum(lengths[rows.start : rows.stop]))
    count = int(starts[-1])
    columns = _read(path, start, index, count, skip=size + before)
    if count and not 0 <= columns.min() <= columns.max() < size:
        raise ValueError(f"it is corrupt: an entry lies outside its {size} columns")
    values = _read(path, start + (size + entries) * index.itemsize, scalar, count, skip=before)
    return starts, columns, values


def _read(path: Path, start: int, dtype: np.dtype[Any], count: int, skip: int = 0) -> NDArray[Any]:
    require_memory(2 * count * dtype.itemsize, f"{count} numbers for one rank")
    numbers = np.fromfile(path, dtype, count, offset=start + skip * dtype.itemsize)
    if len(numbers) < count:
        raise ValueError(f"it is truncated, and ends at byte {path.stat().st_size}")
    return numbers.astype(dtype.newbyteorder("="))
