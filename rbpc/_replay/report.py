"""The results in words and as JSON."""

import json
import math
import shlex

import numpy as np

from rbpc._replay.candidates import DIRECT_UP_TO
from rbpc._replay.recording import Recording
from rbpc._replay.runs import Run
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
        sum(run.iterations) if run.iterations else "",
        f"{np.max(run.residuals):.1e}" if run.residuals else "",
        "" if run.basis_size is None else run.basis_size,
        _stop(run) if run.status == "stopped" else run.failure,
    ).rstrip()


def conclusion(verdict: Verdict) -> str:
    """Whether rbpc helps, why, from when, and with which options."""
    ours, theirs = verdict.rbpc, verdict.stock
    if verdict.lacks_time or not (ours or theirs):
        return f"No verdict: {reason(verdict)}"
    opening = f"rbpc {'helps' if verdict.helps else 'does not help'} here: "
    if ours and theirs:
        lines = [
            f'{opening}"{ours.candidate.name}" is {"about " * bool(verdict.unfinished)}'
            f"{verdict.speedup:.2f} times as fast as the best stock solver, "
            f'"{theirs.candidate.name}".',
            f"Why: {reason(verdict)}",
            _break_even(verdict),
        ]
    else:
        lines = [opening + reason(verdict)]
    if pace := verdict.late_pace:
        lines.append(
            f"Over the last quarter, a solve took {1e3 * pace[0]:.2f} ms with rbpc "
            f"and {1e3 * pace[1]:.2f} ms without."
        )
    if ours and verdict.helps:
        lines += ["Use these options (a C or Fortran program also needs -python):"]
        lines += [f"  {_options(ours)}"]
    elif theirs:
        lines += ["The fastest without rbpc:", f"  {_options(theirs)}"]
        if ours and verdict.projected_break_even:
            lines += ["To try rbpc on a longer sequence:", f"  {_options(ours)}"]
    return "\n".join(lines)


def reason(verdict: Verdict) -> str:
    """Why the verdict is what it is."""
    ours, theirs = verdict.rbpc, verdict.stock
    if verdict.lacks_time:
        who = "no stock solver" if ours else "no solver with rbpc" if theirs else "no solver"
        failed = any(run.status == "failed" for run in verdict.runs)
        advice = ", or check that the matrices are not singular, since some failed" * failed
        return f"{who} finished a system in the time that it had. Give a larger --budget{advice}."
    if ours is None and theirs is None:
        return (
            "no solver reached the tolerance on every system. If the residuals came close, give a "
            "larger -ksp_rtol; if not, check that the matrices are not singular."
        )
    if theirs is None:
        return "no stock solver reached the tolerance on every system."
    if ours is None:
        if any(run.candidate.is_rbpc and run.too_slow for run in verdict.runs):
            return "its first solve took far longer than the best stock solver took for all."
        return "it did not reach the tolerance on every system."
    return _from_stats(ours, theirs, verdict.helps)


def caveats(recording: Recording, verdict: Verdict, unjudged: list[str]) -> list[str]:
    """What the verdict did not see, a line for each."""
    lines = [triangle(recording)] if recording.triangle else []
    if verdict.lacks_time:
        return lines
    short = [] if recording.whole else [f"Only the first {len(recording):,} systems were read."]
    short += [
        f'"{run.candidate.name}" solved {len(run.seconds):,} of the {len(recording):,} systems, '
        "and the rest are estimated from those."
        for run in verdict.unfinished
    ]
    if unjudged:
        short.append(f"There was no time to judge: {'; '.join(unjudged)}.")
    return lines + short + ["A larger --budget measures more."] * bool(short)


def triangle(recording: Recording) -> str:
    """The warning for a matrix that may be half of one."""
    return (
        f"{recording.triangle} is triangular, and is solved as it is. If it is half of a symmetric "
        "matrix, the verdict is void: save both triangles. -mat_type aij silences this."
    )


def as_json(recording: Recording, rtol: float, verdict: Verdict, caveats: list[str]) -> str:
    """Everything that was measured, under the keys that docs/replay.md lists."""
    solvers = [
        {
            "name": run.candidate.name,
            "options": _options(run),
            "status": run.status,
            "basis_size": (run.basis_size or 0) if run.candidate.is_rbpc else None,
            "seconds": run.seconds,
            "iterations": run.iterations,
            "residuals": [value if math.isfinite(value) else None for value in run.residuals],
        }
        for run in verdict.runs
    ]
    results = {
        "systems": len(recording),
        "unknowns": recording.size,
        "symmetric": recording.symmetric,
        "ranks": recording.comm.size,
        "rtol": rtol,
        "helps": verdict.helps,
        "reason": reason(verdict),
        "caveats": caveats,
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


def _stop(run: Run) -> str:
    cause = "too slow" if run.too_slow else "out of time"
    if run.seconds:
        solved = _count(len(run.seconds), "system")
        return f"{cause}, after {solved}; about {run.estimate:,.1f} s for all"
    step = "set-up" if run.set_up is None else "solve"
    return f"{cause}, after {run.elapsed:.1f} s in its first {step}"


def _from_stats(ours: Run, theirs: Run, helps: bool) -> str:
    """The reason for a ratio of times, from the counts of rbpc's own summary."""
    stats = ours.stats
    assert stats is not None
    steps = [sum(run.iterations) / len(run.iterations) for run in (ours, theirs)]
    counts = (
        f"rbpc's guess was the solution in {stats.hits:,} of {_count(stats.solves, 'solve')}, and "
        f"a solve took {steps[0]:.1f} iterations on average, against {steps[1]:.1f}."
    )
    if helps:
        return counts
    cause = stats._cause or (
        f"by counts of work, the basis gains about {stats.speed_up:.1f} times over its "
        f'preconditioner alone; in time, that is not enough against "{theirs.candidate.name}".'
    )
    return f"{cause}\n{counts}"


def _options(run: Run) -> str:
    options = run.candidate.options | run.tuned
    words = [word for key, value in options.items() for word in (f"-{key}", value)]
    return shlex.join(filter(None, words))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
