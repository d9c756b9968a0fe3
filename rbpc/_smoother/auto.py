"""The smoother that chooses itself: SOR, until another would have paid for its set-up."""

import math
from dataclasses import replace

from rbpc._petsc import COMPLEX, Array, PETSc, native
from rbpc._petsc.krylov import Eisenstat, Run
from rbpc._petsc.system import System
from rbpc._smoother.balanced import Balanced, BalancedSymmetric
from rbpc._smoother.base import Smoother, Task, spread
from rbpc._smoother.inner import Inner, Kept, LostSymmetry, Symmetric
from rbpc._smoother.relaxation import relaxation_factor
from rbpc._smoother.rungs import Rung, first_rung, higher_rungs

# A sequence is likely to go on for longer than it has run, so half the price is enough.
_SHARE_OF_PRICE = 0.5
_LEAST_PRICE = 10.0
# With each solve: as the basis learns, what a rung would have saved says less of what it will.
_FADING = 0.98
# A fresh factorisation gives more digits than it is asked for, and the basis gains by them.
_UNASKED_DIGITS = 2
# The best ω depends on the mesh and the time step far more than on the coefficients.
_SOLVES_FOR_EACH_TUNING = 32


class Auto(Smoother):
    """A ladder of PCs, of which one is in use. It never changes within a Krylov run."""

    def __init__(self, prefix: str, forward: bool = False) -> None:
        self.why = "the first rung"
        """Why the rung in use was chosen."""
        self._prefix, self._forward = prefix, forward
        self._rungs: list[Rung] = []
        self._ahead: list[Rung] = []
        """Those that a run has been cut short for."""
        self._rung: Rung | None = None
        self._inner: Inner | None = None
        self._task: Task
        self._priced = self._pointwise = self._hermitian = False
        self._omega, self._solves, self._recorded = 1.0, 0, 0
        self._diagonal: Array | None = None
        self._changed = True
        self._uneven: float | None = None
        self._upkeep = 0.0

    @property
    def name(self) -> str:
        """That of the rung in use."""
        name = "sor" if self._rung is None else self._rung.name
        return f"sor (ω = {self._omega:g})" if name == "sor" and self._omega != 1 else name

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self._inner is not None and self._inner.settled and not self._due()

    @property
    def as_given(self) -> bool:  # type: ignore[override]
        return self._rung is None or (self._rung is self._rungs[0] and self._omega == 1)

    @property
    def factorised(self) -> bool:  # type: ignore[override]
        return self._rung is not None and self._rung.exact

    @property
    def apply_cost(self) -> float:  # type: ignore[override]
        return 2.2 if self._rung is None else self._rung.costs.apply

    @property
    def untried(self) -> bool:
        """Whether the rung in use may yet turn out not to work."""
        return self._rung is not None and not (self._rung.exact or self._rung.digits >= 1)

    def steps(self, digits: float) -> float:
        """The iterations that so many digits should take."""
        return 10 * digits if self._rung is None else self._rung.steps(digits)

    def prepare(self, task: Task) -> None:
        if not self._rungs or (task.digits > 0 and self._has_changed_kind(task)):
            self.discard()
            self._rungs = [first_rung(task)]
        self._task = task
        if not task.may_choose:
            if self._inner is None or not self.as_given:
                self._omega, self._solves = 1.0, 0
                self._take(self._rungs[0])
        elif task.digits > 0 or self._inner is None:
            self._follow(task)
            if self._rung is None:
                self._take(self._rungs[0])
            if self.name == "jacobi" and not self._priced:
                self.climb("the diagonal has zeros")
                return
        self._set_up()

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        assert self._inner is not None
        plain = self._task.traits.hermitian and not COMPLEX
        # PETSc has no transpose of multigrid's sweeps. If it is then poor, it will be outrun.
        self._inner.apply(r, z, transpose and not plain and self.name != "gamg")

    def is_hermitian(self, system: System) -> bool:
        assert self._inner is not None
        if native.has_rows(system.P) and not self._forward:
            return True
        return self._inner.is_hermitian(system)

    def outdate(self) -> None:
        self._changed = True
        if self._inner is not None:
            self._inner.outdate()

    def leads(self, digits: float, margin: float) -> bool:
        """Whether such a solve is better begun by the engine than by the host.

        It can watch over a trial, take a shortcut, and go on to the margin without a restart.
        """
        whole = margin > 0 and self._task.prices.large and not self.factorised
        return self.untried or whole or self.shortcut(digits + margin) is not None

    def shortcut(self, digits: float) -> Eisenstat | None:
        """A faster form of the rung in use for a solve of so many digits, if there is one."""
        system = self._task.system
        fits = self._pointwise and system.A == system.P and not system.transposed
        sor = self._rung is not None and self._rung.name == "sor"
        long = self.untried or self.steps(digits) >= self._task.prices.long_solve
        # In parallel, PETSc's form asks the diagonal block for an operation that it lacks.
        usable = fits and not system.null_space and system.comm.size == 1
        return Eisenstat(self._omega) if sor and long and usable else None

    def record(self, run: Run, work: float) -> None:
        if self._rung is None or self._inner is None or not run.iterations:
            return
        self._inner.record(run, work)
        renewals, self._upkeep = self._inner.upkeep - self._upkeep, self._inner.upkeep
        work, self.upkeep = work + renewals, self.upkeep + renewals
        if self._rung.exact and not self._stale:
            run = replace(run, digits=run.digits + _UNASKED_DIGITS)
        fading = _FADING ** (self._task.traits.solves - self._recorded)
        self._recorded = self._task.traits.solves
        for rung in self._others(work):
            rung.regret *= fading
            # With a floor at zero, regret would grow from mere ups and downs.
            rung.regret = max(rung.regret + self._saving(rung, run, work), -self._price(rung))
        self._rung.record(run.iterations, run.digits, work)
        self._uneven = None  # A further run in the same solve would need no renewal.

    def failed(self, run: Run) -> None:
        if self._inner is not None:
            self._inner.failed(run)

    def is_outrun(self, run: Run, work: float) -> bool:
        """Whether a renewal or another rung has become due, counting a run that still goes on."""
        if stale := self._stale:
            return stale.is_spent(run, work)
        self._ahead = [
            rung
            for rung in self._others(work)
            if rung.regret + self._saving(rung, run, work) >= self._price(rung)
        ]
        return bool(self._ahead)

    def reconsider(self) -> bool:
        """Take the best of the rungs that have become due; whether there was one."""
        if (stale := self._stale) and stale.is_spent(Run(0), 0):
            self._set_up()
            return True
        if not (due := self._due()):
            return False
        best = min(due, key=self._outlook)
        self._take(best, f"it would have saved {best.regret:.0f} products over {self.name}")
        self._set_up()
        return True

    def climb(self, why: str) -> bool:
        """Leave a rung that does not work for the most promising other; whether there was one."""
        assert self._rung is not None
        if not self._rung.failed and (stale := self._stale):
            stale.discard()  # Its age may be to blame.
            self._set_up()
            return True
        self._rung.failed = True
        if not (others := self._others(math.inf)):
            self._set_up()
            return False
        self._take(min(others, key=lambda rung: rung.costs.build + 4 * self._outlook(rung)), why)
        self._set_up()
        return True

    def forgive(self) -> None:
        """Trust all rungs again: the system was to blame, as it fails with SOR too."""
        for rung in self._rungs:
            rung.failed = False

    def failure(self) -> int:
        """PETSc's code for why it has failed on this rank, or 0."""
        return 0 if self._inner is None else self._inner.failure()

    def discard(self) -> None:
        """Free the PC, and start again from the first rung."""
        if self._inner is not None:
            self._inner.discard()
        Auto.__init__(self, self._prefix, self._forward)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the choice, and the PC."""
        viewer.printfASCII(f"smoother auto has chosen {self.name}: {self.why}\n")
        if self._inner is not None:
            self._inner.view(viewer)

    def park(self, owner: PETSc.Object) -> None:
        """As for `Inner`."""
        if self._inner is not None:
            self._inner.park(owner)

    def unpark(self, owner: PETSc.Object) -> None:
        """As for `Inner`."""
        if self._inner is not None:
            self._inner.unpark(owner)

    @property
    def _stale(self) -> Kept | None:
        """The PC in use, if it was set up for an earlier matrix."""
        return self._inner if isinstance(self._inner, Kept) and not self._inner.as_given else None

    def _has_changed_kind(self, task: Task) -> bool:
        """Whether the rungs were made for a symmetry, or a diagonal, that is no longer there."""
        zeros = self._rungs[0].name == "sor" and not task.system.diagonal.all()
        return task.system.comm.any(zeros) or self._hermitian > task.traits.hermitian

    def _follow(self, task: Task) -> None:
        """See how the matrix has changed since the last solve that needed iterations."""
        system, self._uneven = task.system, None
        if not system.comm.any(self._changed or self._solves == 0):
            return
        if self._diagonal is not None:
            self._uneven = spread(system.comm, self._diagonal, system.diagonal)
        self._diagonal, self._changed = system.diagonal, False
        if self._rung in (None, self._rungs[0]) and self._rungs[0].name == "sor":
            # On rows that it has grouped, PETSc's form of Eisenstat's trick can crash.
            P = system.P
            self._pointwise = native.has_rows(P) and not system.comm.any(native.has_inodes(P))
            if self._solves % _SOLVES_FOR_EACH_TUNING == 0:
                omega, self._omega = self._omega, relaxation_factor(system)
                if omega != self._omega:
                    self._take(self._rungs[0], self.why)
            self._solves += 1

    def _others(self, work: float) -> list[Rung]:
        """The rungs that could take over. They are priced once some work has been done."""
        if not self._task.may_choose:
            return []
        if not self._priced and work + self._rungs[0].work >= _LEAST_PRICE:
            self._priced, self._hermitian = True, self._task.traits.hermitian
            self._rungs += higher_rungs(self._task, self._omega, self._rungs[0].name == "sor")
        return [rung for rung in self._rungs if rung is not self._rung and not rung.failed]

    def _due(self) -> list[Rung]:
        others = (rung for rung in self._rungs if rung is not self._rung and not rung.failed)
        return [rung for rung in others if rung.regret >= self._price(rung) or rung in self._ahead]

    def _price(self, rung: Rung) -> float:
        """The regret at which a rung is due. Leaving a set-up behind may mean paying it again."""
        assert self._rung is not None
        builds = rung.costs.build + self._rung.costs.build
        return max(_SHARE_OF_PRICE * builds, _LEAST_PRICE) * 4**rung.tenures

    def _saving(self, rung: Rung, run: Run, work: float) -> float:
        prices = self._task.prices
        if rung.beside_sor is None or rung.work:
            return work - rung.cost(run.digits, self._uneven, self._task)
        sor = self._rungs[0]
        steps = run.iterations if self._rung is sor else sor.steps(max(run.digits, 1))
        upkeep = rung.costs.renew * (self._uneven is not None)
        return work - upkeep - rung.beside_sor * steps * (1 + rung.costs.apply + 10 * prices.vector)

    def _outlook(self, rung: Rung) -> float:
        if rung.beside_sor is not None and not rung.work:
            rung.rate = rung.beside_sor * self._rungs[0].steps(1)
        return rung.cost(max(self._task.digits, 2), self._uneven, self._task)

    def _take(self, rung: Rung, why: str = "the first rung") -> None:
        if self._inner is not None:
            self._inner.discard()
        settings = dict(rung.settings)
        if rung.name == "sor":
            settings["pc_sor_omega"] = self._omega
            settings |= {"pc_sor_local_forward": ""} if self._forward else {}
        kind = Symmetric if rung.symmetric else Kept if rung.costs.renew else Inner
        if rung.exact and kind is not Inner:
            kind = BalancedSymmetric if rung.symmetric else Balanced
        self._inner = kind(f"{self._prefix}auto_", settings, rung.costs)
        if rung is not self._rung:
            rung.tenures += 1
            for other in self._rungs:
                other.regret = max(other.regret, 0) * (other.costs.build > rung.costs.build)
        self._rung, self.why, self._upkeep, self._ahead = rung, why, 0.0, []

    def _set_up(self) -> None:
        assert self._inner is not None and self._rung is not None
        if self._rung is self._rungs[0]:
            self._inner.prepare(self._task)
            return
        before, name = self._inner.set_ups, self.name
        try:
            self._inner.prepare(self._task)
            broken = self._inner.set_ups > before and self._task.system.comm.any(self.failure() > 0)
        except PETSc.Error:
            broken = True
        except LostSymmetry:
            self._rung.failed = True
            self._rungs, self._priced, self._rungs[0].failed = self._rungs[:1], False, False
            self.climb("the matrix is no longer symmetric")
            return
        if broken:
            self._rung.failed, self._rungs[0].failed = True, False
            self.climb(f"the set-up of {name} failed")
