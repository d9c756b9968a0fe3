"""Where the terms that Firedrake has assembled are kept between runs."""

import os
from pathlib import Path

ASSEMBLED = ("case1", "case2", "elasticity")
"""The problems of `demos.cases`."""


def folder(problem: str, cells: int, ranks: int) -> Path:
    """One for each number of ranks, since Firedrake numbers the unknowns by its partition."""
    root = Path(os.environ.get("RBPC_CACHE") or "~/.cache/rbpc").expanduser()
    return root / "terms" / f"{problem}-{cells}-on-{ranks}"
