"""The matrices and vectors in a file, whose format is told from its contents, not from its name.

`binary` reads PETSc's files a few rows at a time. Each other format has a module that reads a whole
file into named tables, and `tables` picks the matrices or vectors from those.
"""

import gzip
from collections.abc import Iterable

from rbpc._replay.readers import archives, binary, columns, market, matlab, tables, text
from rbpc._replay.readers.records import Record, Source, Wanted

_FORMATS = "PETSc binary, Matrix Market, .npz, .npy, .mat and columns of numbers"
_OTHERS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\x89HDF",): "HDF5, but not from MATLAB's save -v7.3",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "compressed, but not by gzip",
    (b"%PDF",): "a PDF document",
}


def read(source: Source, wanted: Wanted) -> list[Record]:
    """The wanted records of a file, of which there is at least one. Not collective."""
    if not binary.is_binary(source.path):
        return list(_whole(source, wanted))
    if source.pattern:
        raise ValueError("what a PETSc binary file holds has no names; leave out the ':'")
    return list(binary.records(source.path, wanted))


def _whole(source: Source, wanted: Wanted) -> Iterable[Record]:
    data = source.path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
        if binary.index_type(data):
            raise ValueError("it is PETSc binary, which is read in parts; gunzip it first")
    if archives.is_numpy(data):
        return tables.records(source, archives.read(data), wanted)
    if matlab.is_matlab(data, source.path):
        return tables.records(source, matlab.read(data), wanted)
    kind = next((kind for marks, kind in _OTHERS.items() if data.startswith(marks)), None)
    contents = None if kind else text.decode(data)
    if contents is None:
        raise ValueError(f"it is {kind or 'binary, of an unknown kind'}; replay reads {_FORMATS}")
    if contents.isspace():
        raise ValueError("the file is empty")
    if market.is_market(contents):
        return tables.records(source, {"": [market.read(contents)]}, wanted)
    return columns.records(source, contents, wanted)
