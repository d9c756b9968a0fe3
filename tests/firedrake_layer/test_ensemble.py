"""The members of an ensemble learn together, as the manual shows."""

import re
import sys
from pathlib import Path

from support import run

PAGE = Path(__file__).parents[2] / "docs" / "clusters.md"


def test_two_members_iterate_about_as_often_as_one(tmp_path):
    example = re.search(r"^```python\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)[1]
    sizes = "\nPETSc.Sys.Print(ensemble.ensemble_comm.allreduce(len(solver.basis)))"
    process = run([sys.executable, "-c", example + sizes], 2, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    *_, line, vectors = process.stdout.splitlines()
    # Members that learned alone would each iterate once for every vector.
    assert int(line.split()[0]) <= 0.85 * int(vectors), process.stdout
    assert "rbpc:" not in process.stderr
