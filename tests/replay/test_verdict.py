"""The verdict, on made-up times."""

import pytest

from rbpc._replay.candidates import Candidate
from rbpc._replay.report import conclusion
from rbpc._replay.runner import Run
from rbpc._replay.verdict import Verdict

RBPC = Candidate("rbpc", {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"})
STOCK = Candidate("icc", {"pc_type": "icc"})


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
    verdict = Verdict.of([Run(STOCK, [2] * 8), Run(STOCK, [1] * 8), Run(RBPC, seconds)])
    assert (verdict.helps, verdict.break_even) == (helps, break_even)
    assert verdict.projected_break_even == projected
    assert conclusion(verdict).startswith("rbpc helps" if helps else "rbpc does not help")
    assert words in conclusion(verdict)


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ("failed", "ok", "rbpc does not help here: it did not reach"),
        ("ok", "failed", "rbpc helps here: no stock solver"),
        ("failed", "failed", "No verdict"),
    ],
)
def test_a_failure_never_wins(ours, theirs, words):
    verdict = Verdict.of([Run(RBPC, [0.1], status=ours), Run(STOCK, [1], status=theirs)])
    assert verdict.speedup is None
    assert conclusion(verdict).startswith(words)
