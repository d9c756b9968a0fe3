"""Matrix Market files as people save them, put into the strict form that SciPy reads.

Left to themselves, SciPy's old and new readers accept different spellings, and misread some:
the new one takes ``1.0D+03`` and ``1,5`` for 1.
"""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rbpc._replay.readers.records import require_memory, require_square
from rbpc._replay.readers.text import NUMBER, plain_exponents

_BANNER = re.compile(
    r"\s*%{1,2} *matrixmarket +(matrix|vector) +(coordinate|array) +([a-z-]+)(?: +([a-z-]+))? *\n"
)
_FIELDS = ("real", "double", "complex", "integer", "unsigned-integer")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_INDICES = {
    "coordinate": ("a row, a column and ", r"\d+ +\d+ +"),
    "indexed": ("an index and ", r"\d+ +"),
    "array": ("", ""),
}
_VALUES = {"real": ("one number", NUMBER), "complex": ("two numbers", f"{NUMBER} +{NUMBER}")}
_BYTES_PER_ENTRY = 32


@dataclass(frozen=True)
class _Header:
    """What a file's banner and line of sizes say."""

    layout: str
    """A key of ``_INDICES``."""
    field: str
    """A key of ``_VALUES``."""
    symmetry: str
    rows: int
    columns: int
    entries: int


def is_market(text: str) -> bool:
    """Whether the text claims to be Matrix Market, even if something comes before its banner."""
    return bool(re.search("% *matrixmarket", text[:4096], re.I))


def read(text: str) -> Any:
    """The file's contents as a sparse matrix, with both its triangles."""
    header, body = _split(text.lower().replace("\t", " "))
    sizes = f"{header.rows} {header.columns}"
    if header.layout == "array":
        start = f"array {header.field} {header.symmetry}\n{sizes}"
    else:
        start = f"coordinate {header.field} general\n{sizes} {header.entries}"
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


def _split(text: str) -> tuple[_Header, str]:
    """The header, and the entries in strict form, which are as many as it promises."""
    banner = _BANNER.match(text)
    if banner is None:
        first = text.lstrip()[:80].partition("\n")[0]
        raise ValueError(
            f"it starts with {first!a}, not with a banner like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    # Comments go but their lines stay, so that an error can give its line's number.
    text = re.sub("%.*", "", text)
    sizes = re.search(r"\S.*", text)
    if sizes is None:
        raise ValueError("it is truncated, and ends before its line of sizes")
    header = _header(banner, sizes.group())

    expected, entry = map(str.__add__, _INDICES[header.layout], _VALUES[header.field])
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
    if field not in _FIELDS:
        raise ValueError(f"its field is {field!r}, but a system needs real or complex values")
    field = field if field == "complex" else "real"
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
    return _Header(layout, field, symmetry, rows, columns, entries)


def _strict(body: str, layout: str) -> str:
    """Valid entries, one to a line, without blank lines, indentation or Fortran's spellings."""
    body = plain_exponents(re.sub(r"\n\s+", "\n", body)).replace("+", "").lstrip()
    return re.sub(r"(?m)^\d+", r"\g<0> 1", body) if layout == "indexed" else body


def _mirrored(table: Any, symmetry: str) -> Any:
    """Add the triangle that the file leaves out. SciPy would double one that it does not."""
    if not (sign := _MIRROR_SIGNS[symmetry]):
        return table
    off = table.row != table.col
    mirror = table.data[off].conj() if symmetry == "hermitian" else sign * table.data[off]
    require_square(table.shape[0], table.shape[1], table.nnz + len(mirror))
    lower, upper = scipy.sparse.tril(table, -1), scipy.sparse.triu(table, 1)
    if lower.multiply(upper.T).count_nonzero():
        raise ValueError(f"it says {symmetry} but holds both triangles; change that to 'general'")
    rows, columns = np.append(table.row, table.col[off]), np.append(table.col, table.row[off])
    return scipy.sparse.coo_matrix((np.append(table.data, mirror), (rows, columns)), table.shape)
