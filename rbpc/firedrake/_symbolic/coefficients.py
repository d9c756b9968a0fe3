"""The functions θ(μ) and φ(μ), evaluated without touching the user's Constants."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from rbpc._petsc import Array
from rbpc.firedrake._inputs.parameters import is_uniform, unflatten, values_of
from rbpc.firedrake._symbolic.expansion import Monomial


class Coefficients:
    """Evaluates monomials in ``factors``, a table that the expansions fill.

    Attributes:
        mu: The values of the parameters at the last `read`.
    """

    def __init__(self, parameters: Sequence[Any], mesh: Any) -> None:
        self.factors: dict[Any, int] = {}
        self._parameters, self._mesh = parameters, mesh
        # UFL's own Constants can be evaluated at values from a mapping; Firedrake's cannot.
        self._symbols = {p: ufl.Constant(mesh, p.ufl_shape) for p in parameters}
        self._others: list[Any] = []
        self._expressions: list[Any] = []
        self._slopes: dict[tuple[Monomial, Any], Any] = {}
        self._switches: set[int] = set()
        self._values: dict[int, float] = {}
        self.read()

    def read(self) -> None:
        """Take in any new factors, and the present values of all Constants."""
        for factor in islice(self.factors, len(self._expressions), None):
            for terminal in filter(is_uniform, traverse_unique_terminals(factor)):
                if terminal not in self._symbols:
                    self._symbols[terminal] = ufl.Constant(self._mesh, terminal.ufl_shape)
                    self._others.append(terminal)
            if _is_switch(factor):
                self._switches.add(len(self._expressions))
            self._expressions.append(ufl.replace(factor, self._symbols))
        self.mu = values_of(self._parameters)
        self._held = unflatten(self._others, values_of(self._others)) if self._others else []
        self._point: bytes | None = None

    def __call__(self, monomials: Iterable[Monomial], mu: Array | None = None) -> Array:
        """The value of each monomial at μ, by default the one read: NaN where it has none."""
        self._move_to(self.mu if mu is None else np.asarray(mu, dtype=float))
        return np.array([self._value(monomial) for monomial in monomials])

    def slopes(self, monomials: Iterable[Monomial], variable: Any) -> Array:
        """The derivative of each monomial by a scalar Function in the Real space."""
        self._move_to(self.mu)
        return np.array([self._slope(monomial, variable) for monomial in monomials])

    def _move_to(self, mu: Array) -> None:
        if (point := mu.tobytes()) != self._point:
            parts = unflatten(self._parameters, mu) + self._held
            pairs = zip(self._symbols.values(), parts, strict=True)
            self._mapping = {symbol: part.tolist() for symbol, part in pairs}
            self._point, self._values = point, {}

    def _factor(self, k: int) -> float:
        if k not in self._values:
            self._values[k] = self._evaluate(self._expressions[k])
        return self._values[k]

    def _value(self, monomial: Monomial) -> float:
        if self._switches and self._is_off(monomial):
            return 0.0
        try:
            return math.prod([self._factor(k) ** p for k, p in monomial if k >= 0], start=1.0)
        except ArithmeticError:
            return math.nan

    def _slope(self, monomial: Monomial, variable: Any) -> float:
        if (monomial, variable) not in self._slopes:
            factors = list(self.factors)
            whole = math.prod((factors[k] ** p for k, p in monomial if k >= 0), start=ufl.as_ufl(1))
            slope = expand_derivatives(ufl.derivative(whole, variable, ufl.as_ufl(1.0)))
            self._slopes[monomial, variable] = ufl.replace(slope, self._symbols)
        return 0.0 if self._is_off(monomial) else self._evaluate(self._slopes[monomial, variable])

    def _is_off(self, monomial: Monomial) -> bool:
        """A branch that is not taken may well be undefined, as in mu > 0 ? f / mu : g."""
        return any(k in self._switches and p > 0 and self._factor(k) == 0 for k, p in monomial)

    def _evaluate(self, expression: Any) -> float:
        try:
            return float(expression.evaluate((), self._mapping, (), StackDict()))
        except (ArithmeticError, ValueError, TypeError):  # The last for a complex value.
            return math.nan


def _is_switch(factor: Any) -> bool:
    branches = factor.ufl_operands[1:] if isinstance(factor, ufl.classes.Conditional) else ()
    return bool(branches) and all(
        isinstance(e, ufl.classes.Zero | ufl.classes.RealValue) for e in branches
    )
