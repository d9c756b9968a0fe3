"""What the benchmark measures. Each section can be run alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks import methods as m
from benchmarks.jobs import Job
from benchmarks.methods import Method
from benchmarks.runs import Run


@dataclass(frozen=True)
class Scale:
    """How large the benchmark is."""

    cells: int = 64
    """Along an edge, for the two cases. The other meshes are in proportion."""
    solves: int = 100
    repeats: int = 3
    """Of the short runs that the targets depend on."""

    @property
    def half(self) -> int:
        """The cells of the secondary problems."""
        return max(self.cells // 2, 2)

    @property
    def quarter(self) -> int:
        """The cells of elasticity and of the memory runs."""
        return max(self.cells // 4, 2)


def case1(scale: Scale) -> list[Run]:
    """Case 1"""
    return _case("case1", scale)


def case2(scale: Scale) -> list[Run]:
    """Case 2"""
    return _case("case2", scale)


def firedrake(scale: Scale) -> list[Run]:
    """From Firedrake's forms, assembly included"""
    stock = [replace(method, least=3) for method in m.FIREDRAKE]
    jobs = (Job(p, scale.cells, scale.solves, patience=1, forms=True) for p in ("case1", "case2"))
    return [run for job in jobs for run in job.together(*stock, m.PARAMETRIC)]


def thermal_block(scale: Scale) -> list[Run]:
    """The 3-D thermal block, with 1 to 8 parameters"""
    jobs = {p: Job(f"blocks{p}", scale.half, scale.solves, patience=0.5) for p in (1, 2, 4, 8)}
    runs = _race(jobs.pop(4), [*m.SHORT_LIST, m.MUMPS], [m.TWO_OPTIONS, m.LEARNING, m.CERTIFIED])
    for job in jobs.values():
        runs += replace(job, patience=None).together(m.ICC, m.EISENSTAT, m.LEARNING, m.CERTIFIED)
    return runs


def elasticity(scale: Scale) -> list[Run]:
    """Elasticity"""
    job = Job("elasticity", scale.quarter, scale.solves, patience=0.5)
    factor = m.MUMPS.kept().warm()
    stock = [m.GAMG, m.TUNED_GAMG, m.TUNED_GAMG.kept().warm(), m.ICC, m.MUMPS, factor]
    return _race(job, stock, [m.LEARNING, m.WITH_GAMG, m.CERTIFIED_GAMG])


def public(scale: Scale) -> list[Run]:
    """The public sets"""
    block = Job("public_block", 0, scale.solves, patience=1)
    direct = [m.MUMPS, m.CHOLESKY]
    smoother = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    ours = [method.smoothed("Cholesky", smoother) for method in (m.LEARNING, m.CERTIFIED, m.GREEDY)]
    runs = _race(block, [m.TUNED_GAMG, m.BOOMERAMG, m.ICC, *direct], [m.WITH_ICC, *ours])
    fracture = Job("fracture", 0, 10, further=0)
    return runs + fracture.together(m.SOR, m.WITH_SOR, m.ICC, m.WITH_ICC, m.TUNED_GAMG, *direct)


def random(scale: Scale) -> list[Run]:
    """Random right-hand sides"""
    job = Job("random", scale.half, 2 * scale.solves, further=0)
    return job.together(*m.PAIRS["SOR"], *m.PAIRS["ICC"], m.OVERRELAXED, m.EISENSTAT, m.LEARNING)


def heat(scale: Scale) -> list[Run]:
    """Time stepping with a changing coefficient"""
    job = Job("heat", scale.half, 5 * scale.solves, further=0)
    pairs = [(alone.warm(), m.bounded(ours)) for alone, ours in m.PAIRS.values()]
    fastest = m.EISENSTAT.warm(), m.bounded(m.LEARNING)
    runs = job.together(*(method for pair in pairs for method in pair), *fastest)
    return runs + replace(job, cells=scale.cells).together(*pairs[-1], *fastest)


def steps(scale: Scale) -> list[Run]:
    """Steps of RBCG on a small basis"""
    one, two = (Job(p, scale.half, min(scale.solves, 10), further=0) for p in ("case1", "case2"))
    variants = [m.rbcg(size, indicator) for size in (1, 5) for indicator in ("residual", "l1")]
    return one.together(m.CG, *variants) + two.together(m.GAMG, m.rbcg(10, "residual"))


def growth(scale: Scale) -> list[Run]:
    """Case 1 on a coarser mesh, and over ten times the solves"""
    job = Job("case1", scale.half, scale.solves, patience=0.5)
    runs = _race(job, [m.PLAIN_GAMG, m.ICC, m.EISENSTAT.warm(), m.MUMPS], [m.LEARNING, m.CERTIFIED])
    longer = Job("case1", scale.cells, 10 * scale.solves, patience=2)
    return runs + longer.together(m.EISENSTAT.warm(), m.LEARNING, m.CERTIFIED)


def ranks(scale: Scale) -> list[Run]:
    """Case 1 on one rank and on two"""
    one = Job("case1", scale.cells, scale.solves, patience=2)
    two = replace(one, ranks=2)
    runs = two.each(m.BLOCK_ICC, m.OVERRELAXED.warm(), m.TUNED_GAMG.kept().warm(), m.CERTIFIED)
    for _ in range(scale.repeats):
        for method in (m.LEARNING, m.WITH_GAMG):
            runs += one.each(method) + two.each(method)
    return runs


def reductions(scale: Scale) -> list[Run]:
    """Global reductions, and a model for thousands of ranks"""
    job = Job("case1", scale.half, min(scale.solves, 20), ranks=2, count_reductions=True)
    stock = [m.OVERRELAXED.warm(), m.TUNED_GAMG.kept().warm()]
    return job.together(*stock, m.TWO_OPTIONS, m.LEARNING, m.CERTIFIED)


def memory(scale: Scale) -> list[Run]:
    """Memory over long runs"""
    job = Job("case1", scale.quarter, 20 * scale.solves, ranks=2, further=0, watch_memory=True)
    return job.each(m.LEARNING) + replace(job, solves=2 * scale.solves).each(m.RENEWED)


def large(scale: Scale) -> list[Run]:
    """Case 1 on a mesh twice as fine"""
    job = Job("case1", 2 * scale.cells, scale.solves, patience=0)
    eisenstat = m.EISENSTAT.warm().but("rtol 5e-10", ksp_rtol=5e-10)
    stock = [m.GAMG, m.PLAIN_GAMG, m.TUNED_GAMG.kept().warm(), eisenstat]
    runs = job.each(*(replace(peer, least=2) for peer in stock), m.WITH_GAMG, m.CERTIFIED_GAMG)
    for method in (m.LEARNING, m.CERTIFIED):
        runs += job.each(method) + replace(job, cells=scale.cells).each(method)
    return runs


def nonaffine(scale: Scale) -> list[Run]:
    """A coefficient that is not affine"""
    job = Job("nonaffine", scale.half, scale.solves)
    return job.together(m.ICC, m.EISENSTAT.warm(), m.LEARNING)


Section = Callable[[Scale], list[Run]]
_USUAL = [case1, case2, firedrake, thermal_block, elasticity, public, random, heat, steps, growth]
DEFAULT: dict[str, Section] = {f.__name__: f for f in (*_USUAL, ranks, reductions, memory)}
SECTIONS: dict[str, Section] = DEFAULT | {"large": large, "nonaffine": nonaffine}


def _case(problem: str, scale: Scale) -> list[Run]:
    job = Job(problem, scale.cells, scale.solves, patience=1.5)
    trials = job.each(*m.SMOOTHERS)
    totals = [run.total if run.valid else math.inf for run in trials]
    best = m.SMOOTHERS[totals.index(min(totals))]
    runs = trials + job.each(m.GREEDY, m.PYMOR, m.DEFLATION)
    return runs + _race(job, m.ITERATIVE, [m.TWO_OPTIONS, best, m.CERTIFIED], scale.repeats)


def _race(job: Job, stock: list[Method], ours: list[Method], repeats: int = 1) -> list[Run]:
    """Screen the stock methods, and run the fastest in full between the repeats of ours."""
    runs = job.each(*stock)
    screened = [(run, method) for run, method in zip(runs, stock, strict=True) if run.valid]
    screened.sort(key=lambda pair: pair[0].total)
    runs += job.each(*ours)
    for run, method in screened:
        final = [run] if run.complete else replace(job, patience=None).each(method)
        runs += [] if run.complete else final
        if final[0].valid:
            break
    return runs + job.each(*ours * (repeats - 1))
