"""The docs' examples run, their links lead somewhere, and their tables match the code."""

import inspect
import os
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest
from support import run

import rbpc
from rbpc._petsc.options import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "examples.py").write_text("\n".join(examples(page)))
    process = run(
        [sys.executable, "examples.py"], cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"}
    )
    assert process.returncode == 0, process.stderr
    if page.parent.name == "tutorials":
        (shown,) = re.findall(r"\]\(\.\./images/(.*)\)", page.read_text())
        assert (tmp_path / shown).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_options_page_matches_the_code():
    text = (ROOT / "docs" / "options.md").read_text()
    assert re.findall(r"^\| `(-.*?)` \| (.*?) \| (.*?) \|$", text, re.MULTILINE) == [
        *reference(),
        *reference(stem="ksp_rb_"),
        *reference(stem="snes_rb_"),
    ]


def test_the_api_page_has_every_name_with_its_arguments():
    text = (ROOT / "docs" / "api.md").read_text()
    for module, prefix in ((rbpc, ""), (rbpc.gallery, "gallery.")):
        for name in sorted(set(module.__all__) - {"Result", "ConvergenceError"}):
            listed = re.search(rf"`{prefix}{name}\((.*?)\)`", text)[1]
            arguments = re.findall(r"(?:^|, )([a-z_]+)", listed)
            assert arguments == list(inspect.signature(getattr(module, name)).parameters)


def test_the_first_demo(tmp_path):
    picture = tmp_path / "demo.png"
    process = run([sys.executable, ROOT / "demos" / "sweep.py", "-cells", 8, "-plot", picture], 2)
    assert process.returncode == 0, process.stderr
    rows = [line.split()[-2:] for line in process.stdout.splitlines() if "e-" in line]
    (gamg, *ours), residuals = zip(*((int(n), float(r)) for n, r in rows), strict=True)
    assert len(ours) == 2
    assert max(ours) < gamg / 3
    assert max(residuals) <= 1e-8
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_table_of_constants_matches_the_code():
    text = (ROOT / "docs" / "architecture.md").read_text().split("## Constants")[1]
    rows = re.findall(r"^\| (`\w+\.\w+`.*?) \| (.*?) \|", text, re.MULTILINE)
    assert len(rows) > 10
    for names, values in rows:
        for name, value in zip(names.split(", "), values.split(", "), strict=True):
            module, constant = name.strip("`").split(".")
            folders = "_engine", "_guess", "_policy", "_petsc"
            (folder,) = (f for f in folders if (ROOT / "rbpc" / f / f"{module}.py").exists())
            assert getattr(import_module(f"rbpc.{folder}.{module}"), constant) == float(value), name
