"""Columns of numbers as people save them, put into the strict form that ``numpy.loadtxt`` reads.

Where a file could mean two things, the error says which, and how to choose.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from rbpc._replay.readers import headers, tables
from rbpc._replay.readers.records import Record, Source, Wanted
from rbpc._replay.readers.text import NUMBER, plain_exponents

_CELL = re.compile(rf"{NUMBER}(?:j|(?=[+-])\+?{NUMBER}j)?", re.A)
_REWRITES = {
    # Comments, but not a spreadsheet's #N/A; and what PETSc puts between the parts of a vector.
    r"(?:#(?![\w/]+[!?]|n/a)|//|(?<!\d)%).*|^process \[\d+\]$": "",
    # Markdown's fence, around a table that was copied from a page.
    r"^```\w*$": "",
    # Complex numbers: Fortran's and C++'s (1,2), MATLAB's 1 + 2i, Julia's 1 + 2im.
    rf"\( *({NUMBER}) *, *({NUMBER}) *\)": r"\1+\2j",
    r"(?<=[\d.]) ?\*?im?\b": "j",
    rf"(?<=[\d.]) +([+-]) +(?={NUMBER}j)": r"\1",
    r"\+(?=[+-])": "",
    # Round brackets go only from a complex number: a spreadsheet puts them round a negative one.
    r"\(([^()\n]*j) *\)": r" \1",
    r"^\w+ *= *(?=\[)|[][{}]": " ",
    r"[,;| \t]+$": "",
}
_COMMA_NUMBER = r"[+-]?\d+,\d+(?:e[+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"
_WORDS = re.compile(r"(?!n/?a\b|nan|inf|null|none)[^\W\d].*|")

_Row = tuple[int, list[str]]
"""A line's number and its cells."""


def records(source: Source, text: str, wanted: Wanted) -> Iterator[Record]:
    """A dense matrix, or one in triplets; or vectors, one in each column or in each row."""
    header, rows = _split(text.lower(), wanted.size)
    above = text.split("\n", rows[0][0] - 1)[:-1]
    table = headers.headed(_numbers(rows), header, [line.lower() for line in above if line.strip()])
    if wanted.size is None:
        yield tables.matrix(str(source), headers.matrix(source, table))
    else:
        numbers = headers.vectors(source, table, wanted.size, wanted.complex)
        yield from tables.vectors(str(source), numbers, wanted.size)


def _split(text: str, size: int | None) -> tuple[list[str], list[_Row]]:
    """The cells of the line above the numbers, unless it is a comment, and the rows of numbers."""
    # numpy.savetxt writes its header as a comment.
    comments = re.match(r"(?:\s*[#%](.*)\n)*", text)
    comment = comments and comments[1]
    for pattern, plain in _REWRITES.items():
        text = re.sub(pattern, plain, text, flags=re.M | re.A)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip("\"', \t;|")]
    separator = _separator([line for _, line in lines[-100:]])
    rows = _without_words([(number, _cells(line, separator)) for number, line in lines])
    first = next((k for k, (_, cells) in enumerate(rows) if _is_numbers(cells)), None)
    if first is None:
        start = f", and starts with {lines[0][1].strip()[:40]!a}" if lines else ""
        raise ValueError(f"it is text that holds no rows of numbers{start}")
    if first + 1 < len(rows) and _is_numeric_header(rows[first][1], rows[first + 1 :], size):
        first += 1
    if size and len(rows) - first < size <= len(rows) and len(rows[first][1]) != size:
        number, line = lines[first - 1]
        raise ValueError(
            f"it has {len(rows) - first} rows of numbers for {size} unknowns, since line {number}, "
            f"{line.strip()[:40]!a}, can only be a header"
        )
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    names = header or _cells(comment or "", separator)
    if separator == "," and len(names) != 2 and any(len(cells) > 1 for _, cells in rows):
        _require_two_columns(rows)
    return header, _with_points(rows)


def _separator(lines: list[str]) -> str | None:
    """What parts the cells, where None is any space. A comma may be a number's own."""
    numeric = "\n".join(line for line in lines if not re.search("[a-z]{2}", line))
    bare = re.sub('".*?"', "0", numeric or "".join(lines[-1:]))
    spaced = re.search(r"\d[ \t]+[-+\d]", bare) and not re.search(r",\s|\s,", bare)
    return next((mark for mark in (";|" if spaced else ";|,") if mark in bare), None)


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split(separator)
    if separator and '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip("\"' \t") for cell in cells]


def _without_words(rows: list[_Row]) -> list[_Row]:
    """Drop the columns that hold labels or remarks, and never a number."""
    numeric = [cells for _, cells in rows if any(map(_CELL.fullmatch, cells))]
    words = {
        column
        for column in range(max(map(len, numeric), default=0))
        if all(_WORDS.fullmatch(cells[column]) for cells in numeric if column < len(cells))
    }
    if not words or len(numeric) < 2:
        return rows
    return [(n, [cell for k, cell in enumerate(cells) if k not in words]) for n, cells in rows]


def _is_numbers(cells: list[str]) -> bool:
    """Mostly numbers, so that one bad cell makes an error and not a header."""
    return 2 * sum(bool(_CELL.fullmatch(cell.replace(",", "."))) for cell in cells) > len(cells)


def _is_numeric_header(cells: list[str], rest: list[_Row], size: int | None) -> bool:
    """Whether a first row is pandas' numbering of the columns, or gives the table's size."""
    numbering = [str(column) for column in range(len(cells))]
    if cells == ["", *numbering[:-1]]:
        return True
    counts = [str(len(rest)), str(len(rest[0][1]))]
    return len(rest) == size and cells in (numbering, counts[:1], counts)


def _require_two_columns(rows: list[_Row]) -> None:
    """Refuse lines like 1,5, unless another line shows that the comma parts two numbers."""
    lines = [(number, ",".join(cells)) for number, cells in rows]
    if all(re.fullmatch(_COMMA_NUMBER, line) for _, line in lines if "," in line):
        number, line = next(item for item in lines if "," in item[1])
        raise ValueError(
            f"line {number} holds {line!r}, which may be two numbers or one with a decimal comma; "
            "write decimal points, or part the columns by spaces"
        )


def _with_points(rows: list[_Row]) -> list[_Row]:
    """Turn decimal commas into points, unless they might group thousands."""
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not commas:
        return rows
    grouped = [(number, cell) for number, cell in commas if re.fullmatch(_GROUPED, cell)]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if grouped and (has_points or grouped == commas):
        raise ValueError(
            f"line {grouped[0][0]} holds {grouped[0][1][:40]!a}, whose comma may be decimal or "
            "part thousands; write numbers with a decimal point and no comma"
        )
    return [(number, [cell.replace(",", ".") for cell in cells]) for number, cells in rows]


def _numbers(rows: list[_Row]) -> Any:
    first, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if not all(map(_CELL.fullmatch, cells)):
            wrong = next(cell for cell in cells if not _CELL.fullmatch(cell))
            found = f"{wrong[:40]!a}, which is not a number" if wrong else "an empty cell"
            raise ValueError(f"line {number} holds {found}")
        if len(cells) != width:
            raise ValueError(
                f"line {number} has {len(cells)} columns, but line {first} has {width}"
            )
    strict = plain_exponents("\n".join(" ".join(cells) for _, cells in rows))
    return np.loadtxt(io.StringIO(strict), complex if "j" in strict else float, ndmin=2)
