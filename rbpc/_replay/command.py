"""The course of ``rbpc replay``, from its arguments to its exit status."""

import math
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from rbpc._petsc import PETSc, require_doubles
from rbpc._petsc.comm import Comm
from rbpc._replay import plot, report
from rbpc._replay.budget import Budget
from rbpc._replay.candidates import Field, Settings
from rbpc._replay.race import Race
from rbpc._replay.recording import Recording
from rbpc._replay.runner import cause_of, vet
from rbpc._replay.verdict import Verdict

_SOLVER_PREFIXES = ("ksp_", "pc_", "sub_", "mg_")


@dataclass(frozen=True)
class Request:
    """The command's own arguments."""

    matrices: Sequence[str]
    rhs: Sequence[str]
    json: bool
    picture: Path | None
    seconds: float
    start: float
    """When the command began, by `time.perf_counter`."""


def replay(request: Request) -> int:
    """Returns 0 after a verdict, 1 if there is none, and 2 for bad input. Collective."""
    comm = Comm()
    try:
        return _replay(comm, request)
    except (ValueError, OSError, PETSc.Error) as error:
        _say(comm, f"rbpc replay: {cause_of(error)}", sys.stderr)
        return 2


def _replay(comm: Comm, request: Request) -> int:
    require_doubles()
    given, budget = _take_solver_options(), Budget(comm, request.seconds, request.start)
    # Not to stderr either: while that is in use, Open MPI 5.0 diverts pieces of stdout into it.
    table = None if request.json else sys.stdout
    rtol = _tolerance(given.get("ksp_rtol", "1e-8"))
    with comm.together():
        if request.picture and comm.rank == 0:
            plot.require_drawable(request.picture)

    storage = PETSc.Options().getInt("mat_block_size", 0), _take_mat_type()
    with closing(Recording(comm, request.matrices, request.rhs, *storage, budget)) as recording:
        field = Field(recording, given)
        first = field.stock()[0]
        for candidate in [first, field.rbipc(), field.rbksp(first), *field.yours()]:
            vet(comm, candidate)
        if recording.triangle:
            _say(comm, f"rbpc replay: {report.triangle(recording)}", sys.stderr)
        _say(comm, report.heading(recording, field.method, rtol), table)
        race = Race(recording, field, budget)

        def conclude() -> int:
            verdict = Verdict.of(race.runs)
            caveats = report.caveats(recording, verdict, race.unjudged)
            _say(comm, "\n".join(["", report.conclusion(verdict), *caveats]), table)
            if request.json:
                _say(comm, report.as_json(recording, rtol, verdict, caveats), sys.stdout)
            if request.picture and comm.rank == 0:
                plot.draw(request.picture, verdict)
            return 0 if (verdict.rbpc or verdict.stock) and not verdict.lacks_time else 1

        with budget.enforced(conclude):
            for run in race:
                _say(comm, report.row(run), table)
    with comm.together():
        return conclude()


def _take_mat_type() -> str:
    """It tells how the files are to be read, and is not for any matrix that a solver makes."""
    database = PETSc.Options()
    kind: str = database.getString("mat_type", "") or ""
    database.delValue("mat_type")
    return kind.lower()


def _take_solver_options() -> Settings:
    """Move the user's solver options out of PETSc's database, to lend them to each candidate."""
    database = PETSc.Options()
    keys = [key for key in database.getAll() if key.startswith(_SOLVER_PREFIXES)]
    given = {key: database.getString(key, "") or "" for key in keys}
    for key in keys:
        database.delValue(key)
    for own in ("pc_rb_", "ksp_rb_"):
        joint = {f"{own}share", f"{own}pool"} & given.keys()
        if joint or {f"{own}load", f"{own}save"} <= given.keys():
            raise ValueError(
                f"with -{own}share, -{own}pool, or both -{own}load and -{own}save, one run could "
                "learn from another; leave it out"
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
