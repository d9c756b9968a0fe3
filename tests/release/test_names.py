"""The names and arguments of release 0.1.0. A later release may only add to them."""

import inspect
import sys
from importlib.util import find_spec
from operator import attrgetter

import pytest
from support import run

import rbpc

SIGNATURES = {
    "AffineSystem": "matrices, theta, vectors, phi",
    "AffineSystem.matrix": "self, mu, out=None",
    "AffineSystem.rhs": "self, mu, out=None",
    "Basis": "vectors=()",
    "Basis.load": "path, comm=None",
    "Basis.save": "self, path",
    "RBIPC": "basis=None",
    "Result": "x, iterations, residual",
    "Solver": "system, basis=None, *, rtol=1e-8, method='rbcg', learn=None, max_size=100, "
    "max_iterations=10000, options=None, options_prefix=''",
    "Solver.solve": "self, mu, out=None",
    "Solver.solve_many": "self, mus",
    "Solver.stream": "self, mus",
    "from_samples": "system, samples, *, rtol=1e-8, options=None, options_prefix=''",
    "greedy": "system, training, *, rtol=1e-8, max_size=100, indicator='residual', options=None, "
    "options_prefix=''",
    "sample": "ranges, count, *, seed=0, log=False",
    "gallery.case1": "cells, comm=None",
    "gallery.diffusion": "cells, kappa, source, comm=None",
    "gallery.thermal_block": "cells, blocks=(2, 2, 1), comm=None",
    "firedrake.ParametricSolver": "a, L, u, bcs=None, *, parameters, solver_parameters=None, "
    "options_prefix=None, near_nullspace=None, basis=None",
    "firedrake.ParametricSolver.solve": "self",
    "firedrake.ParametricSolver.train": "self, ranges, count=1000, *, log=False, coarse=None",
    "firedrake.affine_system": "a, L, parameters, bcs=None",
    "firedrake.load_basis": "checkpoint, space, name='basis'",
    "firedrake.save_basis": "checkpoint, basis, space, name='basis'",
}


def named(name):
    if name.startswith("firedrake.") and not find_spec("firedrake"):
        pytest.skip("needs Firedrake")
    return attrgetter(name)(rbpc)


def broken_calls(released, present):
    """The arguments for which some call that ``released`` takes means something else now."""
    old, new = (inspect.signature(function).parameters for function in (released, present))
    positional = [name for name, p in new.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    broken = [
        name
        for place, (name, p) in enumerate(old.items())
        if name not in new
        or (p.default is not p.empty and new[name].default != p.default)
        or (p.kind is p.POSITIONAL_OR_KEYWORD and positional[place : place + 1] != [name])
    ]
    added = [p for name, p in new.items() if name not in old]
    optional = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return broken + [p.name for p in added if p.default is p.empty and p.kind not in optional]


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_is_still_taken(name):
    assert broken_calls(eval(f"lambda {SIGNATURES[name]}: None"), named(name)) == []


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, []),
        (lambda a, b=1, c=2: None, []),
        (lambda a, d=0, b=1, *, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_what_counts_as_a_break(present, broken):
    assert broken_calls(lambda a, b=1, *, c=2: None, present) == broken


@pytest.mark.parametrize("module", ["", "gallery.", "firedrake."])
def test_a_star_import_brings_the_released_names(module):
    names = {name.removeprefix(module) for name in SIGNATURES if name.startswith(module)}
    exported = named(f"{module}__all__")
    assert {name for name in names if "." not in name} <= set(exported)


@pytest.mark.parametrize(
    ("name", "base"), [("ConvergenceError", RuntimeError), ("firedrake.NotAffineError", ValueError)]
)
def test_the_errors_keep_their_bases(name, base):
    assert issubclass(named(name), base)
    assert name.rpartition(".")[2] in named(name.replace(named(name).__name__, "__all__"))


def test_the_attributes(case1):
    system = rbpc.AffineSystem(case1.matrices, case1.theta, case1.vectors, case1.phi)
    basis = rbpc.greedy(system, rbpc.sample([(0, 1)], 10), max_size=2)
    assert (len(basis), len(basis.vectors), basis.samples.shape) == (2, 2, (2, 1))
    assert basis.stop_reason == "max_size"
    assert [list(step.mu) for step in basis.history] == basis.samples.tolist()
    assert all(step.residual > 0 and step.iterations > 0 for step in basis.history)

    solver, context = rbpc.Solver(system, basis), rbpc.RBIPC(basis)
    result = solver.solve([0.37])
    assert result.x.getSize() == basis.vectors[0].getSize()
    assert result.iterations > 0
    assert result.residual <= 1e-8
    assert (len(solver.basis), len(context.basis), context.extra_iterations) == (2, 2, 0)


def test_importing_rbpc_leaves_petsc_to_be_started_by_the_program():
    program = "import sys, rbpc; rbpc.__version__; sys.exit('petsc4py.PETSc' in sys.modules)"
    assert run([sys.executable, "-c", program]).returncode == 0
