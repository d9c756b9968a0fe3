"""Which candidates run, in which order and for how long. Everything here is collective."""

import math
from collections.abc import Iterator

from rbpc._replay.candidates import Candidate, Field
from rbpc._replay.recording import Recording
from rbpc._replay.runner import Run, timed

# A candidate is stopped once it has taken this many times as long as the best of its kind.
_HOPELESS = 2.0
_PATIENCE_SECONDS = 1.0
# A brief run is mostly noise and cold caches, so it is repeated and the best one counts.
_BRIEF_SECONDS = 0.3
_REPEATS = 2


def fastest(runs: list[Run], *, rbpc: bool) -> Run | None:
    """The best run that solved every system, among those with rbpc or those without."""
    finished = [run for run in runs if run.status == "ok" and run.candidate.is_rbpc == rbpc]
    return min(finished, key=lambda run: run.total, default=None)


def race(recording: Recording, field: Field) -> Iterator[Run]:
    """Run one candidate after another, each on the whole sequence."""
    runs: list[Run] = []

    def run_all(candidates: list[Candidate]) -> Iterator[Run]:
        for candidate in candidates:
            best = fastest(runs, rbpc=candidate.is_rbpc)
            limit = max(_HOPELESS * best.total, _PATIENCE_SECONDS) if best else math.inf
            # A factorisation cannot be stopped, so none starts once one alone has lost the race.
            if (
                candidate.is_direct
                and not candidate.is_rbpc
                and _factoring(runs) > limit / _HOPELESS
            ):
                continue
            run = _best_run(recording, candidate, limit)
            # A positive diagonal only suggests that CG will do.
            if run.status == "failed" and (other := field.indefinite(candidate)):
                second = _best_run(recording, other, limit)
                run = run if second.status == "failed" else second
            runs.append(run)
            yield run

    yield from run_all(field.stock())
    warm = sorted(runs, key=_pace)
    leaders = _leaders(warm)
    if len(recording) > 1:
        # The best PC comes first. If a warm start saved it nothing, it may harm the others too.
        yield from run_all([field.cold(warm[0].candidate)])
        misled = runs[-1].status == "ok" and sum(runs[-1].iterations) <= sum(warm[0].iterations)
        others = [run for run in warm[1:] if (misled and run.status == "ok") or _failed_late(run)]
        yield from run_all([field.cold(run.candidate) for run in others])
        yield from run_all([guess for leader in leaders for guess in field.projected(leader)])
    yield from run_all([field.rbipc(), *map(field.rbksp, leaders)])
    for candidate in field.yours():
        yield _best_run(recording, candidate, math.inf)
        if not (candidate.is_rbpc or candidate.is_eisenstat):
            yield from run_all([field.rbksp(candidate)])


def _leaders(ranked: list[Run]) -> list[Candidate]:
    """The best cheap and the best costly preconditioner, of those that can be given a guess."""
    usable = [run.candidate for run in ranked if _pace(run) < math.inf]
    best = {item.costly: item for item in reversed(usable) if not item.is_eisenstat}
    return [best[costly] for costly in sorted(best)]


def _pace(run: Run) -> float:
    return math.inf if run.status == "failed" else run.total / len(run.seconds)


def _factoring(runs: list[Run]) -> float:
    """The seconds of the latest direct solver's first solve, which the next will not beat."""
    direct = [run for run in runs if run.candidate.is_direct and run.status != "failed"]
    return direct[-1].seconds[0] if direct else 0.0


def _failed_late(run: Run) -> bool:
    """Whether it solved the first system, where a warm start is a cold one, but not all."""
    return run.status == "failed" and len(run.seconds) > 1


def _best_run(recording: Recording, candidate: Candidate, limit: float) -> Run:
    run = timed(recording, candidate, limit)
    if run.status != "ok" or run.total > _BRIEF_SECONDS:
        return run
    repeats = [timed(recording, candidate, limit) for _ in range(_REPEATS)]
    return fastest([run, *repeats], rbpc=candidate.is_rbpc) or run
