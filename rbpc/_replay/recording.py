"""A sequence of systems on disk: checked once, then played any number of times."""

import glob
import hashlib
import re
import tempfile
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from rbpc._petsc import PETSc, destroy, diagonal
from rbpc._petsc.comm import Comm
from rbpc._petsc.progress import progress
from rbpc._replay import binary, market
from rbpc._replay.records import Arrays, Record, naming
from rbpc._sketch import is_symmetric

_ONE_FILE = (
    "it is given for both matrices and right-hand sides, but does not hold both intact. PETSc "
    "loses the right-hand sides when -ksp_view_mat and -ksp_view_rhs name one file: record "
    "again with two"
)


@dataclass(frozen=True)
class _Stored:
    """This rank's rows of a matrix or vector that has passed its checks."""

    read: Callable[[], Arrays]
    pattern: bytes
    values: bytes
    """Digests, which tell what has changed from one matrix to the next."""


class Recording:
    """The systems in some files, of which one is in memory at a time. Collective throughout.

    Raises a ValueError, on every rank, that names the first unusable file.
    """

    def __init__(
        self, comm: Comm, matrices: Sequence[str], rhs: Sequence[str], block_size: int | None = None
    ) -> None:
        self.comm = comm
        self.size = 0
        self.symmetric = True
        self.positive_diagonal = True
        self.full_diagonal = True
        """Whether no diagonal entry is zero."""
        self._block_size = block_size
        self._rows = range(0)
        self._first = ""
        self._spool: IO[bytes] | None = None
        try:
            self._index(_expand(matrices), _expand(rhs))
            self._survey()
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        return max(len(self._matrices), len(self._vectors))

    def play(self) -> Generator[tuple[PETSc.Mat, PETSc.Vec, bool], None, None]:
        """Each matrix and right-hand side, and whether the matrix has changed.

        As in a well-written program, a matrix is refilled in place for as long as its pattern
        lasts, and is left alone if it repeats: PETSc's solvers save work on both.
        """
        A = b = previous = None
        try:
            for step in range(len(self)):
                matrix = self._matrices[step % len(self._matrices)]
                new = self.comm.any(previous is None or previous.pattern != matrix.pattern)
                changed = self.comm.any(new or previous is None or previous.values != matrix.values)
                if A is None or new:
                    destroy(A)
                    A = self._create(self._read(matrix))
                elif changed:
                    A.setValuesCSR(*self._read(matrix))
                    A.assemble()
                b = A.createVecLeft() if b is None else b
                b.array[:] = self._read(self._vectors[step % len(self._vectors)])[0]
                previous = matrix
                yield A, b, changed
        except GeneratorExit:
            pass
        destroy(A, b)

    def close(self) -> None:
        """Free the temporary file."""
        if self._spool is not None:
            self._spool.close()

    def _index(self, matrices: list[Path], rhs: list[Path]) -> None:
        with self.comm.together():
            for path in [*matrices, *rhs]:
                with naming(str(path)):
                    _require_readable(path, for_both=path in matrices and path in rhs)
            with naming(str(matrices[0])):
                self._block_size = self._block_size or binary.block_size(matrices[0])
        self._matrices = self._store(matrices, "matrices")
        self._vectors = self._store(rhs, "vectors")
        counts = len(self._matrices), len(self._vectors)
        if counts[0] != counts[1] and 1 not in counts:
            raise ValueError(
                f"{counts[0]} matrices in {_span(matrices)} but {counts[1]} right-hand sides in "
                f"{_span(rhs)}; give as many of each, or just one of either"
            )

    def _store(self, paths: list[Path], kind: str) -> list[_Stored]:
        stored = []
        for path in progress(self.comm, f"reading {kind}", paths):
            with self.comm.together():
                with naming(str(path)):
                    reader = binary if binary.is_binary(path) else market
                    records = list(getattr(reader, kind)(path))
                stored += [self._check(record, spool=reader is market) for record in records]
        return stored

    def _check(self, record: Record, spool: bool) -> _Stored:
        with naming(record.name):
            if not self._first:
                self._first, self.size = record.name, record.size
                self._rows = _share(self.size, self._block_size or 1, self.comm)
            if record.size != self.size:
                raise ValueError(
                    f"it has {record.size} rows but {self._first} has {self.size}; "
                    "all systems must be of one size"
                )
            read = partial(_native, record, self._rows)
            arrays = read()
            _require_finite(arrays, self._rows)
            digests = _digest(arrays[:-1]), _digest(arrays[-1:])
            return _Stored(self._spooled(arrays) if spool else read, *digests)

    def _spooled(self, arrays: Arrays) -> Callable[[], Arrays]:
        """Keep arrays in a temporary file: text is too slow to parse again for each solver."""
        file = self._spool = self._spool or tempfile.TemporaryFile()  # noqa: SIM115
        position, count = file.seek(0, 2), len(arrays)
        try:
            for array in arrays:
                np.save(file, array)
        except OSError:
            folder = tempfile.gettempdir()
            raise ValueError(f"there is no room for a copy in {folder}; set TMPDIR") from None

        def read() -> Arrays:
            file.seek(position)
            return tuple(np.load(file) for _ in range(count))

        return read

    def _read(self, stored: _Stored) -> Arrays:
        with self.comm.together(), naming("a file changed during the replay"):
            return stored.read()

    def _create(self, csr: Arrays) -> PETSc.Mat:
        sizes = (len(self._rows), self.size)
        return PETSc.Mat().createAIJ(
            (sizes, sizes), self._block_size, csr=csr, comm=self.comm.petsc
        )

    def _survey(self) -> None:
        """Find what all the matrices have in common, which decides the solvers that suit them."""
        self.one_matrix = True
        for step, (A, _, changed) in enumerate(self.play()):
            if changed:
                entries = diagonal(A)
                self.one_matrix = step == 0
                self.full_diagonal &= not self.comm.any(not entries.all())
                self.positive_diagonal &= not self.comm.any(bool((entries <= 0).any()))
                self.symmetric = self.symmetric and is_symmetric(A.mult, A)


def _expand(names: Sequence[str]) -> list[Path]:
    """The files in natural order, 2 before 10, with any patterns that the shell left expanded."""
    found = [path for name in names for path in _matches(name)]

    def key(name: str) -> list[str | int]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    # PETSc puts an .info beside each binary file, and a pattern like A* catches it.
    notes = {f"{name}.info" for name in found}
    return [Path(name) for name in sorted(found, key=key) if name not in notes]


def _matches(name: str) -> list[str]:
    return [name] if glob.glob(glob.escape(name)) else glob.glob(name) or [name]


def _require_readable(path: Path, for_both: bool) -> None:
    if path.exists() and not path.is_file():
        raise ValueError("it is a folder or a pipe; name the files themselves")
    if binary.is_binary(path) and for_both:
        try:
            list(binary.matrices(path)), list(binary.vectors(path))
        except ValueError:
            raise ValueError(_ONE_FILE) from None


def _require_finite(arrays: Arrays, rows: range) -> None:
    if len(bad := np.flatnonzero(~np.isfinite(arrays[-1]))):
        row = bad[0] if len(arrays) == 1 else np.searchsorted(arrays[0], bad[0], "right") - 1
        raise ValueError(f"it holds NaN or infinity in row {rows[row] + 1}, counting from 1")


def _share(size: int, block_size: int, comm: Comm) -> range:
    if block_size < 1 or size % block_size:
        raise ValueError(
            f"its {size} rows do not make blocks of {block_size}; set -mat_block_size to a divisor"
        )
    blocks = size // block_size
    start, stop = (blocks * rank // comm.size * block_size for rank in (comm.rank, comm.rank + 1))
    return range(start, stop)


def _native(record: Record, rows: range) -> Arrays:
    *indices, values = record.read(rows)
    return (*(index.astype(PETSc.IntType, copy=False) for index in indices), values)


def _digest(arrays: Arrays) -> bytes:
    return b"".join(hashlib.blake2b(array.data).digest() for array in arrays)


def _span(paths: list[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1]}"
