"""The smoother that chooses itself. `Ladder` decides, and this sets up what it asks for."""

from collections.abc import Iterable

from rbpc._petsc import COMPLEX, Array, PETSc, matrices, native
from rbpc._petsc.krylov import Eisenstat, Run
from rbpc._petsc.relaxation import relaxation_factor
from rbpc._petsc.system import System, write
from rbpc._policy.backoff import LONGEST_PAUSE, Backoff
from rbpc._policy.ladder import Ladder, Rung
from rbpc._smoother import rungs
from rbpc._smoother.base import Smoother, Task
from rbpc._smoother.inner import Jacobi
from rbpc._smoother.kept import Balanced, Kept

# In products. No rung could save much of a run that takes fewer, so the others are not yet priced.
_WORTH_PRICING = 40
# As for `stale_rate`: what is assumed of a change of the matrix that has not been measured.
_SOME_CHANGE = 2.0
# A fresh factorisation gives more digits than it is asked for, and the basis gains by a few.
_UNASKED_DIGITS = 2
# In digits. A run that lacks fewer is not cut short for a renewal.
_NEARLY_DONE = 0.5
_PLAIN = "plain"


class Auto(Smoother):
    """Several PCs, of which one is in use. It never changes within a Krylov run.

    Where a solve may not choose, it is plain SOR: ``forward``, or symmetric.

    Attributes:
        name, why: The PC in use, and why it was chosen.
        unsolvable: Waits after a system that no rung could solve.
    """

    _task: Task
    _kind: rungs.Kind
    _ladder: Ladder
    _recorded: float
    """The upkeep that the ladder has been told of."""

    def __init__(self, prefix: str, forward: bool = False) -> None:
        self.name, self.why, self.unsolvable = "none", "nothing has been solved", Backoff()
        self._prefix, self._forward, self._changed = f"{prefix}auto_", forward, True
        self._active: Smoother = Jacobi()
        self._smoothers: dict[str, Smoother] = {}
        self._last_solve = self._last_count = 0

    @property
    def untried(self) -> bool:
        """Whether the rung in use may yet turn out not to work."""
        return not (self._ladder.current.exact or self._ladder.current.record)

    def alone(self, digits: float) -> float | None:
        return self._ladder.least_cost(digits) if self._smoothers else None

    def steps(self, digits: float) -> float:
        """The iterations that so many digits should take at most."""
        if not self._smoothers or self.untried:
            return 10 * digits
        work = self._ladder.cost(self._ladder.current, digits)
        return min(work / self.iteration_cost(self._task.prices), 1000 * digits)

    def prepare(self, task: Task) -> None:
        self._task, is_new = task, task.traits.solves != self._last_solve
        if not self._smoothers or task.digits > 0:
            kind = rungs.Kind.of(task)
            if not self._smoothers or kind != self._kind:
                self._start(kind)
        if not task.may_choose:
            self._use(self._plain, self._smoothers[_PLAIN], "the solve allows no choice")
            self._active.prepare(task)
        elif task.digits > 0 and (is_new or not self._ladder.solves):
            self._begin()
        else:
            self._take(self._ladder.current)

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        symmetric = self._task.traits.hermitian and not COMPLEX
        # PETSc has no transpose of multigrid's sweeps. If it is then poor, it will be outrun.
        self._active.apply(r, z, transpose and not symmetric and self.name != "gamg")

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        """SOR has no halves, so a method that may need two equal ones gets Jacobi's."""
        if self._task.may_choose:
            super().apply_half(r, z, left)
        else:
            write(z, r.array_r / self._task.system.row_scales**0.5)

    def is_hermitian(self, system: System) -> bool:
        known = native.has_rows(system.P) and not self._forward
        return known or self._active.is_hermitian(system)

    def leads(self, digits: float, margin: float) -> bool:
        """Whether such a solve is better begun by the engine than by the host.

        It can leave a rung in mid-solve, take a shortcut, and reach the margin without a restart.
        """
        if self.factorised and self._active.as_given:
            return False
        whole = self.untried or self._ladder.climbed or (margin > 0 and self._task.prices.large)
        return whole or self.shortcut(digits + margin) is not None

    def shortcut(self, digits: float) -> Eisenstat | None:
        """A faster form of the rung in use for a solve of so many digits, if there is one."""
        system, P = self._task.system, self._task.system.P
        if self.name != "sor" or system.transposed or system.null_space or system.A != P:
            return None
        # PETSc's form fails in parallel, and can crash on rows that it has grouped into inodes.
        usable = P.getType() == "seqaij" and not native.has_inodes(P)
        long = self.steps(digits) >= self._task.prices.long_solve
        return Eisenstat(self._omega) if usable and long else None

    def record(self, run: Run, work: float) -> None:
        if not (run.iterations and self._task.may_choose):
            return
        finished = run.met_tolerance or self._is_spent(run, work)
        self._active.record(run, work)
        self._price(work)
        digits = min(run.digits, self._ladder.digits + _UNASKED_DIGITS)
        self._ladder.record(digits, work, self.upkeep - self._recorded, finished)
        self._recorded = self.upkeep
        if run.met_tolerance and run.digits >= 1:
            self.unsolvable.succeeded()

    def is_outrun(self, run: Run, work: float) -> bool:
        """Whether a renewal or another rung has become due, counting a run that still goes on."""
        self._price(work)
        self._ladder.indefinite = self._task.traits.hermitian > self._task.traits.suits_cg
        renews = self._ladder.digits - run.digits > _NEARLY_DONE and self._is_spent(run, work)
        return renews or self._ladder.is_outrun(run.digits, work)

    def reconsider(self) -> None:
        """After a run that was cut short, renew the rung in use or take a better one."""
        self._take(self._ladder.current if self._is_spent(Run(0), 0) else self._ladder.best())

    def climb(self, why: str) -> bool:
        """Leave a rung that does not work for the most promising other; whether there was one."""
        ladder, failed = self._ladder, self._ladder.current
        if isinstance(self._active, Kept) and not self._active.as_given:
            self._active.renewal.expire()  # Its age may be to blame.
            self._take(failed)
            return True
        self._price(_WORTH_PRICING)
        ladder.fail()
        found = (best := ladder.best()) is not failed
        self._take(best if found else ladder.rungs[self._plain.name], why)
        return found

    def forgive(self, poisoned: bool = False) -> None:
        """Note that the system was to blame for a failure, since plain SOR has failed too."""
        self.unsolvable.failed()
        if poisoned:  # A set-up that has met a NaN would fail the next system too.
            self.discard()
        elif self._smoothers:
            self._ladder.forgive()

    def outdate(self) -> None:
        self._changed = True
        for smoother in self._smoothers.values():
            smoother.outdate()

    def failed(self, run: Run) -> None:
        self._active.failed(run)

    def failure(self) -> int:
        return self._active.failure()

    def discard(self) -> None:
        while self._smoothers:
            self._smoothers.popitem()[1].discard()

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother auto has chosen {self.name}: {self.why}\n")
        self._active.view(viewer)

    def park(self, owner: PETSc.Object) -> None:
        for smoother in dict.fromkeys(self._smoothers.values()):
            smoother.park(owner)

    def unpark(self, owner: PETSc.Object) -> None:
        for smoother in dict.fromkeys(self._smoothers.values()):
            smoother.unpark(owner)

    def _start(self, kind: rungs.Kind) -> None:
        """Make a new ladder. What was found for another kind of matrix says nothing of this one."""
        self.discard()
        task, self._kind, self._omega, self._priced = self._task, kind, 1.0, False
        plain = rungs.relaxation(task, kind, self._prefix, self._omega, self._forward)
        self._plain, self._smoothers[_PLAIN] = plain
        first, smoother = rungs.incomplete(task, kind, self._prefix) or plain
        self._smoothers[first.name], self._why = smoother, "the first rung"
        self._ladder = Ladder(first, self.iteration_cost(task.prices) - self.apply_cost)
        self._recorded = self.upkeep
        self._diagonal: Array | None = None

    def _begin(self) -> None:
        """Choose the rung for a new solve that needs iterations."""
        task, system, ladder, change = self._task, self._task.system, self._ladder, None
        if system.comm.any(self._changed or not ladder.solves):
            before, self._diagonal, change = self._diagonal, system.diagonal, _SOME_CHANGE
            if before is not None and self._priced:
                change = matrices.spread(system.comm, before, system.diagonal)
        elapsed, self._last_solve = task.traits.solves - self._last_solve, task.traits.solves
        self.unsolvable.tick(max(elapsed, 0))
        ladder.indefinite, self._changed = task.traits.hermitian > task.traits.suits_cg, False
        ladder.begin(task.digits, change, hits=max(elapsed - 1, 0))
        if self._priced and ladder.solves % LONGEST_PAUSE == 2:  # The first may have been odd.
            self._tune_sor()
        # On a saddle point, ILU's chances are too poor to begin with it whatever the others cost.
        if eager := ladder.solves == 1 and not self._kind.pivots:
            self._price(_WORTH_PRICING)
        self._take(ladder.best(eager))

    def _price(self, work: float) -> None:
        """Offer the other rungs, once a run has taken enough work for them to matter."""
        if not self._priced and work >= _WORTH_PRICING:
            self._priced = True
            if self._plain.name not in self._ladder.rungs:  # Or else it may be in mid-run.
                self._tune_sor()
            self._offer(rungs.higher(self._task, self._kind, self._prefix))

    def _tune_sor(self) -> None:
        omega = relaxation_factor(self._task.system)
        if omega != self._omega or self._plain.name not in self._ladder.rungs:
            self._omega = omega
            self._offer([rungs.relaxation(self._task, self._kind, self._prefix, omega)])

    def _offer(self, offers: Iterable[rungs.Offer]) -> None:
        for rung, smoother in offers:
            self._ladder.offer(rung)
            self._smoothers.get(rung.name, smoother).discard()
            self._smoothers[rung.name] = smoother

    def _is_spent(self, run: Run, work: float) -> bool:
        """Whether the PC in use was set up for an earlier matrix, and is due for renewal."""
        if not isinstance(active := self._active, Kept) or active.as_given:
            return False
        return active.renewal.is_spent(run.iterations, run.digits, work)

    def _use(self, rung: Rung, smoother: Smoother, why: str) -> None:
        self._active, self.name, self.why = smoother, rung.name, why
        self.apply_cost, self.factorised = smoother.apply_cost, rung.exact
        self.as_given, self.settled = smoother is self._smoothers[_PLAIN], not self._ladder.climbed

    def _take(self, rung: Rung, failure: str = "") -> None:
        """Put a rung in use or, if it turns out not to suit the matrix, the next best."""
        task, smoother = self._task, self._smoothers[rung.name]
        if not isinstance(smoother, Kept):
            self._move(rung, failure)
            smoother.prepare(task)
        elif not smoother.is_due(task):
            self._move(rung, failure)
        elif rung.exact and self._kind.symmetric and not task.traits.examine(task.system):
            self.discard()  # Cholesky reads only half of the matrix.
            self.prepare(task)
        else:
            self._set_up(rung, smoother, failure)

    def _set_up(self, rung: Rung, smoother: Kept, failure: str) -> None:
        """Build or renew a rung. Before a new factor, count its size and choose again."""
        task, system = self._task, self._task.system
        refill, counted = smoother.can_refill(system), self._last_count == task.traits.solves
        if rung.exact and not (refill or counted or self._has_factor_of_pattern()):
            self._last_count = task.traits.solves
            self._offer(rungs.counted(task, self._kind, self._prefix))
            self._take(self._ladder.best(eager=not self._kind.pivots), failure)
            return
        if rung.built and rung.last_used:
            self.upkeep += rung.costs.renew if refill else rung.costs.build
        self._move(rung, failure)
        try:
            smoother.renew(system, refill)
            # With a negative pivot, ICC would make CG blame the matrix.
            broken = smoother.failure() or (
                rung.name == "icc" and native.is_indefinite(smoother.pc)
            )
        except PETSc.Error:
            broken = True
        if system.comm.any(bool(broken)):
            self.climb(f"the set-up of {rung.name} failed")

    def _has_factor_of_pattern(self) -> bool:
        """Whether the factor in use has the present matrix's pattern, which was then counted."""
        return isinstance(self._active, Balanced) and self._active.can_refill(self._task.system)

    def _move(self, rung: Rung, failure: str) -> None:
        if rung is not self._ladder.current:
            self._why = failure or f"it promises less work than {self._ladder.current.name}"
        self._ladder.move(rung)
        self._use(rung, self._smoothers[rung.name], self._why)
        for unbuilt in (other for other in self._ladder.rungs.values() if not other.built):
            self._smoothers[unbuilt.name].discard()
