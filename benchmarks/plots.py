"""The results as a picture."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.results import Race, Results

_COLUMNS = 4


def draw(results: Results, folder: Path) -> list[Path]:
    """Whichever pictures there are results for."""
    races = [race for race in results.get("sequences", {}).values() if race.finished]
    return [_sequences(races, folder / "sequences.png")] if races else []


def _sequences(races: list[Race], path: Path) -> Path:
    """For each sequence, the time spent up to each solve."""
    rows = math.ceil((len(races) + 1) / _COLUMNS)
    figure = Figure(figsize=(10, 2.1 * rows + 0.5), layout="constrained")
    panels = figure.subplots(rows, _COLUMNS, squeeze=False).ravel()
    for axes, race in zip(panels, races, strict=False):
        ours = race.ours[0]
        for run, label, colour in ((race.best, "best stock", "#777777"), (ours, "rbpc", "#0072B2")):
            spent, done = np.cumsum([0, *run.all_seconds]), len(run.seconds)
            axes.plot(spent[: done + 1], color=colour, label=label)
            axes.plot(range(done, len(spent)), spent[done:], ":", color=colour)
        axes.set(xlim=(0, ours.solves), ylim=0)
        axes.set_title(f"{race.title}, {race.gain(ours):.2g}×", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[len(races) :]:
        axes.set_axis_off()
    panels[len(races)].legend(
        *panels[0].get_legend_handles_labels(),
        title="Dotted: extrapolated",
        loc="center",
        frameon=False,
    )
    figure.supxlabel("solves", fontsize=10)
    figure.supylabel("seconds, set-ups and learning included", fontsize=10)
    figure.savefig(path, dpi=100)
    return path
