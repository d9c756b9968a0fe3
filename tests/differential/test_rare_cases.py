"""Programs that the draws reach too seldom to guard. ``--shrink`` prints a case in this form."""

import gc

import pytest
from differential.comparison import compare
from differential.methods import AVAILABLE, METHODS, VERSION
from differential.programs import Program
from differential.sequences import Sequence
from petsc4py import PETSc

CASES = {
    "MINRES measures b in another norm once it has a guess": (
        Sequence(
            grid=(20, 19),
            units=1e-08,
            transposed="always",
            changes=("mu", "no load", "new load", "one entry"),
            seed=118,
        ),
        Program(host="RBKSP", method="minres", smoother="jacobi", rtol=1e-10),
    ),
    "the engine's own CG meets a matrix that has lost its symmetry": (
        Sequence(
            grid=(18, 17),
            kinds=("singular", "convective"),
            rows=("scaled", "plain"),
            transposed="at times",
            changes=(
                "new load",
                "nothing",
                "new load",
                "mu",
                "nudge",
                "one entry",
                "nudge",
                "no load",
                "mu",
                "new load",
                "turn",
            ),
            seed=151,
        ),
        Program(host="RBKSP", smoother="jacobi", guess="last"),
    ),
    "ICC meets a matrix that has lost its symmetry": (
        Sequence(
            grid=(18, 17),
            kinds=("convective", "definite"),
            rows=("scaled", "penalised"),
            transposed="at times",
            changes=("turn", "smooth load", "turn"),
            seed=58,
        ),
        Program(method="bcgs", rtol=0.01, guess="random"),
    ),
    "a stale rung meets one": (
        Sequence(
            grid=(40, 1),
            kinds=("indefinite", "definite"),
            rows=("scaled", "plain"),
            transposed="always",
            changes=("turn", "mu", "nothing", "new load", "one entry", "turn", "mu"),
            seed=237,
        ),
        Program(mode=("right", "unpreconditioned"), rtol=1e-05),
    ),
    "multigrid is chosen for a transposed solve": (
        Sequence(
            grid=(18, 17),
            kinds=("indefinite", "indefinite"),
            rows=("scaled", "scaled"),
            units=1e-08,
            transposed="always",
            seed=222,
        ),
        Program(method="bcgs", rtol=0.01, guess="last"),
    ),
    "a penalty hides the rest from an own test": (
        Sequence(rows=("penalised", "penalised")),
        Program(host="RBKSP", mode=("right", "unpreconditioned"), smoother="lu", test="stricter"),
    ),
    "a kept factorisation meets a penalty after backing off": (
        Sequence(
            rows=("penalised", "penalised"),
            changes=(
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "new load",
                "mu",
                "mu",
                "mu",
                "mu",
            ),
        ),
        Program(host="RBIPC", mode=("right", "unpreconditioned"), smoother="cholesky"),
    ),
    "a smoother outlives a null space": (
        Sequence(
            kinds=("singular", "definite"),
            rows=("scaled", "scaled"),
            changes=(
                "mu",
                "new load",
                "new load",
                "turn",
                "mu",
                "new load",
                "new load",
                "turn",
                "mu",
                "new load",
                "new load",
                "turn",
            ),
        ),
        Program(rtol=1e-05),
    ),
    "a singular system is finished by the flexible GMRES": (
        Sequence(
            grid=(20, 19),
            kinds=("indefinite", "singular"),
            rows=("plain", "scaled"),
            transposed="always",
            changes=("mu", "mu", "mu", "mu", "mu", "mu", "mu", "turn", "mu", "mu", "new load"),
            seed=94,
        ),
        Program(rtol=0.01),
    ),
    "steps are forced on an exact guess for a singular system": (
        Sequence(
            grid=(40, 1),
            kinds=("singular", "singular"),
            units=100000000.0,
            transposed="always",
            changes=("mu", "smooth load"),
            seed=244,
        ),
        Program(
            host="RBIPC",
            method="fcg",
            mode=("left", "unpreconditioned"),
            smoother="ilu",
            rtol=1e-05,
            test="three steps",
            guess="last",
        ),
    ),
    "only the plain residual can be met": (
        Sequence(
            grid=(2, 1),
            kinds=("definite", "convective"),
            rows=("scaled", "penalised"),
            units=1e-08,
            transposed="at times",
            changes=("nothing", "one entry", "smooth load", "turn"),
            seed=84,
        ),
        Program(
            host="RBIPC",
            mode=("right", "unpreconditioned"),
            smoother="none",
            rtol=1e-10,
            test="first residual",
            guess="last",
        ),
    ),
    "a guess is far worse than zero under an own test": (
        Sequence(
            grid=(20, 19),
            kinds=("definite", "singular"),
            rows=("moving penalty", "moving penalty"),
            units=100000000.0,
            changes=(
                "nudge",
                "load size",
                "mu",
                "smooth load",
                "mu",
                "new load",
                "mu",
                "turn",
                "nothing",
                "load size",
                "new load",
                "mu",
            ),
            seed=64,
        ),
        Program(method="gcr", rtol=1e-10, atol=1e-07, test="stricter", guess="last"),
    ),
    "a cycle meets a singular system with no load": (
        Sequence(
            grid=(40, 1),
            kinds=("definite", "singular"),
            changes=("mu", "one load", "turn", "no load"),
        ),
        Program(
            host="RBIPC",
            mode=("right", "unpreconditioned"),
            smoother="none",
            test="first residual",
            guess="last",
        ),
    ),
    "a hard matrix follows a failure for which the load was to blame": (
        Sequence(
            grid=(18, 17),
            kinds=("indefinite", "indefinite"),
            rows=("scaled", "scaled"),
            transposed="always",
            changes=("mu", "new load", "smooth load", "no load", "smooth load"),
            seed=87,
        ),
        Program(method="bcgs", rtol=1e-05, test="three steps"),
    ),
    "the first residual is far above the load": (
        Sequence(
            grid=(20, 19),
            kinds=("singular", "singular"),
            rows=("scaled", "scaled"),
            changes=("mu", "mu"),
        ),
        Program(host="RBIPC", smoother="none", rtol=0.01, test="first residual", guess="random"),
    ),
    "a penalty hides the rest from no preconditioner": (
        Sequence(rows=("penalised",) * 2),
        Program("RBIPC", smoother="none", guess="random"),
    ),
    "small rows are out of reach in so few steps": (
        Sequence(grid=(12, 12), rows=("penalised",) * 2),
        Program("RBIPC", "cg", ("left", "unpreconditioned"), smoother="sor", max_it=1),
    ),
    "the lesser of two residuals is the load": (
        Sequence(grid=(20, 19), changes=("mu", "mu", "no load", "mu and nu"), seed=80),
        Program("RBIPC", "cg", smoother="sor", rtol=0.01, test="least residual", guess="random"),
    ),
    "BiCGStab from the right remembers a guess": (
        Sequence(changes=("mu", "mu", "no load")),
        Program("RBIPC", "bcgs", ("right", "unpreconditioned"), smoother="jacobi"),
    ),
    "RBKSP's BiCGStab remembers one": (
        Sequence(changes=("mu", "mu", "no load")),
        Program("RBKSP", "bcgs", ("right", "unpreconditioned"), smoother="jacobi"),
    ),
    "steps are forced on FGMRES with no load": (
        Sequence(changes=("mu", "no load")),
        Program("RBKSP default", smoother="inner GMRES", test="three steps"),
    ),
    "CGLS never applies the smoother": (
        Sequence(grid=(2, 1), kinds=("saddle",) * 2, rows=("penalised",) * 2, seed=38),
        Program(method="cgls", rtol=1e-5, form="shell"),
    ),
    "a method hands RBKSP a NaN for a norm": (
        Sequence(changes=("mu", "NaN load", "mu")),
        Program("RBKSP", "pipebcgs", smoother="jacobi"),
    ),
    "a method takes two steps at a time": (
        Sequence(grid=(40, 1)),
        Program("RBKSP", "pipecg2", smoother="none"),
    ),
    "a null space appears under a basis that is saved": (
        Sequence(
            grid=(40, 1),
            kinds=("definite", "singular"),
            changes=("new load",) * 8 + ("turn",) + ("new load",) * 8,
        ),
        Program("RBKSP default", smoother="jacobi", flag="saves"),
    ),
    "a spell of noise comes before a drift": (
        Sequence(grid=(20, 19), changes=("noise",) * 20 + ("creep",) * 32),
        Program("RBIPC", smoother="jacobi", rtol=1e-10),
    ),
    "an explicit transpose is run again while PETSc logs": (
        Sequence(
            grid=(20, 19),
            kinds=("singular", "singular"),
            rows=("plain", "unit boundary"),
            transposed="always",
            changes=("nudge", "turn"),
            seed=101,
        ),
        Program(
            host="RBIPC",
            tuning="-ksp_gmres_restart 7",
            smoother="jacobi",
            guess="random",
            flag="explicit transpose",
        ),
    ),
    "an own test passes a recurrence that has gone astray": (
        Sequence(
            grid=(2, 1),
            kinds=("definite", "convective saddle"),
            rows=("moving penalty", "plain"),
            units=1e8,
            transposed="always",
            changes=(
                "mu",
                "mu",
                "one entry",
                "no load",
                "one entry",
                "zero pivot",
                "smooth load",
                "one-sided entry",
                "new load",
                "mu",
                "mu and nu",
                "new load",
                "one entry",
                "one entry",
            ),
            seed=251,
        ),
        Program(
            mode=("right", "unpreconditioned"),
            tuning=METHODS["gmres"].tunings[2],
            test="stricter",
            form="shell",
        ),
    ),
    "RBKSP takes the natural norm from the right": (
        Sequence(
            grid=(12, 12),
            kinds=("singular",) * 2,
            rows=("scaled",) * 2,
            units=1e-8,
            transposed="at times",
            changes=("mu and nu",),
            seed=173,
        ),
        Program("RBKSP", "cgs", ("right", "natural"), smoother="jacobi", rtol=0.01, guess="last"),
    ),
    "small rows are beyond every rung": (
        Sequence(
            kinds=("saddle",) * 2,
            rows=("moving penalty",) * 2,
            units=1e8,
            changes=("smooth load", "one load", "new load", "zero pivot"),
            seed=94,
        ),
        Program(
            method="dgmres",
            mode=("right", "unpreconditioned"),
            rtol=1e-10,
            max_it=500,
            guess="last",
        ),
    ),
    "the engine's CG breaks down as it passes the true residual": (
        Sequence(
            grid=(12, 12),
            kinds=("definite", "singular"),
            rows=("penalised", "scaled"),
            units=1e-8,
            changes=("one-sided entry", "smooth load", "turn", "one load", "negative shift"),
            seed=41,
        ),
        Program(
            "RBKSP",
            "dgmres",
            smoother="ilu",
            atol=1e-7,
            max_it=500,
            test="first residual",
            guess="random",
            form="other Pmat",
            refills=False,
        ),
    ),
    "RBKSP's Chebyshev meets a larger matrix": (
        Sequence(rows=("unit boundary", "plain"), changes=("mu", "turn")),
        Program(
            "RBKSP",
            "chebyshev",
            tuning="-ksp_chebyshev_esteig 0,0.01,0,1.2",
            smoother="none",
            rtol=0.01,
            test="least residual",
        ),
    ),
    "SOR blows up on a saddle point, and the matrix-free operator's noise is no excuse": (
        Sequence(grid=(40, 1), kinds=("saddle", "convective"), changes=("nothing",), seed=200),
        Program(
            host="RBKSP default",
            method="fgmres",
            mode=("right", "unpreconditioned"),
            tuning="-ksp_gmres_restart 100 -ksp_orthogonalization mgs",
            smoother="sor",
            form="shell with Pmat",
        ),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_promise_holds(case):
    sequence, program = CASES[case]
    if program.method not in AVAILABLE or (program.test == "three steps" and VERSION < (3, 20)):
        pytest.skip("this PETSc lacks the method, or -ksp_min_it")
    assert compare(sequence, program).breaches == []


@pytest.mark.parametrize("host", ["RBIPC", "RBKSP"])
def test_a_save_that_fails_at_the_end_keeps_no_object_that_petsc_has_freed(host):
    def wrappers():
        return [o for o in gc.get_objects() if type(o) in (PETSc.PC, PETSc.KSP) and o.handle]

    gc.collect()
    gc.disable()
    try:
        before = len(wrappers())
        program = Program(host, smoother="jacobi", flag="cannot save")
        assert compare(Sequence(changes=("new load",) * 8), program).breaches == []
        assert len(wrappers()) == before
    finally:
        gc.enable()
