"""The paper's figures, redrawn from the sweeps."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.problems.grid import Array
from benchmarks.race import RTOL
from demos.paper.experiments import Study
from demos.paper.sweeps import Sweep, break_even

_COLOURS = {"CG": "#555555", "GAMG-CG": "#009E73", "RBI": "#E69F00", "RBCG": "#0072B2"}


def slices(solutions: list[tuple[str, Array]], path: Path) -> None:
    """The solutions on z = ½."""
    figure, axes = _figure(1, len(solutions), height=2.8, width=3.2)
    for ax, (title, values) in zip(axes.flat, solutions, strict=True):
        grid = np.linspace(0, 1, len(values))
        figure.colorbar(ax.contourf(grid, grid, values, 14), ax=ax, shrink=0.85)
        ax.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    _save(figure, path)


def histories(study: Study, path: Path) -> None:
    """For each N, the best and worst histories, and a closer look at their first steps."""
    panels = _by_size(study)
    figure, axes = _figure(len(panels), 2)
    for (whole, zoomed), (size, sweeps) in zip(axes, panels.items(), strict=True):
        _histories(whole, sweeps, f"{study.title}, N = {size}")
        _histories(zoomed, sweeps, "The first steps")
        reach = max(max(sweep.steps) for sweep in sweeps if sweep.scheme in ("GAMG-CG", "RBCG"))
        zoomed.set_xlim(-0.02 * reach, 1.1 * reach)
    _legend(figure, axes[0, 0], "Solid: the μ that took most steps. Dashed: fewest.")
    _save(figure, path)


def times(study: Study, path: Path) -> None:
    """For each N, the cumulative time."""
    panels = _by_size(study)
    figure, axes = _figure(1, len(panels), height=3.6)
    for ax, (size, sweeps) in zip(axes.flat, panels.items(), strict=True):
        _times(ax, sweeps, f"{study.title}, N = {size}")
    _legend(figure, axes[0, 0], "Offline stage included. ○ marks where RBCG breaks even.")
    _save(figure, path)


def steps(studies: list[Study], path: Path) -> None:
    """The mean of the best and worst counts against N."""
    figure, axes = _figure(1, len(studies), height=3.6)
    for ax, study in zip(axes.flat, studies, strict=True):
        for scheme, colour in _COLOURS.items():
            if sweeps := [sweep for sweep in study.sizes if sweep.scheme == scheme]:
                counts = [np.nan if sweep.failures else _midrange(sweep) for sweep in sweeps]
                ax.plot([sweep.size for sweep in sweeps], counts, "o-", c=colour, label=scheme)
            else:
                ax.axhline(_midrange(study.sweep(scheme)), c=colour, ls=":", label=scheme)
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set(title=study.title, xlabel="N", ylabel="steps", ylim=(-0.2, None))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure, axes[0, 0], "The mean of the fewest and the most steps.")
    _save(figure, path)


def large(study: Study, path: Path) -> None:
    """Histories and times on the fine mesh."""
    figure, axes = _figure(1, 2, height=3.6)
    title = f"{study.title}, {study.unknowns:,} unknowns, N = {study.sweep('RBCG').size}"
    _histories(axes[0, 0], study.main, title)
    axes[0, 0].set_xlim(-0.5, 2 * max(study.sweep("GAMG-CG").steps))
    _times(axes[0, 1], study.main, "Offline stage included")
    _legend(figure, axes[0, 0], "Solid: most steps. Dashed: fewest. ○: RBCG breaks even.")
    _save(figure, path)


def _histories(ax: Axes, sweeps: list[Sweep], title: str) -> None:
    for sweep in sweeps:
        ranked = sorted(sweep.histories, key=lambda history: (len(history), history[-1]))
        best, worst = ranked[0], ranked[-1]
        # A history of one point would otherwise be invisible.
        style = {"c": _COLOURS[sweep.scheme], "marker": "o", "ms": 3, "markevery": [-1]}
        ax.semilogy(worst, label=sweep.scheme, **style)
        ax.semilogy(best, ls="--", **style)
    ax.axhline(RTOL, c="black", lw=0.5)
    ax.set(title=title, xlabel="step", ylabel="relative residual")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _times(ax: Axes, sweeps: list[Sweep], title: str) -> None:
    valid = {sweep.scheme: sweep.cumulative for sweep in sweeps if not sweep.failures}
    for scheme, seconds in valid.items():
        ax.loglog(range(1, len(seconds) + 1), seconds, c=_COLOURS[scheme], label=scheme)
    notes = [f"{sweep.scheme} failed" for sweep in sweeps if sweep.failures]
    for peer in ("CG", "GAMG-CG"):
        if peer in valid and "RBCG" in valid:
            count = break_even(valid["RBCG"], valid[peer])
            notes.append(f"ahead of {peer} from solve {count}" if count else f"behind {peer}")
            if count:
                ax.plot(count, valid["RBCG"][count - 1], "o", c=_COLOURS[peer], mfc="none", ms=9)
    ax.text(0.98, 0.03, "\n".join(notes), transform=ax.transAxes, ha="right", size="small")
    ax.set(title=title, xlabel="solves", ylabel="cumulative seconds")


def _by_size(study: Study) -> dict[int, list[Sweep]]:
    sizes = sorted({sweep.size for sweep in study.main} - {0})
    return {size: [sweep for sweep in study.main if sweep.size in (0, size)] for size in sizes}


def _midrange(sweep: Sweep) -> float:
    return (min(sweep.steps) + max(sweep.steps)) / 2


def _figure(
    rows: int, columns: int, height: float = 2.9, width: float = 4.2
) -> tuple[Figure, np.ndarray]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure: Figure, ax: Axes, note: str) -> None:
    lines, labels = ax.get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=4, title=note, frameon=False)


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=85)
