"""Solves with the sum of the terms as the matrix, for any load."""

import numpy as np

from rbpc import RBIPC
from rbpc._affine.errors import ConvergenceError
from rbpc._basis.basis import Basis
from rbpc._petsc import Array, PETSc, destroy, residual_norm
from rbpc._petsc.options import defaults
from rbpc.firedrake._dirichlet import Dirichlet, Term
from rbpc.firedrake._equations import Parts
from rbpc.firedrake._nullspaces import NullSpaces
from rbpc.firedrake._parameters import values_of
from rbpc.firedrake._settings import PREFIX, Settings

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Summed:
    """One learning sequence of such solves. Its methods are collective."""

    def __init__(
        self,
        dirichlet: Dirichlet,
        basis: Basis,
        settings: Settings,
        null_spaces: NullSpaces,
        transposed: bool,
    ) -> None:
        self._dirichlet, self._problem = dirichlet, dirichlet.problem
        self._settings, self._null_spaces, self._transposed = settings, null_spaces, transposed
        self._basis = basis
        self._A: PETSc.Mat | None = None
        self._weighted: list[tuple[float, Term]] = []
        self._ksp: PETSc.KSP = None

    def solve(self, parts: Parts, load: Array, g: Array) -> tuple[Array, int, float]:
        """This rank's part of the solution, the iterations and the true relative residual."""
        problem, weighted = self._problem, parts.matrix.weighted()
        A, right = self._sum(weighted), self._dirichlet.restricted(load)
        if problem.comm.any(bool(g.any())):
            for weight, term in weighted:
                right += term.lifting(weight * g)
        mu = values_of(problem.parameters)
        finite = np.isfinite(right).all() and all(
            np.isfinite(t.diagonal).all() for _, t in weighted
        )
        if problem.comm.any(not finite):
            raise ValueError(f"NaN or infinity in the forms or the boundary values at mu = {mu}")
        b = problem.vector(right)
        x = b.duplicate()
        try:
            iterations, residual = self._iterate(A, b, x, mu)
            solution = x.array_r.copy()
        finally:
            destroy(b, x)
        solution[self._dirichlet.rows] = g
        return solution, iterations, residual

    def destroy(self) -> None:
        """Free the matrix and the smoother."""
        destroy(self._ksp, self._A)

    def _sum(self, weighted: list[tuple[float, Term]]) -> PETSc.Mat:
        (weight, first), *others = weighted
        if self._A is None:
            self._A = first.matrix.duplicate()
            self._null_spaces.attach(self._A)
        if weighted != self._weighted:
            self._weighted = []
            first.matrix.copy(self._A, _SAME)
            self._A.scale(weight)
            for weight, term in others:
                self._A.axpy(weight, term.matrix, _SAME)
            self._weighted = weighted
        return self._A

    def _iterate(self, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, mu: Array) -> tuple[int, float]:
        s = self._settings
        o = s.options | {
            "pc_rb_learn": s.learn,
            "pc_rb_max_size": s.max_size,
            "ksp_type": "fcg",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": s.rtol / 2,
            "ksp_atol": 0.0,
            "ksp_max_it": s.max_iterations,
        }
        with defaults(PREFIX, o):
            if self._ksp is None:
                self._ksp = ksp = PETSc.KSP().create(A.comm)
                ksp.setOptionsPrefix(PREFIX)
                ksp.setOperators(A)
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(RBIPC(self._basis))
                ksp.setFromOptions()
            self._ksp.solve(b, x)
        if self._ksp.reason < 0:
            raise ConvergenceError("true relative residual is")
        return self._ksp.its, residual_norm(A, b, x) / (b.norm() or 1)
