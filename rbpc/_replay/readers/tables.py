"""From the tables of a file, dense or sparse, to the matrices or vectors that are wanted."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rbpc._replay.readers.records import SWAPPED, Arrays, Record, Source, Wanted, require_square

Variables = dict[str, list[Any]]
"""The tables under each name: several for a cell array or a stack. A lone table is named ""."""


def natural_order(name: str) -> list[str | int]:
    """A key that sorts 2 before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def listing(names: list[str]) -> str:
    """The first few names, fit for a message of one line."""
    shown = ", ".join(name[:40] if name.isprintable() else ascii(name[:40]) for name in names[:6])
    return shown + ", ..." * (len(names) > 6)


def records(source: Source, variables: Variables, wanted: Wanted) -> Iterator[Record]:
    """The records of the variables that the source names, or else of the only one that fits."""
    for name in _chosen(source, variables, wanted):
        for number, table in enumerate(variables[name], 1):
            label = f"{source.path}:{name}" if name else str(source.path)
            label += f", item {number}" if len(variables[name]) > 1 else ""
            if table.ndim not in (1, 2):
                raise ValueError(f"it holds an array of {table.ndim} dimensions")
            table = table.reshape(-1, 1) if table.ndim == 1 else table
            if wanted.size is None:
                yield matrix(label, table)
            else:
                yield from vectors(label, table, wanted.size)


def matrix(name: str, table: Any) -> Record:
    """A table as a matrix."""
    require_square(table.shape[0], table.shape[1], _entries(table))
    return Record(name, table.shape[0], partial(_matrix_rows, table))


def vectors(name: str, table: Any, size: int) -> Iterator[Record]:
    """The columns of a table; or its rows, if it is those that have ``size`` entries."""
    rows, columns = table.shape
    if rows == columns > 1:
        raise ValueError(f"it holds a {rows} by {rows} matrix, not vectors; {SWAPPED}")
    by_row = rows != size and (columns == size or rows == 1)
    length, count = (columns, rows) if by_row else (rows, columns)
    if count == 0:
        raise ValueError("it holds no vectors")
    if length == size and count > max(_entries(table), size):
        raise ValueError(f"its header promises {count} vectors for {_entries(table)} entries")
    table = table.T if by_row else table
    if length != size:  # Refused by the caller, before its columns take time or memory.
        count = 1
    elif scipy.sparse.issparse(table):
        table = table.tocsc()
    for number in range(count):
        label = f"{name}, {'row' if by_row else 'column'} {number + 1}" if count > 1 else name
        yield Record(label, length, partial(_vector_rows, table, number))


def _chosen(source: Source, variables: Variables, wanted: Wanted) -> list[str]:
    names = sorted(filter(variables.get, variables), key=natural_order)
    if not names:
        raise ValueError("it holds no arrays of numbers")
    if names == [""] and source.pattern:
        raise ValueError("what it holds has no name; leave out the ':'")
    if source.pattern:
        if chosen := [name for name in names if fnmatchcase(name, source.pattern)]:
            return chosen
        raise ValueError(f"it has no such variable, only {listing(names)}")
    if len(names) == 1:
        return names
    fitting = [name for name in names if all(_fits(table, wanted) for table in variables[name])]
    noun = "square matrices" if wanted.matrices else f"vectors of {wanted.size} rows"
    if not fitting:
        raise ValueError(f"it holds no {noun} among {listing(names)}")
    if len(fitting) > 1:
        raise ValueError(
            f"several of its variables hold {noun} ({listing(fitting)}); name one, as in "
            f"{source.path}:{listing(fitting[:1])}, or a sequence, with * in the name"
        )
    return fitting


def _fits(table: Any, wanted: Wanted) -> bool:
    square = table.ndim == 2 and table.shape[0] == table.shape[1] > 1
    return square if wanted.matrices else not square and wanted.size in table.shape


def _entries(table: Any) -> int:
    """Counted in what is stored: a sparse format's own count may rest on its declared shape."""
    return int(table.data.size if scipy.sparse.issparse(table) else table.size)


def _matrix_rows(table: Any, rows: range) -> Arrays:
    # SciPy's sparse formats have no half precision, and would add duplicates in 8 bits.
    doubles = table.astype(complex if np.iscomplexobj(table) else float, copy=False)
    part = scipy.sparse.csr_matrix(doubles)[rows.start : rows.stop]
    part.sum_duplicates()
    return part.indptr, part.indices, part.data


def _vector_rows(table: Any, column: int, rows: range) -> Arrays:
    part = table[rows.start : rows.stop, column : column + 1]
    return ((part.toarray() if scipy.sparse.issparse(part) else part).ravel(),)
