"""MATLAB's ``.mat``: up to -v7 through SciPy, and -v7.3, which is HDF5, through h5py.

A struct's fields become variables named as in MATLAB, ``Problem.A``. A cell array, a struct array
and a third dimension are sequences.
"""

import importlib
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rbpc._replay import child
from rbpc._replay.readers.archives import checked
from rbpc._replay.readers.records import library, require_held
from rbpc._replay.readers.tables import Variables

_Named = Iterator[tuple[str, Any]]
# A reader that takes longer than these seconds, and one more for so many bytes, is in a loop.
_SECONDS, _BYTES_A_SECOND = 20.0, 1e6


def is_matlab(data: bytes, path: Path) -> bool:
    """Whether the bytes are of a binary MATLAB file. Those of -v4 have no mark but their name."""
    return data.startswith(b"MATLAB ") or (".mat" in path.suffixes and 0 in data[:2])


def read(data: bytes) -> Variables:
    """The arrays of numbers in the file."""
    variables: Variables = {}
    for name, table in _read_apart(data):
        if 0 not in table.shape:
            pages = np.moveaxis(table, 2, 0) if table.ndim == 3 else [table]
            variables.setdefault(name, []).extend(pages)
    return variables


def _read_apart(data: bytes) -> list[tuple[str, Any]]:
    """In a child process: SciPy's and HDF5's readers trust the file, and crash on a corrupt one."""
    is_hdf5 = data.startswith(b"MATLAB 7.3")
    if is_hdf5:
        _require_h5py()

    def produce() -> Iterator[list[tuple[str, Any]]]:
        child.alarm(_SECONDS + len(data) / _BYTES_A_SECOND)
        named = list(_from_hdf5(data) if is_hdf5 else _from_scipy(data))
        child.alarm(math.inf)
        yield named

    try:
        results, cause = list(child.in_child(produce)), "its reader did not end"
    except child.Killed as killed:
        results, cause = [], f"its reader crashed: {killed}"
    if not results:
        raise ValueError(f"it is a corrupt .mat file ({cause}); save it again")
    return results[0]


def _from_scipy(data: bytes) -> _Named:
    with library(".mat file"):
        declared = scipy.io.whosmat(io.BytesIO(data))
    for _, shape, kind in declared:
        # Logical arrays may be sparse too, and a sparse one stores an offset for each column.
        least = shape[-1] if kind in ("sparse", "logical") else math.prod(shape)
        require_held(least, len(data), f"the shape {shape}", compressed=True)
    with library(".mat file"):
        for name, value in scipy.io.loadmat(io.BytesIO(data)).items():
            if not name.startswith("__"):
                yield from _unpacked(name, value)


def _unpacked(name: str, value: Any) -> _Named:
    if scipy.sparse.issparse(value):
        yield name, checked(value)
    elif not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _unpacked(f"{name}.{field}", value[field])
    elif value.dtype.hasobject:
        for item in value.ravel(order="F"):
            yield from _unpacked(name, item)
    elif value.dtype.kind in "iufc":
        yield name, value


def _require_h5py() -> None:
    try:
        importlib.import_module("h5py")
    except ImportError:
        raise ValueError(
            "a file from save -v7.3 needs h5py; install it, or rbpc's extra [matlab]"
        ) from None


def _from_hdf5(data: bytes) -> _Named:
    import h5py

    sizes: list[int] = []
    with library(".mat file"):
        file = h5py.File(io.BytesIO(data), "r")
        file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
    require_held(sum(sizes), len(data), f"{sum(sizes):,} bytes", compressed=True)
    with library(".mat file"), file:
        for name in file:
            if not name.startswith("#"):
                yield from _walked(name, file[name])


def _walked(name: str, node: Any) -> _Named:
    """MATLAB stores arrays by columns, so HDF5 shows each one transposed."""
    marks = node.attrs
    if "MATLAB_sparse" in marks:
        starts = node["jc"][()].ravel()
        # A matrix of zeros has neither.
        values = _values(node["data"]).ravel() if "data" in node else np.zeros(0)
        rows = node["ir"][()].ravel() if "ir" in node else np.zeros(0, int)
        shape = int(np.ravel(marks["MATLAB_sparse"])[0]), len(starts) - 1
        yield name, checked(scipy.sparse.csc_matrix((values, rows, starts), shape))
    elif hasattr(node, "keys"):
        for field in node:
            yield from _walked(f"{name}.{field}", node[field])
    elif {"MATLAB_empty", "MATLAB_object_decode"} & set(marks):
        return
    elif node.dtype.hasobject:
        for reference in node[()].ravel():
            yield from _walked(name, node.file[reference])
    elif marks.get("MATLAB_class") not in (b"char", "char"):
        yield from _unpacked(name, _values(node).T)


def _values(dataset: Any) -> Any:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
