"""Each petsc4py name and each C function that the source uses must exist in this PETSc.

Many stand on paths that only a failure takes, and petsc4py renames things between releases.
"""

import ast
import ctypes
import re
from functools import cache
from pathlib import Path

import pytest
from petsc4py import PETSc

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "rbpc").rglob("*.py"))
}
# Firedrake needs the newer PETSc anyway.
CHECKED = [m for m in MODULES if PETSc.Sys.getVersion() >= (3, 26) or ".firedrake" not in m]
LIBRARY = ctypes.PyDLL(PETSc.__file__)
MEMBERS = {name for item in vars(PETSc).values() if isinstance(item, type) for name in dir(item)}
CAMEL_CASE = re.compile(r"[a-z]+[A-Z]\w*")
C_FUNCTION = re.compile(r"(DM|IS|KSP|Mat|PC|Petsc|SNES|TS|Vec)[A-Z]\w+")


@cache
def tree_of(module):
    return ast.parse(MODULES[module].read_text())


def dotted(node, aliases):
    """The path from ``PETSc`` to what an expression names, or None."""
    match node:
        case ast.Name(id=name):
            return aliases.get(name)
        case ast.Attribute(value=value, attr=name) if (path := dotted(value, aliases)) is not None:
            return (*path, name)
    return None


def aliases_in(statements, outer):
    """The paths of ``outer``, and those that imports and assignments give a name."""
    aliases = dict(outer)
    for node in statements:
        match node:
            case ast.ImportFrom(module=module) if module in MODULES:
                names = (a for a in node.names if f"{module}.{a.name}" not in MODULES)
                aliases |= {a.asname or a.name: aliases_of(module).get(a.name) for a in names}
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                aliases |= _bound(zip(targets, values, strict=False), aliases)
            case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
                aliases |= _bound([(target, node.value)], aliases)
    return aliases


def _bound(pairs, aliases):
    return {name.id: dotted(value, aliases) for name, value in pairs if isinstance(name, ast.Name)}


@cache
def aliases_of(module):
    return aliases_in(tree_of(module).body, {"PETSc": ()}) | {"PETSc": ()}


def exists(path):
    """Whether there is such a name, as far as the classes alone can tell."""
    item = PETSc
    for name in path:
        if not hasattr(item, name):
            return False
        if hasattr(item := getattr(item, name), "__set__"):  # A property, whose type is unknown.
            break
    return True


def missing_paths(node, aliases):
    """Names reached from ``PETSc``, from an alias, or from an argument of one of its classes."""
    if isinstance(node, ast.FunctionDef):
        arguments = [*node.args.args, *node.args.kwonlyargs]
        typed = {argument.arg: dotted(argument.annotation, aliases) for argument in arguments}
        aliases = aliases_in(ast.walk(node), aliases | typed)
    if (path := dotted(node, aliases)) and not exists(path):
        yield ".".join(path)
        return
    for child in reachable(node):
        yield from missing_paths(child, aliases)


def reachable(node):
    """A node's children, less a branch that is only for another version of PETSc."""
    if isinstance(node, ast.If | ast.IfExp) and (holds := _by_version(node.test)) is not None:
        branch = node.body if holds else node.orelse
        return branch if isinstance(branch, list) else [branch]
    return ast.iter_child_nodes(node)


def _by_version(node):
    """The value of an expression that depends on PETSc's version and nothing else, or None."""
    names = {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
    if names == {"PETSc"} and "getVersion()" in (text := ast.unparse(node)):
        return eval(text, {"PETSc": PETSc})
    return None


def walk(node):
    yield node
    if not isinstance(node, ast.BinOp) or _by_version(node) is None:
        for child in reachable(node):
            yield from walk(child)


def probed(tree):
    """The names that the module asks for with ``hasattr`` before it uses them."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    names = (call.args[1] for call in calls if ast.unparse(call.func) == "hasattr")
    return {name.value for name in names if isinstance(name, ast.Constant)}


def missing_methods(tree):
    """Whatever its type, an attribute in camel case is petsc4py's, or one of rbpc's hooks."""
    hooks = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    names = {node.attr for node in walk(tree) if isinstance(node, ast.Attribute)}
    return set(filter(CAMEL_CASE.fullmatch, names)) - MEMBERS - hooks - probed(tree)


def missing_functions(tree):
    """Strings and attributes that have the form of a C function's name, in a user of ctypes."""
    names = set()
    for node in walk(tree):
        match node:
            case ast.Attribute(attr=name) | ast.Constant(value=str(name)):
                names.add(name)
            case ast.BinOp() if isinstance(name := _by_version(node), str):
                names.add(name)
    names = set(filter(C_FUNCTION.fullmatch, names)) - probed(tree)
    return {name for name in names if not hasattr(LIBRARY, name)}


def missing(tree, aliases):
    paths = {
        path for path in missing_paths(tree, aliases) if path.split(".")[-1] not in probed(tree)
    }
    calls_c = re.search(r"ctypes|\b_?call\(", ast.unparse(tree))
    return paths | missing_methods(tree) | (missing_functions(tree) if calls_c else set())


def test_each_name_that_the_source_uses_exists():
    found = {module: missing(tree_of(module), aliases_of(module)) for module in CHECKED}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("PETSc.KSP.ConvergedReason.NO_SUCH", "KSP.ConvergedReason.NO_SUCH"),
        ("_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side\n_Side.UP", "PC.Side.UP"),
        ("from rbpc._petsc.krylov import Reason as R\nR.NO_SUCH", "KSP.ConvergedReason.NO_SUCH"),
        ("def f():\n kinds = PETSc.NormType\n return kinds.NO_SUCH", "NormType.NO_SUCH"),
        ("def f(x: PETSc.Vec):\n return x.mult", "Vec.mult"),
        ("self.ksp.getNoSuchThing()", "getNoSuchThing"),
        ("_call('KSPGetNoSuchThing')", "KSPGetNoSuchThing"),
        ("import ctypes\nlibrary.MatNoSuchThing", "MatNoSuchThing"),
        ("_call('KSPSolve' + 'Now' * (PETSc.Sys.getVersion() > (3, 0)))", "KSPSolveNow"),
        ("x.getNew() if PETSc.Sys.getVersion() > (9, 0) else x.getOld()", "getOld"),
    ],
)
def test_a_missing_name_is_found(source, name):
    tree = ast.parse(source)
    assert missing(tree, aliases_in(tree.body, {"PETSc": ()})) == {name}
