"""Which of several preconditioners, the rungs, should serve a solve. Work is in products.

Among the rungs that are set up, the one with the least forecast serves. Any other is set up once
what it would have saved, its regret, promises to repay that.
"""

import math
from dataclasses import dataclass, field, replace

from rbpc._policy.backoff import LONGEST_PAUSE, Backoff
from rbpc._policy.renewal import stale_rate

# A set-up must repay itself within this many solves or, if that is more, half of those so far. So
# wherever a long sequence ends, the last set-up has added at most a half to its work.
_LEAST_HORIZON = 10
# With each guess that passes: as the basis learns, what a rung would have saved says less of what it will.
_REGRET_KEPT = 0.98
# With each solve that a rung serves: the weight that its earlier ones keep.
_RECORD_KEPT = 0.7
# Factors on a forecast, so that no rung takes over for a gain that is within the noise.
_IN_USE, _LOST_BEFORE = 0.8, 2.0
# A slow run may spend this share of what its rival would take, to show that it is only a slow start.
_PATIENCE = 1 / 3
# Any PC takes a digit off a rough residual at once, which says nothing of its pace. And CG's residual
# can rise at first, so a run is credited with at least half a digit.
_EASY_DIGITS, _LEAST_GAIN = 1.0, 0.5
# In solves: a turn of a rung's back-off. A trial costs too much to make one in the very next solve.
_TURN = 4


@dataclass(frozen=True)
class Costs:
    """What a preconditioner takes for an application, a renewal, and its first set-up."""

    apply: float
    renew: float = 0.0
    build: float = 0.0


@dataclass(frozen=True)
class Record:
    """A rung's fading totals: the work of its iterations, their digits, renewals, and solves."""

    work: float = 0.0
    digits: float = 0.0
    upkeep: float = 0.0
    solves: float = 1.0


@dataclass(eq=False)
class Rung:
    """A preconditioner: what it should cost, and what it has cost."""

    name: str
    costs: Costs
    rate: float
    """The iterations for a digit that are hoped of it, while it has no record."""
    exact: bool = False
    needs_definite: bool = False
    built: bool = False
    record: Record | None = None
    regret: float = 0.0
    last_used: int = 0
    backoff: Backoff = field(default_factory=lambda: Backoff(LONGEST_PAUSE // _TURN))
    """Runs from when the rung is left. At its end, the record is forgotten."""


class Ladder:
    """The rungs for one kind of matrix. An iteration costs an application and ``overhead``.

    Attributes:
        digits: Those that the present solve still needs.
        change: That of the matrix since the last solve, as for `stale_rate`; None for no change.
        definite: Whether the matrix is thought to be so.
    """

    def __init__(self, first: Rung, overhead: float) -> None:
        self.rungs, self.current, first.built = {first.name: first}, first, True
        self.digits, self.definite, self.solves = 0.0, True, 0
        self.change: float | None = None
        self._overhead, self._spent = overhead, 0.0
        self._broken: list[Rung] = []

    def offer(self, rung: Rung) -> None:
        """Add a rung, or correct the prices of the one of that name."""
        known = self.rungs.setdefault(rung.name, rung)
        known.costs, known.rate = rung.costs, rung.rate

    def begin(self, digits: float, change: float | None, elapsed: int = 1) -> None:
        """Start a solve that needs iterations, ``elapsed`` solves after the last such."""
        self.digits, self.change, self._broken, self._spent = digits, change, [], 0.0
        self.solves += 1
        for rung in self._rivals():
            rung.regret *= _REGRET_KEPT ** max(elapsed - 1, 0)
            rung.backoff.tick(self.solves % _TURN == 0)
            rung.record = rung.record if rung.backoff.waiting else None
            rung.built &= self.solves - rung.last_used <= 2 * LONGEST_PAUSE
        if self.current.record and self.best() is self.current:
            self.current.backoff.succeeded()

    def best(self) -> Rung:
        """The rung to go on with. It is the one in use, even if that has failed, for want of any."""
        rivals = self._rivals()
        if self.current not in self._broken and self.current.costs.build < math.inf:
            rivals = [self.current, *(rung for rung in rivals if self._is_ready(rung, self.digits))]
        return min(rivals, key=lambda rung: self._forecast(rung, self.digits), default=self.current)

    def is_outrun(self, digits: float, work: float) -> bool:
        """Whether a run that has taken ``work`` for so many digits should give way to a rung."""
        left = max(self.digits - digits, 1)
        ahead = _IN_USE * left * work / max(digits - _EASY_DIGITS, _LEAST_GAIN)
        # A restart costs a Krylov method its memory, so each run may take as long as all before it.
        overdue = work > max(self.cost(self.current, self.digits), self._spent)
        return any(
            self._forecast(rung, left) < ahead
            and self._is_ready(rung, left, work - self.cost(rung, digits))
            and (not rung.built or (overdue and work > _PATIENCE * self.cost(rung, left)))
            for rung in self._rivals()
        )

    def record(self, digits: float, work: float, upkeep: float, finished: bool) -> None:
        """Note a run of the rung in use. One that has not ``finished`` replaces its record."""
        for rung in self._rivals():
            saving = 0.0 if rung.built else work + upkeep - self.cost(rung, digits)
            # With a floor at zero, regret would grow from mere ups and downs.
            rung.regret = max(rung.regret + saving, -rung.costs.build / 2)
        rung, self.digits = self.current, max(self.digits - digits, 1)
        old = rung.record if rung.record and finished else Record()
        if old is rung.record and rung.last_used < self.solves:
            faded = (_RECORD_KEPT * total for total in (old.work, old.digits, old.upkeep))
            old = Record(*faded, solves=_RECORD_KEPT * old.solves + 1)
        digits, upkeep = (digits, old.upkeep + upkeep) if finished else (digits - _EASY_DIGITS, 0.0)
        rung.record = replace(old, work=old.work + work, digits=old.digits + digits, upkeep=upkeep)
        rung.last_used, self._spent = self.solves, self._spent + work

    def move(self, rung: Rung) -> None:
        """Put a rung in use. Only one factorisation is kept at a time."""
        if rung is not self.current:
            self.current.backoff.failed()
        for other in self.rungs.values():
            other.built &= other is rung or not (other.exact and rung.exact)
            if not rung.built and other.costs.build <= rung.costs.build:
                other.regret = 0.0
        self.current, rung.built = rung, True

    def fail(self) -> None:
        """Note that the rung in use has broken down, or could not be set up."""
        self._broken.append(rung := self.current)
        rung.record, rung.built, rung.regret = Record(math.inf), False, 0.0

    def forgive(self) -> None:
        """Clear the rungs that have failed in this solve, as the system was to blame."""
        for rung in self._broken:
            rung.record, rung.built = None, True

    def cost(self, rung: Rung, digits: float) -> float:
        """The work that a rung is expected to take for so many digits, renewals included."""
        step = self._overhead + rung.costs.apply
        if record := rung.record:
            each = record.work / max(record.digits, _LEAST_GAIN)
            return max(step, each * max(digits, _LEAST_GAIN)) + record.upkeep / record.solves
        rate = rung.rate * (10 if rung.needs_definite and not self.definite else 1)
        fresh = step * max(1, rate * digits)
        if self.change is None:
            return fresh
        return min(fresh + rung.costs.renew, step * max(1, stale_rate(rate, self.change) * digits))

    def steps(self, digits: float) -> float:
        """The iterations that the rung in use is expected to take for so many digits."""
        return self.cost(self.current, digits) / (self._overhead + self.current.costs.apply)

    @property
    def has_stronger(self) -> bool:
        """Whether a rung with a dearer set-up is at hand, to take over from a slow run."""
        return any(r.built and r.costs.build > max(self.current.costs.build, 100) for r in self._rivals())

    @property
    def _horizon(self) -> float:
        return max(self.solves / 2, _LEAST_HORIZON)

    def _rivals(self) -> list[Rung]:
        """The rungs that could take over."""
        out = [self.current, *self._broken]
        return [r for r in self.rungs.values() if r not in out and r.costs.build < math.inf]

    def _is_ready(self, rung: Rung, digits: float, saving: float = 0.0) -> bool:
        """Whether it is set up, or would repay that if it went on saving as it would have.

        A solve for no more than the easy digits would tell nothing of a rung without a record.
        """
        promise = (rung.regret + saving) / max(self.solves, 1) * self._horizon
        earned = rung.built or promise >= rung.costs.build * (1 + rung.backoff.pause)
        return earned and (rung.exact or rung.record is not None or digits > _EASY_DIGITS)

    def _forecast(self, rung: Rung, digits: float) -> float:
        bias = _LOST_BEFORE if rung.backoff.pause and not rung.record else 1.0
        cost = self.cost(rung, digits) * (_IN_USE if rung is self.current else bias)
        return cost + (0.0 if rung.built else rung.costs.build / self._horizon)
