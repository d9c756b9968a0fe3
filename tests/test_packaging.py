"""A wheel built from the sdist works outside the checkout."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

from support import run

ROOT = Path(__file__).parents[1]
PROGRAM = """
import rbpc, rbpc.__main__
assert "installed" in rbpc.__file__
assert rbpc.Solver(rbpc.gallery.case1(4)).solve([0.5]).residual <= 1e-8
"""


def test_the_wheel(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "rbpc", source / "rbpc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    process = run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source])
    assert process.returncode == 0, process.stdout + process.stderr

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.startswith("rbpc/")}
        wheel.extractall(tmp_path / "installed")
    assert packed == {str(p.relative_to(source)) for p in (source / "rbpc").rglob("*.*")}
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    process = run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment)
    assert process.returncode == 0, process.stderr
