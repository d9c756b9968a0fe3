"""The benchmark is fair, and all its sections run on tiny problems."""

import os
import shutil
import sys

import numpy as np
import pytest
import scipy.sparse.linalg
from support import run, to_array, to_sparse

pytest.importorskip("firedrake")

import rbpc
from benchmarks import report, results
from benchmarks.problems import sequences
from benchmarks.problems.grid import Grid
from benchmarks.problems.streams import Distributed, vector
from benchmarks.race import Rules, race
from benchmarks.results import ROOT
from benchmarks.sections import SECTIONS
from demos import markdown


def bench(*arguments, **environment):
    command = [sys.executable, "-m", "benchmarks", "--tiny", *arguments]
    return run(command, cwd=ROOT, env=os.environ | environment)


def scripted_race(solves, ours, peers):
    """Each solver is a set-up time, a time for each solve and a residual, on a clock of its own."""
    now = [0.0]

    class Scripted:
        def __init__(self, set_up, seconds, residual=0.0):
            now[0] += set_up
            self.x, self.seconds, self.residual = vector(np.ones(3)), seconds, lambda: residual

        def solve(self):
            now[0] += self.seconds
            return 1

    def entrants(scripts):
        return {name: lambda s=script: Scripted(*s) for name, script in scripts.items()}

    rules = Rules(screening=10, patience=50, clock=lambda: now[0])
    return race("Scripted", solves, lambda x: None, entrants(ours), entrants(peers), rules)


def test_set_ups_count_and_slow_peers_are_extrapolated():
    result = scripted_race(100, {"ours": (30, 0.5)}, {"slow": (0, 4), "kept": (100, 2)})
    assert [len(run.seconds) for run in (*result.ours, *result.peers)] == [100, 4, 26]
    assert [run.total for run in (*result.ours, *result.peers)] == [80, 400, 300]
    row = report.tables({"loops": {"only": result}})["loops"].splitlines()[-1]
    cells = [cell.strip() for cell in row.split("|")]
    assert cells[5:11] == ["kept", "300†", "80", "3.75×", "500", "4×"]


def test_a_wrong_answer_gets_no_time():
    peers = {"wrong": (0, 1, 2e-7), "nan": (0, 1, np.nan), "nearly": (0, 2, 5e-8)}
    result = scripted_race(5, {"ours": (0, 1, 2e-8)}, peers)
    assert result.best.solver == "nearly"
    assert not result.finished
    text = report.tables({"sequences": {"only": result}})["sequences"]
    assert "**failed**" in text and "×" not in text


def test_the_headline_keeps_the_losses():
    def section(seconds):
        return {"only": scripted_race(5, {"ours": (0, seconds), "other": (0, 9)}, {"peer": (0, 2)})}

    stored = {"sequences": section(1), "public": section(4)}
    assert report.headline(stored) == {}
    stored |= {"paper": section(0.5), "programs": section(1), "outputs": section(8)}
    rows = [row.split("|") for row in report.headline(stored)["headline"].splitlines()[2:]]
    assert [row[3].strip() for row in rows] == ["1.59×", "2×", "0.25×"]
    assert [row[5].split(", ")[-1].strip() for row in rows] == ["0.5×", "2×", "0.25×"]


def test_the_grid_solves_poissons_equation():
    grid = Grid((12, 12, 12))
    exact = np.sin(np.pi * grid.points).prod(axis=0)
    load = grid.matrix(grid.values(grid.element())) @ (2 * 3 * np.pi**2 * exact)
    u = scipy.sparse.linalg.spsolve(grid.matrix(grid.values(grid.laplace(), 2.0)), load)
    assert u == pytest.approx(exact, abs=0.01)


def test_the_energies_of_the_cells_add_up():
    grid, random = Grid((6, 3), fixed=lambda x, y: x == 0, dofs=2), np.random.default_rng(0)
    x, young = random.normal(size=grid.size), random.uniform(size=18)
    energies = np.einsum("ci,ij,cj->c", grid.on_cells(x), grid.elastic(), grid.on_cells(x))
    assert young @ energies == pytest.approx(
        x @ grid.matrix(grid.values(grid.elastic(), young)) @ x
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("systems", [sequences.heat, sequences.beam, sequences.markov])
def test_petsc_is_given_the_sequence(systems):
    stream, original = Distributed(systems(3, 10)), systems(3, 10)
    x = np.linspace(0, 1, len(next(original).load))
    for _ in range(2):
        stream.advance(vector(x, stream.b.block_size))
        system = original.send(x)
        assert (to_sparse(stream.A) != system.matrix).nnz == 0
        assert np.array_equal(to_array(stream.b), system.load)


@pytest.mark.parametrize("section", SECTIONS)
def test_each_section_runs_and_has_its_place_in_the_docs(section, tmp_path, request):
    if section == "public":
        request.getfixturevalue("data")
    process = bench(section, "--output", tmp_path)
    assert process.returncode == 0, process.stderr
    stored, _ = results.load(tmp_path)
    page = shutil.copy(ROOT / "docs" / "benchmarks.md", tmp_path / "page.md")
    markdown.rewrite(page, report.tables(stored))
    assert len(stored[section]) >= 2
    rtol = 1e-5 if section == "loose" else 1e-8
    for result in stored[section].values():
        assert [run.failure for run in result.peers if run.failure] == []
        assert all(0 < run.residual <= 1.01 * rtol for run in result.ours)
        assert result.title in page.read_text() and result.title in process.stdout


def test_another_checkout_can_be_measured(tmp_path):
    other = shutil.copytree(rbpc.__path__[0], tmp_path / "other" / "rbpc")
    arguments = "sequences", "--only", "graded", "--output", tmp_path
    assert f"with {other}\n" in bench(*arguments, PYTHONPATH=str(other.parent)).stderr
    assert (tmp_path / "sequences.png").read_bytes().startswith(b"\x89PNG")
