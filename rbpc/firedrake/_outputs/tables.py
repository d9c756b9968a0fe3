"""Monomials in the parameters at many samples at once. UFL's own evaluation takes one at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.special
from ufl import classes as node

from rbpc._petsc import Array
from rbpc.firedrake._inputs.parameters import is_uniform, values_of
from rbpc.firedrake._symbolic.expansion import Monomial, NotAffineError

_OPERATORS: dict[type, Callable[..., Any]] = {
    node.Sum: np.add, node.Product: np.multiply, node.Division: np.divide, node.Power: np.power,
    node.Abs: np.abs, node.Sqrt: np.sqrt, node.Exp: np.exp, node.Ln: np.log,
    node.Cos: np.cos, node.Sin: np.sin, node.Tan: np.tan,
    node.Cosh: np.cosh, node.Sinh: np.sinh, node.Tanh: np.tanh,
    node.Acos: np.arccos, node.Asin: np.arcsin, node.Atan: np.arctan, node.Atan2: np.arctan2,
    node.Erf: scipy.special.erf, node.MinValue: np.minimum, node.MaxValue: np.maximum,
    node.BesselJ: scipy.special.jv, node.BesselY: scipy.special.yv,
    node.BesselI: scipy.special.iv, node.BesselK: scipy.special.kv,
    node.Conditional: np.where, node.EQ: np.equal, node.NE: np.not_equal,
    node.LT: np.less, node.LE: np.less_equal, node.GT: np.greater, node.GE: np.greater_equal,
    node.AndCondition: np.logical_and, node.OrCondition: np.logical_or,
    node.NotCondition: np.logical_not,
}  # fmt: skip


def tabulate(
    monomials: Iterable[Monomial], factors: Mapping[Any, int], parameters: Sequence[Any], mus: Array
) -> Array:
    """The value of each monomial in these ``factors``, with a row for each row of ``mus``."""
    ends = np.cumsum([parameter.dat.cdim for parameter in parameters], dtype=int)
    given = dict(zip(parameters, np.split(mus.T, ends), strict=False))
    expressions = list(factors)

    @cache
    def value(o: node.Expr) -> Any:
        if is_uniform(o):
            entries = given[o] if o in given else values_of([o])
            return entries.reshape(*o.ufl_shape, -1)
        if isinstance(o, node.ScalarValue | node.Zero):
            return np.float64(float(o))
        if isinstance(o, node.Indexed):
            return value(o.ufl_operands[0])[tuple(map(int, o.ufl_operands[1]))]
        if type(o) not in _OPERATORS:
            raise NotAffineError(f"a {type(o).__name__} of the parameters cannot be tabulated.")
        return _OPERATORS[type(o)](*map(value, o.ufl_operands))

    def column(monomial: Monomial) -> Array:
        product, off = np.ones(len(mus)), np.zeros(len(mus), bool)
        for k, power in monomial:
            product *= value(expressions[k]) ** power
            # A branch that is not taken may well be undefined, as in mu > 0 ? f / mu : g.
            if power > 0 and isinstance(expressions[k], node.Conditional):
                off |= value(expressions[k]) == 0
        return np.where(off, 0.0, product)

    return np.transpose([*map(column, monomials)])
