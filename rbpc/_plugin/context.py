"""What the Python PC and the Python KSP have in common: options, a basis, and a lifetime."""

import math
from dataclasses import replace
from typing import Any

from rbpc._basis import storage
from rbpc._basis.basis import Basis
from rbpc._engine.ending import Report
from rbpc._engine.engine import Engine
from rbpc._engine.learner import Learner
from rbpc._petsc import PETSc, require_doubles, shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import Options, help_text
from rbpc._plugin import sharing
from rbpc._plugin.files import Saver, path_for
from rbpc._smoother.base import Smoother
from rbpc._stats import Ledger, Stats, Summary

_CITATION = """@misc{NguyenChen2018,
  author = {Ngoc-Cuong Nguyen and Yanlai Chen},
  title  = {Reduced-basis method for the iterative solution of parametrized
            symmetric positive-definite linear systems},
  year   = {2018},
  note   = {arXiv:1804.06363}
}
"""
_helped: set[str] = set()


class Context:
    """The Python context of a PC or a KSP, its ``owner``. The methods are collective."""

    _STEM: str
    """What its options begin with."""

    def __init__(self, basis: Basis | None = None) -> None:
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a Basis, not a {type(basis).__name__}")
        self._given = basis
        self._options = Options()
        self._learner: Learner | None = None
        self._engine: Engine | None = None
        self._saver: Saver | None = None
        self._block_number: int | None = None
        self._ledger = Ledger(self._STEM)
        self._summary: Summary | None = None

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        if self._learner is not None:
            return self._learner.basis
        return Basis() if self._given is None else self._given

    @property
    def stats(self) -> Stats:
        """The totals of its solves so far; with ``share``, of all the solvers that share."""
        return self._ledger.stats

    def _adopt(self, owner: Any) -> bool:
        """Carry on from the owner's last context, as each setFromOptions makes a new one."""
        earlier = owner.getAttr("rbpc.context")
        if adopted := earlier is not None and self._given is None:
            self.__dict__ = earlier.__dict__
        owner.setAttr("rbpc.context", self)
        shutdown.watch(owner)
        return adopted

    def _read_options(self, owner: Any) -> Options:
        """Take the options from PETSc's database, and return the earlier ones."""
        require_doubles()
        comm, prefix = Comm(owner.comm), owner.getOptionsPrefix() or ""
        if PETSc.Options().hasName("help") and prefix + self._STEM not in _helped:
            _helped.add(prefix + self._STEM)
            comm.print(help_text(prefix, self._STEM))
        PETSc.Sys.registerCitation(_CITATION)
        old, options = self._options, self._options.updated(prefix, self._STEM)
        if self._block_number is None and (options.load or options.save):
            self._block_number = sharing.block_number(self, prefix)
        if options.load != old.load:
            if options.load:
                storage.check(path_for(options.load, self._block_number, existing=True), comm)
            self._given = self._learner = None
        if options.save != old.save:
            self._saver = (
                Saver(path_for(options.save, self._block_number)) if options.save else None
            )
        if options.share and options.share != old.share:
            self._ledger = sharing.ledgers.setdefault((self._STEM, options.share), self._ledger)
        if options.summary and self._summary is None:
            self._summary = sharing.summary(self._ledger, prefix, comm.rank)
        self._options, self._engine = options, None
        return old

    def _engine_for(self, owner: Any, P: PETSc.Mat, smoother: Smoother) -> Engine:
        """The engine, with a learner that fits the matrix."""
        learner = self._learner
        # PETSc lets the layout change only through a reset, which drops the engine.
        if self._engine is not None and learner and learner.block.sizes[1] == P.getSize()[0]:
            return self._engine
        if learner is None or not learner.block.fits(learner.comm, P.getSizes()[0]):
            if learner is not None:
                smoother.discard()
            learner = self._learner = self._find_learner(owner, P)
        learner.persistent |= self._saver is not None
        self._engine = Engine(learner, smoother, replace(self._options, learn=self._learns()))
        return self._engine

    def _find_learner(self, owner: Any, P: PETSc.Mat) -> Learner:
        comm, name, path = Comm(owner.comm), self._options.share, self._options.load
        if name and (learner := sharing.find(name, comm, P)):
            return learner
        basis = Basis() if self._given is None else self._given
        if path:
            path = path_for(path, self._block_number, existing=True)
            basis = Basis._from_contents(storage.load(path, comm, P.getSizes()[0]))
        learner = Learner(comm, basis, P)
        if name:
            sharing.publish(name, learner)
        elif self._given is None and self._learns() and not path:
            sharing.note_newcomer(learner, owner.getOptionsPrefix() or "", self._STEM)
        return learner

    def _learns(self) -> bool:
        if self._options.learn is None:
            return self._given is None and not self._options.load
        return self._options.learn

    def _solved(self, owner: Any, report: Report, steps: str, smoother: str) -> None:
        """Do what the options ask for after each solve."""
        assert self._learner is not None
        sharing.note_solve(self._learner)
        if self._options.monitor:
            prefix, first = owner.getOptionsPrefix(), report.first_residual
            self._learner.comm.print(
                f"  rbpc{f' ({prefix})' if prefix else ''}: N = {len(self.basis)}, "
                f"first residual {'unknown' if math.isnan(first) else format(first, '.2e')}, "
                f"{steps}, {report.verdict}{smoother}"
            )
        if self._saver is not None:
            self._saver.update(self._learner)

    def _describe(self, viewer: PETSc.Viewer) -> bool:
        """Show the basis and the options, if the viewer takes text."""
        if text := viewer.getType() == PETSc.Viewer.Type.ASCII:
            mode = "learning" if self._learns() else "fixed"
            viewer.printfASCII(f"reduced basis: N = {len(self.basis)}, {mode}\n")
            viewer.printfASCII(f"{self._options.describe(self._STEM)}\n")
            for line in str(self.stats).splitlines():
                viewer.printfASCII(f"{line}\n")
        return bool(text)
