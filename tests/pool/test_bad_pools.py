"""Nothing in a pool's folder fails a solve, or costs much, and a job says once what it skips."""

import errno
import os
import pickle
import shutil
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from pool.fronts import MUS, Affine, Linear, misses
from support import to_array, to_mat, to_sparse, to_vec

import rbpc
from rbpc._basis import storage, words
from rbpc._files import folder as folders
from rbpc._files import pool

WORLD = MPI.COMM_WORLD
CELLS, ROWS = 8, 9**3
parallel = pytest.mark.parallel([1, 2])


@pytest.fixture(scope="module")
def system():
    return rbpc.gallery.thermal_block(CELLS)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_ONE_IN", 1)
    return WORLD.bcast(tmp_path)


def work(system, folder, mus, front=Linear):
    """A job that has solved at all of ``mus``, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        misses([job := front(system, f"-pool {folder}")], mus)
    return job.context, WORLD.bcast([str(warning.message) for warning in caught])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def named(count, number, rows=ROWS):
    return f"{count}x{rows}-{number:016x}.rb"


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


@parallel
def test_foreign_and_damaged_files_are_named_once_and_left_alone(system, folder):
    work(rbpc.gallery.thermal_block(4), folder, MUS[:2])
    work(system, folder, MUS[100:130])
    if WORLD.rank == 0:
        data = next(folder.glob(f"1x{ROWS}-*")).read_bytes()
        junk = {"notes.txt": b"hello", named(1, 1): data[:-9], named(1, 2): b"", named(2, 3): data}
        junk |= {named(1, 4): pickle.dumps(Trap()), f".{named(1, 5)}.0.tmp": data[:999]}
        junk |= {named(10**12, 6): data} | {f.name: f.read_bytes() for f in folder.glob("*x125-*")}
        for name, data in junk.items():
            (folder / name).write_bytes(data)
        (folder / named(1, 7)).mkdir()
        os.mkfifo(folder / named(1, 8))
        (folder / named(1, 9)).symlink_to("nowhere")
    WORLD.Barrier()
    context, [warning] = work(system, folder, MUS[:30])
    assert context.stats.hits >= 10  # Alone, nearly all would miss.
    assert f"in the pool {folder}: skipped " in warning
    assert "notes.txt (not written by a pool)" in warning
    assert f"and 1 more (for a matrix of other than {ROWS} rows)" in warning
    assert "and 5 more (damaged or unreadable)" in warning
    assert WORLD.rank or junk.items() <= contents(folder).items()


@pytest.mark.parallel([2])
@pytest.mark.parametrize("forged", [False, True], ids=["a flipped bit", "NaN"])
def test_damage_behind_a_sound_sketch_costs_only_that_file(system, folder, forged):
    work(system, folder, MUS[100:120])
    if WORLD.rank == 0:
        file = max(folder.iterdir(), key=lambda file: file.stat().st_size)
        data = np.fromfile(file, "<u8")
        data[1000] = np.array(np.nan).view("<u8") if forged else data[1000] ^ np.uint64(1)
        data[-1] = words.checksum(data[:-1], 0) % 2**64 if forged else data[-1]
        data.tofile(file)
    WORLD.Barrier()
    context, [warning] = work(system, folder, MUS[:12])
    assert np.isfinite(context.basis._block.rows).all()
    assert warning.endswith(".rb (damaged or unreadable)")


def renumbered(system):
    order = np.random.default_rng(0).permutation(ROWS)
    terms = [to_mat(to_sparse(A)[order][:, order].sorted_indices()) for A in system.matrices]
    load = to_vec(to_array(system.vectors[0])[order])
    return rbpc.AffineSystem(terms, system.theta, [load], system.phi)


def with_another_load(system):
    load = rbpc.gallery.diffusion(CELLS, lambda x, y, z: 1.0, lambda x, y, z: x + y * z)[1]
    return rbpc.AffineSystem(system.matrices, system.theta, [load], system.phi)


OTHERS = {
    "numbering": renumbered,
    "load": with_another_load,
    "matrix": lambda system: rbpc.gallery.thermal_block(CELLS, (1, 2, 2)),
}


@pytest.mark.parametrize("other", OTHERS)
def test_the_files_of_another_problem_are_neither_read_nor_removed(
    other, system, folder, monkeypatch
):
    work(OTHERS[other](system), folder, MUS[100:160], Affine)
    before, alone = contents(folder), Affine(system)
    monkeypatch.setattr(storage, "load", None)
    context, [warning] = work(system, folder, MUS[:80], Affine)
    misses([alone], MUS[:80])
    assert context.stats.iterations == alone.context.stats.iterations
    assert "(of another problem, numbering or range of parameters)" in warning
    assert before.items() <= contents(folder).items()


@pytest.mark.parallel([2])
@pytest.mark.parametrize("cause", [errno.EROFS, errno.ENOSPC])
def test_a_folder_that_cannot_be_written_is_still_read(system, folder, cause, monkeypatch):
    def refuse(file, position, data):
        attempts.append(position)
        raise OSError(cause, os.strerror(cause))

    work(system, folder, MUS[100:116])
    WORLD.Barrier()
    before, attempts = contents(folder), []
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(words, "write", refuse)
    context, [warning] = work(system, folder, MUS[:20])
    assert os.strerror(cause) in warning
    assert context.stats.hits > 0
    assert len(attempts) <= 6
    assert contents(folder) == before


@parallel
def test_a_folder_that_cannot_be_made_leaves_the_job_alone(system, folder):
    (folder / "file").touch()
    context, [warning] = work(system, folder / "file" / "pool", MUS[:4])
    assert warning.endswith("Not a directory. This job learns alone.")
    assert len(context.basis) == 4


def test_a_folder_that_is_deleted_meanwhile_is_made_again(system, folder):
    misses([job := Linear(system, f"-pool {folder / 'pool'}")], MUS[:3])
    shutil.rmtree(folder / "pool")
    misses([job], MUS[3:6])
    assert len(os.listdir(folder / "pool")) == 3


def test_files_that_cannot_be_merged_do_not_pile_up(system, folder, monkeypatch):
    monkeypatch.setattr(folders, "MOST_VECTORS", 10)
    work(renumbered(system), folder, MUS[:7])
    _, [warning] = work(system, folder, MUS[:6])
    assert "it is full" in warning
    assert len(os.listdir(folder)) == 10


def test_a_crowded_folder_is_listed_less_often(system, folder, monkeypatch):
    for number in range(2000):
        (folder / f"slurm-{number}.out").touch()
    looks, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: looks.append(path) or listdir(path))
    work(system, folder, MUS[:24])
    assert len(looks) <= 6
