"""Which of several preconditioners, the rungs, should serve a solve. Work is in products.

Of the rungs that are set up, the one with the least forecast serves. Another is set up once what it
would have saved so far, its regret, promises to repay that.
"""

import math
from dataclasses import dataclass, field

from rbpc._policy.backoff import LONGEST_PAUSE, Backoff
from rbpc._policy.renewal import stale_rate

NEW_HIERARCHY = 1e3
"""The change of a matrix, as for `stale_rate`, beyond which multigrid must be built anew."""

# A set-up must repay itself within this many solves or, if that is more, half of those so far. So
# wherever a long sequence ends, the last set-up has added at most a half to its work.
_LEAST_HORIZON = 10
# The same for a second strong rung in the first solve, before any change of the matrix is known.
_FIRST_HORIZON = 3
# With each guess that passes: as the basis learns, what a rung would have saved counts for less.
_REGRET_KEPT = 0.98
# With each solve that a rung serves: the weight that its earlier ones keep.
_RECORD_KEPT = 0.7
# A factor on the forecast of the rung in use, so that none takes over for a gain within the noise.
_IN_USE = 0.8
# Factors on an iterative rung: on its hoped rate if the matrix is indefinite or vastly changed,
# and on a weak one's record beside a strong one, since its solves now and then take far longer.
_UNFIT, _WEAK = 10, 1.3
# Any PC takes so many digits off a rough residual in a step or two.
_EASY_DIGITS = 0.6
# A slow run may spend this share of what its rival would take, in case it is only a slow start.
_PATIENCE = 0.2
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
    """A rung's fading totals: the work of its iterations, their hard digits, renewals, solves."""

    work: float
    digits: float
    upkeep: float = 0.0
    solves: float = 1.0
    finished: bool = True
    """False for that of one run that was cut short, or broke down."""

    def then(self, run: "Record", same_solve: bool) -> "Record":
        """The totals after a further run."""
        kept, solves = (1.0, 0) if same_solve else (_RECORD_KEPT, 1)
        work, digits = kept * self.work + run.work, kept * self.digits + run.digits
        return Record(work, digits, kept * self.upkeep + run.upkeep, kept * self.solves + solves)


@dataclass(eq=False)
class Rung:
    """A preconditioner: what it should cost, and what it has cost."""

    name: str
    costs: Costs
    rate: float
    """The iterations for a digit that are hoped of it, while it has no record."""
    strong: bool = False
    """Whether its iterations hardly grow with the mesh: multigrid, or a factorisation."""
    exact: bool = False
    built: bool = False
    record: Record | None = None
    regret: float = 0.0
    last_used: int = 0
    backoff: Backoff = field(default_factory=lambda: Backoff(LONGEST_PAUSE // _TURN))
    """Runs from when the rung is left. At its end, the record is forgotten."""


class Ladder:
    """The rungs for one kind of matrix. An iteration costs an application and ``overhead``.

    Attributes:
        solves: Those so far that needed iterations.
        digits: Those that the present solve still needs.
        indefinite: Whether CG has lately found the matrix to be so.
    """

    def __init__(self, first: Rung, overhead: float) -> None:
        self.rungs, self.current, first.built = {first.name: first}, first, True
        self.solves, self.digits, self.indefinite = 0, 0.0, False
        self._overhead, self._spent, self._digits_ahead = overhead, 0.0, 1.0
        self._change: float | None = None
        self._broken: list[Rung] = []

    @property
    def climbed(self) -> bool:
        """Whether a strong rung is in use, or in reserve."""
        return any(rung.built and rung.strong for rung in self.rungs.values())

    def offer(self, rung: Rung) -> None:
        """Add a rung, or correct the prices of the one of that name."""
        known = self.rungs.setdefault(rung.name, rung)
        known.costs, known.rate = rung.costs, rung.rate

    def begin(self, digits: float, change: float | None, hits: int = 0) -> None:
        """Start a solve that needs so many digits, after ``hits`` that needed none.

        ``change`` is that of the matrix since the last such solve, as for `stale_rate`, if any.
        """
        self.digits, self._change, self._broken, self._spent = digits, change, [], 0.0
        self.solves += 1
        self._digits_ahead = self._horizon * max(digits, 1)
        for rung in self._rivals():
            rung.regret *= _REGRET_KEPT**hits
            rung.backoff.tick(self.solves % _TURN == 0)
            rung.record = rung.record if rung.backoff.waiting else None
            rung.built &= self.solves - rung.last_used <= 2 * LONGEST_PAUSE
        if self.current.record and self.best() is self.current:
            self.current.backoff.succeeded()

    def best(self, eager: bool = False) -> Rung:
        """The rung to go on with. If ``eager``, it need not have earned its set-up yet.

        For want of any other it is the one in use, even if that has failed.
        """
        rungs = self._rivals()
        if self.current not in self._broken and self.current.costs.build < math.inf:
            rungs = [self.current, *(r for r in rungs if eager or self._is_ready(r, self.digits))]
        return min(rungs, key=lambda rung: self._forecast(rung, self.digits), default=self.current)

    def is_outrun(self, digits: float, work: float) -> bool:
        """Whether a run that has taken ``work`` for so many digits should give way to a rung."""
        current, left = self.current, max(self.digits - digits, 1)
        ahead = _IN_USE * work * max(self.digits - digits, _hard(0)) / _hard(digits)
        # It may take what was expected of it or, on trial, must keep about the pace that was hoped.
        on_trial = not (current.record or current.strong)
        allowed = self.cost(current, digits + 2 if on_trial else self.digits)
        # Beside a strong rung, a weak one is a gamble, and may lose no more than a whole solve.
        gamble = self.climbed and not current.strong
        # A restart costs a Krylov method its memory, so each run may take as long as all before it.
        overdue = work > max(0.0 if gamble else allowed, self._spent)

        def wins(rung: Rung) -> bool:
            if rung.built and not (overdue and work > _PATIENCE * self.cost(rung, left)):
                return False
            lost_stake = gamble and self._forecast(rung, self.digits) < work
            ready = self._is_ready(rung, left, work - self.cost(rung, digits))
            return ready and (lost_stake or self._forecast(rung, left) < ahead)

        return any(wins(rung) for rung in self._rivals() if rung.strong or not self.climbed)

    def record(self, digits: float, work: float, upkeep: float, finished: bool) -> None:
        """Note a run of the rung in use. One that has not ``finished`` replaces its record."""
        for rung in self._rivals():
            saving = 0.0 if rung.built else work + upkeep - self.cost(rung, digits)
            # With a floor at zero, regret would grow from mere ups and downs.
            rung.regret = max(rung.regret + saving, -rung.costs.build / 2)
        rung, new = self.current, Record(work, _hard(digits), upkeep)
        if not finished:  # It shows only the least that the rung would have taken.
            new = Record(2 * work, new.digits, finished=False)
        elif rung.record and rung.record.finished:
            new = rung.record.then(new, same_solve=rung.last_used == self.solves)
        rung.record = new
        self.digits, self._spent = max(self.digits - digits, 1), self._spent + work
        rung.last_used = self.solves

    def move(self, rung: Rung) -> None:
        """Put a rung in use. Only one factorisation is kept at a time."""
        if rung is not self.current:
            self.current.backoff.failed()
        for other in self.rungs.values():
            other.built &= other is rung or not (other.exact and rung.exact)
            if rung.strong and not rung.built:  # The others must now earn their set-up against it.
                other.regret = 0.0
        self.current, rung.built = rung, True

    def fail(self) -> None:
        """Note that the rung in use has broken down, or could not be set up."""
        self._broken.append(rung := self.current)
        rung.record, rung.built, rung.regret = Record(math.inf, 1.0, finished=False), False, 0.0

    def forgive(self) -> None:
        """Forget how the rungs have fared in this solve, as the system was to blame."""
        for rung in self.rungs.values():
            if rung in self._broken or rung.last_used == self.solves:
                rung.record, rung.built = None, True
                rung.backoff.succeeded()

    def cost(self, rung: Rung, digits: float) -> float:
        """The work that a rung is expected to take for so many digits, renewals included."""
        step, change = self._overhead + rung.costs.apply, self._change
        if record := rung.record:
            iterating = record.work * _hard(digits) / record.digits
            return max(step, iterating) + record.upkeep / record.solves
        unfit = self.indefinite or (rung.strong and (change or 1) > NEW_HIERARCHY)
        rate = rung.rate * (_UNFIT if unfit and not rung.exact else 1)
        fresh = step * max(1, rate * digits)
        if change is None:
            return fresh
        if rung.built and not rung.exact and rung is not self.current:
            return fresh + rung.costs.renew  # It has missed more than the last change.
        return min(fresh + rung.costs.renew, step * max(1, stale_rate(rate, change) * digits))

    def least_cost(self, digits: float) -> float | None:
        """That of the rung with the best record, if any has finished a run."""
        known = (rung for rung in self.rungs.values() if rung.record and rung.record.finished)
        return min((self.cost(rung, digits) for rung in known), default=None)

    @property
    def _horizon(self) -> float:
        """The solves within which a set-up must repay itself."""
        if self.solves == 1 and self.climbed:
            return _FIRST_HORIZON
        return max(self.solves / 2, _LEAST_HORIZON)

    def _rivals(self) -> list[Rung]:
        """The rungs that could take over."""
        out = [self.current, *self._broken]
        return [r for r in self.rungs.values() if r not in out and r.costs.build < math.inf]

    def _is_ready(self, rung: Rung, digits: float, saving: float = 0.0) -> bool:
        """Whether it is set up, or would repay that if it went on saving as it would have.

        A solve for a single digit would tell nothing of an iterative rung without a record.
        """
        has_lost = rung.record is not None and not rung.record.finished
        if self.climbed and not rung.strong and (self._spent or has_lost):
            return False  # A step down is taken only at the start of a solve, and with some hope.
        promise = (rung.regret + saving) / max(self.solves, 1) * self._horizon
        earned = rung.built or promise >= rung.costs.build * (1 + rung.backoff.pause)
        return earned and (rung.exact or rung.record is not None or digits > 1)

    def _forecast(self, rung: Rung, digits: float) -> float:
        """Its cost, with a share of its set-up, weighted by how far that can be trusted."""
        cost = self.cost(rung, digits)
        if rung.record:
            cost *= _WEAK if self.climbed and not rung.strong else 1
        elif not rung.exact:  # The more often a hope has been dashed, the more it must promise.
            cost *= math.sqrt(rung.backoff.pause or 1)
        if not rung.built:
            return _IN_USE * (cost + rung.costs.build * max(digits, 1) / self._digits_ahead)
        return cost * (_IN_USE if rung is self.current else 1)


def _hard(digits: float) -> float:
    """The digits that take work. CG's residual can rise at first, so a run is credited with one."""
    return max(digits, 1) - _EASY_DIGITS
