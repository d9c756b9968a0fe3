"""NumPy's ``.npy`` and ``.npz``, and the sparse matrices that SciPy keeps in the second."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse

from rbpc._replay.readers.records import library, require_held
from rbpc._replay.readers.tables import Variables

_NPY, _ZIP = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")


def is_numpy(data: bytes) -> bool:
    """Whether the bytes start as either kind of file does."""
    return data.startswith((_NPY, *_ZIP))


def read(data: bytes) -> Variables:
    """The arrays of numbers in the file. Nothing is unpickled."""
    if data.startswith(_NPY):
        _require_plain(io.BytesIO(data), len(data))
        with library(".npy file"):
            return {"": _tables(np.load(io.BytesIO(data), allow_pickle=False))}
    with library(".npz file"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if not names or not all(name.endswith(".npy") for name in names):
        raise ValueError("it is a zip archive or a spreadsheet, not .npz; unpack it, or save CSV")
    for member in archive.infolist():
        require_held(member.file_size, len(data), f"{member.file_size:,} bytes", compressed=True)
        with library(".npz file"):
            stream = io.BytesIO(archive.open(member).read(2**16))
        _require_plain(stream, member.file_size)
    with library(".npz file"):
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            return {"": [checked(scipy.sparse.load_npz(io.BytesIO(data)))]}
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        return {name: _tables(arrays[name]) for name in arrays}


def checked(table: Any) -> Any:
    """A sparse matrix whose indices have been checked: SciPy's kernels would trust them."""
    if hasattr(table, "check_format"):
        table.check_format(full_check=True)
        # SciPy leaves this out where the last offset is zero.
        if (np.diff(table.indptr) < 0).any():
            raise ValueError("its offsets are out of order")
    return table


def _require_plain(stream: IO[bytes], held: int) -> None:
    """Refuse an array by its header, before NumPy allocates it."""
    with library("NumPy file"):
        major, _ = np.lib.format.read_magic(stream)
        old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        shape, _, dtype = (old if major == 1 else new)(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which could run code; save a sparse matrix with "
            "scipy.sparse.save_npz, and vectors as one array of numbers"
        )
    require_held(math.prod(shape) * dtype.itemsize, held - stream.tell(), f"the shape {shape}")


def _tables(array: Any) -> list[Any]:
    """NumPy stacks matrices along the first axis."""
    if array.dtype.kind not in "iufc" or array.ndim == 0 or array.size == 0:
        return []
    return list(array) if array.ndim == 3 else [array]
