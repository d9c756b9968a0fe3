"""The programs in the manual of release 0.1.0 still run, and their assertions hold."""

import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import run

EXAMPLES = sorted((Path(__file__).parent / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_runs(example, tmp_path):
    if "from firedrake" in example.read_text() and not find_spec("firedrake"):
        pytest.skip("needs Firedrake")
    process = run([sys.executable, example], cwd=tmp_path)
    assert process.returncode == 0, process.stderr
