"""Solve at many parameters by one of the paper's schemes. Collective on the world."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

import rbpc
from benchmarks.problems import streams
from benchmarks.problems.terms import Family
from benchmarks.race import RTOL, SLACK, WORLD, timed

MAX_STEPS = 10_000

# Naming a cycle keeps the paper's smoother, Gauss-Seidel.
SCHEMES: dict[str, dict[str, Any]] = {
    "CG": {"ksp_type": "cg", "pc_type": "none"},
    "SOR-CG": {"ksp_type": "cg", "pc_type": "sor"},
    "GAMG-CG": {"ksp_type": "cg", "pc_type": "gamg"},
    "RBI": {"ksp_type": "richardson", "pc_rb_cycle": "post"},
    "RBCG": {"ksp_type": "cg", "pc_rb_cycle": "symmetric"},
    "RBCG as printed": {"ksp_type": "cg", "pc_rb_cycle": "post", "ksp_max_it": 1000},
    "RBCG, flexible": {"ksp_type": "fcg", "pc_rb_cycle": "post"},
    "RBCG, adaptive N": {"ksp_type": "fcg", "pc_rb_cycle": "post", "pc_rb_adaptive_gamma": 10},
}


@dataclass
class Sweep:
    """What a scheme did at each parameter."""

    scheme: str
    size: int
    """N; 0 without a basis."""
    offline: float
    """The seconds that the basis took."""
    seconds: list[float] = field(default_factory=list)
    histories: list[list[float]] = field(default_factory=list)
    """The relative residuals. With a basis, the first is that of the Galerkin solution."""
    residuals: list[float] = field(default_factory=list)
    """The true relative residuals at the end, recomputed."""

    @property
    def label(self) -> str:
        """The scheme and N."""
        return f"{self.scheme}, N = {self.size}" if self.size else self.scheme

    @property
    def steps(self) -> list[int]:
        """Those of each solve."""
        return [len(history) - 1 for history in self.histories]

    @property
    def failures(self) -> int:
        """How many solves missed the tolerance."""
        return sum(not residual <= SLACK * RTOL for residual in self.residuals)

    @property
    def cumulative(self) -> list[float]:
        """The time up to each solve, offline stage included."""
        return list(self.offline + np.cumsum(self.seconds))


def break_even(ours: list[float], theirs: list[float]) -> int | None:
    """The solve from which one cumulative time stays below the other, if it ends there."""
    behind = [n for n, (a, b) in enumerate(zip(ours, theirs, strict=True), 1) if a >= b]
    count = max(behind, default=0) + 1
    return count if count <= len(ours) else None


def run(
    family: Family, scheme: str, count: int, basis: rbpc.Basis | None = None, offline: float = 0.0
) -> Sweep:
    """Solve at the family's first ``count`` parameters. Forming A(μ) is not timed."""
    result = Sweep(scheme, 0 if basis is None else len(basis), offline)
    work, ksp = streams.Sweep(family), PETSc.KSP().create()
    x, r = work.A.createVecs()
    ksp.setOperators(work.A)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=RTOL, max_it=MAX_STEPS)
    if basis is not None:
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(rbpc.RBIPC(basis))
    ksp.setOptionsPrefix("paper_")
    database = PETSc.Options("paper_")
    for name, value in SCHEMES[scheme].items():
        database[name] = value
    ksp.setFromOptions()
    ksp.setConvergenceHistory(MAX_STEPS + 1, reset=True)

    quiet = WORLD.rank > 0 or not sys.stderr.isatty()
    for _ in tqdm(range(count), result.label, leave=False, disable=quiet):
        result.seconds.append(timed(lambda: ksp.solve(work.b, x))[0])
        work.A.mult(x, r)
        r.axpy(-1.0, work.b)
        scale = work.b.norm()
        result.residuals.append(r.norm() / scale)
        result.histories.append(list(ksp.getConvergenceHistory() / scale))
        work.advance(x)

    for name in SCHEMES[scheme]:
        database.delValue(name)
    for item in (ksp, x, r, work.A, work.b):
        item.destroy()
    steps, failed = result.steps, f", {result.failures} FAILED" * (result.failures > 0)
    PETSc.Sys.Print(f"  {result.label}: {min(steps)} to {max(steps)} steps{failed}")
    return result
