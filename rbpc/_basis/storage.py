"""Saving and loading a basis file. Each rank touches only its own entries."""

import os
import secrets
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rbpc._basis import words
from rbpc._basis.block import Block
from rbpc._basis.layout import WORD, Layout, Record, read_layout
from rbpc._petsc import COMPLEX, Array, Scalar
from rbpc._petsc.comm import Comm


@dataclass(frozen=True)
class Arrays:
    """Named arrays of numbers, of up to three axes, that a file holds beside the vectors.

    Attributes:
        whole: Those that are the same on every rank.
        by_row: Those whose last axis runs over this rank's rows.
    """

    whole: Mapping[str, Array] = field(default_factory=dict)
    by_row: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Contents:
    """All that a file holds."""

    block: Block
    samples: Array = field(default_factory=lambda: np.empty((0, 0)))
    arrays: Arrays = field(default_factory=Arrays)


class Writer:
    """Replaces the file at ``path`` in one step, or leaves it as it was. Collective to make.

    It writes a draft beside the file, and renames that. ``rows`` are those of this rank.
    """

    def __init__(self, path: str | PathLike[str], comm: Comm, rows: int) -> None:
        self._path, self._comm = path, comm
        # Beside the real file: a rename cannot cross file systems, and would replace a link.
        shares = comm.gather((rows, os.path.realpath(path), secrets.token_hex(4)))
        self._offset = sum(share[0] for share in shares[: comm.rank])
        self._target = Path(shares[0][1])
        self._stem = f"{self._target.parent}/.{self._target.name[:50]}.{shares[0][2]}"

    def save(self, contents: Contents, sync: bool) -> int:
        """Return the file's checksum. With ``sync``, the file is then on the disk. Collective."""
        comm, draft = self._comm, Path(f"{self._stem}.tmp")
        imaginary = COMPLEX and comm.any(bool(contents.block.rows.imag.any()))
        layout, arrays = _lay_out(contents, imaginary)
        try:
            with _together(comm, "save", self._path):
                if comm.rank == 0:
                    _require_replaceable(self._target)
                    draft.touch(exist_ok=False)
            with _together(comm, "save", self._path):
                if not draft.exists():
                    raise FileNotFoundError(
                        "not every rank sees its folder; use a shared file system"
                    )
                part = self._write_part(draft, layout, arrays, sync)
            checksum = sum(comm.gather(part)) % 2**64
            with _together(comm, "save", self._path):
                if comm.rank == 0:
                    self._finish(draft, layout, checksum, sync)
        except BaseException:
            # By every rank, so that none can report the error while the draft is still there.
            with suppress(OSError):
                draft.unlink()
            raise
        return checksum

    def save_without_waiting(self, contents: Contents) -> None:
        """Write this rank's part with no communication, for when the other ranks may be gone.

        Each rank leaves its part of the checksum in a file, and the last to do so finishes.
        """
        comm, block = self._comm, contents.block
        layout, arrays = _lay_out(contents, COMPLEX)
        # Ranks that have stopped at different points must not complete each other's drafts.
        draft = Path(f"{self._stem}{zlib.crc32(layout.header, block.epoch):08x}.tmp")
        receipts = [draft.with_suffix(f".{rank}.tmp") for rank in range(comm.size)]
        with words.naming("save", self._path):
            _require_replaceable(self._target)
            draft.touch()
            try:
                part = self._write_part(draft, layout, arrays, sync=False) % 2**64
                receipts[comm.rank].write_bytes(part.to_bytes(WORD, "little"))
                with suppress(FileNotFoundError):  # A rank is yet to come, or has just finished.
                    parts = [receipt.read_bytes() for receipt in receipts]
                    if all(len(part) == WORD for part in parts):
                        checksum = sum(int.from_bytes(part, "little") for part in parts) % 2**64
                        self._finish(draft, layout, checksum, sync=False)
                        for receipt in receipts:
                            receipt.unlink(missing_ok=True)
            except OSError:
                draft.unlink(missing_ok=True)
                raise

    def _write_part(self, draft: Path, layout: Layout, arrays: list[Array], sync: bool) -> int:
        """This rank's entries, with all that is not distributed on rank 0; their checksum."""
        with _opened(draft, sync) as file:
            pieces = _joined(self._pieces(layout, arrays))
            return sum(words.write(file, position, data) for position, data in pieces)

    def _pieces(self, layout: Layout, arrays: list[Array]) -> Iterator[tuple[int, bytes]]:
        if leads := self._comm.rank == 0:
            yield 0, layout.header
        for record, start, array in zip(layout.records, layout.starts, arrays, strict=False):
            if record.by_row:
                for position, line in _lines(record, start, array, self._offset):
                    yield position, _encoded(line, record)
            elif leads:
                yield start, _encoded(array, record)

    def _finish(self, draft: Path, layout: Layout, checksum: int, sync: bool) -> None:
        with _opened(draft, sync) as file:
            file.seek(layout.starts[-1] * WORD)
            file.write(checksum.to_bytes(WORD, "little"))
        with suppress(OSError):
            shutil.copymode(self._target, draft)
        draft.replace(self._target)
        if not sync:
            return
        # Makes the rename outlast a power cut, on the file systems that can.
        with suppress(OSError), ExitStack() as stack:
            folder = os.open(self._target.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
            os.fsync(folder)


def save(path: str | PathLike[str], contents: Contents, sync: bool = True) -> None:
    """Write a file once, as `Writer` does. Collective."""
    Writer(path, contents.block.comm, contents.block.sizes[0]).save(contents, sync)


def load(path: str | PathLike[str], comm: Comm, sizes: tuple[int, int] | None = None) -> Contents:
    """Read a file, and split its rows as PETSc does by default. Collective.

    With (local, global) ``sizes``, they are split like that, and any other length is refused.
    """
    # This also waits for any rank that is still saving.
    shares = comm.gather(sizes[0] if sizes else 0)
    with ExitStack() as stack:
        with _together(comm, "load", path):
            file = stack.enter_context(open(path, "rb"))
            layout = _readable_layout(file)
            count, length = layout.vectors.shape
            if sizes and count and sizes[1] != length:
                raise ValueError(
                    f"its vectors have length {length} but the matrix has {sizes[1]} rows"
                )
            # A pass of its own, so that nothing large is allocated for a corrupt file.
            part = _checksum_of(file, _share(layout.starts[-1], comm))
            stored = int(words.read(file, layout.starts[-1], np.empty(1, "<u8"))[0])
        checksum = sum(comm.gather(part)) % 2**64
        owned = _share(length, comm)
        if sizes and sizes[1] == length:
            owned = range(sum(shares[: comm.rank]), sum(shares[: comm.rank + 1]))
        with _together(comm, "load", path):
            if checksum != stored:
                raise ValueError(
                    f"it is corrupt, with checksum {checksum:016x} where {stored:016x} was "
                    "saved; restore it from a copy, or build the basis again"
                )
            placed = list(zip(layout.records, layout.starts, strict=False))
            samples, rows, *others = (_read_array(file, *each, owned) for each in placed)
    named = list(zip(layout.records[2:], others, strict=True))
    whole = {record.name: array for record, array in named if not record.by_row}
    by_row = {record.name: array for record, array in named if record.by_row}
    block = Block(comm, (len(owned), length), rows.astype(Scalar, copy=False))
    return Contents(block, samples, Arrays(whole, by_row))


def check(path: str | PathLike[str], comm: Comm) -> None:
    """Raise what `load` would for a missing file or a bad header. Collective."""
    with _together(comm, "load", path), open(path, "rb") as file:
        _readable_layout(file)


def peek(path: str | PathLike[str]) -> tuple[tuple[int, ...], dict[str, Array]]:
    """The shape (N, n) of a file's vectors, and its arrays that are not distributed.

    It neither communicates nor reads the vectors, so the checksum goes unchecked.
    """
    with words.naming("load", path), open(path, "rb") as file:
        layout = _readable_layout(file)
        placed = list(zip(layout.records, layout.starts, strict=False))[2:]
        whole = {
            r.name: _read_array(file, r, start, range(0)) for r, start in placed if not r.by_row
        }
    return layout.vectors.shape, whole


def _lay_out(contents: Contents, imaginary: bool) -> tuple[Layout, list[Array]]:
    """The layout, and an array for each of its records. Real vectors open in any build."""
    length, others = contents.block.sizes[1], contents.arrays
    rows = contents.block.rows if imaginary else contents.block.rows.real
    entries = [("samples", np.asarray(contents.samples, float), None), ("vectors", rows, length)]
    entries += [(name, np.asarray(array), None) for name, array in sorted(others.whole.items())]
    entries += [(name, array, length) for name, array in sorted(others.by_row.items())]
    return Layout(tuple(Record.of(*entry) for entry in entries)), [entry[1] for entry in entries]


def _lines(record: Record, start: int, local: Array, offset: int) -> Iterator[tuple[int, Array]]:
    """Each stretch of a rank's entries that is contiguous in the file, and its position."""
    for number, index in enumerate(np.ndindex(record.shape[:-1])):
        yield start + (number * record.shape[-1] + offset) * record.words_each, local[index]


def _joined(pieces: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """The same data at the same positions, with short neighbours in one piece."""
    start, held = 0, b""
    for position, data in pieces:
        adjacent = position == start + len(held) // WORD
        if adjacent and len(held) + len(data) <= WORD * words.PIECE:
            held += data
        else:
            yield start, held
            start, held = position, data
    yield start, held


def _encoded(array: Array, record: Record) -> bytes:
    return array.astype(record.type, copy=False).tobytes()


def _read_array(file: BinaryIO, record: Record, start: int, owned: range) -> Array:
    if not record.by_row or len(owned) == record.shape[-1]:
        return words.read(file, start, np.empty(record.shape, record.type))
    local = np.empty((*record.shape[:-1], len(owned)), record.type)
    for position, line in _lines(record, start, local, owned.start):
        words.read(file, position, line)
    return local


def _readable_layout(file: BinaryIO) -> Layout:
    layout = read_layout(file)
    if layout.vectors.is_complex and not COMPLEX:
        raise ValueError(
            "its vectors are complex, but this PETSc was built for real numbers; use one "
            "configured with --with-scalar-type=complex, or build the basis again"
        )
    return layout


def _checksum_of(file: BinaryIO, positions: range) -> int:
    buffer = np.empty(min(words.PIECE, len(positions)))
    return sum(
        words.checksum(words.read(file, start, buffer[: positions.stop - start]), start)
        for start in positions[:: words.PIECE]
    )


def _share(count: int, comm: Comm) -> range:
    each, extra = divmod(count, comm.size)
    start = comm.rank * each + min(comm.rank, extra)
    return range(start, start + each + (comm.rank < extra))


def _require_replaceable(target: Path) -> None:
    # A rename would replace a device or a read-only file without complaint.
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; create it first")
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device; give the name of a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only; give another name")


@contextmanager
def _opened(draft: Path, sync: bool) -> Iterator[BinaryIO]:
    with open(draft, "r+b") as file:
        yield file
        file.flush()
        if sync:
            os.fsync(file.fileno())


@contextmanager
def _together(comm: Comm, verb: str, path: str | PathLike[str]) -> Iterator[None]:
    """Raise any rank's error on all of them, with the name of the file."""
    with comm.together(), words.naming(verb, path):
        yield
