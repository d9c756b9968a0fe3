"""The picture of a replay. Only this module needs matplotlib, and only when it is called."""

import os
from pathlib import Path

import numpy as np

from rbpc._replay.runs import Run
from rbpc._replay.verdict import Verdict

_RBPC, _STOCK = "tab:orange", "tab:blue"


def require_drawable(path: Path) -> None:
    """Raise before the race whatever would stop the picture after it."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs matplotlib; install it, or rbpc's extra [plot]") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path}: the name of a plot must end in a format: .png, .pdf or .svg")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: cannot write there; name a file in a folder that exists")


def draw(path: Path, verdict: Verdict) -> None:
    """Plot the time so far and the iterations of each solve, with the best two runs in bold."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(10, 4), layout="constrained")
    time, work = figure.subplots(1, 2, sharex=True)
    best = [run for run in (verdict.rbpc, verdict.stock) if run]
    for run in best:
        solves, style = np.arange(1, len(run.seconds) + 1), {"color": _colour(run), "marker": "."}
        time.plot(solves, np.cumsum(run.seconds), lw=2, label=run.candidate.name, **style)
        work.plot(solves, run.iterations, lw=2, clip_on=False, **style)
    labels = {True: "rbpc, other ways", False: "other stock solvers"}
    for run in verdict.runs:
        if run not in best and run.status != "failed":
            solves, label = (
                np.arange(1, len(run.seconds) + 1),
                labels.pop(run.candidate.is_rbpc, ""),
            )
            time.plot(solves, np.cumsum(run.seconds), c=_colour(run), lw=1, alpha=0.3, label=label)
    if verdict.helps and verdict.break_even:
        time.axvline(verdict.break_even, color="grey", linestyle=":", label="break-even")
    if best:
        time.set_ylim(0, 1.6 * max(run.total for run in best))
        time.legend(loc="upper left")
    time.set(xlabel="solve", ylabel="seconds so far, set-up included")
    work.set(xlabel="solve", ylabel="iterations")
    work.set_ylim(bottom=0)
    for axis in (work.xaxis, work.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path, dpi=120)


def _colour(run: Run) -> str:
    return _RBPC if run.candidate.is_rbpc else _STOCK
