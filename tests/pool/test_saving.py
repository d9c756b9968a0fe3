"""The option ``save``: the file holds the last basis at the end, and a failure costs no solve."""

import errno
import gc
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from pool.fronts import FRONTS, MUS, Linear, misses
from support import run, to_dense

import rbpc
from rbpc import Basis
from rbpc._basis import storage, words

WORLD = MPI.COMM_WORLD
each_front = pytest.mark.parametrize("front", FRONTS)


@pytest.fixture(scope="module")
def system():
    return rbpc.gallery.thermal_block(4)


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "basis.rb"


@pytest.fixture
def caught():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: WORLD.bcast([str(w.message) for w in caught if "rbpc" in str(w.message)])


def holds(path, W):
    return np.array_equal(to_dense(Basis.load(path)), W)


def lagging(front, system, path):
    """A job whose basis has been compressed, and changed since it was last saved."""
    misses([job := FRONTS[front](system, f"-save {path} -max_size 4")], MUS[:9])
    W = to_dense(job.context.basis)
    assert not holds(path, W)
    return job, W


def end(job):
    if hasattr(job, "owner"):
        job.owner.destroy()
    vars(job).clear()
    gc.collect()


@pytest.mark.parallel([1, 3])
@each_front
def test_the_file_is_whole_once_the_solver_is_gone(front, system, path, caught):
    job, W = lagging(front, system, path)
    end(job)
    assert holds(path, W)
    assert (os.listdir(path.parent), caught()) == ([path.name], [])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("front", ["RBIPC", "RBKSP"])
def test_the_file_follows_a_reset_and_a_change_of_size(front, system, path, caught):
    job, W = lagging(front, system, path)
    job.owner.reset()
    assert holds(path, W)
    for job.system in (rbpc.gallery.thermal_block(3), system):
        misses([job], MUS[:2])
        assert holds(path, to_dense(job.context.basis))
        job.owner.reset()
    assert caught() == []


def test_a_shared_basis_of_each_size_is_saved_in_its_turn(system, path, caught):
    for each in (system, rbpc.gallery.thermal_block(3), system, system):
        (job := Linear(each, f"-save {path} -share {path}"))(MUS[0])
        assert holds(path, to_dense(job.context.basis))
    assert caught() == []


PROGRAM = """
import sys, numpy, rbpc
from mpi4py import MPI
from pool.fronts import FRONTS, MUS, misses
from support import to_dense

jobs, system = [], rbpc.gallery.thermal_block(4)
for name, front in FRONTS.items():
    jobs.append(front(system, f"-save {sys.argv[1]}/{name}.rb -max_size 4"))
    misses(jobs[-1:], MUS[:9])
    W = to_dense(jobs[-1].context.basis)
    MPI.COMM_WORLD.rank or numpy.save(f"{sys.argv[1]}/{name}.npy", W)
if MPI.COMM_WORLD.rank == 1:
    raise RuntimeError("only this rank")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_file_is_whole_after_the_programs_exit_even_by_one_ranks_error(ranks, tmp_path):
    process = run([sys.executable, "-c", PROGRAM, tmp_path], ranks, cwd=Path(__file__).parents[1])
    assert ("only this rank" in process.stderr) if ranks > 1 else process.returncode == 0
    assert "rbpc:" not in process.stderr
    assert len(os.listdir(tmp_path)) == 2 * len(FRONTS)
    for name in FRONTS:
        assert holds(tmp_path / f"{name}.rb", np.load(tmp_path / f"{name}.npy"))


def test_a_basis_that_keeps_changing_is_not_saved_each_time(system, path, monkeypatch):
    saves, save = [], storage.Writer.save
    monkeypatch.setattr(storage.Writer, "save", lambda *a, **k: saves.append(1) or save(*a, **k))
    misses([Linear(system, f"-save {path} -max_size 4")], MUS[:40])
    assert len(saves) <= 8


@pytest.mark.parallel([2])
@each_front
def test_a_full_disk_warns_once_and_the_file_catches_up(front, system, path, caught, monkeypatch):
    def full(file, position, data):
        attempts.append(position)
        raise OSError(errno.ENOSPC, "No space left on device")

    job, attempts = FRONTS[front](system, f"-save {path}"), []
    job(MUS[0])
    first = to_dense(job.context.basis)
    with monkeypatch.context() as patch:
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(words, "write", full)
        misses([job], MUS[1:20])
    assert len(attempts) <= 6
    assert holds(path, first)
    W = to_dense(job.context.basis)
    end(job)
    [warning] = caught()
    assert f"cannot save the basis file {path}: No space left" in warning
    assert holds(path, W)
    assert os.listdir(path.parent) == [path.name]


@each_front
def test_a_path_that_never_works_warns_once(front, system, path, caught):
    misses([job := FRONTS[front](system, f"-save {path}/inner")], MUS[:5])
    end(job)
    [warning] = caught()
    assert "there is no folder" in warning


@pytest.mark.parallel([1, 2])
@each_front
def test_jobs_that_overwrite_each_other_are_each_told_once(front, system, path, caught):
    jobs = [FRONTS[front](system, f"-save {path}") for _ in range(2)]
    misses(jobs, MUS[:8])
    assert len(caught()) == 2
    assert all(f"rewritten {path}" in w and f"-{jobs[0].STEM}pool" in w for w in caught())


@pytest.mark.parametrize("front", ["RBIPC", "Solver"])
def test_a_file_that_is_rewritten_after_the_last_save_is_noticed(front, system, path, caught):
    first, second = (FRONTS[front](system, f"-save {path}") for _ in range(2))
    first(MUS[0]), second(MUS[1])
    end(second)
    assert caught() == []
    end(first)
    assert len(caught()) == 1
