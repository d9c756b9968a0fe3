"""What the Python PC and the Python KSP have in common: an engine."""

import math
from dataclasses import replace
from typing import Any

from rbpc._basis.basis import Basis
from rbpc._context.base import BaseContext
from rbpc._engine.engine import Engine
from rbpc._engine.learner import Learner
from rbpc._engine.lesson import Report
from rbpc._petsc import PETSc
from rbpc._petsc.options import Options
from rbpc._smoother.base import Smoother


class Context(BaseContext[Learner]):
    """The Python context of a PC or a KSP, its ``owner``. The methods are collective."""

    def __init__(self, basis: Basis | None = None) -> None:
        super().__init__(basis)
        self._engine: Engine | None = None

    def _read_options(self, owner: Any) -> Options:
        self._engine = None
        return super()._read_options(owner)

    def _engine_for(self, owner: Any, P: PETSc.Mat, smoother: Smoother) -> Engine:
        """The engine, with a learner that fits the matrix and is ready for a solve."""
        # PETSc lets the layout change only through a reset, which drops the engine.
        if self._engine is None or self._engine.learner.block.sizes[1] != P.getSize()[0]:
            self._engine = self._new_engine(owner, P, smoother)
        self._before_solve()
        return self._engine

    def _new_engine(self, owner: Any, P: PETSc.Mat, smoother: Smoother) -> Engine:
        learner, sizes = self._learner, P.getSizes()[0]
        if learner is None or not learner.block.fits(learner.comm, sizes):
            if learner is not None:
                smoother.discard()
            learner = self._find_learner(owner, sizes, lambda comm, basis: Learner(comm, basis, P))
            self._learner = learner
        learner.persistent |= self._files is not None and self._files.persistent
        learner.budget.pooled |= bool(self._options.pool)
        return Engine(learner, smoother, replace(self._options, learn=self._learns()))

    def _solved(self, owner: Any, report: Report, steps: str, smoother: str) -> None:
        """Do what the options ask for after each solve."""
        assert self._learner is not None
        self._ledger.add(report.entry)
        if self._options.monitor:
            prefix, first = owner.getOptionsPrefix(), report.first_residual
            self._learner.comm.print(
                f"  rbpc{f' ({prefix})' if prefix else ''}: N = {len(self.basis)}, "
                f"first residual {'unknown' if math.isnan(first) else format(first, '.2e')}, "
                f"{steps}, {report.note}{smoother}"
            )
        self._after_solve()
