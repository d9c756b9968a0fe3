"""Matrix Market files as people save them, put into the strict form that SciPy reads.

Left to themselves, SciPy's old and new readers accept different spellings, and misread some:
the new one takes ``1.0D+03`` and ``1,5`` for 1.
"""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rbpc._replay.records import Arrays, Record, require_memory, require_square

_BANNER = re.compile(
    r"\s*%{1,2} *matrixmarket +(matrix|vector) +(coordinate|array) +([a-z-]+)(?: +([a-z-]+))? *\n"
)
_REAL_FIELDS = ("real", "double", "integer", "unsigned-integer")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*+|\.\d+)(?:[ed][+-]?\d+|[+-]\d{3})?|nan|inf|infinity)"
_ENTRIES = {
    "coordinate": ("a row, a column and a number", rf"\d+ +\d+ +{_NUMBER}"),
    "indexed": ("an index and a number", rf"\d+ +{_NUMBER}"),
    "array": ("one number", _NUMBER),
}
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {
    "\r\n": "\n",
    "\r": "\n",
    "\t": " ",
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\x1a": "",
}
_BYTES_PER_ENTRY = 32


@dataclass(frozen=True)
class _Header:
    """What a file's banner and line of sizes say."""

    layout: str
    """A key of ``_ENTRIES``."""
    symmetry: str
    rows: int
    columns: int
    entries: int


def matrices(path: Path) -> Iterator[Record]:
    """The file's one matrix."""
    table = _read(path)
    require_square(table.shape[0], table.shape[1], table.nnz)
    yield Record(str(path), table.shape[0], partial(_matrix_rows, table))


def vectors(path: Path) -> Iterator[Record]:
    """The file's one vector, which may be a row, or else each of its columns."""
    table = _read(path)
    table = (table.T if table.shape[0] == 1 else table).tocsc()
    size, count = table.shape
    if count == 0:
        raise ValueError("it holds no vectors")
    if size == count > 1:
        raise ValueError(
            f"it holds a {size} by {size} matrix, not vectors; are --matrices and --rhs swapped?"
        )
    for column in range(count):
        name = f"{path}, column {column + 1}" if count > 1 else str(path)
        yield Record(name, size, partial(_vector_rows, table[:, [column]]))


def _matrix_rows(table: Any, rows: range) -> Arrays:
    part = table.tocsr()[rows.start : rows.stop]
    part.sum_duplicates()
    return part.indptr, part.indices, part.data


def _vector_rows(column: Any, rows: range) -> Arrays:
    return (column[rows.start : rows.stop].toarray().ravel(),)


def _read(path: Path) -> Any:
    """The file's contents as a sparse matrix, with both its triangles."""
    header, body = _split(_decode(path.read_bytes()))
    sizes = f"{header.rows} {header.columns}"
    if header.layout == "array":
        start = f"array real {header.symmetry}\n{sizes}"
    else:
        start = f"coordinate real general\n{sizes} {header.entries}"
    if header.entries == 0:
        return scipy.sparse.coo_matrix((header.rows, header.columns))
    try:
        table = scipy.io.mmread(io.BytesIO(f"%%MatrixMarket matrix {start}\n{body}".encode()))
    except (ValueError, OverflowError):
        raise ValueError(
            f"an index lies outside its {header.rows} rows and {header.columns} columns, "
            "which count from 1"
        ) from None
    table = scipy.sparse.coo_matrix(table)
    return table if header.layout == "array" else _mirrored(table, header.symmetry)


def _decode(data: bytes) -> str:
    """The text in lower case, with plain spaces, signs and line ends."""
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    encoding = next((name for mark, name in _ENCODINGS.items() if data.startswith(mark)), "utf-8")
    # Only comments have any use for letters beyond ASCII, so their code page does not matter.
    text = data.decode(encoding, errors="replace").lower()
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    return text + "\n"


def _split(text: str) -> tuple[_Header, str]:
    """The header, and the entries in strict form, which are as many as it promises."""
    banner = _BANNER.match(text)
    if banner is None:
        first = text.lstrip()[:80].partition("\n")[0]
        raise ValueError(
            f"it is neither PETSc binary nor Matrix Market: it starts with {first!a}, not with a "
            "line like '%%MatrixMarket matrix coordinate real general'"
            if first
            else "the file is empty"
        )
    # Comments go but their lines stay, so that an error can give its line's number.
    text = re.sub("%.*", "", text)
    sizes = re.search(r"\S.*", text)
    if sizes is None:
        raise ValueError("it is truncated, and ends before its line of sizes")
    header = _header(banner, sizes.group())

    expected, entry = _ENTRIES[header.layout]
    if wrong := re.compile(rf"\n(?! *(?:{entry} *)?$)(.*)", re.M | re.A).search(text, sizes.end()):
        line = text.count("\n", 0, wrong.end()) + 1
        cut = "it is truncated or corrupt: " if text[wrong.end() :].isspace() else ""
        raise ValueError(f"{cut}line {line} should hold {expected}, not {wrong[1].strip()[:60]!r}")
    body = _strict(text[sizes.end() :], header.layout)
    if (found := body.count("\n")) != header.entries:
        cause = "it is truncated" if found < header.entries else "it is too long"
        raise ValueError(f"{cause}, with {found} entries where its header says {header.entries}")
    return header, body


def _header(banner: re.Match[str], sizes: str) -> _Header:
    kind, layout, field, symmetry = banner.groups("general")
    if field not in _REAL_FIELDS:
        raise ValueError(f"its field is {field!r}, but rbpc needs real or integer values")
    if symmetry not in _MIRROR_SIGNS:
        raise ValueError(f"its symmetry is {symmetry!r}, not one of {', '.join(_MIRROR_SIGNS)}")
    count = 1 + (kind == "matrix") + (layout == "coordinate")
    if not re.fullmatch(rf"(?:\d+ +){{{count}}}", sizes + " ", re.A):
        raise ValueError(f"its line of sizes should hold {count} counts, not {sizes[:60]!r}")
    counts = [int(word) for word in sizes.split()]
    rows, columns = counts[0], counts[1] if kind == "matrix" else 1
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it says {symmetry}, but is not square: {rows} by {columns}")
    if layout == "coordinate":
        entries, layout = counts[-1], "coordinate" if kind == "matrix" else "indexed"
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows + _MIRROR_SIGNS[symmetry]) // 2
    needed = _BYTES_PER_ENTRY * (entries + rows + columns)
    require_memory(needed, f"{rows} by {columns} with {entries} entries")
    return _Header(layout, symmetry, rows, columns, entries)


def _strict(body: str, layout: str) -> str:
    """Valid entries, one to a line, without blank lines, indentation or Fortran's spellings."""
    body = re.sub(r"\n\s+", "\n", body).replace("d", "e")
    # Fortran drops the letter from an exponent of three digits.
    for sign in "+-":
        body = re.sub(rf"\{sign}(?<=[\d.].)", "e" + sign, body)
    body = body.replace("+", "").lstrip()
    return re.sub(r"(?m)^\d+", r"\g<0> 1", body) if layout == "indexed" else body


def _mirrored(table: Any, symmetry: str) -> Any:
    """Add the triangle that the file leaves out. SciPy would double one that it does not."""
    if not (sign := _MIRROR_SIGNS[symmetry]):
        return table
    lower, upper = scipy.sparse.tril(table, -1), scipy.sparse.triu(table, 1)
    if lower.multiply(upper.T).count_nonzero():
        raise ValueError(f"it says {symmetry} but holds both triangles; change that to 'general'")
    off = table.row != table.col
    rows, columns = np.append(table.row, table.col[off]), np.append(table.col, table.row[off])
    values = np.append(table.data, sign * table.data[off])
    return scipy.sparse.coo_matrix((values, (rows, columns)), table.shape)
