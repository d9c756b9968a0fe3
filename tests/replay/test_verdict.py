"""The verdict, on made-up times."""

import re
from types import SimpleNamespace

import pytest

from rbpc._replay.candidates import Candidate
from rbpc._replay.report import caveats, conclusion
from rbpc._replay.runs import Run
from rbpc._replay.verdict import Verdict
from rbpc._stats import Entry, Ledger, Outcome

RBPC = Candidate("rbpc", {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"})
STOCK = Candidate("icc", {"pc_type": "icc"})


def stock(seconds, **more):
    return Run(STOCK, seconds, [30] * len(seconds), **more)


def ours(seconds, outcome=Outcome.HIT, alone=5.0, size=4, **more):
    ledger = Ledger("pc_rb_")
    for _ in seconds:
        ledger.add(Entry(outcome, 2, 1.0, alone, size, memory=0, max_size=10))
    return Run(RBPC, seconds, [2] * len(seconds), stats=ledger.stats, **more)


@pytest.mark.parametrize(
    ("seconds", "helps", "break_even", "projected", "words"),
    [
        ([0.5] * 8, True, 1, None, "2.00 times as fast"),
        ([3.5] + [0.25] * 7, True, 5, None, "breaks even at solve 5."),
        ([0.5, 3] + [0.25] * 6, True, 5, None, "-pc_type python -pc_python_type rbpc.RBIPC"),
        ([0.9] * 8, False, 1, None, "within the noise"),
        ([9.5] + [0.5] * 7, False, None, 18, "near solve 18"),
        ([2] * 8, False, None, None, "does not break even"),
    ],
)
def test_break_even(seconds, helps, break_even, projected, words):
    verdict = Verdict.of([stock([2] * 8), stock([1] * 8), ours(seconds)])
    assert (verdict.helps, verdict.break_even) == (helps, break_even)
    assert verdict.projected_break_even == projected
    assert conclusion(verdict).startswith("rbpc helps" if helps else "rbpc does not help")
    assert words in conclusion(verdict)


@pytest.mark.parametrize(
    ("with_rbpc", "without", "words"),
    [
        ("failed", "ok", "rbpc does not help here: it did not reach"),
        ("ok", "failed", "rbpc helps here: no stock solver"),
        ("failed", "failed", "No verdict"),
    ],
)
def test_a_failure_never_wins(with_rbpc, without, words):
    verdict = Verdict.of([ours([0.1], status=with_rbpc), stock([1], status=without)])
    assert verdict.speedup is None
    assert conclusion(verdict).startswith(words)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (ours([0.5] * 8), "the solution in 8 of 8 solves, and a solve took 2.0 iterations"),
        (ours([2] * 8, Outcome.MISS, alone=1, size=10), "basis is full.*Raise -pc_rb_max_size"),
        (ours([2] * 8, Outcome.MISS, alone=1), "too few solves"),
        (ours([2] * 8, Outcome.BACKED_OFF, alone=1), "too little in common"),
        (ours([2] * 8), 'about 5.0 times over its preconditioner alone; .* against "icc"'),
    ],
)
def test_the_reason_comes_from_the_stats(run, words):
    assert re.search(f"^Why: .*{words}", conclusion(Verdict.of([stock([1] * 8), run])), re.M)


class Hundred(SimpleNamespace):
    def __len__(self):
        return 100


def test_runs_that_were_cut_short_are_estimated_and_the_verdict_says_so():
    kept = Run(Candidate("lu, kept", {}, sets_up_once=True), [21], [1], set_up=20.0, unsolved=99)
    kept.status = "stopped"
    learning = ours([4] * 6 + [0.25] * 2, status="stopped", unsolved=92)
    verdict = Verdict.of([stock([3, 2], status="stopped", unsolved=98), kept, learning])
    assert verdict.stock is kept and verdict.helps
    assert verdict.speedup == pytest.approx((20 + 100) / (24 + 94 * 0.25))
    assert "is about 2.53 times as fast" in conclusion(verdict)
    said = " ".join(caveats(Hundred(whole=False, triangle=""), verdict, ["mumps"]))
    for words in ("first 100 systems", "solved 8 of the 100", "judge: mumps", "--budget"):
        assert words in said


@pytest.mark.parametrize(
    ("runs", "words"),
    [
        ([], "No verdict: no solver finished a system.*--budget"),
        ([stock([1])], "No verdict: no solver with rbpc finished"),
        ([stock([1]), ours([], status="stopped")], "No verdict: no solver with rbpc finished"),
        ([stock([], status="stopped", elapsed=1), ours([9])], "No verdict: no stock solver"),
        ([stock([], status="stopped", elapsed=9), ours([1])], "rbpc helps"),
        ([stock([1]), ours([], status="stopped", too_slow=True)], "rbpc does not help.*longer"),
    ],
)
def test_a_lack_of_time_is_no_verdict(runs, words):
    assert re.match(words, conclusion(Verdict.of(runs)))
