"""The contenders: each is a solver class and its PETSc options."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Method:
    """A row of the tables."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    solver: str = "solvers.Krylov"
    """A module of this package, and a class in it."""
    arguments: dict[str, Any] = field(default_factory=dict)
    """For the class."""
    stock: bool = True
    """Whether it needs nothing but PETSc. The fastest of these is the one to beat."""
    slow: bool = False
    """Whether it may be cut short like a stock method, though it is none."""
    least: int = 4
    """The solves that it gets however slow it is."""
    debian: bool = False
    """Whether it runs on Debian's PETSc, which has hypre."""

    def but(self, change: str, **options: Any) -> "Method":
        """A variant with more options."""
        return replace(self, name=f"{self.name}, {change}", options=self.options | options)

    def kept(self) -> "Method":
        """Set up once, for the first matrix. Only then does PETSc keep a guess's history."""
        return self.but("kept", ksp_reuse_preconditioner=True)

    def warm(self) -> "Method":
        """Started from the last solution."""
        return self.but("last solution", ksp_initial_guess_nonzero=True)

    def guessing(self, kind: str) -> "Method":
        """With one of PETSc's guesses, and solves enough to fill its window of ten."""
        return replace(self.but(f"{kind} guess", ksp_guess_type=kind), least=16)

    def smoothed(self, name: str, smoother: dict[str, Any]) -> "Method":
        """An rbpc method with that inner PC."""
        return self.but(name, **{f"pc_rb_smoother_{k}": v for k, v in smoother.items()})


_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_ICC = {"pc_type": "icc"}
_SOR = {"pc_type": "sor", "pc_sor_omega": 1.8}
# The fastest cycle that was found, and the cheapest sum of a set-up and one solve.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_PLAIN_GAMG = _GAMG | {"pc_gamg_agg_nsmooths": 0}
# Its residual is that of a transformed system, which must be smaller for the true one to pass.
# PETSc 3.26 cannot apply it on more than one rank.
_EISENSTAT = {"pc_type": "eisenstat", "pc_eisenstat_omega": 1.8, "ksp_rtol": 1e-9}
_AFRESH = {"pc_gamg_reuse_interpolation": False}
# hypre's advice for three dimensions.
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
}
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

CG = Method("CG", _CG | {"pc_type": "none"})
ICC = Method("CG + ICC", _CG | _ICC)
BLOCK_ICC = Method("CG + block ICC", _CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"})
SOR = Method("CG + SOR", _CG | {"pc_type": "sor"})
OVERRELAXED = SOR.but("ω = 1.8", **_SOR)
GAMG = Method("CG + GAMG", _CG | {"pc_type": "gamg"} | _AFRESH)
TUNED_GAMG = Method("CG + tuned GAMG", _CG | _GAMG | _AFRESH)
PLAIN_GAMG = Method("CG + unsmoothed GAMG", _CG | _PLAIN_GAMG | _AFRESH)
EISENSTAT = Method("CG + Eisenstat SOR", _CG | _EISENSTAT)
BOOMERAMG = Method("CG + BoomerAMG", _CG | _HYPRE, debian=True, least=3)
# CG stops after one step, unless the factor's rounding errors call for a second.
MUMPS = Method("MUMPS Cholesky", _CG | _MUMPS, least=2)
CHOLESKY = Method("PETSc Cholesky", _CG | {"pc_type": "cholesky"}).but(
    "nested dissection", pc_factor_mat_ordering_type="nd"
)

ITERATIVE = [
    replace(GAMG, least=3),
    PLAIN_GAMG,
    TUNED_GAMG.but("interpolation kept", pc_gamg_reuse_interpolation=True).warm(),
    TUNED_GAMG.kept(),
    TUNED_GAMG.kept().warm(),
    TUNED_GAMG.kept().guessing("pod"),
    TUNED_GAMG.kept().guessing("fischer"),
    BOOMERAMG,
    BOOMERAMG.kept().warm(),
    ICC,
    ICC.kept().warm(),
    OVERRELAXED.warm(),
    EISENSTAT.warm(),
    EISENSTAT.warm().but("rtol 6e-9", ksp_rtol=6e-9),
    EISENSTAT.kept().guessing("pod"),
]
SHORT_LIST = [GAMG, PLAIN_GAMG, TUNED_GAMG.kept().warm(), BOOMERAMG, ICC, SOR, EISENSTAT]

_TWO = {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
TWO_OPTIONS = Method("rbpc, the two options alone", _TWO, stock=False)
LEARNING = Method("rbpc under CG", _CG | _TWO, stock=False)
WITH_ICC = LEARNING.smoothed("ICC", _ICC)
WITH_SOR = LEARNING.smoothed("SOR", {"pc_type": "sor"})
WITH_GAMG = LEARNING.smoothed("tuned GAMG", _GAMG)
SMOOTHERS = [LEARNING, WITH_ICC, WITH_GAMG]
# By name: a smoother alone, and rbpc with just that smoother.
PAIRS = {
    "SOR": (SOR, WITH_SOR),
    "ICC": (ICC, WITH_ICC),
    "SOR with ω = 1.8": (OVERRELAXED, LEARNING.smoothed("SOR with ω = 1.8", _SOR)),
}
RENEWED = replace(LEARNING, name="rbpc, a new KSP for each solve", solver="solvers.Renewed")

CERTIFIED = Method("rbpc.Solver, learning", solver="solvers.Certified", stock=False)
CERTIFIED_GAMG = CERTIFIED.smoothed("tuned GAMG", _GAMG)
GREEDY = replace(CERTIFIED, name="rbpc.Solver, greedy", arguments={"greedy": {}})
PYMOR = Method("pyMOR, greedy", _CG | _ICC, "reduced_order.Pymor", stock=False)
DEFLATION = Method(
    "PCDEFLATION on the greedy's basis",
    # Without the flag it takes x for zero, yet does not zero it.
    _CG | {"pc_type": "deflation", "deflation_pc_pc_type": "sor", "ksp_initial_guess_nonzero": 1},
    "solvers.Deflation",
    stock=False,
    slow=True,
)

FIREDRAKE = [
    replace(method, name=f"LinearVariationalSolver, {method.name}", solver="forms.Variational")
    for method in (GAMG, TUNED_GAMG.but("interpolation kept", pc_gamg_reuse_interpolation=True))
]
PARAMETRIC = Method("rbpc ParametricSolver", solver="forms.Parametric", stock=False)


def bounded(method: Method) -> Method:
    """For time stepping: from the last solution, on at most 20 vectors."""
    return method.but("N ≤ 20", pc_rb_max_size=20).warm()


def rbcg(size: int, indicator: str) -> Method:
    """The paper's RBCG on ``size`` vectors, with the coarse correction in every step."""
    return replace(
        CERTIFIED,
        name=f"RBCG, N = {size}, {indicator} indicator",
        options={"pc_rb_cycle": "symmetric"},
        arguments={"greedy": {"max_size": size, "indicator": indicator}},
    )
