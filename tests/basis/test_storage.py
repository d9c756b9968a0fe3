import os
import re
import signal
import struct
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    CG,
    RBPC,
    context_of,
    make_ksp,
    run,
    solve,
    sweep,
    to_array,
    to_dense,
    to_mat,
    to_sparse,
    to_vec,
    uniform,
)

import rbpc
from rbpc import Basis, gallery

WORLD = MPI.COMM_WORLD
VERSION_1 = Path(__file__).parents[1] / "files" / "basis-v1.rb"
VERSION_1_VECTORS = np.array([[0.5, 0.5, 0.0, 0.5, 0.5], [0.1, -0.7, 0.0, 0.7, -0.1]]).T
VERSION_1_SAMPLES = [[0.25, -1.0, 3.0], [0.75, 2.0, 1e-300]]


@pytest.fixture
def path(tmp_path):
    """The same name on every rank."""
    return WORLD.bcast(tmp_path) / "basis.rb"


def on_rank_0(action):
    WORLD.Barrier()
    if WORLD.rank == 0:
        action()
    WORLD.Barrier()


def random_basis(length=50, count=3, **layout):
    generator = np.random.default_rng(length)
    basis = Basis([to_vec(row, **layout) for row in generator.normal(size=(count, length))])
    basis.samples = generator.normal(size=(count, 2))
    return basis


@pytest.mark.parallel([1, 2, 3])
def test_a_file_of_version_1_loads():
    basis = Basis.load(VERSION_1)
    assert np.array_equal(to_dense(basis), VERSION_1_VECTORS)
    assert basis.samples.tolist() == VERSION_1_SAMPLES


@pytest.mark.parallel([1, 2, 3])
def test_any_number_of_ranks_writes_the_same_bytes(path):
    Basis.load(VERSION_1).save(path)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("length", [2, 50, 100_003])
def test_a_basis_comes_back_exactly_in_petsc_s_layout(path, length):
    basis = random_basis(length, 2, rows=length if WORLD.rank == WORLD.size - 1 else 0)
    basis.save(path)
    loaded = Basis.load(path)
    assert np.array_equal(to_dense(loaded), to_dense(basis))
    assert np.array_equal(loaded.samples, basis.samples)
    assert loaded.vectors[0].getSizes() == to_vec(np.zeros(length)).getSizes()


@pytest.mark.parallel([3])
def test_a_file_from_two_ranks_loads_on_one_and_on_three(path):
    pair, expected = WORLD.Split(WORLD.rank // 2), None
    if pair.size == 2:
        basis = random_basis(comm=pair)
        basis.save(path)
        expected = to_dense(basis)
    expected = WORLD.bcast(expected)
    for comm in (MPI.COMM_SELF, pair, WORLD):
        loaded = Basis.load(path, comm)
        assert loaded.vectors[0].comm.size == comm.size
        assert np.array_equal(to_dense(loaded), expected)


@pytest.mark.parallel([1, 2])
def test_an_empty_basis_comes_back_ready_to_learn(path):
    Basis().save(path)
    loaded = Basis.load(path)
    assert (len(loaded), loaded.samples.size) == (0, 0)
    ksp = make_ksp(f"{CG} -pc_rb_learn", rbpc.RBIPC(loaded))
    assert sweep(ksp, gallery.case1(6), [[0.5], [0.5]])[1] == 0


@pytest.mark.parallel([3])
def test_no_rank_holds_a_whole_vector(path):
    length = 1_500_000
    basis = random_basis(length, 1)
    for action in (basis.save, Basis.load):
        tracemalloc.start()
        action(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * length / 2


def with_word(index, value):
    return lambda data: data[: 8 * index] + struct.pack("<Q", value) + data[8 * index + 8 :]


DAMAGE = {
    "empty": (lambda data: b"", "truncated"),
    "half a header": (lambda data: data[:20], "truncated"),
    "cut short": (lambda data: data[:-1], "truncated"),
    "appended to": (lambda data: data + data, "too long"),
    "another format": (lambda data: b"\x93NUMPY" + data, "not a basis file"),
    "newer": (with_word(1, 4), "version 4, newer"),
    "no version": (with_word(1, 0), "corrupt"),
    "an absurd length": (with_word(2, 2**60), "truncated"),
    "an absurd count": (with_word(3, 2**63), "truncated"),
    "a zeroed entry": (with_word(21, 0), "corrupt"),
    "exchanged entries": (lambda d: d[:136] + d[144:152] + d[136:144] + d[152:], "corrupt"),
}


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_refused_on_every_rank(path, damage):
    change, cause = DAMAGE[damage]
    on_rank_0(lambda: path.write_bytes(change(VERSION_1.read_bytes())))
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}: .*{cause}"):
        Basis.load(path)


@pytest.mark.parallel([1, 2, 3])
def test_a_complex_file_is_refused_by_a_real_build():
    with pytest.raises(ValueError, match=r"basis-v2\.rb: its vectors are complex"):
        Basis.load(VERSION_1.with_name("basis-v2.rb"))


def test_every_flipped_bit_is_noticed(path):
    original = VERSION_1.read_bytes()
    for bit in range(8 * len(original)):
        data = bytearray(original)
        data[bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        with pytest.raises(ValueError, match="cannot load"):
            Basis.load(path)


def test_a_corrupt_file_is_refused_before_its_vectors_are_allocated(path):
    random_basis(500_000, 4).save(path)
    path.write_bytes(with_word(1000, 0)(path.read_bytes()))
    tracemalloc.start()
    with pytest.raises(ValueError, match="corrupt"):
        Basis.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


@pytest.mark.parallel([1, 2, 3])
def test_paths_that_cannot_be_used_are_named(path):
    with pytest.raises(FileNotFoundError, match=r"basis\.rb: No such file"):
        Basis.load(path)
    with pytest.raises(FileNotFoundError, match=r"basis\.rb/inner: there is no folder"):
        random_basis().save(path / "inner")
    with pytest.raises(OSError, match="is a folder"):
        random_basis().save(path.parent)
    assert os.listdir(path.parent) == []


@pytest.mark.parallel([1, 2, 3])
def test_a_full_disk_on_one_rank_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Basis.load(VERSION_1).save(path)
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"basis\.rb: No space left"):
        random_basis().save(path)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert os.listdir(path.parent) == [path.name]


def test_a_process_killed_while_saving_leaves_the_old_file(path):
    path.write_bytes(VERSION_1.read_bytes())
    program = (
        "import os, sys, rbpc\n"
        "basis = rbpc.Basis([rbpc.gallery.case1(4).rhs([0])])\n"
        "os.fsync = lambda descriptor: os.kill(os.getpid(), 9)\n"
        "basis.save(sys.argv[1])"
    )
    assert run([sys.executable, "-c", program, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_saving_again_keeps_a_link_and_the_permissions(path):
    link = path.with_name("link")
    link.symlink_to(path)
    random_basis(count=1).save(link)
    path.chmod(0o640)
    random_basis(count=3).save(link)
    assert link.is_symlink()
    assert (len(Basis.load(path)), path.stat().st_mode & 0o777) == (3, 0o640)


@pytest.mark.parallel([1, 2, 3])
def test_the_options_carry_a_basis_to_another_run(path):
    system = gallery.case1(8)
    first = make_ksp(f"{CG} {RBPC} -pc_rb_save {path}")
    assert sweep(first, system, uniform(20))[0] > 5
    second = make_ksp(f"{CG} {RBPC} -pc_rb_load {path}")
    assert sweep(second, system, uniform(20)) == [0] * 20
    assert len(context_of(second).basis) == len(context_of(first).basis)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("change", ["problem", "numbering"])
def test_a_foreign_basis_costs_iterations_but_not_accuracy(path, change):
    system, mu = gallery.case1(8), uniform(1)[0]
    sweep(make_ksp(f"{CG} {RBPC} -pc_rb_save {path}"), system, uniform(10))
    if change == "problem":
        other = gallery.thermal_block(8)
        A, b = other.matrix([1, 10, 0.1, 3]), other.rhs([1, 10, 0.1, 3])
    else:
        order = np.random.default_rng(0).permutation(9**3)
        A = to_mat(to_sparse(system.matrix(mu))[order][:, order].sorted_indices())
        b = to_vec(to_array(system.rhs(mu))[order])
    solve(ksp := make_ksp(f"-ksp_type cg {RBPC} -pc_rb_load {path}"), A, b)
    assert context_of(ksp).stats.iterations > 3


@pytest.mark.parallel([1, 2])
def test_the_option_refuses_a_file_of_another_length_by_name(path):
    random_basis().save(path)
    system = rbpc.gallery.case1(3)
    with pytest.raises(Exception) as caught:
        sweep(make_ksp(f"{CG} {RBPC} -pc_rb_load {path}"), system, [[0.5]])
    message = str(caught.value) + str(caught.value.__cause__)
    assert f"{path}: its vectors have length 50 but the matrix has 64 rows" in message
