"""PETSc's hooks for a Python preconditioner."""

import math

from rbpc._basis import storage as _storage
from rbpc._basis.basis import Basis
from rbpc._ksp import Host, Loan
from rbpc._learning import Learner
from rbpc._petsc import PETSc, require_doubles
from rbpc._petsc import options as _options
from rbpc._petsc import shutdown as _shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import SMOOTHER_PREFIX, Options, defaults
from rbpc._smoother import Smoother
from rbpc._solve import Report, Solve

_CITATION = """@misc{NguyenChen2018,
  author = {Ngoc-Cuong Nguyen and Yanlai Chen},
  title  = {Reduced-basis method for the iterative solution of parametrized
            symmetric positive-definite linear systems},
  year   = {2018},
  note   = {arXiv:1804.06363}
}
"""
_helped: set[str] = set()


class RBIPC:
    """The reduced-basis preconditioner: ``-pc_type python -pc_python_type rbpc.RBIPC``.

    It starts each solve from the Galerkin solution on a basis, and smooths what is left. Without
    a ``basis`` it learns one from the solves that it sees. To give one::

        ksp.pc.setType("python")
        ksp.pc.setPythonContext(rbpc.RBIPC(basis))

    Its options, ``-pc_rb_*``, follow the PC's prefix, and ``-help`` lists them. The methods are
    PETSc's hooks: call them through the PC or the KSP.
    """

    def __init__(self, basis: Basis | None = None) -> None:
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a Basis, not a {type(basis).__name__}")
        self._given = basis
        self._options = Options()
        self._learner: Learner | None = None
        self._smoother: Smoother | None = None
        self._solve: Solve | None = None
        self._loan: Loan | None = None
        self._extra_iterations = 0

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        if self._learner is not None:
            return self._learner.basis
        return Basis() if self._given is None else self._given

    @property
    def extra_iterations(self) -> int:
        """The iterations that it has run itself, beyond those that its KSP has counted."""
        return self._extra_iterations

    def create(self, pc: PETSc.PC) -> None:
        # Each setFromOptions makes a new context, which must carry on where the last left off.
        earlier = pc.getAttr("rbpc.context")
        if earlier is not None and self._given is None:
            self.__dict__ = earlier.__dict__
            if self._smoother is not None:
                self._smoother.unpark(pc)
        else:
            self._smoother = None  # If this context has served another PC, it went with that.
        pc.setAttr("rbpc.context", self)
        _shutdown.watch(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        require_doubles()
        comm, prefix = Comm(pc.comm), pc.getOptionsPrefix() or ""
        if PETSc.Options().hasName("help") and prefix not in _helped:
            _helped.add(prefix)
            comm.print(_options.help_text(prefix))
        PETSc.Sys.registerCitation(_CITATION)
        options = self._options.updated(prefix)
        if options.load and options.load != self._options.load:
            _storage.check(options.load, comm)
        old = self._smoother
        with defaults(prefix + SMOOTHER_PREFIX, old.settings if old else {}):
            smoother = Smoother(comm, prefix + SMOOTHER_PREFIX, options.cycle == "post", pc.getDM())
        if old and (old.settings, self._options.cycle) == (smoother.settings, options.cycle):
            old, smoother = smoother, old
        if old:
            old.destroy()
        if options.load != self._options.load:
            self._given = self._learner = None
        self._options, self._smoother = options, smoother

    def setUp(self, pc: PETSc.PC) -> None:
        rows, columns = pc.getOperators()[0].getSize()
        if rows != columns:
            raise ValueError(f"rbpc needs a square matrix, but this one is {rows} × {columns}")
        self._parts(pc)[1].thaw()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._end_loan(ksp)  # Still open only if a callback of the user's raised.
        self._solve = None
        solve = self._prepare(pc, Host.of(ksp))
        if solve.guess(b, x):
            self._loan = Loan(ksp)
        self._solve = solve

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._solve or self._prepare(pc, Host())).apply(x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._solve or self._prepare(pc, Host())).apply(x, y, transpose=True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._end_loan(ksp)
        solve, self._solve = self._solve, None
        if solve is not None:
            iterations = ksp.getIterationNumber()
            report = solve.conclude(b, x, ksp.getConvergedReason(), iterations)
            self._extra_iterations += report.extra_iterations
            if self._options.monitor:
                Comm(pc.comm).print(_monitor_line(pc, len(self.basis), iterations, report))
            if self._options.save and self._learner:
                self._learner.save(self._options.save)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        mode = "learning" if self._learns() else "fixed"
        viewer.printfASCII(f"reduced basis: N = {len(self.basis)}, {mode}\n")
        viewer.printfASCII(f"{self._options.describe()}\n")
        if self._smoother is not None:
            self._smoother.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._solve = None
        if self._smoother is not None:
            self._smoother.discard()

    def destroy(self, pc: PETSc.PC) -> None:
        # This may be the end of the PC, or only of this context.
        if self._smoother is not None:
            self._smoother.park(pc)
        self._solve = None
        _shutdown.release(pc)

    def _learns(self) -> bool:
        if self._options.learn is None:
            return self._given is None and not self._options.load
        return self._options.learn

    def _parts(self, pc: PETSc.PC) -> tuple[Learner, Smoother]:
        """The learner and the smoother, both fit for the PC's present matrices."""
        if self._smoother is None:
            self.setFromOptions(pc)
        assert self._smoother is not None
        learner, name, P = self._learner, self._options.share, pc.getOperators()[1]
        if learner is None or not learner.block.fits(learner.comm, P.getSizes()[0]):
            if learner is not None:
                self._smoother.discard()
            learner = Learner.shared(name, Comm(pc.comm), P) if name else None
            if learner is None:
                learner = Learner(self._first_basis(P), P)
                if name:
                    learner.publish(name)
            self._learner = learner
        return learner, self._smoother

    def _first_basis(self, P: PETSc.Mat) -> Basis:
        if path := self._options.load:
            return Basis._from_block(*_storage.load(path, Comm(P.comm), P.getSize()[0]))
        return Basis() if self._given is None else self._given

    def _prepare(self, pc: PETSc.PC, host: Host) -> Solve:
        learner, smoother = self._parts(pc)
        return Solve(host, pc.getOperators(), self._options, learner, smoother, self._learns())

    def _end_loan(self, ksp: PETSc.KSP) -> None:
        if self._loan is not None:
            self._loan.give_back(ksp)
        self._loan = None


def _monitor_line(pc: PETSc.PC, size: int, iterations: int, report: Report) -> str:
    prefix = pc.getOptionsPrefix()
    first = report.first_residual
    return (
        f"  rbpc{f' ({prefix})' if prefix else ''}: N = {size}, "
        f"first residual {'unknown' if math.isnan(first) else format(first, '.2e')}, "
        f"{iterations} iterations + {report.extra_iterations} extra, {report.verdict}"
    )
