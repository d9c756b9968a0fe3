"""The course of ``rbpc replay``, from its arguments to its exit status."""

import math
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TextIO

from rbpc._petsc import PETSc, require_doubles
from rbpc._petsc.comm import Comm
from rbpc._replay import plot, report
from rbpc._replay.candidates import Field, Settings
from rbpc._replay.race import race
from rbpc._replay.recording import Recording
from rbpc._replay.runner import cause_of, vet
from rbpc._replay.verdict import Verdict

_SOLVER_PREFIXES = ("ksp_", "pc_", "sub_", "mg_")


def replay(matrices: Sequence[str], rhs: Sequence[str], json: bool, picture: Path | None) -> int:
    """Returns 0 after a verdict, 1 if no solver succeeded, and 2 for bad input. Collective."""
    comm = Comm()
    try:
        return _replay(comm, matrices, rhs, json, picture)
    except (ValueError, OSError, PETSc.Error) as error:
        _say(comm, f"rbpc replay: {cause_of(error)}", sys.stderr)
        return 2


def _replay(
    comm: Comm, matrices: Sequence[str], rhs: Sequence[str], json: bool, picture: Path | None
) -> int:
    require_doubles()
    given = _take_solver_options()
    # Not to stderr either: while that is in use, Open MPI 5.0 diverts pieces of stdout into it.
    table = None if json else sys.stdout
    rtol = _tolerance(given.get("ksp_rtol", "1e-8"))
    with comm.together():
        if picture and comm.rank == 0:
            plot.require_drawable(picture)

    block_size = PETSc.Options().getInt("mat_block_size", 0)
    with closing(Recording(comm, matrices, rhs, block_size)) as recording:
        field = Field(recording, given)
        first = field.stock()[0]
        for candidate in [first, field.rbipc(), field.rbksp(first), *field.yours()]:
            vet(comm, candidate)
        _say(comm, report.heading(recording, field.method, rtol), table)
        runs = []
        for run in race(recording, field):
            runs.append(run)
            _say(comm, report.row(run), table)

    verdict = Verdict.of(runs)
    _say(comm, "\n" + report.conclusion(verdict), table)
    if json:
        _say(comm, report.as_json(recording, rtol, runs, verdict), sys.stdout)
    with comm.together():
        if picture and comm.rank == 0:
            plot.draw(picture, runs, verdict)
    return 0 if verdict.rbpc or verdict.stock else 1


def _take_solver_options() -> Settings:
    """Move the user's solver options out of PETSc's database, to lend them to each candidate."""
    database = PETSc.Options()
    keys = [key for key in database.getAll() if key.startswith(_SOLVER_PREFIXES)]
    given = {key: database.getString(key, "") or "" for key in keys}
    for key in keys:
        database.delValue(key)
    for own in ("pc_rb_", "ksp_rb_"):
        if f"{own}share" in given or {f"{own}load", f"{own}save"} <= given.keys():
            raise ValueError(
                f"with -{own}share, or both -{own}load and -{own}save, one run could learn from "
                "another; leave it out"
            )
    return given


def _tolerance(text: str) -> float:
    try:
        rtol = float(text)
    except ValueError:
        rtol = math.nan
    if not 0 < rtol < 1:
        raise ValueError(f"-ksp_rtol must be a number between 0 and 1; got {text!r}")
    return rtol


def _say(comm: Comm, text: str, stream: TextIO | None) -> None:
    if stream and comm.rank == 0:
        print(text, file=stream, flush=True)
