"""Format version 3: the weights, other named arrays, and a basis that is pickled."""

import copy
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import CG, RBPC, context_of, make_ksp, sweep, to_array, to_dense, uniform

import rbpc
from rbpc import Basis
from rbpc._basis import storage, words
from rbpc._petsc.comm import Comm

WORLD = MPI.COMM_WORLD
VERSION_3 = Path(__file__).parents[1] / "files" / "basis-v3.rb"
parallel = pytest.mark.parallel([1, 2, 3])


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "basis.rb"


def version_of(path):
    return int(np.fromfile(path, "<u8")[1])


def solutions_of(basis):
    W = to_dense(basis)
    return basis._block.weights.solutions(len(basis)) @ W.T


def assert_holds_version_3(basis):
    assert np.array_equal(to_dense(basis), to_dense(Basis.load(VERSION_3.with_name("basis-v1.rb"))))
    assert basis.samples.tolist() == [[0.25, -1.0, 3.0], [0.75, 2.0, 1e-300]]
    assert basis._block.weights.solutions(2).tolist() == [[1, 0], [0.96, 0.28]]
    assert basis._block.weights.resolution == 2e-9
    whole, by_row = basis._arrays().whole, basis._arrays().by_row
    assert {name: array.tolist() for name, array in whole.items()} == {
        "keys": [[0, 0.25, 0.5], [0.75, 1, 1.25]],
        "counts": [3, -1],
    }
    assert np.concatenate(WORLD.allgather(by_row["centre"])).tolist() == [0, 1, 2, 3, 4]


@parallel
def test_a_file_of_version_3_loads_and_is_written_back_as_it_was(path):
    assert_holds_version_3(basis := Basis.load(VERSION_3))
    basis.save(path)
    assert path.read_bytes() == VERSION_3.read_bytes()


@parallel
def test_the_arrays_follow_a_copy_and_another_layout():
    sizes = (5 if WORLD.rank == WORLD.size - 1 else 0, 5)
    moved, block = copy.deepcopy(Basis.load(VERSION_3))._laid_out(Comm(), sizes)
    assert block.sizes == sizes
    assert_holds_version_3(moved)
    assert_holds_version_3(Basis._from_contents(storage.load(VERSION_3, Comm(), sizes)))


def test_arrays_in_the_old_coordinates_go_with_a_compression():
    basis = Basis.load(VERSION_3)
    basis._block.rotate(np.array([[0.96], [0.28]]), orthonormal=True)
    assert basis._arrays() == storage.Arrays()
    assert basis._block.weights.solutions(1).ravel() == pytest.approx([0.96, 1])


def test_every_damaged_byte_and_every_cut_is_noticed(path):
    data = VERSION_3.read_bytes()
    flipped = (data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in range(len(data)))
    for damaged in (*flipped, *(data[:i] for i in range(0, len(data), 4))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot load"):
            Basis.load(path)


def forged(old, new):
    """The file with a change, and a checksum to match."""
    data = VERSION_3.read_bytes()[:-8]
    assert old in data
    data = data.replace(old, new, 1)
    return data + struct.pack("<Q", words.checksum(data, 0) % 2**64)


def test_a_table_can_name_only_numbers(path):
    path.write_bytes(forged(b"<i8\0", b"|O\0\0"))
    with pytest.raises(ValueError, match="corrupt, in its table"):
        Basis.load(path)


@pytest.mark.parametrize("old", [0.96, 2e-9])
def test_weights_that_make_no_sense_are_left_out(path, old):
    path.write_bytes(forged(struct.pack("<d", old), struct.pack("<d", np.nan)))
    assert len(Basis.merge([Basis.load(path)])) == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("learner", ["RBIPC", "Solver"])
def test_a_learned_basis_is_saved_with_its_solutions(learner, path, case1):
    mus, exact = uniform(3), rbpc.Solver(case1, rtol=1e-11)
    if learner == "Solver":
        (solver := rbpc.Solver(case1)).solve_many(mus)
    else:
        sweep(ksp := make_ksp(f"{CG} {RBPC}"), case1, mus)
        solver = context_of(ksp)
    solver.basis.save(path)
    assert version_of(path) == 3
    expected = [x / np.linalg.norm(x) for x in (to_array(exact.solve(mu).x) for mu in mus)]
    assert abs(solutions_of(Basis.load(path)) - expected).max() < 1e-8


def test_a_trained_basis_keeps_the_first_version_until_a_solver_extends_it(path, case1, basis):
    basis.save(path)
    assert version_of(path) == 1
    rbpc.Solver(case1, basis, learn=True).solve([0.2])
    basis.save(path)
    assert (version_of(path), len(solutions_of(Basis.load(path)))) == (3, 4)


def test_a_pickled_basis_is_whole_and_can_learn(case1):
    sweep(ksp := make_ksp(f"{CG} {RBPC}"), case1, uniform(3))
    basis = context_of(ksp).basis
    twin = pickle.loads(pickle.dumps(basis))
    assert np.array_equal(solutions_of(twin), solutions_of(basis))
    rbpc.Solver(case1, twin, learn=True).solve([0.9])
    assert (len(twin), len(basis)) == (4, 3)
    assert_holds_version_3(pickle.loads(pickle.dumps(Basis.load(VERSION_3))))
    assert len(pickle.loads(pickle.dumps(Basis()))) == 0


@pytest.mark.parallel([3])
def test_bases_of_single_ranks_pass_through_mpi4py():
    system = rbpc.gallery.case1(6, comm=MPI.COMM_SELF)
    own = rbpc.from_samples(system, [[WORLD.rank / 2]])
    solver = rbpc.Solver(system, Basis.merge(WORLD.allgather(own)))
    assert [result.iterations for result in solver.stream([[0], [0.5], [1]])] == [0] * 3
    assert solver.basis.samples.tolist() == [[0], [0.5], [1]]
    with pytest.raises(TypeError, match="spread over 3 ranks"):
        pickle.dumps(Basis.load(VERSION_3))
