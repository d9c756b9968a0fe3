"""Derivatives of a functional by the inputs of a solve, from the kept terms where they serve."""

from functools import cached_property
from typing import Any

import numpy as np

from rbpc._petsc import Array
from rbpc.firedrake._adjoint.residual import Residual
from rbpc.firedrake._assembly.equations import Equations, Parts
from rbpc.firedrake._inputs.parameters import is_uniform
from rbpc.firedrake._inputs.problem import entries
from rbpc.firedrake._symbolic.expansion import Monomial


class Sensitivity:
    """What the solution λ of Aᵀλ = ``seed`` says, while the inputs hold. Collective.

    The derivative by m is λ·∂(L − A·u)/∂m + β·∂g/∂m. The multiplier λ is zero on the boundary,
    and the reaction β is what it leaves of the seed there.
    """

    def __init__(
        self, equations: Equations, parts: Parts, state: Any, seed: Array, multiplier: Array
    ) -> None:
        self._equations, self._parts, self._state = equations, parts, state
        self.multiplier = multiplier
        self.reaction = seed[equations.dirichlet.rows]
        for weight, term in parts.matrix.weighted():
            self.reaction -= weight * term.reaction(multiplier)

    def by(self, variable: Any) -> Array:
        """The `entries` of the derivative by a Function, a Cofunction or the coordinates."""
        matrix, load, boundary = self._parts
        if is_uniform(variable) and all(part.explains(variable) for part in self._parts):
            slopes = self._equations.coefficients.slopes(self._pairings, variable)
            return np.array([slopes @ list(self._pairings.values())])
        if variable not in {*matrix.inputs, *boundary.inputs} and load.multiplies(variable):
            return load.pullback(variable, self.multiplier)
        residual = Residual.at(self._equations.dirichlet, self._state)
        return residual.tested(self.multiplier, self.reaction).gradient(variable)

    @cached_property
    def _pairings(self) -> dict[Monomial, float]:
        """The derivative by each coefficient."""
        matrix, load, boundary = self._parts
        total = load.pairings(self.multiplier)
        for monomial, value in matrix.pairings(self.multiplier, entries(self._state)).items():
            total[monomial] = total.get(monomial, 0.0) - value
        for monomial, g in boundary.terms.items():
            total[monomial] = total.get(monomial, 0.0) + self.reaction @ g
        return dict(zip(total, self._equations.problem.comm.sum([*total.values()]), strict=True))
