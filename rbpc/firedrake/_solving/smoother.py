"""A preconditioner that needs Firedrake's forms and meshes, as a PETSc PC for our matrix."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks

from rbpc._petsc import PETSc, destroy
from rbpc.firedrake._assembly.dirichlet import Dirichlet, Term
from rbpc.firedrake._assembly.matrix import MatrixPart
from rbpc.firedrake._inputs.conditions import with_value

# A set-up serves until a term's weight has moved by this share. For definite terms that raises
# the condition number by a fifth at most, and a new set-up would cost an assembly.
_DRIFT = 0.1


class HostedSmoother:
    """Applies the PC of a ``LinearVariationalSolver`` for a form.

    Multigrid, field splits, patches and Firedrake's Python PCs find their forms, grids and
    application context through that solver. It is made, and its matrices are assembled, only when
    a solve needs the PC. Every method is collective.
    """

    def __init__(
        self,
        a: Any,
        dirichlet: Dirichlet,
        arguments: Mapping[str, Any],
        matrix: Callable[[], MatrixPart],
    ) -> None:
        """``arguments`` are those of Firedrake's solver, and ``matrix`` gives the one in use."""
        self._matrix = matrix
        self._a, self._dirichlet, self._arguments = a, dirichlet, arguments
        self._solver: Any = None
        self._weighted: list[tuple[float, Term]] = []

    def as_pc(self) -> PETSc.PC:
        """A new PC, which holds this as its Python context."""
        problem = self._dirichlet.problem
        sizes = problem.space.dof_dset.layout_vec.getSizes()
        # PETSc wants an operator, if only for its sizes.
        shape = PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, problem.comm.petsc)
        pc = PETSc.PC().createPython(self, problem.comm.petsc)
        pc.setOperators(shape, shape)
        destroy(shape)
        return pc

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        weighted, rows = self._matrix().weighted(), self._dirichlet.rows
        if self._has_drifted(weighted):
            self._renew()
            self._weighted = weighted
            self._pivots = np.sum([w * term.diagonal[rows] for w, term in weighted], axis=0)
        solver = self._solver
        hooks = dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
        with solver.inserted_options(), hooks:
            solver.snes.ksp.pc.apply(x, y)
        # Firedrake's matrix has a 1 where ours has the pivot.
        with y as local:
            local[rows] = x.array_r[rows] / self._pivots

    # For transposed solves it is given the adjoint form, since few such PCs can be transposed.
    applyTranspose = apply

    def _has_drifted(self, weighted: list[tuple[float, Term]]) -> bool:
        return len(weighted) != len(self._weighted) or any(
            term is not old_term or abs(weight - old) > _DRIFT * abs(old)
            for (weight, term), (old, old_term) in zip(weighted, self._weighted, strict=True)
        )

    def _renew(self) -> None:
        problem = self._dirichlet.problem
        if self._solver is None:
            hosted = fd.LinearVariationalProblem(
                self._a,
                0,
                fd.Function(problem.space),
                [_homogeneous(bc) for bc in problem.bcs],
                form_compiler_parameters=problem.compiler_parameters,
            )
            self._solver = fd.LinearVariationalSolver(hosted, **self._arguments)
        problem.agree_on_halos(self._matrix().inputs)
        # Only a solve takes all the steps of a set-up, such as restricting the coefficients.
        self._solver.solve()


def _homogeneous(bc: Any) -> Any:
    bc = with_value(bc, 0)
    bc._original_arg = 0  # What Firedrake coarsens.
    return bc
