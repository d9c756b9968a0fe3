"""A sequence of systems on disk: checked once, then played any number of times."""

import hashlib
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from rbpc._petsc import COMPLEX, Array, PETSc, Scalar, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.progress import progress
from rbpc._replay import files, halves, readers
from rbpc._replay.budget import Budget
from rbpc._replay.readers import binary
from rbpc._replay.readers.records import Arrays, Record, Source, Wanted, naming

# No more matrices, and then no more vectors, are read once this share of the budget has gone.
_FOR_MATRICES, _FOR_VECTORS = 0.25, 0.35
_HALF = (
    "it holds only an upper triangle, which is what PETSc writes of a symmetric SBAIJ matrix. Add "
    "-mat_type sbaij if it is that, or -mat_type aij if the matrix is indeed triangular"
)
_COMPLEX_HALF = (
    "it holds a triangle with a real diagonal, which may be of a symmetric or a Hermitian matrix; "
    "record the matrix as AIJ"
)


@dataclass(frozen=True)
class _Stored:
    """This rank's rows of a matrix or vector that has passed its checks."""

    read: Callable[[], Arrays]
    pattern: bytes
    values: bytes
    """Digests, which tell what has changed from one matrix to the next."""
    complex: bool


class Recording:
    """The systems in some files, of which one is in memory at a time. Collective throughout.

    ``mat_type`` is PETSc's name for how the matrices were stored, if the user has given one.
    Raises a ValueError, on every rank, that names the first unusable file.
    """

    def __init__(
        self,
        comm: Comm,
        matrices: Sequence[str],
        rhs: Sequence[str],
        block_size: int | None = None,
        mat_type: str = "",
        budget: Budget | None = None,
    ) -> None:
        self.comm = comm
        self.whole = True
        """Whether there was time to read all the systems, as opposed to the first ones."""
        self.triangle = ""
        """The name of a matrix that was taken as it is, though it may be half of one."""
        self.size = 0
        self.symmetric = True
        """Or Hermitian, if the matrices are complex."""
        self.complex = False
        """Whether some entry of a matrix has an imaginary part."""
        self.positive_diagonal = True
        self.full_diagonal = True
        """Whether no diagonal entry is zero."""
        self._block_size, self._mat_type = block_size, mat_type
        self._budget = budget or Budget(comm)
        self._rows = range(0)
        self._first = ""
        self._spool: IO[bytes] | None = None
        try:
            self._index(files.expand(matrices), files.expand(rhs))
            self._survey()
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        counts = len(self._matrices), len(self._vectors)
        return max(counts) if 1 in counts else min(counts)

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

    def _index(self, matrices: list[Source], rhs: list[Source]) -> None:
        with self.comm.together():
            for source in [*matrices, *rhs]:
                with naming(str(source)):
                    files.require_readable(source.path, source in matrices and source in rhs)
            with naming(str(matrices[0])):
                self._block_size = self._block_size or binary.block_size(matrices[0].path)
        self._matrices, all_matrices = self._store(matrices, Wanted(), _FOR_MATRICES)
        self.complex = self.comm.any(any(matrix.complex for matrix in self._matrices))
        self._vectors, all_vectors = self._store(rhs, Wanted(self.size, self.complex), _FOR_VECTORS)
        self.whole = all_matrices and all_vectors
        counts = len(self._matrices), len(self._vectors)
        shorter_is_whole = all_matrices if counts[0] < counts[1] else all_vectors
        if counts[0] != counts[1] and 1 not in counts and shorter_is_whole:
            more = ["" if whole else " or more" for whole in (all_matrices, all_vectors)]
            raise ValueError(
                f"{counts[0]}{more[0]} matrices in {files.span(matrices)} but {counts[1]}{more[1]} "
                f"right-hand sides in {files.span(rhs)}; give as many of each, or just one of "
                "either"
            )

    def _store(
        self, sources: list[Source], wanted: Wanted, share: float
    ) -> tuple[list[_Stored], bool]:
        """What can be read within this share of the budget, and whether that is all."""
        stored: list[_Stored] = []
        for record in self._records(sources, wanted):
            # Two at least, since a lone matrix or vector is taken for every system's.
            if len(stored) >= 2 and self._budget.spent() > share * self._budget.seconds:
                return stored, False
            with self.comm.together(), naming(record.name):
                arrays = self._checked(record)
            whole = self._whole(record, arrays) if wanted.matrices else arrays
            with self.comm.together(), naming(record.name):
                on_disk = whole is arrays and not record.in_memory
                read = partial(_native, record, self._rows) if on_disk else self._spooled(whole)
            is_complex = np.iscomplexobj(whole[-1]) and bool(whole[-1].imag.any())
            stored.append(_Stored(read, _digest(whole[:-1]), _digest(whole[-1:]), is_complex))
        return stored, True

    def _records(self, sources: list[Source], wanted: Wanted) -> Iterator[Record]:
        title = "reading matrices" if wanted.matrices else "reading vectors"
        for source in progress(self.comm, title, sources):
            with self.comm.together(), naming(str(source)):
                records = readers.read(source, wanted)
            yield from records

    def _checked(self, record: Record) -> Arrays:
        """This rank's rows. Not collective."""
        if not self._first:
            self._first, self.size = record.name, record.size
            self._rows = _share(self.size, self._block_size or 1, self.comm)
        if record.size != self.size:
            raise ValueError(
                f"it has {record.size} rows but {self._first} has {self.size}; "
                "all systems must be of one size"
            )
        arrays = _native(record, self._rows)
        _require_finite(arrays, self._rows)
        return arrays

    def _whole(self, record: Record, csr: Arrays) -> Arrays:
        """The matrix with both its triangles, where the user has said that one is left out."""
        comm, rows, symmetric = self.comm, self._rows, self._mat_type.endswith("sbaij")
        if self._mat_type and not symmetric:
            return csr
        block = halves.upper_block_size(comm, csr, rows, self.size, self._block_size or 1)
        with naming(record.name):
            if block and symmetric:
                if halves.may_be_hermitian(comm, csr, rows):
                    raise ValueError(_COMPLEX_HALF)
                return halves.mirrored(comm, csr, rows, self.size, block)
            if block and not record.in_memory:
                raise ValueError(_HALF)
        if not self.triangle and (block or halves.is_lower(comm, csr, rows)):
            self.triangle = record.name
        return csr

    def _spooled(self, arrays: Arrays) -> Callable[[], Arrays]:
        """Keep arrays in a temporary file: their own is too slow to read for each solver."""
        # With no buffer, since child processes move the file's position.
        file = self._spool = self._spool or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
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
                entries = _diagonal(A)
                self.one_matrix = step == 0
                self.full_diagonal &= not self.comm.any(not entries.all())
                self.positive_diagonal &= not self.comm.any(bool((entries.real <= 0).any()))
                self.symmetric = self.symmetric and _is_hermitian(A, entries)


def _diagonal(A: PETSc.Mat) -> Array:
    vector = A.getDiagonal()
    entries: Array = vector.array_r.copy()
    destroy(vector)
    return entries


def _is_hermitian(A: PETSc.Mat, diagonal: Array) -> bool:
    """By one random vector, as if scaled to a unit diagonal: huge rows would hide the rest."""
    weights = np.where(diagonal == 0, 1.0, abs(diagonal)) ** -0.5
    (u, forth), back = A.createVecs(), A.createVecLeft()
    u.array[:] = weights * np.random.default_rng(A.comm.rank).uniform(-1, 1, len(weights))
    A.mult(u, forth)
    A.multHermitian(u, back)
    back.array[:] = weights * (back.array_r - forth.array_r)
    forth.array[:] *= weights
    # Loose enough for a Jacobian by finite differences.
    hermitian: bool = back.norm() <= 1e-6 * forth.norm()
    destroy(u, forth, back)
    return hermitian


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
    if np.iscomplexobj(values) and not COMPLEX:
        if values.imag.any():
            raise ValueError(
                "it holds complex numbers, but this PETSc is real; replay it with one that was "
                "built for complex scalars"
            )
        values = values.real
    values = np.ascontiguousarray(values, Scalar)
    return (*(index.astype(PETSc.IntType, copy=False) for index in indices), values)


def _digest(arrays: Arrays) -> bytes:
    return b"".join(hashlib.blake2b(array.data).digest() for array in arrays)
