"""From forms to an `AffineSystem`."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from rbpc._affine.system import AffineSystem
from rbpc._petsc import Array, PETSc, destroy
from rbpc.firedrake._dirichlet import Dirichlet, product
from rbpc.firedrake._expansion import ONE, Monomial, NotAffineError, times
from rbpc.firedrake._parameters import assigned, values_of
from rbpc.firedrake._problem import Problem
from rbpc.firedrake._split import Split

# Rounding stays far below this, and another quadrature rule is far above it.
_AGREEMENT = 1e-11


def affine_system(a: Any, L: Any, parameters: Iterable[Any], bcs: Any = None) -> AffineSystem:
    """Split a(u, v) = L(v) into affine terms, and assemble them. Collective.

    The split is checked against a direct assembly. Whatever is not a parameter enters with the
    value that it has now: `ParametricSolver` follows later changes, and this system does not.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, a Cofunction, a sum of these, or 0.
        parameters: Constants of any shape, or Functions in the Real space. Their values,
            flattened in this order, are μ.
        bcs: A DirichletBC or several. Their values may depend on the parameters.

    Returns:
        The system whose solution is u's vector, boundary values included.

    Raises:
        NotAffineError: With the subexpression that mixes the parameters with space.
    """
    problem = Problem(a, L, parameters, bcs)
    problem.require_same_constants([*problem.parameters, *problem.inputs()])
    return AssembledTerms(Split(problem), Dirichlet(problem)).system


class AssembledTerms:
    """The terms of a split problem, checked and with the boundary eliminated. Collective."""

    def __init__(self, split: Split, dirichlet: Dirichlet) -> None:
        self._problem, self._coefficients = split.problem, split.coefficients
        self._problem.agree_on_halos()
        loads, values = self._merged(split.loads()), self._merged(split.boundary_values())
        matrices = self._checked_matrices(split, loads, values)

        right = [(monomial, dirichlet.restricted(load)) for monomial, load in loads.items()]
        all_pivots = dirichlet.pivots(list(matrices.values()))
        for (theta, A), pivots in zip(matrices.items(), all_pivots, strict=True):
            right += [(times(theta, m), dirichlet.lifting(A, pivots, g)) for m, g in values.items()]
            dirichlet.eliminate(A, pivots)
        vectors = self._merged(right) or {ONE: np.zeros(all_pivots.shape[1])}

        self.system = AffineSystem(
            list(matrices.values()),
            partial(self._coefficients, list(matrices)),
            [self._problem.vector(local) for local in vectors.values()],
            partial(self._coefficients, list(vectors)),
        )
        self._rows = dirichlet.rows
        self._values = {monomial: g[dirichlet.rows] for monomial, g in values.items()}

    def impose(self, mu: Array, x: PETSc.Vec) -> None:
        """Make the boundary values in x exact. Their rows are uncoupled, so no residual grows."""
        with x as local:
            local[self._rows] = sum(self._weighted(self._values, mu))

    def _weighted(self, terms: dict[Monomial, Array], mu: Array) -> list[Array]:
        weights = self._coefficients(list(terms), mu)
        return [weight * local for weight, local in zip(weights, terms.values(), strict=True)]

    def _merged(self, terms: Iterable[tuple[Monomial, Array]]) -> dict[Monomial, Array]:
        """One vector for each coefficient, without those that are zero."""
        sums: dict[Monomial, Array] = {}
        for monomial, local in terms:
            sums[monomial] = sums.get(monomial, 0.0) + local
        return {m: local for m, local in sums.items() if self._problem.comm.any(bool(local.any()))}

    def _checked_matrices(
        self, split: Split, loads: dict[Monomial, Array], values: dict[Monomial, Array]
    ) -> dict[Monomial, PETSc.Mat]:
        """The terms of a, after comparing all three sums with Firedrake's own assembly."""
        problem = self._problem
        mu = self._probe(split.monomials())
        with assigned(problem.parameters, mu):
            tensor = fd.assemble(problem.a, mat_type="aij")
            load, value = problem.assemble_load(), problem.boundary_values()
        x = np.random.default_rng(problem.comm.rank).standard_normal(len(load))
        image = product(problem, tensor.petscmat, x)

        matrices = dict(split.matrices(tensor))
        destroy(tensor.petscmat)
        for monomial in [m for m, A in matrices.items() if A.norm(PETSc.NormType.INFINITY) == 0]:
            destroy(matrices.pop(monomial))
        if not matrices:
            raise ValueError("a assembles to zero; check its coefficients and subdomain ids")
        images = {monomial: product(problem, A, x) for monomial, A in matrices.items()}
        self._compare("a", images, image, mu)
        self._compare("L", loads, load, mu)
        self._compare("the boundary values", values, value, mu)
        return matrices

    def _probe(self, monomials: list[Monomial]) -> Array:
        """A μ near the present one, which may be special, at which every term has a value."""
        now = values_of(self._problem.parameters)
        shift = np.random.default_rng(0).uniform(0.05, 0.1, len(now))
        step = shift * np.where(now == 0, 1, now)
        for mu in (now + step, now - step, now):
            if not self._problem.comm.any(not np.isfinite(self._coefficients(monomials, mu)).all()):
                return mu
        raise ValueError(f"the forms are not finite at mu = {now}; assign valid values first")

    def _compare(self, name: str, terms: dict[Monomial, Array], direct: Array, mu: Array) -> None:
        parts = self._weighted(terms, mu)
        squares = [local @ local for local in (direct - sum(parts), direct, *parts)]
        error, *sizes = np.sqrt(self._problem.comm.sum(squares))
        if not np.isfinite(error):
            raise ValueError(f"NaN or infinity in {name}; check the Functions and Constants there")
        if error > _AGREEMENT * sum(sizes):
            raise NotAffineError(
                f"the affine terms of {name} differ from a direct assembly at mu = {mu}, by "
                f"{error / sum(sizes):.1e} of its size. Fix the quadrature, as in dx(degree=4)."
            )
