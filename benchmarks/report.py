"""The results as Markdown tables."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean

from benchmarks.results import Race, Results, Run
from demos.markdown import number, table

Column = tuple[str, Callable[[Race, Run], str]]


def _seconds(run: Run) -> str:
    if run.failure:
        return "**failed**"
    return number(run.total) + "†" * run.extrapolated


_PROBLEM: Column = "Problem", lambda race, run: race.title
_SOLVER: Column = "Solver", lambda race, run: run.solver
_UNKNOWNS: Column = "Unknowns", lambda race, run: f"{race.unknowns:,}"
_SOLVES: Column = "Solves", lambda race, run: f"{run.solves:,}"
_PEER: Column = "Best stock solver", lambda race, run: race.best.solver
_TOTALS: list[Column] = [
    ("Stock, s", lambda race, run: _seconds(race.best)),
    ("rbpc, s", lambda race, run: _seconds(run)),
    ("Speed-up", lambda race, run: number(race.gain(run), "×")),
]
_LEARNED: list[Column] = [
    ("Learned, ms", lambda race, run: number(1e3 * run.learned)),
    ("Its speed-up", lambda race, run: number(race.learned_gain(run), "×")),
]
_ITERATIONS: Column = (
    "Last iterations: stock, rbpc",
    lambda race, run: f"{number(race.best.last_iterations)}, {number(run.last_iterations)}",
)
_EACH: list[Column] = [
    ("µs a solve and unknown", lambda r, run: number(1e6 * run.total / run.solves / r.unknowns)),
    ("Bytes an unknown", lambda race, run: number(run.memory / race.unknowns)),
]
_ESTIMATE: Column = "Estimated", lambda race, run: number(run.estimate, "×")
_FULL = [_PROBLEM, _UNKNOWNS, _SOLVES, _PEER, *_TOTALS, *_LEARNED]


def _count(name: str, unit: float = 1) -> Callable[[Race, Run], str]:
    return lambda race, run: number(race.counts[name] / unit)


def _iterated(run: Run) -> str:
    return f"{sum(map(bool, run.iterations)):,}"


_POOL: list[Column] = [
    ("Jobs", lambda race, run: race.title),
    _UNKNOWNS,
    ("Solves that iterate: alone", lambda race, run: _iterated(race.best)),
    ("Pooled", lambda race, run: _iterated(run)),
    ("Alone, s", lambda race, run: _seconds(race.best)),
    ("Pooled, s", lambda race, run: _seconds(run)),
    ("Median job reads, MiB", _count("read", 2**20)),
    ("At most", _count("most", 2**20)),
    ("Folder at most, MiB", _count("kept", 2**20)),
]
_KILLS: list[Column] = [
    ("Jobs killed", _count("kills")),
    ("Files merged and removed", _count("removed")),
    ("Of those, lost", _count("lost")),
    ("Files that fail to load", _count("unreadable")),
]
_OUTPUTS: list[Column] = [
    _PROBLEM,
    _UNKNOWNS,
    ("Peer", _PEER[1]),
    ("pyMOR, s", lambda race, run: _seconds(race.best)),
    ("rbpc, s", lambda race, run: _seconds(run)),
    _TOTALS[-1],
    ("Worst error, in tolerances", lambda race, run: number(run.residual / 1e-8)),
]
_JOBS = {
    "Linear sequences, by `RBIPC`": ("sequences", "paper", "public"),
    "Whole programs, by `RBSNES`": ("programs",),
    "Outputs, by `evaluate`": ("outputs",),
}


def tables(results: Results) -> dict[str, str]:
    """The blocks of docs/benchmarks.md for which there are results."""

    def races(*sections: str) -> list[Race]:
        return [race for section in sections for race in results.get(section, {}).values()]

    large, small = results.get("scale", {}), results.get("sequences", {})
    pairs = [sizes[name] for name in large for sizes in (small, large) if name in sizes]
    paper = sorted(races("paper", "forms"), key=lambda race: race.title)
    blocks = {
        "sequences": _sequences(small, results.get("parallel", {})),
        "estimates": _table(races("estimates"), [_PROBLEM, *_TOTALS, _ESTIMATE]),
        "loose": _table(races("loose"), [_PROBLEM, _PEER, *_TOTALS]),
        "awkward": _table(races("awkward"), [_PROBLEM, _UNKNOWNS, *_TOTALS, _ITERATIONS]),
        "pool": _table(races("pool"), _POOL),
        "kills": _table([race for race in races("pool") if "kills" in race.counts], _KILLS),
        "paper": _table(paper, [_PROBLEM, _SOLVER, _PEER, *_TOTALS, *_LEARNED]),
        "public": _table(races("public"), [_PROBLEM, _SOLVER, *_FULL[1:]]),
        "scale": _table(pairs, [_PROBLEM, _UNKNOWNS, _PEER, *_TOTALS, *_EACH]),
        "own_pc": _table(races("own_pc"), [_PROBLEM, _UNKNOWNS, _SOLVES, *_TOTALS, _ITERATIONS]),
        "beyond": _table(races("beyond"), [c for c in _FULL if c is not _PEER]),
        "loops": _table(races("loops"), [_PROBLEM, _SOLVER, *_FULL[1:]]),
        "outputs": _table(races("outputs"), _OUTPUTS),
        "programs": _programs(races("programs")),
    }
    return {name: block for name, block in blocks.items() if block}


def headline(results: Results) -> dict[str, str]:
    """The README's block: each kind of job, with every loss. Empty if a section is missing."""
    if not all(results.get(section) for sections in _JOBS.values() for section in sections):
        return {}
    rows = []
    for job, sections in _JOBS.items():
        races = [race for section in sections for race in results[section].values()]
        races.sort(key=lambda race: -race.gain(race.ours[0]))
        gains = [race.gain(race.ours[0]) for race in races]
        named = [
            f"{race.title}, {number(gain, '×')}{'†' * race.best.extrapolated}"
            for race, gain in zip(races, gains, strict=True)
        ]
        mean = number(geometric_mean(gains), "×") + "†" * any(r.best.extrapolated for r in races)
        losses = [name for name, gain in zip(named, gains, strict=True) if gain < 1]
        rows.append([job, str(len(races)), mean, named[0], "; ".join(losses or named[-1:])])
    header = ["Job", "Problems", "Geometric mean", "Best", "Every loss, or else the least gain"]
    return {"headline": table(header, rows)}


def _table(races: Iterable[Race], columns: Sequence[Column]) -> str:
    rows = [[cell(race, run) for _, cell in columns] for race in races for run in race.ours]
    return table([header for header, _ in columns], rows) if rows else ""


def _programs(races: Sequence[Race]) -> str:
    """Each race's second solver is stock Newton from a start that is chosen by hand."""
    by_hand: Column = "By hand", lambda race, run: number(race.gain(race.ours[1]), "×")
    columns = [*_FULL, by_hand]
    rows = [[cell(race, race.ours[0]) for _, cell in columns] for race in races]
    return table([header for header, _ in columns], rows) if rows else ""


def _sequences(one: dict[str, Race], two: dict[str, Race]) -> str:
    """One rank and two, side by side."""
    if not (either := two | one):
        return ""
    first, second = [_PEER, *_TOTALS], [_PEER, _TOTALS[-1]]

    def cells(race: Race | None, columns: list[Column]) -> list[str]:
        return [cell(race, race.ours[0]) if race else "–" for _, cell in columns]

    def mean(races: dict[str, Race]) -> str:
        gains = [race.gain(race.ours[0]) for race in races.values()]
        return number(geometric_mean(gains), "×") if gains and math.isfinite(sum(gains)) else "–"

    lead = [_PROBLEM, _UNKNOWNS, _SOLVES]
    rows = [
        cells(race, lead) + cells(one.get(name), first) + cells(two.get(name), second)
        for name, race in either.items()
    ]
    rows.append(["Geometric mean", *[""] * 5, mean(one), "", mean(two)])
    header = [name for name, _ in lead + first] + ["Best on two ranks", "Speed-up on two"]
    return table(header, rows)
