"""Programs that the drawn examples reach too seldom to guard."""

from dataclasses import replace

import pytest
from differential.programs import Program
from differential.promise import compare
from differential.sequences import Sequence
from petsc4py import PETSc

SEQUENCE = Sequence((6, 6), ("definite",) * 2, ("plain",) * 2, 1.0, "never", ("mu",) * 6, seed=0)
PROGRAM = Program(
    "auto", "bcgs", "preconditioned", "left", "", 1e-2, 1e-50, "default", "zero", True, 100
)
TRUE_NORM = {"method": "gmres", "norm": "unpreconditioned", "side": "right", "rtol": 1e-8}
PENALISED = {"rows": ("penalised",) * 2}
CASES = {
    "MINRES measures b in another norm once it has a guess": (
        {
            "grid": (20, 19),
            "units": 1e-8,
            "transposed": "always",
            "changes": ("mu", "no load", "new load", "one entry"),
            "seed": 118,
        },
        {"host": "RBKSP", "method": "minres", "smoother": "jacobi", "rtol": 1e-10},
    ),
    "the engine's own CG meets a matrix that has lost its symmetry": (
        {
            "grid": (18, 17),
            "kinds": ("singular", "convective"),
            "rows": ("scaled", "plain"),
            "transposed": "at times",
            "changes": (
                *("new load", "nothing", "new load", "mu", "nudge", "one entry", "nudge"),
                *("no load", "mu", "new load", "turn"),
            ),
            "seed": 151,
        },
        {"host": "RBKSP", "method": "gmres", "smoother": "jacobi", "rtol": 1e-8, "guess": "last"},
    ),
    "ICC meets a matrix that has lost its symmetry": (
        {
            "grid": (18, 17),
            "kinds": ("convective", "definite"),
            "rows": ("scaled", "penalised"),
            "transposed": "at times",
            "changes": ("turn", "smooth load", "turn"),
            "seed": 58,
        },
        {"guess": "random"},
    ),
    "a stale rung meets one": (
        {
            "grid": (40, 1),
            "kinds": ("indefinite", "definite"),
            "rows": ("scaled", "plain"),
            "transposed": "always",
            "changes": ("turn", "mu", "nothing", "new load", "one entry", "turn", "mu"),
            "seed": 237,
        },
        TRUE_NORM | {"rtol": 1e-5},
    ),
    "multigrid is chosen for a transposed solve": (
        {
            "grid": (18, 17),
            "kinds": ("indefinite",) * 2,
            "rows": ("scaled",) * 2,
            "units": 1e-8,
            "transposed": "always",
            "seed": 222,
        },
        {"guess": "last"},
    ),
    "a penalty hides the rest from an own test": (
        PENALISED,
        TRUE_NORM | {"host": "RBKSP", "smoother": "lu", "test": "stricter"},
    ),
    "a kept factorisation meets a penalty after backing off": (
        PENALISED | {"changes": ("new load",) * 12 + ("mu",) * 4},
        TRUE_NORM | {"host": "RBIPC", "smoother": "cholesky"},
    ),
    "a smoother outlives a null space": (
        {
            "kinds": ("singular", "definite"),
            "rows": ("scaled",) * 2,
            "changes": ("mu", "new load", "new load", "turn") * 3,
        },
        {"method": "gmres", "rtol": 1e-5},
    ),
    "a singular system is finished by the flexible GMRES": (
        {
            "grid": (20, 19),
            "kinds": ("indefinite", "singular"),
            "rows": ("plain", "scaled"),
            "transposed": "always",
            "changes": ("mu",) * 7 + ("turn", "mu", "mu", "new load"),
            "seed": 94,
        },
        {"method": "gmres"},
    ),
    "steps are forced on an exact guess for a singular system": (
        {
            "grid": (40, 1),
            "kinds": ("singular",) * 2,
            "units": 1e8,
            "transposed": "always",
            "changes": ("mu", "smooth load"),
            "seed": 244,
        },
        {
            "host": "RBIPC",
            "method": "fcg",
            "norm": "unpreconditioned",
            "smoother": "ilu",
            "rtol": 1e-5,
            "test": "three steps",
            "guess": "last",
        },
    ),
    "only the plain residual can be met": (
        {
            "grid": (2, 1),
            "kinds": ("definite", "convective"),
            "rows": ("scaled", "penalised"),
            "units": 1e-8,
            "transposed": "at times",
            "changes": ("nothing", "one entry", "smooth load", "turn"),
            "seed": 84,
        },
        TRUE_NORM
        | {
            "host": "RBIPC",
            "smoother": "none",
            "rtol": 1e-10,
            "test": "first residual",
            "guess": "last",
        },
    ),
    "a guess is far worse than zero under an own test": (
        {
            "grid": (20, 19),
            "kinds": ("definite", "singular"),
            "rows": ("moving penalty",) * 2,
            "units": 1e8,
            "changes": (
                *("nudge", "load size", "mu", "smooth load", "mu", "new load", "mu", "turn"),
                *("nothing", "load size", "new load", "mu"),
            ),
            "seed": 64,
        },
        TRUE_NORM
        | {"method": "gcr", "rtol": 1e-10, "atol": 1e-7, "test": "stricter", "guess": "last"},
    ),
    "a cycle meets a singular system with no load": (
        {
            "grid": (40, 1),
            "kinds": ("definite", "singular"),
            "changes": ("mu", "one load", "turn", "no load"),
        },
        TRUE_NORM
        | {"host": "RBIPC", "smoother": "none", "test": "first residual", "guess": "last"},
    ),
    "a hard matrix follows a failure for which the load was to blame": (
        {
            "grid": (18, 17),
            "kinds": ("indefinite",) * 2,
            "rows": ("scaled",) * 2,
            "transposed": "always",
            "changes": ("mu", "new load", "smooth load", "no load", "smooth load"),
            "seed": 87,
        },
        {"rtol": 1e-5, "test": "three steps"},
    ),
    "the first residual is far above the load": (
        {
            "grid": (20, 19),
            "kinds": ("singular",) * 2,
            "rows": ("scaled",) * 2,
            "changes": ("mu", "mu"),
        },
        {
            "host": "RBIPC",
            "method": "gmres",
            "smoother": "none",
            "test": "first residual",
            "guess": "random",
        },
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_promise_holds(case):
    sequence, program = CASES[case]
    if program.get("test") == "three steps" and PETSc.Sys.getVersion() < (3, 20):
        pytest.skip("this PETSc has no -ksp_min_it")
    solves = compare(replace(SEQUENCE, **sequence), replace(PROGRAM, **program))
    assert [breach for breaches in solves for breach in breaches] == []
