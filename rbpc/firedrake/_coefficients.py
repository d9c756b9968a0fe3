"""The functions θ(μ) and φ(μ), evaluated without touching the user's Constants."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from rbpc._petsc import Array
from rbpc.firedrake._expansion import Monomial
from rbpc.firedrake._parameters import is_uniform, unflatten, values_of


class Coefficients:
    """Evaluates monomials in ``factors``.

    The ``parameters`` take their values from μ, and the ``followed`` Constants are read at each
    evaluation. Any other Constant keeps the value that it has now, as it does in the terms.
    """

    def __init__(
        self, factors: Iterable[Any], parameters: Sequence[Any], followed: Sequence[Any], mesh: Any
    ) -> None:
        factors = list(factors)
        found = [t for f in factors for t in traverse_unique_terminals(f) if is_uniform(t)]
        # UFL's own Constants can be evaluated at values from a mapping; Firedrake's cannot.
        self._symbols = {
            t: ufl.Constant(mesh, t.ufl_shape) for t in (*found, *parameters, *followed)
        }
        self._factors = [ufl.replace(factor, self._symbols) for factor in factors]
        self._parameters, self._followed = parameters, followed
        self._held = self._mapping(found, values_of(found))

    def __call__(self, monomials: Sequence[Monomial], mu: Array) -> Array:
        """The value of each monomial at μ: NaN where it has none."""
        mapping = self._held | self._mapping(self._parameters, mu)
        if self._followed:
            mapping |= self._mapping(self._followed, values_of(self._followed))
        return np.array([self._value(monomial, mapping) for monomial in monomials])

    def _mapping(self, terminals: Sequence[Any], values: Array) -> dict[Any, Any]:
        parts = zip(terminals, unflatten(terminals, values), strict=True)
        return {self._symbols[terminal]: part.tolist() for terminal, part in parts}

    def _value(self, monomial: Monomial, mapping: dict[Any, Any]) -> float:
        powers = [(self._factors[index], power) for index, power in monomial]
        # A branch that is not taken may well be undefined, as in mu > 0 ? f / mu : g.
        switches = (pair for pair in powers if isinstance(pair[0], ufl.classes.Conditional))
        if any(_power(*switch, mapping) == 0 for switch in switches):
            return 0.0
        return math.prod((_power(*pair, mapping) for pair in powers), start=1.0)


def _power(factor: Any, power: int, mapping: dict[Any, Any]) -> float:
    try:
        return float(factor.evaluate((), mapping, (), StackDict())) ** power
    except (ArithmeticError, ValueError, TypeError):  # The last for a complex value.
        return math.nan
