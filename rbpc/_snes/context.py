"""PETSc's hooks for a Python SNES."""

import math
from functools import partial

from rbpc._basis.basis import Basis
from rbpc._context.base import BaseContext
from rbpc._nonlinear.learner import Learner
from rbpc._nonlinear.solve import Report, solve
from rbpc._petsc import PETSc, Scalar, shutdown
from rbpc._petsc.options import INNER_SNES_PREFIX, SNES, Options
from rbpc._snes import inspection
from rbpc._snes.method import Method
from rbpc._snes.program import Program
from rbpc._stats import Entry, Outcome

_SCALAR_BYTES = Scalar().nbytes
# A compiled program that has nothing to gain gets its stock SNES back after so many solves.
_SOLVES_BEFORE_LEAVING = 24


class RBSNES(BaseContext[Learner]):
    """A nonlinear solver that learns: ``-snes_type python -snes_python_type rbpc.RBSNES``.

    It looks for each solution among the earlier ones, by a few residuals and no Jacobian, and
    leaves the rest to Newton's method, with the SNES's own KSP, line search and test. Without a
    ``basis`` it learns one from the solves that it sees. To give one:

        snes.setType("python")
        snes.setPythonContext(rbpc.RBSNES(basis))

    Its options, ``-snes_rb_*``, follow the SNES's prefix, and ``-help`` lists them. The methods are
    PETSc's hooks: call them through the SNES.
    """

    _STEM = SNES

    def __init__(self, basis: Basis | None = None) -> None:
        super().__init__(basis)
        self._named_method: str | None = None
        self._last_jacobian: object = None
        self._layout_is_checked = False
        self._passed_on = 0

    def create(self, snes: PETSc.SNES) -> None:
        self._adopt(snes)
        self._layout_is_checked, self._last_jacobian = False, None
        self._method: Method | None = snes.getAttr("rbpc.method")

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        self._read_options(snes)
        database, name = PETSc.Options(snes.getOptionsPrefix()), INNER_SNES_PREFIX + "snes_type"
        if database.hasName(name):
            self._named_method = database.getString(name, "") or ""
        self._layout_is_checked = False
        self._method_for(snes).set_from_options()

    def setUp(self, snes: PETSc.SNES) -> None:
        self._method_for(snes).set_up()

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        method = self._method
        if method is None or method.lacks_bounds():
            method = self._method_for(snes)
        learner = self._learner_for(snes, x)
        is_open = learner.account.open
        obstacle = inspection.obstacle(snes, method) if is_open else ""
        if obstacle or not is_open:
            self._pass_on(snes, method, learner, obstacle)
            return
        if self._before_solve():
            learner.note_promise()
        program = Program(snes, x, method, learner.comm, self._last_jacobian)
        self._last_jacobian = None  # In case of an error.
        report = solve(program, learner, self._max_size())
        self._last_jacobian = program.jacobian_version()
        self._solved(snes, learner, report, program.newton_steps)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if self._describe(viewer) and (method := self._method) is not None:
            viewer.printfASCII(f"nonlinear method: {method.name}\n")
            if snes.getSolution() and (obstacle := inspection.obstacle(snes, method)):
                viewer.printfASCII(f"{obstacle}\n")
            method.view(viewer)

    def reset(self, snes: PETSc.SNES) -> None:
        self._layout_is_checked, self._last_jacobian = False, None
        self._flush()
        if self._method is not None:
            self._method.reset()

    def destroy(self, snes: PETSc.SNES) -> None:
        # Each setFromOptions ends one context and makes another, which takes over the method.
        shutdown.release(snes)
        if inspection.leaves_python(snes):
            self._drop_method(snes)
            del snes  # The traceback of a failed save would keep it until after it is freed.
            self._flush()

    def _pass_on(self, snes: PETSc.SNES, method: Method, learner: Learner, obstacle: str) -> None:
        """Leave a solve to the stock method; or all solves, where even this call is too slow."""
        method.solve()
        account = learner.account
        account.rest()
        outcome = Outcome.FAILED if snes.getConvergedReason() < 0 else Outcome.BACKED_OFF
        work = account.usual_work or 1.0
        report = Report(outcome, obstacle or "backed off", work, work)
        self._solved(snes, learner, report, snes.getIterationNumber(), obstacle)
        self._passed_on += 1
        if self._passed_on == _SOLVES_BEFORE_LEAVING:
            self._passed_on = 0
            futile = account.hopeless or (obstacle and inspection.compiled_after(snes) < math.inf)
            if futile and self._options == Options():  # Nobody has asked to see or save anything.
                snes.setAttr("rbpc.method", None)
                shutdown.release(snes)
                method.take_over()

    def _method_for(self, snes: PETSc.SNES) -> Method:
        name = self._named_method
        name = inspection.usual_method(snes) if name is None else name
        if self._method is None or self._method.name != name:
            late = self._method is not None
            self._drop_method(snes)
            self._method = Method(snes, name)
            snes.setAttr("rbpc.method", self._method)
            if late:
                self._method.set_from_options()
        return self._method

    def _drop_method(self, snes: PETSc.SNES) -> None:
        if self._method is not None:
            # As PETSc destroys a SNES, it frees the solution but does not call `reset`.
            if not snes.getSolution():
                self._method.reset()
            self._method.destroy()
        self._method = None
        snes.setAttr("rbpc.method", None)

    def _learner_for(self, snes: PETSc.SNES, x: PETSc.Vec) -> Learner:
        # PETSc lets the layout change only through a reset.
        if self._learner is not None and self._layout_is_checked:
            return self._learner
        learner, sizes = self._learner, x.getSizes()
        if learner is None or not learner.block.fits(learner.comm, sizes):
            make = partial(Learner, sizes=sizes, compiled_after=inspection.compiled_after(snes))
            learner = self._find_learner(snes, sizes, make)
        learner.persistent |= self._files is not None and self._files.persistent
        self._learner, self._layout_is_checked = learner, True
        return learner

    def _max_size(self) -> int | None:
        return self._options.max_size if self._learns() else None

    def _solved(
        self, snes: PETSc.SNES, learner: Learner, report: Report, steps: int, obstacle: str = ""
    ) -> None:
        """Count the solve, and do what the options ask for after each."""
        size = len(learner.block)
        memory = size * learner.block.sizes[1] * _SCALAR_BYTES
        self._ledger.add(
            Entry(
                report.outcome,
                steps,
                report.work,
                report.alone,
                size,
                memory,
                self._max_size(),
                obstacle=obstacle,
            )
        )
        if self._options.monitor:
            prefix, error = snes.getOptionsPrefix(), report.error
            learner.comm.print(
                f"  rbpc{f' ({prefix})' if prefix else ''}: N = {size}, "
                f"{'' if math.isnan(error) else f'guess at {error:.2e}, '}"
                f"{snes.getFunctionEvaluations()} residuals, {steps} linear solves, "
                f"{report.verdict}"
            )
        self._after_solve()
