"""What the names above columns of numbers say they are: indices, values, or parts of values."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import scipy.sparse

from rbpc._replay.readers.records import Source, require_square
from rbpc._replay.readers.tables import listing

_NUMBER = "(?:i|j|id|idx|ind|index|indice|no|nr|num|number)?s?"
_ROLES = {
    "row": rf"(?:{_NUMBER}rows?|ii?|ia|r){_NUMBER}",
    "column": rf"(?:{_NUMBER}col(?:umn)?s?|jj?|ja|c){_NUMBER}",
    "index": rf"|unnamed|id|idx|index|(?:node|dof){_NUMBER}",
    "coordinate": "[xyz]|time",
}
_PART = re.compile(r"(?<![a-z])(?:(re|real)|im|imag|imaginary)(?![a-z])")
_COLUMN_FIRST = re.compile(r"\b(col(umn)?s?|j)\b.*\b(rows?|i)\b")
_MOST_IN_TRIPLETS = 5
"""The columns of a list of entries: a line's number, a row, a column and two parts of a value."""


@dataclass(frozen=True)
class Table:
    """Columns of numbers, and what stands above them."""

    numbers: Any
    names: list[str]
    """One for each column, or none."""
    doubt: str = ""
    """A line above the numbers that may say what they are, in words that were not understood."""

    def named(self, role: str) -> list[int]:
        """The columns whose names have this role."""
        return [k for k, name in enumerate(self.names) if _role(name) == role]

    def only(self, columns: list[int]) -> "Table":
        """A table of these columns."""
        names = [self.names[k] for k in columns] if self.names else []
        return Table(self.numbers[:, columns], names, self.doubt)

    def without(self, columns: list[int]) -> "Table":
        """A table of the other columns."""
        return self.only([k for k in range(self.numbers.shape[1]) if k not in columns])

    def picked(self, pattern: str) -> list[int]:
        """The columns whose names match, or else whose numbers do."""
        count = self.numbers.shape[1]
        for labels in (self.names, [str(column + 1) for column in range(count)]):
            if picked := [k for k, name in enumerate(labels) if fnmatchcase(name, pattern.lower())]:
                return picked
        raise ValueError(f"it has no such column, only {listing(self.names) or f'1 to {count}'}")


def headed(numbers: Any, header: list[str], above: list[str]) -> Table:
    """Find the names of the columns: in the ``header``, or in any of the lines ``above`` them."""
    width, lines = numbers.shape[1], [line.strip("#%/ \t").rpartition(":")[2] for line in above]
    options = [header] + [
        [cell.strip("\"' \t") for cell in re.split(separator, line.strip())]
        for line in reversed(lines)
        for separator in (r"[,;|\t]| {2,}", r"[,;|\s]+")
    ]
    if _counts(numbers[:, 0]) and len(header) == width - 1 > 0:
        options.append(["", *header])  # R gives its column of row numbers no name.
    fitting = [names for names in options if len(names) == width]
    for names in fitting:
        table = Table(numbers, names)
        if (table.named("row") and table.named("column")) or _pairs(names):
            return table
    # A row of units may stand between the names and the numbers.
    telling = [names for names in fitting if any(map(_role, names))]
    worded = len(header) == width and any(re.match(r"[^\W\d]", name) for name in header)
    doubts = [line for line in above if _COLUMN_FIRST.search(line)] + [",".join(header)] * worded
    return Table(numbers, next(iter(telling + fitting), []), next(iter(doubts), ""))


def matrix(source: Source, table: Table) -> Any:
    """A dense matrix, or a sparse one from a list of its entries."""
    length, width = table.numbers.shape
    rows, columns = table.named("row"), table.named("column")
    if len(rows) == len(columns) == 1 and (2 < width <= _MOST_IN_TRIPLETS or length > width > 2):
        return _from_named_entries(source, table, rows + columns)
    if source.pattern:
        return table.only(table.picked(source.pattern)).numbers
    indices = table.numbers[:, :2]
    if not (width in (3, 4) and length > width and _are_indices(indices)):
        return _joined(_in_order(source, table)).numbers
    values = _joined(table.without([0, 1])).numbers
    entries = _sparse(indices, values @ [1, 1j] if values.shape[1] == 2 else values[:, 0])
    if table.doubt and (entries != entries.T).nnz:
        raise ValueError(
            f"its header, {table.doubt.strip()[:40]!a}, does not tell rows from columns; name its "
            "columns row, col and value, in their order"
        )
    return entries


def vectors(source: Source, table: Table, size: int, is_complex: bool) -> Any:
    """The numbers of right-hand sides of ``size`` rows, without any that only label them."""
    if source.pattern:
        return _sorted(table).only(table.picked(source.pattern)).numbers
    pick = f"take one column with {source}:{table.numbers.shape[1]}, or all with '{source}:*'"
    labels = table.named("coordinate") + table.named("column") * bool(table.named("row"))
    values = _joined(_in_order(source, table))
    if labels and len(values.named("coordinate")) < len(values.names):
        raise ValueError(f"its column {table.names[labels[0]]!a} may not be a vector; {pick}")
    numbers = values.numbers
    if len(numbers) == size and numbers.shape == table.numbers.shape and _has_index(numbers):
        raise ValueError(f"its first column may be row numbers or a right-hand side; {pick}")
    if is_complex and numbers.shape == (size, 2) and not np.iscomplexobj(numbers):
        raise ValueError(
            "its two columns may be real and imaginary parts, or two right-hand sides; put "
            f"'re im' on a line above them, or take both with '{source}:*'"
        )
    return numbers


def _role(name: str) -> str:
    letters = re.sub(r"\(.*|[\W\d_]", "", name)
    if name and not letters:  # A number, as pandas names columns.
        return ""
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, letters)), "")


def _from_named_entries(source: Source, table: Table, indices: list[int]) -> Any:
    if not _are_indices(table.numbers[:, indices]):
        raise ValueError(
            f"its columns {listing(table.only(indices).names)} must hold whole numbers"
        )
    if source.pattern:
        others = [k for k in table.picked(source.pattern) if k not in indices]
        values = _joined(table.only(others))
    else:
        values = _joined(table.without(indices + table.named("index")))
    if values.numbers.shape[1] != 1:
        raise ValueError(
            f"it should have one column of values, or two named re and im, but has "
            f"{listing(values.names) or 'none'}; take one with {source.path}:NAME"
        )
    return _sparse(table.numbers[:, indices], values.numbers[:, 0])


def _sparse(indices: Any, values: Any) -> Any:
    indices = indices.real
    # A first line may give the rows, the columns and the entries, as Matrix Market's does.
    if len(values) > 1:
        size = indices[1:].max() + (indices[1:].min() == 0)
        if sorted([*indices[0], values[0].real]) == sorted([size, size, len(values) - 1]):
            indices, values = indices[1:], values[1:]
    # A matrix with an inverse has an entry in its first row, which shows where the count starts.
    indices = indices - min(indices.min(), 1)
    size = int(indices.max()) + 1
    require_square(size, size, len(values))
    return scipy.sparse.coo_matrix((values, tuple(indices.astype(int).T)), (size, size))


def _in_order(source: Source, table: Table) -> Table:
    """The rows in the order of a column that numbers them, and without that column."""
    labels = _row_numbers(table)
    if labels and not any(_counts(np.sort(table.numbers[:, k])) for k in labels):
        raise ValueError(
            f"its column {table.names[labels[0]]!a} should number the rows from 0 or 1, each once; "
            f"to take another column as it stands, name it, as in {source}:{len(table.names)}"
        )
    return _sorted(table).without(labels)


def _sorted(table: Table) -> Table:
    # pandas' unnamed column counts the lines, whatever a named one says.
    for column in sorted(_row_numbers(table), key=lambda k: not table.names[k]):
        order = np.argsort(table.numbers[:, column])
        if _counts(table.numbers[order, column]):
            return Table(table.numbers[order], table.names, table.doubt)
    return table


def _row_numbers(table: Table) -> list[int]:
    named = table.named("index") + [k for k in table.named("row") if table.names[k].isalpha()]
    labels = [k for k in named if _are_indices(table.numbers[:, k])]
    return labels if len(labels) < len(table.names) and len(table.numbers) > 1 else []


def _joined(table: Table) -> Table:
    """Complex columns, from those that are named as real and imaginary parts."""
    if np.iscomplexobj(table.numbers) or not (pairs := _pairs(table.names)):
        return table
    if 2 * len(pairs) != len(table.names):
        return table
    real, imaginary = (table.only(list(columns)) for columns in zip(*pairs, strict=True))
    return Table(real.numbers + 1j * imaginary.numbers, real.names, table.doubt)


def _pairs(names: list[str]) -> list[tuple[int, int]]:
    """Each column of real parts with its column of imaginary parts, if they pair up."""
    found = [(k, part) for k, name in enumerate(names) if (part := _PART.search(name))]
    real, imaginary = ([k for k, part in found if bool(part[1]) == is_real] for is_real in (1, 0))
    if len(real) != len(imaginary):
        return []
    stems = [_PART.sub("", name) for name in names]
    imaginary.sort(key=lambda k: [*(stems[j] for j in real), stems[k]].index(stems[k]))
    return list(zip(real, imaginary, strict=True))


def _are_indices(numbers: Any) -> bool:
    return bool(np.isfinite(numbers).all() and (numbers == abs(numbers.real.round())).all())


def _counts(column: Any) -> bool:
    """Whether it counts up from 0 or from 1."""
    return any((column == np.arange(len(column)) + start).all() for start in (0, 1))


def _has_index(numbers: Any) -> bool:
    return min(numbers.shape) > 1 and _counts(numbers[:, 0])
