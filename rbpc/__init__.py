"""A reduced-basis preconditioner for PETSc.

For many systems A(μ)x = f(μ) whose solutions lie near a small subspace.
Add ``-pc_type python -pc_python_type rbpc.RBIPC`` to any PETSc program, or give
`Solver` the terms of an `AffineSystem`, or give `rbpc.firedrake` a form.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbpc._affine.errors import ConvergenceError
    from rbpc._affine.greedy import from_samples, greedy
    from rbpc._affine.journal import Result
    from rbpc._affine.sampling import sample
    from rbpc._affine.solver import Solver
    from rbpc._affine.system import AffineSystem
    from rbpc._basis.basis import Basis
    from rbpc._outputs.evaluation import Evaluation
    from rbpc._plugin.ksp import RBKSP
    from rbpc._plugin.pc import RBIPC
    from rbpc._snes.context import RBSNES

__version__ = "0.1.0"
__all__ = [
    "RBIPC",
    "RBKSP",
    "RBSNES",
    "AffineSystem",
    "Basis",
    "ConvergenceError",
    "Evaluation",
    "Result",
    "Solver",
    "from_samples",
    "greedy",
    "sample",
]

# Importing petsc4py.PETSc initialises PETSc, which must wait for the user's petsc4py.init.
# So each name is imported when it is first used.
_HOMES = {
    "AffineSystem": "_affine.system",
    "Basis": "_basis.basis",
    "ConvergenceError": "_affine.errors",
    "Evaluation": "_outputs.evaluation",
    "RBIPC": "_plugin.pc",
    "RBKSP": "_plugin.ksp",
    "RBSNES": "_snes.context",
    "Result": "_affine.journal",
    "Solver": "_affine.solver",
    "from_samples": "_affine.greedy",
    "greedy": "_affine.greedy",
    "sample": "_affine.sampling",
}


def __getattr__(name: str) -> Any:
    if name in ("firedrake", "gallery"):
        return import_module(f"rbpc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rbpc' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rbpc.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
