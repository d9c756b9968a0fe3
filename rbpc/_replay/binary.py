"""PETSc's binary files, from which each rank reads just its own rows.

MatLoad will not do here: it trusts a header, and a file that ends early leaves ranks waiting.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbpc._replay.records import Arrays, Record, require_memory, require_square

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
_REAL = np.dtype(">f8")


def is_binary(path: Path) -> bool:
    """Whether the file starts with a PETSc matrix or vector."""
    return _index_type(path) is not None


def block_size(path: Path) -> int:
    """The unknowns at each node, which PETSc notes in a second file and multigrid relies on."""
    info = Path(f"{path}.info")
    found = info.is_file() and re.search(rb"matload_block_size ([1-9]\d*)", info.read_bytes())
    return int(found[1]) if found else 1


def matrices(path: Path) -> Iterator[Record]:
    """The file's matrices, passing over any vectors among them."""
    return _records(path, _MATRIX)


def vectors(path: Path) -> Iterator[Record]:
    """The file's vectors, passing over any matrices among them."""
    return _records(path, _VECTOR)


def _records(path: Path, wanted: int) -> Iterator[Record]:
    found = [(size, read) for kind, size, read in _scan(path) if kind == wanted]
    noun, others = ("matrix", "vectors") if wanted == _MATRIX else ("vector", "matrices")
    if not found:
        raise ValueError(f"it holds only {others}; are --matrices and --rhs swapped?")
    for number, (size, read) in enumerate(found, 1):
        yield Record(f"{path}, {noun} {number}" if len(found) > 1 else str(path), size, read)


def _scan(path: Path) -> Iterator[tuple[int, int, partial[Arrays]]]:
    """The kind, size and reader of each object, from the headers alone."""
    index, position, end = _index_type(path), 0, path.stat().st_size
    assert index is not None
    while position < end:
        kind, rows = _read(path, position, index, 2).tolist()
        if kind == _VECTOR and rows >= 0:
            start, length = position + 2 * index.itemsize, rows * _REAL.itemsize
            read = partial(_vector_rows, path, start)
        elif kind == _MATRIX and rows >= 0:
            columns, entries = _read(path, position, index, 4)[2:].tolist()
            require_square(rows, columns, rows * columns if entries == _DENSE else entries)
            start = position + 4 * index.itemsize
            if entries == _DENSE:
                length = rows * columns * _REAL.itemsize
                read = partial(_dense_rows, path, start, rows)
            else:
                length = (rows + entries) * index.itemsize + entries * _REAL.itemsize
                read = partial(_sparse_rows, path, start, index, rows, entries)
        else:
            raise ValueError(
                f"no matrix or vector starts at byte {position}: it is corrupt, or from a PETSc "
                "whose scalars are not real doubles"
            )
        if start + length > end:
            raise ValueError(
                f"it is truncated: the header at byte {position} promises {length} bytes for "
                f"{rows} rows, but {end - start} follow"
            )
        yield kind, rows, read
        position = start + length


def _index_type(path: Path) -> np.dtype[Any] | None:
    """The integers of the PETSc that wrote the file, which need not be those of this one."""
    with open(path, "rb") as file:
        start = file.read(8)
    widths = (width for width in (4, 8) if int.from_bytes(start[:width]) in (_MATRIX, _VECTOR))
    return next((np.dtype(f">i{width}") for width in widths), None)


def _vector_rows(path: Path, start: int, rows: range) -> Arrays:
    return (_read(path, start, _REAL, len(rows), skip=rows.start),)


def _dense_rows(path: Path, start: int, size: int, rows: range) -> Arrays:
    values = _read(path, start, _REAL, len(rows) * size, skip=rows.start * size)
    return np.arange(len(rows) + 1) * size, np.tile(np.arange(size), len(rows)), values


def _sparse_rows(
    path: Path, start: int, index: np.dtype[Any], size: int, entries: int, rows: range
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
    values = _read(path, start + (size + entries) * index.itemsize, _REAL, count, skip=before)
    return starts, columns, values


def _read(path: Path, start: int, dtype: np.dtype[Any], count: int, skip: int = 0) -> NDArray[Any]:
    require_memory(2 * count * dtype.itemsize, f"{count} numbers for one rank")
    numbers = np.fromfile(path, dtype, count, offset=start + skip * dtype.itemsize)
    if len(numbers) < count:
        raise ValueError(f"it is truncated, and ends at byte {path.stat().st_size}")
    return numbers.astype(dtype.newbyteorder("="))
