"""The figures that rbpc aims at, each beside what the runs show."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from benchmarks import methods as m
from benchmarks.methods import Method
from benchmarks.runs import Run, fastest_stock
from benchmarks.tables import MIB
from demos.markdown import number, table

_CASES = {"case1": "Case 1", "case2": "Case 2"}


@dataclass(frozen=True)
class Target:
    """A figure and its bound. A figure of NaN comes from a run that failed or was skipped."""

    what: str
    figure: float
    relation: str
    bound: float

    @property
    def verdict(self) -> str:
        """Whether it is met."""
        if math.isnan(self.figure):
            return "**no valid run**"
        a, b = self.figure, self.bound
        return "met" if {"≥": a >= b, "≤": a <= b, "<": a < b}[self.relation] else "**missed**"


def render(results: dict[str, list[Run]]) -> str:
    """The targets of the sections that have been run, and the names of those that have not."""
    rows = [
        [t.what, f"{t.relation} {number(t.bound)}", number(t.figure), t.verdict]
        for section, targets in _TARGETS.items()
        if section in results
        for t in targets(results[section])
    ]
    missing = ", ".join(f"`{section}`" for section in _TARGETS if section not in results)
    note = f"\n\nNot run, so their targets are absent: {missing}." if missing else ""
    return table(["Target", "Aim", "Measured", "Verdict"], rows) + note


def _pick(runs: Iterable[Run], method: Method, **facts: object) -> Run:
    """That method's run; one whose figures are all NaN unless it is valid."""
    for run in runs:
        if run.method == method.name and facts.items() <= vars(run).items() and run.valid:
            return run
    return _ABSENT


def _least(values: Iterable[float]) -> float:
    return min((value for value in values if not math.isnan(value)), default=math.nan)


_ABSENT = Run("", 0, 0, 0, "", stock=False, skipped="absent")


def _case(runs: list[Run], name: str, aims: tuple[int, int, int]) -> Iterator[Target]:
    stock = fastest_stock(runs) or _ABSENT
    smoothers = [_pick(runs, method) for method in m.SMOOTHERS]
    # The winner of the screening was repeated, and the others may just have been lucky.
    best = max(smoothers, key=lambda run: (run.valid, run.repeats))
    bare, title = _pick(runs, m.TWO_OPTIONS), f"{name}, options only"
    total, learned = stock.total / best.total, stock.learned / best.learned
    yield Target(f"{title}, best smoother: speed-up with learning", total, "≥", aims[0])
    yield Target(f"{title}, best smoother: speed-up once learned", learned, "≥", aims[1])
    yield Target(
        f"{title}, the two alone: speed-up with learning", stock.total / bare.total, "≥", aims[2]
    )
    yield Target(f"{title}: a learned solve over its floor", best.learned / best.floor, "≤", 2)
    if name != "Case 1":
        return
    yield Target(f"{title}: the stretch goal, with learning", total, "≥", 25)
    solver, title = _pick(runs, m.CERTIFIED), f"{name}, `Solver`"
    trained = stock.total / _pick(runs, m.GREEDY).total
    yield Target(f"{title}: speed-up with its own learning", stock.total / solver.total, "≥", 10)
    yield Target(f"{title}: speed-up with the greedy's training", trained, "≥", 10)
    yield Target(f"{title}: speed-up once learned", stock.learned / solver.learned, "≥", 250)
    yield Target(
        f"{title}: a learned solve over NumPy's W·a", solver.learned / solver.floor, "≤", 1.5
    )
    yield Target(
        f"{title}: `solve_many` over `solve`, a solution", solver.batch / solver.learned, "<", 1
    )


def _firedrake(runs: list[Run]) -> Iterator[Target]:
    for problem, name in _CASES.items():
        stock = fastest_stock(run for run in runs if run.problem == problem) or _ABSENT
        ours = _pick(runs, m.PARAMETRIC, problem=problem)
        title = f"{name}, `ParametricSolver` against Firedrake with GAMG: speed-up"
        yield Target(f"{title} once learned", stock.learned / ours.learned, "≥", 200)
        yield Target(f"{title} with all set-up", stock.total / ours.total, "≥", 10)


def _public(runs: list[Run]) -> Iterator[Target]:
    block = [run for run in runs if run.problem == "public_block" and not run.stock]
    worst = _least(run.residual for run in block if run.valid and "greedy" in run.method)
    yield Target(
        "Public thermal block, untrained μ: worst residual over 1e-8", worst / 1e-8, "≤", 1
    )
    for name in ("SOR", "ICC"):
        b, a = (_pick(runs, method, problem="fracture").steps for method in m.PAIRS[name])
        yield Target(
            f"Fracture: per cent fewer steps than {name} alone", 100 * (1 - a / b), "≥", 15
        )


def _random(runs: list[Run]) -> Iterator[Target]:
    for name in ("SOR", "ICC"):
        alone, ours = (_pick(runs, method).total for method in m.PAIRS[name])
        yield Target(f"Random right-hand sides: time over {name}'s alone", ours / alone, "≤", 1.1)


def _heat(runs: list[Run]) -> Iterator[Target]:
    tried = {(run.cells, run.method) for run in runs}
    for cells in sorted({run.cells for run in runs}):
        for name, (alone, ours) in m.PAIRS.items():
            if (cells, alone.warm().name) in tried:
                a, b = (
                    _pick(runs, one, cells=cells).total for one in (alone.warm(), m.bounded(ours))
                )
                yield Target(f"Heat on {cells}³, N ≤ 20: speed-up on {name} alone", a / b, "≥", 3)


def _steps(runs: list[Run]) -> Iterator[Target]:
    for size, share in ((1, 0.5), (5, 0.1)):
        for indicator in ("residual", "l1"):
            method = m.rbcg(size, indicator)
            ratio = _pick(runs, method).steps / _pick(runs, m.CG).steps
            yield Target(f"Case 1, {method.name}: steps over CG's", ratio, "≤", share)
    method = m.rbcg(10, "residual")
    ratio = _pick(runs, method).steps / _pick(runs, m.GAMG).steps
    yield Target(f"Case 2, {method.name}: steps over GAMG's", ratio, "<", 1)


def _ranks(runs: list[Run]) -> Iterator[Target]:
    for name, method in (("default smoother", m.LEARNING), ("GAMG as smoother", m.WITH_GAMG)):
        one, two = (_pick(runs, method, ranks=ranks) for ranks in (1, 2))
        product = one.product / two.product
        title = f"Two ranks, {name}: speed-up with learning (a product gets {number(product)})"
        yield Target(title, one.total / two.total, "≥", min(1.5, product))


def _memory(runs: list[Run]) -> Iterator[Target]:
    for method, over in ((m.LEARNING, "a long sweep"), (m.RENEWED, "KSPs made and destroyed")):
        yield Target(
            f"Memory is flat over {over}: MiB gained", _pick(runs, method).growth / MIB, "≤", 1
        )


def _large(runs: list[Run]) -> Iterator[Target]:
    low, high = min(run.cells for run in runs), max(run.cells for run in runs)
    gamg = [_pick(runs, method) for method in (m.GAMG, m.PLAIN_GAMG)]
    kinds = {"options only": (m.LEARNING, m.WITH_GAMG), "`Solver`": (m.CERTIFIED, m.CERTIFIED_GAMG)}
    for name, variants in kinds.items():
        small, big = (_pick(runs, variants[0], cells=cells) for cells in (low, high))
        finer = big.unknowns / small.unknowns if small.valid and big.valid else math.nan
        title = f"From {low}³ to {high}³, {name}: growth for each unknown of"
        yield Target(f"{title} learned time", big.learned / small.learned / finer, "≤", 1.5)
        yield Target(f"{title} kept memory", big.kept / small.kept / finer, "≤", 1.5)
        title, kept = f"At {high}³, {name}", big.kept / _least(run.peak for run in gamg)
        yield Target(f"{title}: kept memory over GAMG's peak", kept, "<", 1)
        ours = _least(_pick(runs, method, cells=high).total for method in variants)
        for peer, kind in zip(gamg, ("default", "unsmoothed"), strict=True):
            what = f"{title}, best smoother: speed-up on {kind} GAMG, set up each time"
            yield Target(what, peer.total / ours, "≥", 15)


_TARGETS: dict[str, Callable[[list[Run]], Iterator[Target]]] = {
    "case1": partial(_case, name="Case 1", aims=(12, 50, 8)),
    "case2": partial(_case, name="Case 2", aims=(6, 35, 4)),
    "firedrake": _firedrake,
    "public": _public,
    "random": _random,
    "heat": _heat,
    "steps": _steps,
    "ranks": _ranks,
    "memory": _memory,
    "large": _large,
}
