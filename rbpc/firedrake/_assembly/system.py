"""From forms to an `AffineSystem`."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from rbpc._affine.journal import Result
from rbpc._affine.system import AffineSystem
from rbpc._petsc import Array
from rbpc.firedrake._assembly.equations import Equations
from rbpc.firedrake._assembly.part import merged
from rbpc.firedrake._inputs.problem import Problem
from rbpc.firedrake._symbolic.expansion import ONE, NotAffineError, times


def affine_system(a: Any, L: Any, parameters: Iterable[Any], bcs: Any = None) -> AffineSystem:
    """Split a(u, v) = L(v) into affine terms, and assemble them. Collective.

    The split is checked against a direct assembly. Whatever is not a parameter enters with the
    value that it has now: `ParametricSolver` follows later changes, and this system does not.

    Args:
        a: A bilinear form.
        L: A linear form, a Cofunction, a sum of these, or 0.
        parameters: Constants of any shape, or Functions in the Real space. Their values,
            flattened in this order, are μ.
        bcs: A DirichletBC or several. Their values may depend on the parameters.

    Returns:
        The system whose solution is u's vector, boundary values included.

    Raises:
        NotAffineError: With the subexpression that mixes the parameters with space.
    """
    with stop_annotating():
        equations = Equations(Problem(a, L, parameters, bcs))
        equations.refresh()
    system = system_of(equations)
    for term in equations.parts.matrix.terms.values():
        term.release()
    return system


class BoundaryRows:
    """Makes the boundary values of a system's solutions exact. Its methods are collective."""

    def __init__(self, equations: Equations, system: AffineSystem) -> None:
        self._system, self._rows = system, equations.dirichlet.rows
        self._comm, self._boundary = equations.problem.comm, equations.parts.boundary
        terms = equations.parts.matrix.terms.values()
        self._pivots = np.array([term.diagonal[self._rows] for term in terms])
        self._gram = np.array([f.mDot(system.vectors) for f in system.vectors])

    def impose(self, result: Result, mu: Array) -> Result:
        """These rows are uncoupled, so the residual loses their share and nothing else changes."""
        g = self._boundary.evaluate()
        with result.x as local:
            defect, local[self._rows] = local[self._rows] - g, g
        if not self._boundary.terms:
            return result
        defect *= self._system.theta(mu) @ self._pivots
        phi = np.asarray(self._system.phi(mu))
        share, load = self._comm.sum([defect @ defect])[0], phi @ self._gram @ phi
        if not 0 < share < result.residual**2 * load:
            return result
        return replace(result, residual=math.sqrt(result.residual**2 - share / load))


def system_of(equations: Equations) -> AffineSystem:
    """The system of the present terms. It shares their matrices. Collective."""
    problem, (matrix, load, boundary) = equations.problem, equations.parts
    if not all(part.is_affine for part in equations.parts):
        raise NotAffineError(equations.obstacle)
    right = [(monomial, equations.dirichlet.restricted(f)) for monomial, f in load.terms.items()]
    for theta, term in matrix.terms.items():
        right += [(times(theta, gamma), term.lifting(g)) for gamma, g in boundary.terms.items()]
    vectors = merged(problem, right) or {ONE: problem.zeros()}
    system = AffineSystem(
        [term.matrix for term in matrix.terms.values()],
        partial(equations.coefficients, list(matrix.terms)),
        [problem.vector(local) for local in vectors.values()],
        partial(equations.coefficients, list(vectors)),
    )
    system._fields = problem.labels()
    return system
