"""The runs of each section, as Markdown."""

import math
from collections.abc import Callable

from benchmarks.runs import Run, break_even, fastest_stock
from demos.markdown import number, table

MIB = 2**20
LATENCY = 2e-6
"""The cost model's assumption: the seconds for each of the log₂P stages of a reduction."""
_MODELLED_RANKS = (1024, 16384)
_NAMES = {
    "case1": "Case 1",
    "case2": "Case 2",
    "elasticity": "Elasticity",
    "public_block": "The MOR Wiki's thermal block",
    "fracture": "Fracture",
    "random": "Case 1's matrices with random right-hand sides",
    "heat": "Heat",
    "nonaffine": "κ = exp(μ·x)",
    **{f"blocks{p}": f"Thermal block, P = {p}" for p in (1, 2, 4, 8)},
}


def render(section: str, runs: list[Run]) -> str:
    """One table for each problem, mesh, number of ranks and number of solves."""
    groups: dict[tuple[str, int, int, int], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.problem, run.cells, run.ranks, run.solves), []).append(run)
    layout = _LAYOUTS.get(section, _comparison)
    return "\n\n".join(
        f"{_caption(groups[key])}\n\n{layout(groups[key])}" for key in sorted(groups)
    )


def _caption(runs: list[Run]) -> str:
    run = max(runs, key=lambda run: run.unknowns)
    facts = [f"{run.cells}³"] if run.cells else []
    facts += [f"{run.unknowns:,} unknowns"] if run.unknowns else []
    facts += [f"{run.ranks} rank{'s' * (run.ranks > 1)}", f"{run.solves:,} solves"]
    if math.isfinite(run.product):
        facts.append(f"a product takes {number(1e3 * run.product)} ms")
    return f"**{_NAMES[run.problem]}**: {', '.join(facts)}."


def _rows(header: list[str], runs: list[Run], cells: Callable[[Run], list[object]]) -> str:
    def row(run: Run) -> list[object]:
        if run.valid:
            return [run.method, *cells(run)]
        why = f"skipped: {run.skipped}" if run.skipped else f"**failed**: {run.failure}"
        return [f"{run.method} ({why})", *"–" * len(header)]

    return table(["Solver", *header], map(row, runs))


def _comparison(runs: list[Run]) -> str:
    best = fastest_stock(runs)

    def cells(run: Run) -> list[object]:
        count = break_even(run.cumulative(), best.cumulative()) if best else None
        return [
            number(run.total) + ("" if run.complete else f" (from {len(run.seconds)})"),
            number(best.total / run.total if best else math.nan, "×"),
            number(1e3 * run.learned),
            number(run.learned / run.floor, "×"),
            "–" if run.stock or not best else count or "never",
            run.size or "–",
            number(run.steps),
            number(round(run.peak / MIB, 0)),
            number(round(run.kept / MIB, 0)),
            f"{run.residual:.1e}",
            number(1e3 * run.product),
        ]

    header = ["Total, s", "Speed-up", "Learned, ms", "Over floor", "Break-even", "N", "Steps"]
    ordered = sorted(runs, key=lambda run: run.total if run.valid else math.inf)
    return _rows([*header, "Peak, MiB", "Kept, MiB", "Residual", "Product, ms"], ordered, cells)


def _steps(runs: list[Run]) -> str:
    def cells(run: Run) -> list[object]:
        return [number(run.steps), max(run.iterations), f"{run.residual:.1e}"]

    return _rows(["Mean steps", "Most steps", "Residual"], runs, cells)


def _reductions(runs: list[Run]) -> str:
    def cells(run: Run) -> list[object]:
        stages = [0.0, *(math.log2(ranks / run.ranks) for ranks in _MODELLED_RANKS)]
        times = [run.learned + run.reductions * LATENCY * count for count in stages]
        return [number(run.reductions), *(number(1e3 * time) for time in times)]

    model = [f"Model for {ranks:,} ranks, ms" for ranks in _MODELLED_RANKS]
    return _rows(["Reductions in a learned solve", "Measured, ms", *model], runs, cells)


def _memory(runs: list[Run]) -> str:
    def cells(run: Run) -> list[object]:
        return [f"{size / MIB:.2f}" for size in (run.kept, run.growth)]

    return _rows(["Kept, MiB", "Growth after the first quarter, MiB"], runs, cells)


_LAYOUTS = {"steps": _steps, "reductions": _reductions, "memory": _memory}
