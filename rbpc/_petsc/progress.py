"""Progress bars, on rank 0 and on a terminal only."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from rbpc._petsc.comm import Comm


def progress(comm: Comm, title: str, items: Iterable[Any] | None = None, **settings: Any) -> tqdm:
    """A tqdm bar over ``items``, or one to update by hand."""
    return tqdm(items, title, disable=None if comm.rank == 0 else True, leave=False, **settings)
