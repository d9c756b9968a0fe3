"""PETSc's hooks for a Python KSP."""

from contextlib import closing
from dataclasses import replace
from itertools import product

from rbpc._basis.basis import Basis
from rbpc._engine.engine import complete
from rbpc._petsc import PETSc, hooks, native, shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import INNER_PREFIX, KSP, under
from rbpc._petsc.system import System
from rbpc._plugin.context import Context
from rbpc._plugin.host import rules_of
from rbpc._plugin.inner_ksp import InnerKSP
from rbpc._plugin.pc import RBIPC
from rbpc._plugin.relay import Relay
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
        self._inner = InnerKSP()
        self._relay: Relay | None = None

    @property
    def buildSolution(self) -> None:
        # petsc4py's hook cannot serve a caller that brings no Vec. So when PETSc looks for one,
        # the KSP's solution is brought up to date, and PETSc's default then returns that.
        if self._relay is not None:
            self._relay.show_iterate()

    def create(self, ksp: PETSc.KSP) -> None:
        if not self._adopt(ksp):
            self._inner, self._engine = InnerKSP(), None
        for norm, side in product((_Norm.NATURAL, _Norm.NONE), (_Side.LEFT, _Side.RIGHT)):
            native.support_norm(ksp, norm, side, 2 if side == _Side.LEFT else 1)
        self._inner.serve(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._read_options(ksp)
        self._options = replace(self._options, cycle="guess")
        prefix = ksp.getOptionsPrefix() or ""
        if unused := self._inner.read_options(ksp):
            Comm(ksp.comm).warn(
                f"RBKSP chooses between CG and GMRES, so {', '.join(unused)} has no effect. "
                f"Name your method by -{prefix}{INNER_PREFIX}ksp_type."
            )
        if "" in under(f"{prefix}ksp_converged_rate"):
            hooks.guard_rate(ksp)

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
        if self._describe(viewer):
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
        self._inner.destroy()

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if not self._inner.prefix:
            self.setFromOptions(ksp)
        self.setUp(ksp)
        A, P = ksp.getOperators()
        engine, inner = self._engine_for(ksp, P, self._smoother), self._inner
        rules = replace(
            rules_of(ksp, inner.named or "gmres"),
            restart=inner.tuned_restart(),
            shows_residual=False,
            keeps_user_pc=True,
            counts_all=True,
        )
        with (
            closing(System(engine.learner.comm, A, P, b, transposed)) as system,
            self._smoother.serving(ksp.getPC()),
        ):
            self._relay = relay = Relay(ksp, inner, self._smoother, b, x)
            work = system.vector(x.array_r if rules.has_start else 0.0)
            try:
                report = complete(engine.solve(rules, system, work, relay.monitor), relay.run)
            except BaseException:
                native.abandon_solve(ksp)
                raise
            finally:
                self._relay = None
            work.copy(x)
            ksp.setIterationNumber(max(relay.count, 0))
            ksp.setConvergedReason(report.reason)
            if engine.learner.last_passed and relay.count <= 0:
                self._smoother.defer()
        self._solved(ksp, report, f"{ksp.getIterationNumber()} iterations", "")
