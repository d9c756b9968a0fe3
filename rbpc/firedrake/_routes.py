"""The two ways to a solution, which share a basis: from affine terms, and by assembly."""

from dataclasses import asdict
from typing import Any

import firedrake as fd

from rbpc._affine.misses import ConvergenceError, _diagnosis
from rbpc._affine.solver import Result, Solver
from rbpc._basis.basis import Basis
from rbpc._krylov import _REASONS
from rbpc._pc import RBIPC
from rbpc._petsc import Array, PETSc, destroy, residual
from rbpc._petsc.options import defaults
from rbpc.firedrake._dirichlet import Dirichlet
from rbpc.firedrake._problem import Problem
from rbpc.firedrake._settings import PREFIX, Settings
from rbpc.firedrake._system import AssembledTerms
from rbpc.firedrake._watch import Watch


class FromTerms:
    """Assembles nothing, and so holds only while the terms do. Its methods are collective."""

    def __init__(self, terms: AssembledTerms, basis: Basis, settings: Settings) -> None:
        self.terms = terms
        self.solves = 0
        self._settings = settings
        self._solver = self._make_solver(basis)

    def use(self, basis: Basis) -> None:
        """Carry on with another basis."""
        self._solver._iterative.destroy()
        self._solver = self._make_solver(basis)

    def solve(self, mu: Array, x: PETSc.Vec) -> Result:
        """Fill x with the solution."""
        self.solves += 1
        result = self._solver.solve(mu, out=x)
        self.terms.impose(mu, x)
        return result

    def destroy(self) -> None:
        """Free the matrices and vectors."""
        self._solver._iterative.destroy()
        destroy(*self.terms.system.matrices, *self.terms.system.vectors)

    def _make_solver(self, basis: Basis) -> Solver:
        return Solver(self.terms.system, basis, **asdict(self._settings), options_prefix=PREFIX)


class ByAssembly:
    """Assembles the same system for each solve, and gives it to the learning PC. Collective."""

    def __init__(
        self,
        problem: Problem,
        dirichlet: Dirichlet,
        basis: Basis,
        settings: Settings,
        near_nullspace: Any,
    ) -> None:
        self._problem, self._dirichlet, self._settings = problem, dirichlet, settings
        self._watch = Watch(problem, matrix_only=True)
        self._outdated = False
        problem.agree_on_halos()
        self._tensor = fd.assemble(problem.a, mat_type="aij")
        self._A = self._tensor.petscmat.duplicate()
        if near_nullspace is not None:
            self._A.setNearNullSpace(near_nullspace.nullspace())
        self._eliminate()
        self._pc = RBIPC(basis)
        self._options = settings.options | {
            "pc_rb_learn": settings.learn,
            "pc_rb_max_size": settings.max_size,
            # Flexible CG on one direction costs what CG does, and suits every cycle and smoother.
            "ksp_type": "richardson" if settings.method == "rbi" else "fcg",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": settings.rtol,
            "ksp_atol": 0.0,
            "ksp_max_it": settings.max_iterations,
        }
        self._ksp = self._make_ksp()

    def solve(self, mu: Array, x: PETSc.Vec) -> Result:
        """Fill x with the solution."""
        problem, dirichlet = self._problem, self._dirichlet
        problem.agree_on_halos()
        # A flag, so that an assembly that was interrupted is done again.
        self._outdated |= bool(self._watch.changes())
        # An external operator may have inputs of its own, which cannot be watched.
        if self._outdated or problem.a.base_form_operators():
            fd.assemble(problem.a, tensor=self._tensor)
            self._eliminate()
            self._outdated = False
        g = problem.boundary_values()
        lifting = dirichlet.lifting(self._tensor.petscmat, self._pivots, g)
        b = problem.vector(dirichlet.restricted(problem.assemble_load()) + lifting)
        try:
            return self._iterate(mu, b, g, x)
        finally:
            destroy(b)

    def destroy(self) -> None:
        """Free the matrices and the preconditioner."""
        destroy(self._ksp, self._A, self._tensor.petscmat)

    def _iterate(self, mu: Array, b: PETSc.Vec, g: Array, x: PETSc.Vec) -> Result:
        ksp, rows, rtol = self._ksp, self._dirichlet.rows, self._settings.rtol
        scale, iterations = b.norm() or 1.0, -self._pc.extra_iterations
        if not scale < float("inf"):
            raise ValueError(f"NaN or infinity in the forms or the boundary values at mu = {mu}")
        # The KSP's own residual drifts from the true one, which a restart makes up for.
        for restart in (False, True):
            ksp.setInitialGuessNonzero(restart)
            with defaults(PREFIX, self._options):
                ksp.solve(b, x)
            iterations += ksp.getIterationNumber()
            with x as local:
                local[rows] = g[rows]
            r = residual(self._A, b, x, b.duplicate())
            reached = r.norm() / scale
            destroy(r)
            if reached <= rtol:
                return Result(x, iterations + self._pc.extra_iterations, reached)
            if ksp.getConvergedReason() < 0:
                break
        raise ConvergenceError(
            f"at mu = {mu} the true relative residual is {reached:.2e}, above rtol = {rtol:.2e}: "
            + _diagnosis(self._A, _REASONS[ksp.getConvergedReason()])
        )

    def _eliminate(self) -> None:
        """Bring A up to date. The tensor keeps its boundary columns, which the lifting needs."""
        self._tensor.petscmat.copy(self._A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        (self._pivots,) = self._dirichlet.pivots([self._A])
        self._dirichlet.eliminate(self._A, self._pivots)

    def _make_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._problem.comm.petsc)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._A)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._pc)
        truncation = {"ksp_fcg_mmax": 1} if self._settings.method == "rbcg" else {}
        with defaults(PREFIX, self._options | truncation):
            ksp.setFromOptions()
        return ksp
