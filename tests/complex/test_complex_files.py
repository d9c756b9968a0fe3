"""Basis files under a complex PETSc."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import to_dense, to_vec

from rbpc import Basis

parallel = pytest.mark.parallel([1, 2, 3])
FILES = Path(__file__).parents[1] / "files"
VECTORS = {
    "basis-v1.rb": [[0.5, 0.5, 0.0, 0.5, 0.5], [0.1, -0.7, 0.0, 0.7, -0.1]],
    "basis-v2.rb": [[0.5, 0.5j, 0.0, -0.5, -0.5j], [0.1j, 0.7, 0.0, 0.1j, 0.7]],
}


@pytest.fixture
def path(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path) / "basis.rb"


@pytest.mark.parametrize("name", VECTORS)
@parallel
def test_both_versions_load_and_are_written_back_as_they_were(name, path):
    basis = Basis.load(FILES / name)
    assert np.array_equal(to_dense(basis).T, VECTORS[name])
    basis.save(path)
    assert path.read_bytes() == (FILES / name).read_bytes()


@parallel
def test_one_imaginary_part_on_one_rank_is_kept(path):
    basis = Basis([to_vec([*np.ones(99), 1j])])
    basis.save(path)
    assert np.array_equal(to_dense(Basis.load(path)), to_dense(basis))


@parallel
def test_a_basis_is_orthonormal_under_the_complex_product():
    u, v = np.random.default_rng(0).normal(size=(2, 30, 2)) @ [1, 1j]
    W = to_dense(Basis([to_vec(u), to_vec(v), to_vec(1j * u - v)]))
    np.testing.assert_allclose(W.conj().T @ W, np.eye(2), atol=1e-14)
