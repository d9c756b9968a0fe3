"""A wheel built from the sdist, and a git URL, install what works outside the checkout."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support import run

ROOT = Path(__file__).parents[1]
# A program that knows nothing of rbpc but its options, and prints each solve's iterations.
PROGRAM = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
from rbpc import gallery
assert "installed" in gallery.__file__

system, ksp = gallery.case1(8), PETSc.KSP().create()
ksp.setFromOptions()
for step in range(30):
    mu = [step * 0.618 % 1]
    A, b = system.matrix(mu), system.rhs(mu)
    x = b.duplicate()
    ksp.setOperators(A)
    ksp.solve(b, x)
    assert (b - A * x).norm() <= 1e-8 * b.norm()
    print(ksp.getIterationNumber())
"""
WAYS = [
    "-ksp_type cg -pc_type python -pc_python_type rbpc.RBIPC",
    "-pc_type gamg -ksp_type python -ksp_python_type rbpc.RBKSP",
]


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
    for way in WAYS:
        options = f"{way} -ksp_rtol 1e-8 -ksp_norm_type unpreconditioned".split()
        printed = output_of(sys.executable, "program.py", *options, **outside)
        iterations = [*map(int, printed.split())]
        assert sum(iterations[:10]) > 0 and sum(iterations[-10:]) <= sum(iterations[:10]) / 10
