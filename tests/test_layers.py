"""Imports run one way: from each layer of docs/architecture.md only to those beneath it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["__main__"],
    ["firedrake", "_replay", "gallery"],
    ["_snes"],
    ["_plugin", "_affine", "_nonlinear"],
    ["_outputs"],
    ["_engine", "_context"],
    ["_guess", "_smoother", "_files"],
    ["_basis"],
    ["_petsc"],
    ["_policy", "_stats"],
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "rbpc").rglob("*.py"))
}
BELOW_THE_TOP = [module for module in MODULES if module != "rbpc"]


def imported(module):
    """The full name of all that a module imports, inside functions and for types too."""
    tree = ast.parse(MODULES[module].read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield name if name in MODULES or name == "rbpc.__version__" else node.module


def part(module):
    """The folder of a module. The package's own names reach every layer, so they are on top."""
    return [*module.split("."), "__main__"][1]


@pytest.mark.parametrize("module", BELOW_THE_TOP)
def test_a_module_imports_only_from_its_folder_and_from_beneath(module):
    assert part(module) in DEPTH, "belongs to no layer"
    others = [name for name in imported(module) if name in MODULES and part(name) != part(module)]
    assert [name for name in others if DEPTH[part(name)] <= DEPTH[part(module)]] == []


def test_no_module_imports_itself_by_way_of_others():
    graph = {m: set(imported(m)) & {*BELOW_THE_TOP} for m in BELOW_THE_TOP}
    assert len([*TopologicalSorter(graph).static_order()]) == len(graph)


def test_only_the_firedrake_layer_needs_firedrake():
    stack = {"firedrake", "ufl", "pyop2", "pyadjoint"}
    users = {m for m in MODULES if stack & {name.split(".")[0] for name in imported(m)}}
    assert set(map(part, users)) == {"firedrake"}
