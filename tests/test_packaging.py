"""A wheel built from the sdist, and a git URL, install what works outside the checkout."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from support import run

from rbpc import Basis

ROOT = Path(__file__).parents[1]
# A program that knows nothing of rbpc but its options. For each of its two solvers it prints a line
# with every solve's iterations.
PROGRAM = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
from rbpc import gallery
assert "installed" in gallery.__file__

system = gallery.case1(8)
for prefix in ("one_", "two_"):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    for step in range(30):
        mu = [step * 0.618 % 1]
        A, b = system.matrix(mu), system.rhs(mu)
        x = b.duplicate()
        ksp.setOperators(A)
        ksp.solve(b, x)
        assert (b - A * x).norm() <= 1e-8 * b.norm()
        print(ksp.getIterationNumber(), end=" ")
    print()
"""
OPTIONS = """
-one_ksp_type cg -one_pc_type python -one_pc_python_type rbpc.RBIPC -one_pc_rb_save one.rb
-two_pc_type gamg -two_ksp_type python -two_ksp_python_type rbpc.RBKSP -two_ksp_rb_save two.rb
-one_ksp_rtol 1e-8 -one_ksp_norm_type unpreconditioned
-two_ksp_rtol 1e-8 -two_ksp_norm_type unpreconditioned
"""
USED_THE_INSTALLED_COPY = "import sys; assert 'installed' in sys.modules['rbpc'].__file__"


def output_of(*command, **settings):
    process = run(command, **settings)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def wheel(source):
    output_of(sys.executable, "-m", "build", "--no-isolation", "-o", source.parent, source)
    return next(source.parent.glob("*.whl"))


def git_url(source):
    author = "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        output_of("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs_the_main_job(tmp_path, package):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "rbpc", source / "rbpc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--no-compile"
    output_of(sys.executable, "-m", "pip", "install", *offline, "-t", installed, package(source))

    def files_in(folder):
        return {path.relative_to(folder) for path in (folder / "rbpc").rglob("*.*")}

    assert files_in(installed) == files_in(source)
    (metadata,) = installed.glob("*.dist-info")
    assert "License-Expression: BSD-2-Clause" in (metadata / "METADATA").read_text()
    assert (metadata / "licenses" / "LICENSE").is_file()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}}
    assert "replay" in output_of(installed / "bin" / "rbpc", "--help", **outside)
    (tmp_path / "program.py").write_text(PROGRAM)
    lines = output_of(sys.executable, "program.py", *OPTIONS.split(), **outside).splitlines()
    assert len(lines) == 2
    for line in lines:
        iterations = [*map(int, line.split())]
        assert sum(iterations[:10]) > 0 and sum(iterations[-10:]) <= sum(iterations[:10]) / 10

    output_of(installed / "bin" / "rbpc", "merge", "one.rb", "two.rb", "-o", "both.rb", **outside)
    one, two, both = (len(Basis.load(tmp_path / f"{name}.rb")) for name in ("one", "two", "both"))
    assert 0 < both < one + two

    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)[1]
    (tmp_path / "example.py").write_text(f"{example}\n{USED_THE_INSTALLED_COPY}")
    (tmp_path / "firedrake.py").write_text("raise ImportError('the first example must do without')")
    output_of(sys.executable, "example.py", **outside)
