import numpy as np
import pytest
import scipy.io
import scipy.sparse
from mpi4py import MPI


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


def as_binary(item, index):
    if isinstance(item, bytes):
        return item
    if item.ndim == 1:
        integers, values = [1211214, len(item)], item
    else:
        A = scipy.sparse.csr_matrix(item)
        integers, values = [1211216, *A.shape, A.nnz, *np.diff(A.indptr), *A.indices], A.data
    return np.array(integers, index).tobytes() + values.astype(">f8").tobytes()
