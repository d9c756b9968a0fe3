"""PETSc's hooks for a Python KSP."""

from contextlib import closing
from dataclasses import replace

from rbpc._basis.basis import Basis
from rbpc._petsc import PETSc, native, shutdown
from rbpc._petsc.options import INNER_PREFIX, KSP, under
from rbpc._petsc.system import System
from rbpc._plugin.context import Context
from rbpc._plugin.inner_ksp import InnerKSP, KSPHost
from rbpc._plugin.pc import RBIPC
from rbpc._smoother.given import Given

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side
# They rewrite the system around their KSP's solve.
_UNFIT = ("eisenstat", "deflation", "bddc", "mpi")


class RBKSP(Context):
    """The same engine around your own PC: ``-ksp_type python -ksp_python_type rbpc.RBKSP``.

    It starts each solve from the best combination of a basis, and iterates with the KSP's PC as it
    is. Without a ``basis`` it learns one from the solves that it sees. To give one:

        ksp.setType("python")
        ksp.setPythonContext(rbpc.RBKSP(basis))

    Its options, ``-ksp_rb_*``, follow the KSP's prefix, and ``-help`` lists them. The methods are
    PETSc's hooks: call them through the KSP.
    """

    _STEM = KSP

    def __init__(self, basis: Basis | None = None) -> None:
        super().__init__(basis)
        self._smoother = Given()
        self._inner: InnerKSP | None = None
        self._host: KSPHost | None = None

    @property
    def buildSolution(self) -> None:
        # petsc4py's hook cannot serve a caller that brings no Vec. So when PETSc looks for one,
        # the KSP's solution is brought up to date, and PETSc's default then returns that.
        if self._host is not None:
            self._host.show_iterate()

    def create(self, ksp: PETSc.KSP) -> None:
        if not self._adopt(ksp):
            self._inner = self._engine = None
        for norm, side in ((_Norm.NATURAL, _Side.LEFT), (_Norm.NONE, _Side.LEFT)):
            native.support_norm(ksp, norm, side, 1)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._read_options(ksp)
        self._options = replace(self._options, cycle="guess")
        prefix, old = (ksp.getOptionsPrefix() or "") + INNER_PREFIX, self._inner
        self._inner = InnerKSP(prefix, (old.settings if old else {}) | under(prefix))
        if old is not None:
            old.destroy()
            self._inner.method = old.method if old.settings == self._inner.settings else None
        if preferred := self._inner.preferred_norm(ksp.comm):
            native.support_norm(ksp, *preferred, 4)

    def setUp(self, ksp: PETSc.KSP) -> None:
        pc = ksp.getPC()
        rows, columns = pc.getOperators()[0].getSize()
        if rows != columns:
            raise ValueError(f"rbpc needs a square matrix, but this one is {rows} × {columns}")
        if (kind := pc.getType()) in _UNFIT:
            raise ValueError(
                f"-pc_type {kind} rewrites the system around its KSP, so cannot work under RBKSP; "
                f"use {'sor' if kind == 'eisenstat' else 'another PC'}"
            )
        if kind == "python" and isinstance(pc.getPythonContext(), RBIPC):
            raise ValueError("RBKSP and RBIPC are one engine in two places; use only one of them")

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if self._describe(viewer) and self._inner is not None:
            viewer.printfASCII(f"Krylov method: {self._inner.method or 'not yet chosen'}\n")

    def reset(self, ksp: PETSc.KSP) -> None:
        self._engine = None
        self._let_go()

    def destroy(self, ksp: PETSc.KSP) -> None:
        # This may be the end of the KSP, or only of this context.
        self._let_go()
        shutdown.release(ksp)

    def _let_go(self) -> None:
        self._flush()
        self._smoother.discard()
        if self._inner is not None:
            self._inner.destroy()

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if self._inner is None:
            self.setFromOptions(ksp)
        assert self._inner is not None
        self.setUp(ksp)
        A, P = ksp.getOperators()
        engine = self._engine_for(ksp, P, self._smoother)
        with (
            closing(System(engine.learner.comm, A, P, b, transposed)) as system,
            self._smoother.serving(ksp.getPC()),
        ):
            self._host = host = KSPHost(ksp, self._inner, self._smoother, b, x)
            try:
                report = engine.solve(host, system, host.work_on(system))
                host.end(report)
            except BaseException:
                native.abandon_solve(ksp)
                raise
            finally:
                self._host = None
            if engine.learner.rolling and ksp.getIterationNumber() == 0:
                self._smoother.defer()
        self._solved(ksp, report, f"{ksp.getIterationNumber()} iterations", "")
