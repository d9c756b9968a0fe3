"""A replay ends within its budget: on a scripted clock, and with real solvers that never end."""

import contextlib
import copy
import math
import os
import signal
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import chain

from rbpc._petsc.comm import Comm
from rbpc._replay import budget, limits, race, runner
from rbpc._replay.candidates import Candidate, Field
from rbpc._replay.limits import Limit
from rbpc._replay.recording import Recording
from rbpc._replay.solver import Solve
from rbpc._replay.verdict import Verdict

NEVER = math.inf


@pytest.fixture
def recording(save):
    def of(systems, size=10):
        matrices = [(1 + step) * chain(np.ones(size - 1)) for step in range(systems)]
        return Recording(Comm(), [save("A.bin", matrices)], [save("b.bin", [np.ones(size)])])

    return of


@pytest.fixture
def scripted(recording, monkeypatch):
    """A race in which ``script(candidate, step)`` gives the seconds for a set-up and a solve.

    A solve of None seconds fails. Returns the runs by name, the race, and the seconds that it took.
    """
    clock = SimpleNamespace(now=0.0, alarm=math.inf, script=None)

    def spend(seconds):
        clock.now = min(clock.now + seconds, clock.alarm)
        if clock.now == clock.alarm:
            raise SystemExit

    class Scripted:
        rbpc, tightest_rtol = None, 1e-8

        def __init__(self, comm, candidate):
            self.candidate, self.step = candidate, 0

        def set_up(self, A):
            kept = self.candidate.sets_up_once and self.step > 0
            spend(seconds := 0 if kept else clock.script(self.candidate, self.step)[0])
            return seconds

        def solve(self, A, b, limit):
            seconds, self.step = clock.script(self.candidate, self.step)[1], self.step + 1
            spend(seconds or 0)
            return Solve(seconds or 0, 1, 0.0, "diverged" * (seconds is None))

        def close(self):
            pass

    def in_child(produce, waiting):
        with contextlib.suppress(SystemExit):
            yield from map(copy.deepcopy, produce())

    def alarm(seconds):
        clock.alarm = clock.now + max(seconds, 1e-6)

    child = SimpleNamespace(in_child=in_child, alarm=alarm, Killed=runner.child.Killed)
    monkeypatch.setattr(runner, "child", child)
    monkeypatch.setattr(runner, "Solver", Scripted)
    monkeypatch.setattr(budget, "perf_counter", lambda: clock.now)

    def play(systems, script, **given):
        clock.script, played = script, recording(systems)
        contest = race.Race(played, Field(played, given), budget.Budget(Comm(), 60))
        list(contest)
        return {run.candidate.name: run for run in contest.runs}, contest, clock.now

    return play


def test_solvers_that_stall_are_dropped_once_another_has_won(scripted):
    runs, contest, seconds = scripted(30, lambda c, step: (0.1, 0.01 if c.is_direct else NEVER))
    stalled = [run for run in runs.values() if not run.candidate.is_direct]
    assert {run.status for run in stalled} == {"stopped"}
    first, *later = (run for run in stalled if not run.candidate.is_rbpc)
    assert first.elapsed < 8 and max(run.elapsed for run in later) < 1.1
    assert later[0].too_slow and contest.unjudged == []
    assert Verdict.of([*runs.values()]).stock.status == "ok" and seconds < 60


def test_no_factorisation_follows_one_that_alone_lost_the_race(scripted):
    runs, _, seconds = scripted(5, lambda c, step: (NEVER if c.is_direct else 0, 0.2))
    (direct,) = (run for run in runs.values() if run.candidate.is_direct)
    assert direct.too_slow and direct.elapsed == pytest.approx(2 * 5 * 0.2)
    assert seconds < 60


def test_a_set_up_that_is_made_once_is_waited_for(scripted):
    runs, _, _ = scripted(100, lambda c, step: (4, 0.001) if c.is_direct else (0, 0.1))
    best = Verdict.of([*runs.values()]).stock
    assert best.candidate.is_direct and best.candidate.sets_up_once and best.status == "ok"


def test_a_sequence_too_long_for_the_budget_is_estimated(scripted):
    def script(candidate, step):
        return 0, 0.05 if candidate.has_rbipc and step >= 20 else 0.5

    runs, _, seconds = scripted(600, script)
    verdict = Verdict.of([*runs.values()])
    assert len(verdict.unfinished) == 2 and 45 < seconds <= 56.001
    assert verdict.speedup == pytest.approx(600 * 0.5 / (20 * 0.5 + 580 * 0.05))


def test_a_leader_that_fails_late_gives_way_to_the_next(scripted):
    def script(candidate, step):
        if candidate.options["pc_type"] == "icc":
            return 0, 0.1 if step < 30 else None
        return 0, {"jacobi": 0.15, "python": 0.01}.get(candidate.options["pc_type"], NEVER)

    runs, _, _ = scripted(50, script)
    best = Verdict.of([*runs.values()]).stock
    assert runs["icc"].status == "failed"
    assert best.candidate.name == "jacobi" and best.estimate == pytest.approx(50 * 0.15)


def test_a_kept_solver_that_stalls_on_its_second_system_does_not_lead(scripted):
    def script(candidate, step):
        return 0, 0.1 if not candidate.sets_up_once else NEVER if step else 0.001

    runs, _, _ = scripted(20, script)
    best = Verdict.of([*runs.values()]).stock
    assert best.status == "ok" and best.total == pytest.approx(20 * 0.1)
    dropped = [run.candidate for run in runs.values() if run.too_slow]
    assert [item.name for item in dropped if not item.sets_up_once] == []


def test_where_nothing_ends_there_is_no_verdict_but_the_budget_holds(scripted):
    runs, contest, seconds = scripted(3, lambda c, step: (NEVER, NEVER), pc_type="asm")
    assert Verdict.of([*runs.values()]).lacks_time and seconds <= 56.001
    assert {"icc", "rbpc", "yours (asm)"} <= set(contest.unjudged)


def test_the_user_s_solver_is_not_dropped_for_being_slow(scripted):
    runs, _, _ = scripted(3, lambda c, step: (0, 1 if c.is_yours else 0.01), pc_type="asm")
    assert runs["yours (asm)"].status == "ok"


class Endless:
    def setUp(self, pc):
        signal.pause()


class Crashing:
    def setUp(self, pc):
        os.abort()


@pytest.mark.parametrize(
    ("kind", "most", "status", "failure"),
    [(Endless, 0.05, "stopped", ""), (Crashing, NEVER, "failed", "it crashed (Aborted)")],
)
def test_a_set_up_is_ended_and_a_crash_survived(
    recording, monkeypatch, kind, most, status, failure
):
    monkeypatch.setitem(sys.modules, "faulty", SimpleNamespace(PC=kind))
    candidate = Candidate("faulty", {"pc_type": "python", "pc_python_type": "faulty.PC"})
    run = runner.timed(recording(2), candidate, Limit(most=most))
    assert (run.status, run.failure, run.seconds, run.too_slow) == (status, failure, [], False)


@pytest.mark.parametrize("with_rbpc", [False, True])
@pytest.mark.parallel([1, 2])
def test_a_solve_is_cut_short(recording, monkeypatch, with_rbpc):
    """This one would take a thousand million iterations."""
    monkeypatch.setattr(limits, "_PATIENCE_SECONDS", 0)
    played = recording(2, size=1000)
    crawling = {"ksp_type": "richardson", "ksp_richardson_scale": "1e-9", "ksp_max_it": str(10**9)}
    field = Field(played, crawling | {"pc_type": "jacobi"})
    (candidate,) = field.yours()
    if with_rbpc:
        scale = {"ksp_rb_inner_ksp_richardson_scale": "1e-9"}
        candidate = field.rbksp(replace(candidate, options=candidate.options | scale))
    run = runner.timed(played, candidate, Limit(total=0.05))
    assert (run.status, run.too_slow, run.seconds, run.unsolved) == ("stopped", True, [], 2)


@pytest.mark.parallel([1, 2])
def test_a_run_that_has_had_its_share_starts_no_other_system(recording):
    played = recording(3)
    run = runner.timed(played, Field(played, {}).stock()[0], Limit(share=0.0))
    assert (run.status, run.too_slow, len(run.seconds), run.unsolved) == ("stopped", False, 1, 2)
