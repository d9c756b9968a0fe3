"""Which candidates run, in which order and for how long. Everything here is collective.

Stock solvers keep their pace, so a brief run ranks them. Those that learn need long runs, and get
most of the time. What is then left goes to the runs on which the verdict rests.
"""

import math
from collections.abc import Iterator

from rbpc._replay import limits
from rbpc._replay.budget import Budget
from rbpc._replay.candidates import Candidate, Field
from rbpc._replay.recording import Recording
from rbpc._replay.runner import timed
from rbpc._replay.runs import Run, fastest

# Shares of the time that is left: for a round of brief runs, and for RBIPC.
_ROUND, _RBIPC = 0.4, 0.5
# Shares of a round: the most for a brief run, and the least with which any run is started.
_BRIEF, _LEAST = 0.08, 0.01
# The share of what is left of a round for a run whose first system takes longer than that.
_SLOW_START = 1 / 3
# A run is made again only with this many times as long as it has had.
_WORTH_REPEATING = 1.5
# An estimate from a brief run may be too high by this factor.
_DOUBT = 1.5


class Race:
    """Iterate over it to make the runs, and get each as it ends."""

    def __init__(self, recording: Recording, field: Field, budget: Budget) -> None:
        self._recording, self._field, self._budget = recording, field, budget
        self._runs: dict[str, Run] = {}
        self._running: Candidate | None = None
        self._left_out: list[str] = []

    @property
    def runs(self) -> list[Run]:
        """The longest run so far of each candidate. Not collective."""
        return list(self._runs.values())

    @property
    def unjudged(self) -> list[str]:
        """The candidates that might lead, but lacked the time for one system. Not collective."""
        cut = [run.candidate.name for run in _might_lead(self.runs) if not run.seconds]
        running = [self._running.name, "any after it"] if self._running else []
        return [*dict.fromkeys(cut + self._left_out + running)]

    def __iter__(self) -> Iterator[Run]:
        field = self._field
        # On several ranks a set-up cannot be stopped, so those that may be long wait for rbpc.
        late = [item for item in field.stock() if item.costly and self._recording.comm.size > 1]
        early = [item for item in field.stock() if item not in late]
        yield from self._round(early, _ROUND / 2 if late else _ROUND)
        yield from self._run(field.rbipc(), _RBIPC * self._budget.left())
        yield from self._round(late)
        warm = [run for run in self.runs if not run.candidate.is_rbpc]
        warm.sort(key=lambda run: run.estimate)
        yield from self._round(field.yours())
        yield from self._cold_starts(warm)
        yield from self._learners(_leaders(warm))
        yield from self._finals()

    def _round(self, candidates: list[Candidate], share: float = _ROUND) -> Iterator[Run]:
        """A brief run of each, or a whole one where that is not much longer."""
        length, start = share * self._budget.left(), self._budget.spent()
        for place, candidate in enumerate(candidates):
            left = length - (self._budget.spent() - start)
            if self._set_up_has_lost(candidate):
                continue
            if left <= _LEAST * length < math.inf:
                self._left_out.append(candidate.name)
                continue
            equal = left / (len(candidates) - place)
            most = max(_SLOW_START * left, equal)
            yield from self._run(candidate, most, min(equal, _BRIEF * length))

    def _cold_starts(self, warm: list[Run]) -> Iterator[Run]:
        """The best PC from zero. If a warm start saved it nothing, that may harm the others too."""
        if len(self._recording) == 1 or not warm or not warm[0].seconds:
            return
        misled = False
        for cold in self._round([self._field.cold(warm[0].candidate)]):
            pairs = zip(cold.iterations, warm[0].iterations, strict=False)
            saved = [ours - theirs for ours, theirs in pairs]
            misled = cold.status != "failed" and len(saved) > 1 and sum(saved) <= 0
            yield cold
        others = [run for run in warm[1:] if (misled and _contends(run)) or _failed_late(run)]
        yield from self._round([self._field.cold(run.candidate) for run in others])

    def _learners(self, leaders: list[Candidate]) -> Iterator[Run]:
        """The best preconditioners with PETSc's guesses, and then with rbpc's."""
        field = self._field
        guesses = [guess for leader in leaders for guess in field.projected(leader)]
        yours = [run.candidate for run in self.runs if run.candidate.is_yours and run.set_up]
        wrapped = [*leaders, *(item for item in yours if not (item.is_rbpc or item.is_eisenstat))]
        queue = guesses * (len(self._recording) > 1) + [*map(field.rbksp, wrapped)]
        for place, candidate in enumerate(queue):
            # Equal shares, with one more for the finals.
            yield from self._run(candidate, self._budget.left() / (len(queue) - place + 1))

    def _finals(self) -> Iterator[Run]:
        """Longer runs of those that lead without having finished, or that might yet lead."""
        repeated: set[str] = set()
        while True:
            left = self._budget.left()
            queue = [
                run
                for run in _undecided(self.runs)
                if run.candidate.name not in repeated and left > _WORTH_REPEATING * run.elapsed
            ]
            if not queue:
                return
            run, *others = queue
            repeated.add(run.candidate.name)
            seconds = max(left / 2, _WORTH_REPEATING * run.elapsed) if others else left
            yield from self._run(run.candidate, seconds, early=False)

    def _run(
        self, candidate: Candidate, most: float, share: float = math.inf, *, early: bool = True
    ) -> Iterator[Run]:
        def attempt(candidate: Candidate) -> Run:
            seconds = min(most, self._budget.left())
            limit = limits.against(self.runs, candidate, share, seconds, early=early)
            self._running = candidate
            run = timed(self._recording, candidate, limit)
            self._running = None
            return run

        if not self._budget.left():
            self._left_out.append(candidate.name)
            return
        run = attempt(candidate)
        # A positive diagonal only suggests that CG will do.
        if run.status == "failed" and (other := self._field.indefinite(candidate)):
            second = attempt(other)
            run = run if second.status == "failed" else second
        earlier = self._runs.get(candidate.name)
        if earlier and run.status == "stopped" and len(run.seconds) < len(earlier.seconds):
            return
        self._runs.pop(candidate.name, None)
        self._runs[run.candidate.name] = run
        yield run

    def _set_up_has_lost(self, candidate: Candidate) -> bool:
        """Whether a set-up like the candidate's, and no slower, has lost the race by itself."""
        alike = [
            run
            for run in self.runs
            if run.candidate.family == candidate.family and run.status != "failed"
        ]
        if not (candidate.costly and alike):
            return False
        best = fastest(self.runs, rbpc=False)
        set_up = min(math.inf if run.set_up is None else run.set_up for run in alike)
        return set_up == math.inf or (best is not None and limits.loses(set_up, best))


def _leaders(ranked: list[Run]) -> list[Candidate]:
    """The best cheap and the best costly preconditioner, of those that can be given a guess."""
    usable = [run.candidate for run in ranked if run.estimate < math.inf]
    best = {item.costly: item for item in reversed(usable) if not item.is_eisenstat}
    return [best[costly] for costly in sorted(best)]


def _undecided(runs: list[Run]) -> list[Run]:
    """The unfinished runs that could change the verdict, the most telling first."""
    ours, theirs = fastest(runs, rbpc=True), fastest(runs, rbpc=False)
    leading = [theirs] if theirs and theirs.status == "stopped" else []
    leading += [ours] if ours and ours.out_of_time else []
    return leading + [run for run in _might_lead(runs) if run not in leading]


def _might_lead(runs: list[Run]) -> list[Run]:
    """Those out of time that the best of their kind has not clearly beaten."""

    def has_lost(run: Run) -> bool:
        best = fastest(runs, rbpc=run.candidate.is_rbpc)
        steady = run.seconds and not run.candidate.learns
        least = run.estimate / _DOUBT if steady else run.total or run.elapsed
        return best is not None and least > best.estimate

    return [run for run in runs if run.out_of_time and not has_lost(run)]


def _contends(run: Run) -> bool:
    return run.estimate < math.inf and not run.too_slow


def _failed_late(run: Run) -> bool:
    """Whether it solved the first system, where a warm start is a cold one, but not all."""
    return run.status == "failed" and len(run.seconds) > 1
