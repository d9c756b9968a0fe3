"""The basis file, which docs/file-format.md describes. Each rank touches only its own entries."""

import os
import secrets
import shutil
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rbpc._basis.block import Block
from rbpc._petsc import COMPLEX, Array, Scalar
from rbpc._petsc.comm import Comm

# A version is a type of scalar, so that real files open in every release.
_SCALARS: dict[int, np.dtype[Any]] = {1: np.dtype("<f8"), 2: np.dtype("<c16")}

_MAGIC = b"RBPCBASE"
_HEADER = struct.Struct("<8s5Q")
_WORD = 8
_PIECE = 1 << 15
"""The words that are checksummed at once: few enough to stay in the cache."""


@dataclass(frozen=True)
class _Layout:
    """The counts in a file's header, and the positions, in words, that follow from them."""

    version: int
    length: int
    vectors: int
    samples: int
    parameters: int

    @property
    def scalar(self) -> np.dtype[Any]:
        return _SCALARS[self.version]

    def entry_at(self, vector: int, row: int) -> int:
        start = _HEADER.size // _WORD + self.samples * self.parameters
        return start + (vector * self.length + row) * self.scalar.itemsize // _WORD

    @property
    def checksum_at(self) -> int:
        return self.entry_at(self.vectors, 0)


def save(path: str | PathLike[str], block: Block, samples: Array, sync: bool = True) -> None:
    """Replace the file at ``path`` in one step, or leave it as it was. Collective.

    With ``sync``, it is on the disk on return.
    """
    comm = block.comm
    version = 2 if comm.any(COMPLEX and bool(block.rows.imag.any())) else 1
    layout = _Layout(version, block.sizes[1], len(block), samples.shape[0], samples.shape[1])
    offset = sum(comm.gather(block.sizes[0])[: comm.rank])
    # Beside the real file: a rename cannot cross file systems, and would replace a link.
    target = Path(os.path.realpath(path))
    draft = Path(comm.agree(f"{target.parent}/.{target.name[:50]}.{secrets.token_hex(4)}.tmp"))
    checksum = 0
    try:
        with _reporting(comm, "save", path):
            if comm.rank == 0:
                _require_replaceable(target)
                with open(draft, "xb") as file:
                    header = _HEADER.pack(_MAGIC, *astuple(layout))
                    checksum += _write(file, 0, header + samples.astype("<f8").tobytes())
        with _reporting(comm, "save", path), _opened(draft, sync) as file:
            for index, row in enumerate(block.rows):
                data = (
                    (row.real if version == 1 else row).astype(layout.scalar, copy=False).tobytes()
                )
                checksum += _write(file, layout.entry_at(index, offset), data)
        checksum = sum(comm.gather(checksum)) % 2**64
        with _reporting(comm, "save", path):
            if comm.rank == 0:
                with _opened(draft, sync) as file:
                    _write(file, layout.checksum_at, checksum.to_bytes(_WORD, "little"))
                _publish(draft, target, sync)
    except BaseException:
        # By every rank, so that none can report the error while the draft is still there.
        with suppress(OSError):
            draft.unlink()
        raise


def load(path: str | PathLike[str], comm: Comm, length: int | None = None) -> tuple[Block, Array]:
    """The vectors, split as PETSc splits them by default, and the samples. Collective.

    With ``length``, vectors of any other are refused.
    """
    with ExitStack() as stack:
        with _reporting(comm, "load", path):
            file = stack.enter_context(open(path, "rb"))
            layout = _read_layout(file)
            if layout.vectors and length not in (None, layout.length):
                raise ValueError(
                    f"its vectors have length {layout.length} but the matrix has {length} rows"
                )
            # A pass of its own, so that nothing large is allocated for a corrupt file.
            share = _share(layout.checksum_at, comm)
            part = sum(
                _checksum(_read(file, start, np.empty(min(_PIECE, share.stop - start))), start)
                for start in share[::_PIECE]
            )
            file.seek(layout.checksum_at * _WORD)
            stored = int.from_bytes(file.read(_WORD), "little")
        checksum = sum(comm.gather(part)) % 2**64
        with _reporting(comm, "load", path):
            if checksum != stored:
                raise ValueError(
                    f"it is corrupt, with checksum {checksum:016x} where {stored:016x} was "
                    "saved; restore it from a copy, or build the basis again"
                )
            samples = np.empty((layout.samples, layout.parameters), "<f8")
            _read(file, _HEADER.size // _WORD, samples)
            owned = _share(layout.length, comm)
            rows = np.empty((layout.vectors, len(owned)), layout.scalar)
            for index, row in enumerate(rows):
                _read(file, layout.entry_at(index, owned.start), row)
    block = Block(comm, (len(owned), layout.length), rows.astype(Scalar, copy=False))
    return block, samples.astype(np.float64)


def check(path: str | PathLike[str], comm: Comm) -> None:
    """Raise what `load` would for a missing file or a bad header. Collective."""
    with _reporting(comm, "load", path), open(path, "rb") as file:
        _read_layout(file)


def _read_layout(file: BinaryIO) -> _Layout:
    header, size = file.read(_HEADER.size), os.fstat(file.fileno()).st_size
    if not _MAGIC.startswith(header[: len(_MAGIC)]):
        raise ValueError(
            f"it is not a basis file, as it starts with {header[: len(_MAGIC)]!r}; "
            "give one that Basis.save or -pc_rb_save wrote"
        )
    if len(header) < _HEADER.size:
        raise ValueError(f"it is truncated, with only {size} bytes; copy or save it again")
    _, version, *counts = _HEADER.unpack(header)
    if version > max(_SCALARS):
        raise ValueError(
            f"it has format version {version}, newer than the {max(_SCALARS)} that this rbpc "
            "reads; upgrade rbpc"
        )
    if version not in _SCALARS:
        raise ValueError(f"it is corrupt, with format version {version}; restore it from a copy")
    layout = _Layout(version, *counts)
    expected = (layout.checksum_at + 1) * _WORD
    if size != expected:
        raise ValueError(
            f"it is {'truncated' if size < expected else 'too long'}, with {size} bytes where "
            f"{layout.vectors} vectors of length {layout.length} take {expected}; "
            "copy or save it again"
        )
    if not np.can_cast(layout.scalar, Scalar):
        raise ValueError(
            "its vectors are complex, but this PETSc was built for real numbers; use one "
            "configured with --with-scalar-type=complex, or build the basis again"
        )
    return layout


def _checksum(data: bytes | Array, position: int) -> int:
    """The sum of a hash of each word and its position, which any split among ranks preserves."""
    words = np.frombuffer(data, "<u8")
    total = 0
    for start in range(0, len(words), _PIECE):
        piece = words[start : start + _PIECE]
        counter = np.arange(len(piece), dtype=np.uint64) + np.uint64(position + start + 1)
        # SplitMix64's mixing is one to one, so no change to a single word goes unseen.
        z = piece + counter * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        total += int((z ^ (z >> np.uint64(31))).sum())
    return total


def _share(count: int, comm: Comm) -> range:
    each, extra = divmod(count, comm.size)
    start = comm.rank * each + min(comm.rank, extra)
    return range(start, start + each + (comm.rank < extra))


def _write(file: BinaryIO, position: int, data: bytes) -> int:
    """Write words at a position; their part of the checksum."""
    file.seek(position * _WORD)
    file.write(data)
    return _checksum(data, position)


def _read(file: BinaryIO, position: int, out: Array) -> Array:
    file.seek(position * _WORD)
    if out.size and file.readinto(out.view(np.uint8).data) != out.nbytes:  # type: ignore[attr-defined]
        raise ValueError("it was truncated while being read; copy or save it again")
    return out


def _require_replaceable(target: Path) -> None:
    # A rename would replace a device or a read-only file without complaint.
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; create it first")
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device; give the name of a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only; give another name")


def _publish(draft: Path, target: Path, sync: bool) -> None:
    with suppress(OSError):
        shutil.copymode(target, draft)
    draft.replace(target)
    if not sync:
        return
    # Makes the rename outlast a power cut, on the file systems that can.
    with suppress(OSError), ExitStack() as stack:
        folder = os.open(target.parent, os.O_RDONLY)
        stack.callback(os.close, folder)
        os.fsync(folder)


@contextmanager
def _opened(draft: Path, sync: bool) -> Iterator[BinaryIO]:
    if not draft.exists():
        raise FileNotFoundError("not every rank sees its folder; use a shared file system")
    with open(draft, "r+b") as file:
        yield file
        file.flush()
        if sync:
            os.fsync(file.fileno())


@contextmanager
def _reporting(comm: Comm, verb: str, path: str | PathLike[str]) -> Iterator[None]:
    """Raise any rank's error on all of them, with the name of the file."""
    with comm.together():
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise type(error)(f"cannot {verb} the basis file {path}: {cause}") from None
        except ValueError as error:
            raise ValueError(f"cannot {verb} the basis file {path}: {error}") from None
