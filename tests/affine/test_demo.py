"""The frequency response."""

import re
import sys
from pathlib import Path

from support import run

DEMO = Path(__file__).parents[2] / "demos" / "frequency_response.py"


def test_the_demo_agrees_with_a_direct_solver_after_few_full_solves(tmp_path):
    done = run([sys.executable, DEMO, "-side", 24, "-plot", tmp_path / "response.png"])
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"(\d+) basis vectors", done.stdout)[1]) <= 40
    assert float(re.search(r"difference: (\S+)", done.stdout)[1]) < 1e-7
    assert (tmp_path / "response.png").stat().st_size > 0
