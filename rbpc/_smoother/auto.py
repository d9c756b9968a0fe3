"""The smoother that chooses itself. `Ladder` decides, and this sets up what it asks for."""

from collections.abc import Iterable

from rbpc._petsc import COMPLEX, Array, PETSc, native
from rbpc._petsc.krylov import Eisenstat, Run
from rbpc._petsc.system import System, write
from rbpc._policy.backoff import LONGEST_PAUSE, Backoff
from rbpc._policy.ladder import Ladder, Rung
from rbpc._smoother import pricing, rungs
from rbpc._smoother.base import Smoother, Task, spread
from rbpc._smoother.inner import Jacobi
from rbpc._smoother.kept import Kept
from rbpc._smoother.relaxation import relaxation_factor

# In products. No rung could save much of a solve that takes fewer, so the others are not priced.
_WORTH_PRICING = 30
# As for `stale_rate`: what is assumed of the next matrix, while only one has been seen.
_FIRST_CHANGE = 2.0
# A fresh factorisation gives more digits than it is asked for, and the basis gains by a few.
_UNASKED_DIGITS = 2
_PLAIN = "plain"
# Formats that can be converted to AIJ, for multigrid and the factorisations.
_SPARSE = {ranks + form for ranks in ("seq", "mpi") for form in ("aij", "baij", "sbaij")}


class Auto(Smoother):
    """Several PCs, of which one is in use. It never changes within a Krylov run.

    Where a solve may not choose, it is plain SOR: ``forward``, or symmetric.

    Attributes:
        name, why: The PC in use, and why it was chosen.
    """

    _task: Task
    _ladder: Ladder

    def __init__(self, prefix: str, forward: bool = False) -> None:
        self._prefix, self._forward = f"{prefix}auto_", forward
        self._active: Smoother = Jacobi()
        self._smoothers: dict[str, Smoother] = {}
        self._unsolvable = Backoff()
        self.discard()

    @property
    def may_retry(self) -> bool:
        """Whether other rungs are worth trying after a failure, as none has just been in vain."""
        return not self._unsolvable.waiting

    @property
    def untried(self) -> bool:
        """Whether the rung in use may yet turn out not to work."""
        rung = self._ladder.current
        return not (rung.exact or (rung.record and rung.record.digits >= 1))

    def steps(self, digits: float) -> float:
        """The iterations that so many digits should take."""
        if self._kind is None or self.untried:
            return 10 * digits
        return self._ladder.steps(digits)

    def prepare(self, task: Task) -> None:
        self._task, elapsed = task, task.traits.solves - self._last_solve
        if self._kind is None or task.digits > 0:
            if (kind := rungs.Kind.of(task)) != self._kind:
                self._start(kind)
        if not task.may_choose:
            self._use(self._plain, self._smoothers[_PLAIN], "the solve allows no choice")
            self._active.prepare(task)
        elif task.digits > 0 and (elapsed or not self._ladder.solves):
            self._last_solve = task.traits.solves
            self._unsolvable.tick(elapsed)
            self._ladder.begin(task.digits, self._change(), elapsed)
            if self._priced and self._ladder.solves % LONGEST_PAUSE == 0:
                self._tune_sor()
            self._take(self._best())
        else:
            self._take(self._ladder.current)

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        symmetric = self._task.traits.hermitian and not COMPLEX
        # PETSc has no transpose of multigrid's sweeps. If it is then poor, it will be outrun.
        self._active.apply(r, z, transpose and not symmetric and self.name != "gamg")

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        """SOR has no halves, so a method that needs two equal ones gets Jacobi's."""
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
        whole = margin > 0 and self._task.prices.large and not self.factorised
        watched = self.untried or self._ladder.has_stronger
        return watched or whole or self.shortcut(digits + margin) is not None

    def shortcut(self, digits: float) -> Eisenstat | None:
        """A faster form of the rung in use for a solve of so many digits, if there is one."""
        system, P = self._task.system, self._task.system.P
        if self._ladder.current.name != "sor" or system.transposed or system.null_space:
            return None
        # PETSc's form fails in parallel, and can crash on rows that it has grouped into inodes.
        usable = P.getType() == "seqaij" and system.A == P and not native.has_inodes(P)
        long = self.untried or self.steps(digits) >= self._task.prices.long_solve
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
            self._unsolvable.succeeded()

    def is_outrun(self, run: Run, work: float) -> bool:
        """Whether a renewal or another rung has become due, counting a run that still goes on."""
        self._price(work)
        self._ladder.definite = self._task.traits.definite
        return self._is_spent(run, work) or self._ladder.is_outrun(run.digits, work)

    def reconsider(self) -> bool:
        """Renew the rung in use, or take a better one, if that has become due; whether it had."""
        rung = self._ladder.current if self._is_spent(Run(0), 0) else self._best()
        due = rung is not self._ladder.current or self._is_spent(Run(0), 0)
        if due:
            self._take(rung)
        return due

    def climb(self, why: str) -> bool:
        """Leave a rung that does not work for the most promising other; whether there was one."""
        failed = self._ladder.current
        if isinstance(self._active, Kept) and not self._active.as_given:
            self._active.renewal.expire()  # Its age may be to blame.
            self._take(failed)
            return True
        self._price(_WORTH_PRICING)
        self._ladder.fail()
        found = (best := self._best()) is not failed
        self._take(best if found else self._ladder.rungs[self._plain.name], why)
        return found

    def forgive(self) -> None:
        """Note that the system was to blame for a failure, since plain SOR has failed too."""
        self._unsolvable.failed()
        if self._kind is not None:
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
        """Free all PCs, and forget all that was found about them."""
        for smoother in self._smoothers.values():
            smoother.discard()
        self._smoothers = {}
        self._kind: rungs.Kind | None = None
        self._fill: pricing.Fill | None = None
        self._diagonal: Array | None = None
        self._omega, self._last_solve, self._recorded = 1.0, 0, self.upkeep
        self._counted, self._why = -1, "the first rung"
        self.name, self.why, self._changed, self._priced = "sor", "it is not set up", True, False

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother auto has chosen {self.name}: {self.why}\n")
        self._active.view(viewer)

    def park(self, owner: PETSc.Object) -> None:
        for smoother in set(self._smoothers.values()):
            smoother.park(owner)

    def unpark(self, owner: PETSc.Object) -> None:
        for smoother in set(self._smoothers.values()):
            smoother.unpark(owner)

    def _start(self, kind: rungs.Kind) -> None:
        """Begin a new ladder. What was found for another kind of matrix says nothing of this."""
        self.discard()
        task, self._kind = self._task, kind
        plain = rungs.relaxation(task, kind, self._prefix, 1.0, self._forward)
        self._plain, self._smoothers[_PLAIN] = plain
        first, smoother = rungs.incomplete(task, kind, self._prefix) or plain
        self._smoothers[first.name] = smoother
        self._ladder = Ladder(first, self.iteration_cost(task.prices) - self.apply_cost)

    def _change(self) -> float | None:
        """That of the matrix since the last solve that needed iterations."""
        system, before = self._task.system, self._diagonal
        if not system.comm.any(self._changed):
            return None
        self._diagonal, self._changed = system.diagonal, False
        return _FIRST_CHANGE if before is None or not self._priced else spread(system.comm, before, system.diagonal)

    def _price(self, work: float) -> None:
        """Offer the other rungs, once a run has taken enough work for them to matter."""
        task = self._task
        if self._priced or work < _WORTH_PRICING:
            return
        self._priced = True
        self._tune_sor()
        if task.system.P.getType() in _SPARSE:
            self._fill = pricing.estimate(task, rungs.FACTOR_BYTES)
            self._offer(rungs.multigrid(task, self._kind, self._prefix, self._fill))
            self._offer(rungs.factorisations(task, self._kind, self._prefix, self._fill))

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

    def _best(self) -> Rung:
        self._ladder.definite = self._task.traits.definite
        return self._ladder.best()

    def _is_spent(self, run: Run, work: float) -> bool:
        """Whether the PC in use was set up for an earlier matrix, and is due for renewal."""
        active = self._active
        stale = isinstance(active, Kept) and not active.as_given
        return stale and active.renewal.is_spent(run.iterations, run.digits, work)

    def _use(self, rung: Rung, smoother: Smoother, why: str) -> None:
        self._active, self.why, self.apply_cost = smoother, why, smoother.apply_cost
        self.as_given, self.factorised = smoother is self._smoothers[_PLAIN], rung.exact
        self.settled = not (rung.costs.build > 100 or self._ladder.has_stronger)
        self.name = rung.name

    def _take(self, rung: Rung, failure: str = "") -> None:
        """Put a rung in use or, if it turns out not to suit the matrix, the next best."""
        task, ladder, smoother = self._task, self._ladder, self._smoothers[rung.name]
        due = isinstance(smoother, Kept) and smoother.is_due(task)
        refill = due and smoother.can_refill(task.system)
        if due and rung.name.startswith("cholesky") and not task.traits.examine(task.system):
            self._start(rungs.Kind.of(task))
            return self.prepare(task)
        if due and rung.exact and not refill and self._counted != ladder.solves:
            self._fill, self._counted = pricing.count(task, pricing.estimate(task, rungs.FACTOR_BYTES)), ladder.solves
            self._offer(rungs.factorisations(task, self._kind, self._prefix, self._fill))
            return self._take(self._best(), failure)
        if rung is not ladder.current:
            self._why = failure or f"it promises less work than {ladder.current.name}"
        if due and rung.built and rung.last_used:
            self.upkeep += rung.costs.renew if refill else rung.costs.build
        ladder.move(rung)
        self._use(rung, smoother, self._why)
        for other in ladder.rungs.values():
            if not other.built:
                self._smoothers[other.name].discard()
        if not isinstance(smoother, Kept):
            smoother.prepare(task)
        elif due and not self._renew(smoother, refill):
            self.climb(f"the set-up of {rung.name} failed")

    def _renew(self, smoother: Kept, refill: bool) -> bool:
        """Whether it worked. With a negative pivot, ICC would make CG blame the matrix."""
        try:
            smoother.renew(self._task.system, refill)
            broken = smoother.failure() or (self.name == "icc" and native.negative_pivots(smoother.pc))
        except PETSc.Error:
            broken = True
        return not self._task.system.comm.any(broken)
