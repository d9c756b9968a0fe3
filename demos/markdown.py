"""Markdown tables, and pages whose figures a program keeps up to date."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def number(value: float, unit: str = "") -> str:
    """Three significant digits at most, without an exponent; a dash for NaN."""
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    return (f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}") + unit


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Padded, so that it reads on a terminal too."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def rewrite(page: Path, blocks: Mapping[str, str]) -> None:
    """Put each block between the page's ``<!-- name -->`` and ``<!-- /name -->``."""
    text = page.read_text()
    for name, block in blocks.items():
        found = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
        if found is None:
            raise ValueError(f"{page} has no pair of comments <!-- {name} --> and <!-- /{name} -->")
        text = f"{text[: found.start(1)]}\n{block}\n{text[found.end(1) :]}"
    page.write_text(text)
