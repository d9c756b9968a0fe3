"""`Basis.merge` and ``rbpc merge``."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import CG, RBPC, context_of, make_ksp, run, sweep, to_dense, to_vec, uniform

import rbpc
from rbpc import Basis
from rbpc.__main__ import main
from rbpc._basis import merge

WORLD = MPI.COMM_WORLD
FILES = Path(__file__).parents[1] / "files"
MUS = 10 ** (2 * uniform(200, 4) - 1)
LATER = MUS[160:]


@pytest.fixture(scope="module")
def system():
    return rbpc.gallery.thermal_block(10)


@pytest.fixture(scope="module")
def jobs(system):
    """The bases of four jobs of 40 samples."""
    solvers = [rbpc.Solver(system) for _ in range(4)]
    for job, solver in enumerate(solvers):
        solver.solve_many(MUS[job:160:4])
    return [solver.basis for solver in solvers]


def passing(system, basis):
    return np.mean([result.iterations == 0 for result in rbpc.Solver(system, basis).stream(LATER)])


def random_basis(count, seed, length=40, **layout):
    rows = np.random.default_rng(seed).normal(size=(count, length))
    return Basis([to_vec(row, **layout) for row in rows])


@pytest.mark.parallel([1, 2])
def test_four_jobs_give_little_more_than_one_basis(system, jobs):
    before = [to_dense(basis) for basis in jobs]
    merged = Basis.merge(jobs)
    assert len(merged) <= 1.5 * min(map(len, jobs))
    assert passing(system, merged) >= 0.8
    W = to_dense(merged)
    assert abs(W.T @ W - np.eye(len(merged))).max() < 1e-12
    assert all(map(np.array_equal, map(to_dense, jobs), before))
    assert len(merged.samples) == sum(len(basis.samples) for basis in jobs)
    assert len(Basis.merge([merged, merged, *jobs])) <= 1.1 * len(merged)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_the_files_of_the_options_merge_as_well(system, rtol, tmp_path, capfd):
    paths = [str(tmp_path / f"job{job}.rb") for job in range(4)]
    for job, path in enumerate(paths):
        ksp = make_ksp(f"{CG} {RBPC} -pc_rb_save {path}", rtol=rtol)
        sweep(ksp, system, MUS[job:160:4])
    assert main(["merge", *paths, "-o", str(tmp_path / "all.rb")]) == 0
    merged, sizes = Basis.load(tmp_path / "all.rb"), [len(Basis.load(path)) for path in paths]
    assert f"all.rb: {len(merged)} vectors, from {sum(sizes)} in 4 files" in capfd.readouterr().out
    assert len(merged) <= 1.5 * min(sizes)
    sweep(ksp := make_ksp(CG, rbpc.RBIPC(merged), rtol=rtol), system, LATER)
    assert context_of(ksp).stats.hits >= 0.8 * len(LATER)


def test_bases_without_weights_merge_as_well_as_they_can(system, jobs):
    merged = Basis.merge(Basis(basis.vectors) for basis in jobs)
    assert len(merged) <= 0.75 * sum(map(len, jobs))
    assert passing(system, merged) >= 0.8


def test_a_bound_on_the_size_keeps_the_leading_directions(jobs):
    small, whole = Basis.merge(jobs, max_size=10), Basis.merge(jobs)
    assert len(small) == 10
    assert abs(to_dense(small).T @ to_dense(whole)[:, :10]) == pytest.approx(np.eye(10), abs=1e-6)


def test_many_bases_are_compressed_on_the_way(system, jobs, monkeypatch):
    monkeypatch.setattr(merge, "_SMALL_UNION", 40)
    merged = Basis.merge(iter(jobs))
    assert len(merged) <= 1.5 * min(map(len, jobs))
    assert passing(system, merged) >= 0.8


@pytest.mark.parallel([1, 2, 3])
def test_unrelated_bases_in_any_layout_lose_nothing():
    lopsided = random_basis(12, 1, rows=40 if WORLD.rank == 0 else 0)
    bases = [Basis(), random_basis(3, 0), lopsided, random_basis(3, 0)]
    W = to_dense(Basis.merge(bases))
    assert W.shape == (40, 15)
    for V in map(to_dense, bases[1:]):
        assert abs(V - W @ (W.T @ V)).max() < 1e-10
    assert len(Basis.merge([])) == len(Basis.merge([Basis()])) == 0


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_merged_is_named():
    basis = random_basis(2, 0)
    with pytest.raises(ValueError, match=r"basis 1 has vectors of length 9, but those .* of 40"):
        Basis.merge([basis, random_basis(2, 0, length=9)])
    with pytest.raises(TypeError, match=r"basis 0 is a str, not a Basis; Basis\.load"):
        Basis.merge(["job.rb"])
    with pytest.raises(ValueError, match="max_size must be a positive integer or None; got 0"):
        Basis.merge([basis], max_size=0)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="basis 1 lives on other ranks"):
            Basis.merge([basis, random_basis(2, 0, comm=MPI.COMM_SELF)])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (FILES / "case1-v1.rb", "case1-v1.rb have length 125"),
        (FILES / "basis-v2.rb", "its vectors are complex"),
        (FILES / "lost.rb", "lost.rb: No such file"),
        (FILES / "checkpoint-v1.h5", "not a basis file"),
        (FILES, "is a folder; name its files"),
    ],
)
def test_the_command_leaves_its_output_alone_if_a_file_is_bad(other, message, tmp_path, capfd):
    (output := tmp_path / "all.rb").write_text("earlier")
    assert main(["merge", str(FILES / "basis-v1.rb"), str(other), "-o", str(output)]) == 2
    assert message in capfd.readouterr().err
    assert output.read_text() == "earlier"


def test_the_command_runs_in_parallel_on_files_of_two_versions(tmp_path):
    files, output = [FILES / "basis-v1.rb", FILES / "basis-v3.rb"], tmp_path / "all.rb"
    process = run([sys.executable, "-m", "rbpc", "merge", "-o", output, *files, "--max-size", 1], 2)
    assert process.stdout == f"{output}: 1 vectors, from 4 in 2 files\n", process.stderr
    assert len(Basis.load(output)) == 1
