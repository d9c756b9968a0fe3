"""The paper's experiments, as sweeps. Collective on the world."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import rbpc
from benchmarks.problems import terms
from benchmarks.problems.terms import Family
from benchmarks.race import RTOL, WORLD, timed
from demos.paper.sweeps import Sweep, run

SHOWN = {"case1": (1, 5), "case2": (2, 10, 20)}
"""The sizes of the bases whose histories and times are shown."""
_SIZES = {"case1": (1, 2, 3, 4, 5), "case2": (2, 4, 6, 8, 10, 12, 15, 20)}
_FEW = 10
_LARGE_SIZE = 5


@dataclass
class Study:
    """The sweeps of one case on one mesh."""

    title: str
    cells: int
    unknowns: int
    ranks: int
    main: list[Sweep] = field(default_factory=list)
    """At all parameters: CG, GAMG-CG, and the paper's schemes on each basis."""
    sizes: list[Sweep] = field(default_factory=list)
    """At the first few parameters: RBI and RBCG on bases of many sizes."""
    variants: list[Sweep] = field(default_factory=list)
    """At the first few parameters: other readings of RBCG, the other indicator, and no basis."""

    @classmethod
    def of(cls, problem: str, cells: int, family: Family) -> "Study":
        """One with no sweeps yet."""
        title = problem.replace("case", "Case ")
        return cls(title, cells, family.system.vectors[0].getSize(), WORLD.size)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Study":
        """The inverse of `dataclasses.asdict`."""
        lists = ("main", "sizes", "variants")
        sweeps: dict[str, Any] = {name: [Sweep(**item) for item in stored[name]] for name in lists}
        return cls(**stored | sweeps)

    def sweep(self, scheme: str) -> Sweep:
        """The first of the main sweeps by that scheme."""
        return next(sweep for sweep in self.main if sweep.scheme == scheme)


def case(problem: str, cells: int, solves: int) -> Study:
    """Convergence, time and the effect of N, for one of the two cases."""
    family, few = terms.load(problem, cells), min(solves, _FEW)
    study = Study.of(problem, cells, family)
    study.main = [run(family, scheme, solves) for scheme in ("CG", "GAMG-CG")]
    bases = [_train(family, size, "l1") for size in SHOWN[problem]]
    for offline, basis in bases:
        study.main += [run(family, scheme, solves, basis, offline) for scheme in ("RBI", "RBCG")]

    smallest, largest = bases[0][1], bases[-1][1]
    vectors = largest.vectors
    for size in sorted({min(size, len(largest)) for size in _SIZES[problem]}):
        leading = rbpc.Basis(vectors[:size])
        study.sizes += [run(family, scheme, few, leading) for scheme in ("RBI", "RBCG")]
    for vector in vectors:
        vector.destroy()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rbpc: the 'post' cycle is not symmetric")
        study.variants = [run(family, "RBCG as printed", few, smallest)]
    study.variants.append(run(family, "RBCG, flexible", few, smallest))
    study.variants.append(run(family, "RBCG, adaptive N", few, largest))
    by_residual = run(family, "RBCG", few, _train(family, SHOWN[problem][1], "residual")[1])
    by_residual.scheme = "RBCG, residual indicator"
    study.variants += [by_residual, run(family, "SOR-CG", few)]
    family.destroy()
    return study


def large(cells: int, coarse_cells: int, solves: int) -> Study:
    """Case 1 on a fine mesh, with samples that the greedy chose on a coarse one."""
    coarse, fine = terms.load("case1", coarse_cells), terms.load("case1", cells)
    choosing, chosen = _train(coarse, _LARGE_SIZE, "l1")
    solving, basis = timed(lambda: rbpc.from_samples(fine.system, chosen.samples, rtol=RTOL))
    study = Study.of("case1", cells, fine)
    study.main = [run(fine, scheme, solves) for scheme in ("CG", "GAMG-CG")]
    study.main.append(run(fine, "RBCG", solves, basis, choosing + solving))
    coarse.destroy()
    fine.destroy()
    return study


def _train(family: Family, size: int, indicator: str) -> tuple[float, rbpc.Basis]:
    """The seconds and the basis of a greedy that is asked for ``size`` vectors."""

    def greedy(rtol: float) -> tuple[float, rbpc.Basis]:
        settings: dict[str, Any] = {"rtol": rtol, "max_size": size, "indicator": indicator}
        return timed(lambda: rbpc.greedy(family.system, family.training, **settings))

    seconds, basis = greedy(RTOL)
    # Fewer vectors may already meet the tolerance. Only a tighter one then gives the paper's N,
    # as far as rounding errors allow.
    with suppress(rbpc.ConvergenceError):
        for rtol in (1e-11, 1e-13):
            if len(basis) < size:
                seconds, basis = greedy(rtol)
    return seconds, basis
