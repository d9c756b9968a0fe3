"""Jobs that name one folder learn together."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from pool.fronts import FRONTS, MUS, Affine, Linear, misses
from support import CG, RBPC, context_of, make_ksp, run, sweep, to_dense

import rbpc
from benchmarks import jobs
from rbpc._basis import storage
from rbpc._files import pool
from rbpc._petsc.comm import Comm

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error:rbpc")


@pytest.fixture(scope="module")
def system():
    return rbpc.gallery.thermal_block(8)


@pytest.fixture
def folder(tmp_path):
    """One that is not there yet."""
    return WORLD.bcast(tmp_path) / "scratch" / "pool"


@pytest.fixture
def eager(monkeypatch):
    """Every job that can merge files does."""
    monkeypatch.setattr(pool, "_ONE_IN", 1)


@pytest.mark.parametrize("front", FRONTS)
def test_four_solvers_iterate_about_as_often_as_one(front, system, folder):
    make, mus = FRONTS[front], MUS
    if front == "RBSNES":  # With four parameters, its basis would not be complete.
        system, mus = rbpc.gallery.thermal_block(6, (2, 1, 1)), MUS[:, :2] ** 0.5
    alone = misses([make(system)], mus[:160])
    together = misses([make(system, f"-pool {folder}") for _ in range(4)], mus[:160])
    assert together <= 1.3 * alone < 80
    assert misses([make(system, f"-pool {folder}")], mus[160:]) <= 8


@pytest.mark.parallel([2])
@pytest.mark.parametrize("front", ["RBIPC", "Solver", "RBSNES"])
def test_only_one_rank_lists_the_folder(front, folder, monkeypatch, eager):
    system, mus = rbpc.gallery.thermal_block(4, (2, 1, 1)), MUS[:24, :2]
    if WORLD.rank > 0:
        monkeypatch.setattr(os, "listdir", None)
    monkeypatch.setattr(pool, "_FILES_TO_MERGE", 3)
    solvers = [FRONTS[front](system, f"-pool {folder}") for _ in range(3)]
    assert misses(solvers, mus) < misses([FRONTS[front](system) for _ in range(3)], mus)
    W = to_dense(solvers[0].context.basis)
    assert abs(W.T @ W - np.eye(W.shape[1])).max() < 1e-12


@pytest.mark.parallel([3])
def test_jobs_on_different_numbers_of_ranks_share_a_pool(folder):
    comm = WORLD.Split(WORLD.rank // 2)
    job = Linear(rbpc.gallery.case1(8, comm=comm), f"-pool {folder}")
    for size in (2, 1):
        if comm.size == size:
            count = misses([job], np.random.default_rng(size).uniform(size=(12, 1)))
        WORLD.Barrier()
    assert count >= 5 if comm.size == 2 else count <= 2


@pytest.mark.parallel([1, 3])
def test_a_sketch_is_as_the_manual_defines_it(system, folder):
    Linear(system, f"-pool {folder}")(MUS[0])
    [file] = folder.iterdir()
    z = np.arange(1, 9**3 + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
    signed = to_dense(rbpc.Basis.load(file))[:, 0] * np.where(z >> np.uint64(63), -1, 1)
    expected = np.bincount(np.arange(9**3) % 509, signed)
    assert storage.peek(file)[1]["sketch"][0] == pytest.approx(expected, abs=1e-15)


def test_a_run_with_yesterdays_samples_learns_only_its_first(system, folder, eager):
    assert misses([Affine(system, f"-pool {folder}")], MUS[:40]) > 20
    assert misses([Affine(system, f"-pool {folder}")], MUS[:40]) <= 3


def test_solvers_that_share_a_basis_are_one_job(system, folder, monkeypatch):
    monkeypatch.setattr(storage, "peek", None)
    for mu in MUS[:6]:
        Linear(system, f"-pool {folder} -share {folder}")(mu)
    assert len(os.listdir(folder)) == 6


def test_a_job_that_repeats_itself_takes_no_other_for_a_stranger(system, folder):
    solvers = [Linear(system, f"-pool {folder}") for _ in range(2)]
    assert misses(solvers, np.tile(MUS[:2], (10, 1))) == 2


def test_a_pool_makes_a_given_basis_learn_unless_that_is_forbidden(case1, basis, folder):
    sweep(ksp := make_ksp(f"{CG} -pc_rb_pool {folder}", rbpc.RBIPC(basis)), case1, [[0.2]])
    assert (len(context_of(ksp).basis), len(os.listdir(folder))) == (4, 1)
    with pytest.warns(RuntimeWarning, match="-pc_rb_pool is ignored, since .* does not learn"):
        make_ksp(f"{CG} {RBPC} -pc_rb_pool {folder} -pc_rb_learn false")


def test_a_job_whose_basis_is_full_leaves_the_pool(system, folder):
    job = Linear(system, f"-pool {folder} -max_size 8")
    assert misses([job], MUS[:20]) == 20
    assert len(os.listdir(folder)) == 8
    assert len(job.context.basis) <= 8


@pytest.mark.parallel([1, 2])
def test_guesses_that_pass_seldom_look_at_the_folder(case1, folder, monkeypatch):
    def reductions(job):
        misses([job], [[0.5]] * 4)
        before = Comm.reductions
        assert misses([job], [[0.5]] * 64) == 0
        return Comm.reductions - before

    looks, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: looks.append(path) or listdir(path))
    assert reductions(Linear(case1, f"-pool {folder}")) <= reductions(Linear(case1)) + 10
    assert len(looks) <= 10


def test_four_processes_at_once(system, folder):
    program = (
        "import sys, rbpc; from mpi4py import MPI; from pool.fronts import MUS, Affine, misses\n"
        "system, world = rbpc.gallery.thermal_block(8, comm=MPI.COMM_SELF), MPI.COMM_WORLD\n"
        "job = Affine(system, f'-pool {sys.argv[1]}')\n"
        "world.Barrier()\n"
        "count = world.allreduce(misses([job], MUS[world.rank : 160 : 4]))\n"
        "world.rank or print(count)"
    )
    process = run([sys.executable, "-c", program, folder], 4, cwd=Path(__file__).parents[1])
    assert process.returncode == 0, process.stderr
    assert int(process.stdout) <= 1.7 * misses([Affine(system)], MUS[:160])


def test_many_small_jobs_gain_and_read_and_keep_little(folder):
    system = rbpc.gallery.thermal_block(6)
    result, traffic = jobs.take_turns(system, 60, 10, 8, folder)
    vector = 2 * 8 * 7**3  # With its sketch.
    assert not result.failure
    assert np.count_nonzero(result.iterations[240:]) <= 240 / 4
    assert traffic.kept <= 150 * vector
    assert max(traffic.read[30:]) <= 400 * vector


def test_killed_jobs_lose_and_spoil_nothing(system, tmp_path, eager):
    damage = jobs.kill_jobs(system, 10, tmp_path)
    assert damage.removed > 0
    assert (damage.lost, damage.unreadable) == (0, 0)
