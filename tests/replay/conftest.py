from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from mpi4py import MPI

from rbpc._replay import child, files, limits, readers, runner
from rbpc._replay.readers.records import Wanted, naming


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Writes matrices or vectors into the working folder, which all ranks share.

    ``save("A.bin", ...)`` writes one PETSc binary file, and ``save("A_{}.mtx", ...)`` one Matrix
    Market file for each. Bytes are written as they are.
    """
    monkeypatch.chdir(MPI.COMM_WORLD.bcast(tmp_path))

    def write(name, items, index=">i4"):
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0 and name.endswith(".mtx"):
            for number, item in enumerate(items, 1):
                table = item[:, None] if item.ndim == 1 else item
                scipy.io.mmwrite(name.format(number), table, precision=17)
        elif MPI.COMM_WORLD.rank == 0:
            with open(name, "wb") as file:
                file.writelines(as_binary(item, index) for item in items)
        MPI.COMM_WORLD.Barrier()
        return name.format("*")

    return write


@pytest.fixture
def untimed(monkeypatch):
    """Each solver runs once and in this process, and none is dropped for being slow."""
    monkeypatch.setattr(runner, "_REPEATS", 0)
    monkeypatch.setattr(limits, "_PATIENCE_SECONDS", np.inf)
    here = SimpleNamespace(
        in_child=lambda produce, waiting: produce(), alarm=lambda seconds: None, Killed=child.Killed
    )
    monkeypatch.setattr(runner, "child", here)


def as_binary(item, index):
    if isinstance(item, bytes):
        return item
    if item.ndim == 1:
        integers, values = [1211214, len(item)], item
    else:
        A = scipy.sparse.csr_matrix(item)
        integers, values = [1211216, *A.shape, A.nnz, *np.diff(A.indptr), *A.indices], A.data
    return (
        np.array(integers, index).tobytes()
        + values.astype(">c16" if np.iscomplexobj(values) else ">f8").tobytes()
    )


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The dense matrices in a file or, given their size, the vectors: ``read("b.txt:2", 3)``."""
    monkeypatch.chdir(tmp_path)

    def dense(record):
        *indices, values = record.read(range(record.size))
        if not indices:
            return values.tolist()
        shape = record.size, record.size
        return scipy.sparse.csr_matrix((values, *indices[::-1]), shape).toarray().tolist()

    def contents(name, size=None, **wanted):
        (source,) = files.expand([str(name)])
        with naming(str(source)):
            return [*map(dense, readers.read(source, Wanted(size, **wanted)))]

    return contents
