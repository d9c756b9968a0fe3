"""NumPy's, SciPy's and MATLAB's files, and one readable line for any other."""

import gzip
import io
import os
import pickle
import signal
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

A = np.array([[4.0, -1, 0], [-2, 5, 2], [0, 3, 6]])
LOADS = np.array([[1.5, 0, -2], [4, 5, 6]])
SPARSE = scipy.sparse.csc_matrix(A)


def cell(*items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def save_v73(name, variables):
    """As MATLAB lays out its HDF5: transposed, after 512 bytes of its own."""
    h5py = pytest.importorskip("h5py")

    def stored(array):
        pairs = np.iscomplexobj(array)
        return np.rec.fromarrays([array.real, array.imag], names="real,imag") if pairs else array

    def write(group, key, value):
        if scipy.sparse.issparse(value):
            node = group.create_group(key)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = stored(value.data)
            node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
        elif isinstance(value, dict):
            for field, item in value.items():
                write(group.require_group(key), field, item)
        elif isinstance(value, str):
            group[key] = np.array([[*map(ord, value)]], "u2").T
            group[key].attrs["MATLAB_class"] = np.bytes_("char")
        elif value.dtype == object:
            pool = group.file.require_group("#refs#")
            items = [write(pool, f"{key}{k}", item).ref for k, item in enumerate(value)]
            group.create_dataset(key, data=[items], dtype=h5py.ref_dtype)
        else:
            group[key] = stored(np.atleast_2d(value).T)
        return group[key]

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            write(file, key, value)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v7(name, variables):
    scipy.io.savemat(name, variables, do_compression=True)


matlab = pytest.mark.parametrize("savemat", [scipy.io.savemat, save_v7, save_v73])
scalars = pytest.mark.parametrize("unit", [1, 1 - 2j])


@scalars
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_s_sparse_matrices(read, layout, unit):
    scipy.sparse.save_npz("A.npz", (unit * SPARSE).asformat(layout))
    assert read("A.npz") == [(unit * A).tolist()]


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2", "i1", "c16"])
def test_numpy_s_arrays(read, dtype):
    np.save("A.npy", np.asfortranarray([A, 2 * A], dtype))
    assert read("A.npy") == [A.tolist(), (2 * A).tolist()]


def test_vectors_lie_along_the_axis_of_the_right_length(read):
    for table in (LOADS, LOADS.T):
        np.save("b.npy", table)
        assert read("b.npy", 3) == LOADS.tolist()
    np.savez("all.npz", A=A, b=LOADS[0], note="text", step=3)
    assert (read("all.npz"), read("all.npz", 3)) == ([A.tolist()], [LOADS[0].tolist()])


@matlab
@scalars
def test_one_file_holds_the_system(read, savemat, unit):
    problem = {"A": unit * SPARSE, "b": unit * LOADS.T, "name": "abc", "tol": np.ones(1)}
    savemat("all.mat", {"Problem": problem})
    assert read("all.mat") == read("all.mat:Problem.A") == [(unit * A).tolist()]
    assert read("all.mat", 3) == (unit * LOADS).tolist()


@matlab
def test_matlab_s_sequences(read, savemat):
    numbered = {"A10": 3 * SPARSE, "A2": 2 * A, "A1": SPARSE}
    pages = np.dstack([A, 2 * A, 3 * A])
    savemat("A.mat", numbered | {"cells": cell(SPARSE, 2 * A, 3 * SPARSE), "pages": pages})
    for name in ("A*", "cells", "pages"):
        assert read(f"A.mat:{name}") == [(k * A).tolist() for k in (1, 2, 3)]
    with pytest.raises(ValueError, match=r"several .*\(A1, A2, A10, cells, pages\).* A.mat:A1,"):
        read("A.mat")
    with pytest.raises(ValueError, match="no such variable, only A1"):
        read("A.mat:K")


def test_matlab_s_oldest_format(read):
    scipy.io.savemat("A.mat", {"A": SPARSE}, format="4")
    assert read("A.mat") == [A.tolist()]


def test_the_public_examples(read, data):
    for path in (data / "single").glob("*.mat"):
        assert read(f"{path}:A") == [scipy.io.loadmat(path)["A"].toarray().tolist()]


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def written(save, *arguments, **named):
    file = io.BytesIO()
    save(file, *arguments, **named)
    return file.getvalue()


def zipped(name, contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, contents)
    return file.getvalue()


def csr(shape=(3, 3), indices=(0, 1, 2), indptr=(0, 1, 2, 3)):
    parts = {"data": np.ones(3), "indices": indices, "indptr": indptr}
    return written(np.savez, format=b"csr", shape=shape, **parts)


def huge_mat():
    shape, data = struct.pack("=ii", 3, 3), written(scipy.io.savemat, {"A": A})
    return data.replace(shape, struct.pack("=ii", 30_000, 30_000))


def mistyped_mat():
    """Its values have a type, 9 for doubles, that lies far outside SciPy's table of them."""
    tag, data = struct.pack("=ii", 9, A.nbytes), written(scipy.io.savemat, {"A": A})
    return data.replace(tag, struct.pack("=ii", 0x7FFF, A.nbytes))


HUGE = written(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (20_000, 20_000)},
)
REFUSED = {
    "a pickle": (pickle.dumps(Trap()), "it is a pickle"),
    "a pickle in .npy": (written(np.save, cell(Trap())), "pickled objects"),
    "a pickle in .npz": (written(np.savez, A=cell(Trap())), "pickled objects"),
    "a huge .npy": (HUGE, r"promises the shape \(20000, 20000\), which 0 bytes cannot hold"),
    "a huge .npz": (zipped("A.npy", HUGE), "cannot hold"),
    "a huge .mat": (huge_mat(), r"promises the shape \(30000, 30000\)"),
    "a huge sparse matrix": (
        written(scipy.sparse.save_npz, scipy.sparse.coo_matrix(([1.0], ([0], [0])), (10**12,) * 2)),
        "singular, with 1 entries",
    ),
    "an index outside": (csr(indices=(0, 1, 99)), "corrupt .npz"),
    "half an .npy": (written(np.save, A)[:-8], "truncated"),
    "half an .npz": (csr()[:-40], "truncated or corrupt .npz"),
    "half a .mat": (written(scipy.io.savemat, {"A": SPARSE})[:-20], "truncated or corrupt .mat"),
    "a .mat that SciPy's reader trusts": (mistyped_mat(), "corrupt .mat"),
    "offsets out of order": (csr(indptr=(0, 9, 9, 0)), "corrupt .npz"),
    "words": (written(np.save, ["a", "b"]), "no arrays of numbers"),
    "four dimensions": (written(np.save, np.ones((2,) * 4)), "4 dimensions"),
    "a spreadsheet": (zipped("xl/workbook.xml", "<a/>"), "spreadsheet"),
    "a picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary, of an unknown kind; replay reads"),
    "raw doubles": (np.random.default_rng(0).random(99).tobytes(), "binary, of an unknown kind"),
    "gzipped PETSc": (gzip.compress(struct.pack(">iid", 1211214, 1, 1)), "gunzip it first"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_any_other_file_gets_one_readable_line(read, kind):
    contents, cause = REFUSED[kind]
    Path("A.dat").write_bytes(contents)
    with pytest.raises(ValueError, match=f"^A.dat: .*{cause}") as error:
        read("A.dat")
    assert str(error.value).isprintable() and "\\x" not in str(error.value)
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("fault", "cause"), [(os.abort, "crashed: Abort"), (signal.pause, "did not end")]
)
def test_a_reader_that_crashes_or_hangs_gives_an_error(read, monkeypatch, fault, cause):
    scipy.io.savemat("A.mat", {"A": A})
    monkeypatch.setattr(scipy.io, "loadmat", lambda file: fault())
    monkeypatch.setattr("rbpc._replay.readers.matlab._SECONDS", 0.01 if "end" in cause else 20)
    with pytest.raises(ValueError, match=f"^A.mat: it is a corrupt .mat file .its reader {cause}"):
        read("A.mat")


def test_a_huge_dataset_that_was_never_written_is_refused(read):
    save_v73("A.mat", {})
    with pytest.importorskip("h5py").File("A.mat", "r+") as file:
        file.create_dataset("A", (20_000, 20_000), "f8", chunks=True)
    with pytest.raises(ValueError, match="cannot hold"):
        read("A.mat")
