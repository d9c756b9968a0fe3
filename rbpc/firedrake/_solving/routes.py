"""The ways to a solution: certified from affine terms, or by iterating on their sum."""

import copy
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from rbpc._affine.errors import CancellationError, ConvergenceError
from rbpc._affine.journal import Journal, Result
from rbpc._affine.misses import Misses
from rbpc._affine.settings import Settings
from rbpc._affine.solver import Solver
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.traits import Prices
from rbpc._stats import Entry
from rbpc.firedrake._assembly.equations import Equations, Parts
from rbpc.firedrake._assembly.system import BoundaryRows, system_of
from rbpc.firedrake._inputs.nullspaces import NullSpaces
from rbpc.firedrake._solving.balanced import Balanced, units_for
from rbpc.firedrake._solving.smoother import HostedSmoother
from rbpc.firedrake._solving.summed import Sum, Summed

# Firedrake's assembly of a linear and of a bilinear form, in products with the matrix, as for
# linear elements; and the interpreter's work around one, in that around a Krylov run.
_ASSEMBLY = {0: 0.0, 1: 15.0, 2: 60.0}
_AROUND_ASSEMBLY = 3.0


class Routes:
    """Takes the fastest route that is accurate. Its methods are collective.

    Attributes:
        basis: That of the solutions. Adjoint and tangent solutions have their own.
        state: The route of the last solve, in words.
    """

    def __init__(
        self,
        equations: Equations,
        basis: Basis,
        settings: Settings,
        hosted: Mapping[str, Any] | None,
        journal: Journal,
        null_spaces: NullSpaces,
        appctx: Mapping[str, Any],
    ) -> None:
        self.equations, self.basis, self.state = equations, basis, "not yet used"
        self._settings, self._null_spaces, self._appctx = settings, null_spaces, appctx
        self._hosted_options, self.journal = hosted, journal
        self._assemblies = equations.problem.assemblies.copy()
        self._certified: tuple[Parts, AffineSystem, Solver] | None = None
        self._summed: dict[str, Summed] = {}
        self._hosted: dict[bool, PETSc.PC] = {}
        self._sum, self._matrix = Sum(null_spaces), equations.parts.matrix
        self._warned = False

    def solve(self, u: Any) -> Result:
        """Fill a Function with the solution, or raise and leave it as it was."""
        return self.journal.run(self.basis, partial(self._solve, u))

    def solve_tangent(self, load: Array, g: Array) -> Array:
        """The solution for another load and other boundary values."""
        return self._derivative("tangent", self._accurate(self._refresh()), load, g)

    def solve_adjoint(self, load: Array) -> tuple[Parts, Array]:
        """The parts that served, and the solution of the transposed, homogeneous problem."""
        parts, g = self._accurate(self._refresh()), np.zeros(len(self.equations.dirichlet.rows))
        return parts, self._derivative("adjoint", parts, load, g)

    def system(self) -> AffineSystem:
        """The terms of the problem as it is now, made without waiting if need be."""
        self.equations.refresh(patient=False)
        return self._terms()[0]

    def affine(self) -> tuple[AffineSystem, Solver]:
        """The same, and their solver."""
        self.equations.refresh(patient=False)
        self._matrix = self.equations.parts.matrix
        return self._terms()

    def apart(self) -> "Routes":
        """Routes for the same problem that add to these totals, but leave the basis and files."""
        settings = self._settings.with_options(
            load=None, save=None, pool=None, share=None, summary=False
        )
        journal = Journal(self.equations.problem.comm, settings, "ParametricSolver")
        journal.ledger = self.journal.ledger
        rest = self._hosted_options, journal, self._null_spaces, self._appctx
        routes = Routes(self.equations, copy.deepcopy(self.basis), settings, *rest)
        routes._warned = True
        return routes

    def use(self, basis: Basis) -> None:
        """Carry on with another basis."""
        self.basis = basis
        self.journal.files.after_solve(basis)
        if summed := self._summed.pop("state", None):
            summed.destroy()
        if self._certified:
            parts, system, solver = self._certified
            solver._close()
            self._certified = parts, system, self._make_solver(system)

    def _solve(self, u: Any) -> tuple[Result, Entry]:
        parts = self._refresh()
        if not self._needs_own_units("state", parts) and all(part.is_affine for part in parts):
            try:
                return self._certify(parts, u)
            except CancellationError:
                parts = self.equations.assembled
            except (ConvergenceError, ValueError):
                # Whether the terms are to blame is asked only now, to keep a learned solve short.
                if self._accurate(parts) is parts and self._better_units(parts) is None:
                    raise
        parts = self._accurate(parts)
        assembles = any(part.assembles for part in parts)
        self.state = "by assembly" if assembles else "from a sum of terms"
        g = parts.boundary.evaluate()
        solution, residual, entry = self._iterate("state", parts, parts.load.evaluate(), g)
        with u.dat.vec_wo as x:
            x.array[:] = solution
        return Result(x, entry.iterations, residual), self._with_assembly(entry)

    def _derivative(self, kind: str, parts: Parts, load: Array, g: Array) -> Array:
        self._needs_own_units(kind, parts)
        solution, residual, entry = self._iterate(kind, parts, load, g)
        self.journal.record(self.basis, self._with_assembly(entry), residual)
        return solution

    def _with_assembly(self, entry: Entry) -> Entry:
        """A record with our assemblies since the last, and those of Firedrake's own solver."""
        prices, total = self._prices, self.equations.problem.assemblies
        around = _AROUND_ASSEMBLY * prices.starting_a_ksp
        ours = sum(n * (_ASSEMBLY[rank] + around) for rank, n in (total - self._assemblies).items())
        self._assemblies = total.copy()
        stock = _ASSEMBLY[1] + _ASSEMBLY[2] + 2 * around
        return replace(entry, work=entry.work + ours + around / 2, alone=entry.alone + stock)

    @cached_property
    def _prices(self) -> Prices:
        return Prices.of(self._matrix.weighted()[0][1].matrix)

    def _refresh(self) -> Parts:
        self.equations.refresh()
        self._drop_stale_terms()
        if not self._warned and (obstacle := self.equations.obstacle):
            self._warned = True
            self.equations.problem.comm.warn(
                f"ParametricSolver assembles for each solve what it cannot split, as {obstacle}"
            )
        return self.equations.parts

    def _accurate(self, parts: Parts) -> Parts:
        return parts if parts.are_accurate(self._settings.rtol) else self.equations.assembled

    def _certify(self, parts: Parts, u: Any) -> tuple[Result, Entry]:
        system, solver = self._terms()
        self.state, self._matrix = f"from the terms of {system}", parts.matrix
        mu = self.equations.coefficients.mu
        with u.dat.vec_wo as x:
            result, entry = solver._solve(mu, x)
            return self._boundary_rows.impose(result, mu), self._with_assembly(entry)

    def _terms(self) -> tuple[AffineSystem, Solver]:
        self._drop_stale_terms()
        if self._certified is None:
            system = system_of(self.equations)
            self._null_spaces.attach(system.matrices)
            self._boundary_rows = BoundaryRows(self.equations, system)
            self._certified = self.equations.parts, system, self._make_solver(system)
        return self._certified[1:]

    def _drop_stale_terms(self) -> None:
        if self._certified and self._certified[0] is not self.equations.parts:
            (_, system, solver), self._certified = self._certified, None
            solver._close()
            destroy(*system.vectors)

    def _make_solver(self, system: AffineSystem) -> Solver:
        misses = Misses(system, self.basis, self._settings, self._smoother(transposed=False))
        return Solver._of(system, misses, self.journal)

    def _iterate(
        self, kind: str, parts: Parts, load: Array, g: Array
    ) -> tuple[Array, float, Entry]:
        self._matrix = parts.matrix
        if kind not in self._summed:
            basis = self.basis if kind == "state" else Basis()
            self._summed[kind] = Summed(*self._arguments(kind, basis))
        try:
            return self._summed[kind].solve(parts.matrix, load, g)
        except ConvergenceError:
            if (units := self._better_units(parts)) is None:
                raise
        balanced: Summed = Balanced(units, *self._arguments(kind, Basis()))
        try:
            outcome = balanced.solve(parts.matrix, load, g)
            self._summed[kind], balanced = balanced, self._summed[kind]
            return outcome
        finally:
            balanced.destroy()

    def _arguments(self, kind: str, basis: Basis) -> tuple[Any, ...]:
        transposed = kind == "adjoint"
        pc = self._smoother(transposed)
        return self.equations.dirichlet, self._sum, basis, self._settings, pc, transposed

    def _needs_own_units(self, kind: str, parts: Parts) -> bool:
        """Whether these solves are `Balanced`. They cease to be once the matrix's units change."""
        if not isinstance(summed := self._summed.get(kind), Balanced):
            return False
        if not (suits := summed.suits(self._sum.of(parts.matrix.weighted()))):
            self._summed.pop(kind).destroy()
        return suits

    def _better_units(self, parts: Parts) -> tuple[Array, Array] | None:
        """Those for a solve that has failed, if the given ones may be to blame."""
        if self._hosted_options or not self._null_spaces.are_by_field:
            return None
        return units_for(self.equations.dirichlet, self._sum.of(parts.matrix.weighted()))

    def _smoother(self, transposed: bool) -> PETSc.PC | None:
        """The user's PC, if Firedrake must set it up."""
        if self._hosted_options is None:
            return None
        if transposed not in self._hosted:
            a, null_spaces = self.equations.problem.a, self._null_spaces
            if transposed:
                a, null_spaces = fd.adjoint(a), null_spaces.transposed()
            arguments = {"solver_parameters": self._hosted_options, "appctx": dict(self._appctx)}
            # Python's collector cannot see a cycle that runs through PETSc.
            routes = weakref.proxy(self)
            self._hosted[transposed] = HostedSmoother(
                a, self.equations.dirichlet, arguments | vars(null_spaces), lambda: routes._matrix
            ).as_pc()
        return self._hosted[transposed]
