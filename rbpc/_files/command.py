"""``rbpc merge``."""

import os
import sys
from collections.abc import Iterator, Sequence

from rbpc._basis.basis import Basis
from rbpc._petsc.comm import Comm


def merge(paths: Sequence[str], output: str, max_size: int | None) -> int:
    """Write one basis for all the files, and return the exit status. Collective."""
    comm = Comm()
    sizes: list[int] = []
    try:
        merged = Basis.merge(_loaded(paths, comm, sizes), max_size=max_size)
        merged.save(output)
    except (OSError, ValueError) as error:
        if comm.rank == 0:
            print(f"rbpc: {error}", file=sys.stderr)
        return 2
    files = f"{len(paths)} file{'s' if len(paths) > 1 else ''}"
    comm.print(f"{output}: {len(merged)} vectors, from {sum(sizes)} in {files}")
    return 0


def _loaded(paths: Sequence[str], comm: Comm, sizes: list[int]) -> Iterator[Basis]:
    """One basis at a time. The number of vectors in each is added to ``sizes``."""
    lengths: dict[int, str] = {}
    for path in paths:
        if comm.any(os.path.isdir(path)):
            raise ValueError(f"{path} is a folder; name its files, as {os.path.join(path, '*.rb')}")
        basis = Basis.load(path, comm.petsc)
        if basis._block:
            lengths.setdefault(basis._block.sizes[1], path)
        if len(lengths) > 1:
            found = ", but those in ".join(
                f"{name} have length {length}" for length, name in lengths.items()
            )
            raise ValueError(f"the vectors in {found}; merge only bases of one mesh")
        sizes.append(len(basis))
        yield basis
