"""The benchmark's bookkeeping, and its workers on tiny meshes."""

import math
import sys
from dataclasses import replace

import pytest
from support import run

from benchmarks import methods as m
from benchmarks import tables, targets
from benchmarks.jobs import ROOT, Job
from benchmarks.runs import break_even, fastest_stock, merged
from benchmarks.sections import SECTIONS, Scale
from benchmarks.worker import measure
from demos import markdown


def made_up(method, seconds, solves=None, **facts):
    blank = Job("random", 4, solves or len(seconds)).blank(method)
    return replace(blank, seconds=seconds, iterations=[1] * len(seconds), **facts)


@pytest.mark.parallel([1, 2])
def test_a_solver_that_misses_the_tolerance_is_failed_not_fast():
    sloppy, cut_short = m.SOR.but("sloppy", ksp_rtol=1e-3), m.SOR.but("cut short", ksp_max_it=2)
    runs = measure(Job("blocks2", 6, 4), [sloppy, cut_short, m.SOR])
    assert [run.valid for run in runs] == [False, False, True]
    assert runs[0].residual > 1e-5 > 1e-8 > runs[2].residual > 0
    assert fastest_stock(runs) is runs[2]
    rows = tables.render("thermal_block", runs).splitlines()[-3:]
    assert ["**failed**" in row for row in rows] == [False, True, True]


@pytest.mark.parallel([1, 2])
def test_learning_is_counted_and_the_learned_solves_are_kept_apart():
    job = Job("blocks1", 6, 12, further=3)
    stock, learning, certified, greedy = measure(job, [m.SOR, m.LEARNING, m.CERTIFIED, m.GREEDY])
    for ours in (learning, certified):
        # The first snapshot is tighter than the tolerance, by iterations that no KSP reports.
        assert ours.iterations[0] > stock.iterations[0]
        assert ours.complete and ours.iterations[-1] == 0 and ours.size > 1 and ours.floor > 0
    assert greedy.steps == 0 and greedy.total == pytest.approx(greedy.set_up + sum(greedy.seconds))


def test_every_peer_solves_a_changing_matrix():
    peers = [peer for peer in m.ITERATIVE if not (peer.debian or "rtol" in peer.name)] + [
        m.DEFLATION,
        m.CHOLESKY,
    ]
    runs = measure(Job("blocks1", 6, 3, further=0), peers)
    assert {run.method: run.failure for run in runs if not run.complete} == {}


def test_pymor_is_trained_to_the_same_residual():
    pytest.importorskip("pymor")
    ours, theirs = measure(Job("blocks1", 6, 5, further=0), [m.GREEDY, m.PYMOR])
    assert theirs.complete and abs(theirs.size - ours.size) <= 1


def test_only_stock_solvers_are_cut_short():
    stock, ours = measure(Job("blocks1", 4, 9, patience=0, further=0), [m.SOR, m.LEARNING])
    assert (len(stock.seconds), len(ours.seconds)) == (m.SOR.least, 9)
    assert f"(from {m.SOR.least})" in tables.render("thermal_block", [stock, ours])


def test_public_problems_are_solved(data):
    for problem, unknowns in (("public_block", 7416), ("fracture", 3988)):
        (direct,) = measure(Job(problem, 0, 2), [m.CHOLESKY])
        assert direct.complete and direct.unknowns == unknowns


def test_public_problems_are_skipped_with_a_reason(monkeypatch):
    monkeypatch.delenv("RBPC_TEST_DATA", raising=False)
    runs = SECTIONS["public"](Scale())
    assert "skipped: RBPC_TEST_DATA" in tables.render("public", runs)
    assert "| met" not in targets.render({"public": runs})


def test_a_total_is_extrapolated_from_the_later_solves():
    assert made_up(m.GAMG, [9, 5, 1, 3], solves=10, set_up=2).total == 2 + 18 + 6 * 2


def test_an_extrapolated_total_does_not_displace_a_measured_one():
    lucky, full = made_up(m.SOR, [1], solves=3), made_up(m.ICC, [2, 2, 2])
    assert fastest_stock([lucky, full]) is full
    assert merged([replace(lucky, method=full.method), full])[0].total == 6


def test_repeats_give_their_median_unless_one_failed():
    repeats = [made_up(m.LEARNING, [seconds], learned=seconds) for seconds in (1, 9, 2)]
    assert [(run.total, run.learned) for run in merged(repeats)] == [(2, 2)]
    assert math.isnan(merged([*repeats, replace(repeats[0], failure="no")])[0].total)


def test_break_even_is_the_last_crossing():
    assert break_even([1, 5, 6, 7], [2, 4, 7, 9]) == 3
    assert break_even([1, 5], [2, 4]) is None


@pytest.mark.parametrize(
    ("facts", "verdict"),
    [({"set_up": 0.5}, "met"), ({"set_up": 2}, "**missed**"), ({"failure": "no"}, "**no valid")],
)
def test_a_target_follows_the_runs(facts, verdict):
    runs = [made_up(m.SOR, [10]), made_up(m.WITH_SOR, [10], **facts)]
    assert f"| {verdict}" in targets.render({"random": runs}).splitlines()[2]


def test_every_section_has_its_place_in_the_docs(tmp_path):
    page = tmp_path / "page.md"
    page.write_text((ROOT / "docs" / "benchmarks.md").read_text())
    names = [*SECTIONS, "machine", "targets"]
    for text in ("stale", "fresh"):
        markdown.rewrite(page, dict.fromkeys(names, f"@{text}"))
    assert (page.read_text().count("@stale"), page.read_text().count("@fresh")) == (0, len(names))
    with pytest.raises(ValueError, match="no pair of comments"):
        markdown.rewrite(page, {"unknown": ""})


def test_a_section_runs_from_the_command_line_and_is_reported_again(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--output", tmp_path]
    first = run([*command, "heat", "--cells", 8, "--solves", 2], cwd=ROOT)
    assert first.returncode == 0, first.stderr
    assert "125 unknowns, 1 rank, 10 solves" in first.stdout and "failed" not in first.stdout
    assert run([*command, "--report"], cwd=ROOT).stdout == first.stdout
