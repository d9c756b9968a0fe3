"""The results in words and as JSON."""

import json
import math
import shlex

import numpy as np

from rbpc._replay.candidates import DIRECT_UP_TO, Candidate
from rbpc._replay.recording import Recording
from rbpc._replay.runner import Run
from rbpc._replay.verdict import Verdict

_ROW = "{:<34} {:>9} {:>10} {:>9} {:>4}  {}"


def heading(recording: Recording, method: str, rtol: float) -> str:
    """What is being solved, and the head of the table."""
    kind = ("" if recording.symmetric else "non-") + (
        "Hermitian" if recording.complex else "symmetric"
    )
    lines = [
        f"{_count(len(recording), f'{kind} system')} of {_count(recording.size, 'unknown')} on "
        f"{_count(recording.comm.size, 'rank')}, by {method} to a true residual of {rtol:g}."
    ]
    if recording.size > DIRECT_UP_TO:
        lines.append("Direct solvers are left out at this size; -pc_type cholesky or lu adds one.")
    columns = _ROW.format("solver", "seconds", "iterations", "residual", "N", "")
    return "\n".join([*lines, "", columns.rstrip()])


def row(run: Run) -> str:
    """A run's line in the table: its total time and iterations, and its worst residual."""
    return _ROW.format(
        run.candidate.name,
        f"{run.total:.3f}" if run.status == "ok" else run.status,
        sum(run.iterations),
        f"{np.max(run.residuals):.1e}" if run.residuals else "",
        "" if run.basis_size is None else run.basis_size,
        run.note,
    ).rstrip()


def conclusion(verdict: Verdict) -> str:
    """Whether rbpc helps, from when, and with which options."""
    ours, theirs, speedup = verdict.rbpc, verdict.stock, verdict.speedup
    if theirs is None and ours is None:
        return (
            "No verdict: no solver reached the tolerance on every system. If the residuals came "
            "close, give a larger -ksp_rtol; if not, check that the matrices are not singular."
        )
    if theirs is None:
        lines = ["rbpc helps here: no stock solver reached the tolerance on every system."]
    elif ours is None or speedup is None:
        lines = ["rbpc does not help here: it did not reach the tolerance on every system."]
    else:
        lines = [
            f"rbpc {'helps' if verdict.helps else 'does not help'} here: "
            f'"{ours.candidate.name}" is {speedup:.2f} times as fast as the best stock solver, '
            f'"{theirs.candidate.name}".',
            _break_even(verdict),
        ]
    if pace := verdict.late_pace:
        lines.append(
            f"Over the last quarter, a solve took {1e3 * pace[0]:.2f} ms with rbpc "
            f"and {1e3 * pace[1]:.2f} ms without."
        )
    if ours and verdict.helps:
        lines += ["Use these options (a C or Fortran program also needs -python):"]
        lines += _recipe(ours.candidate)
    elif theirs:
        lines += ["The fastest without rbpc:", *_recipe(theirs.candidate)]
        if ours and verdict.projected_break_even:
            lines += ["To try rbpc on a longer sequence:", *_recipe(ours.candidate)]
    return "\n".join(lines)


def as_json(recording: Recording, rtol: float, runs: list[Run], verdict: Verdict) -> str:
    """Everything that was measured, under the keys that docs/replay.md lists."""
    solvers = [
        {
            "name": run.candidate.name,
            "options": _options(run.candidate),
            "status": run.status,
            "basis_size": run.basis_size,
            "seconds": run.seconds,
            "iterations": run.iterations,
            "residuals": [value if math.isfinite(value) else None for value in run.residuals],
        }
        for run in runs
    ]
    results = {
        "systems": len(recording),
        "unknowns": recording.size,
        "symmetric": recording.symmetric,
        "ranks": recording.comm.size,
        "rtol": rtol,
        "helps": verdict.helps,
        "speedup": verdict.speedup,
        "break_even": verdict.break_even,
        "best_rbpc": verdict.rbpc.candidate.name if verdict.rbpc else None,
        "best_stock": verdict.stock.candidate.name if verdict.stock else None,
        "solvers": solvers,
    }
    return json.dumps(results, allow_nan=False)


def _break_even(verdict: Verdict) -> str:
    if verdict.break_even:
        doubt = "" if verdict.helps else ", but its lead is within the noise of one run"
        return f"It breaks even at solve {verdict.break_even}{doubt}."
    if verdict.projected_break_even:
        return f"At its late pace it would break even near solve {verdict.projected_break_even}."
    return "It does not break even."


def _recipe(candidate: Candidate) -> list[str]:
    keeping = ["  with a copy of the matrix as Pmat, renewed when the iterations grow."]
    return [f"  {_options(candidate)}", *keeping * candidate.kept]


def _options(candidate: Candidate) -> str:
    words = [word for key, value in candidate.options.items() for word in (f"-{key}", value)]
    return shlex.join(filter(None, words))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
