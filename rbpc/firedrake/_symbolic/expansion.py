"""Writes a UFL expression as Σ c_k(μ)·e_k, where c_k is free of space and e_k is free of μ.

What cannot be separated stays in its e_k, and that term is marked as live.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes as node
from ufl.algorithms import expand_indices
from ufl.corealg.dag_traverser import DAGTraverser
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from rbpc.firedrake._inputs.parameters import is_field, is_uniform, name_of

Monomial: TypeAlias = tuple[tuple[int, int], ...]
"""A coefficient c_k, as sorted pairs: the number of a factor, and its power.

A negative number is no factor, but a mark on the term. A monomial has at most one.
"""
Terms: TypeAlias = dict[Monomial, node.Expr]

ONE: Monomial = ()
LIVE: Monomial = ((-1, 1),)
"""Marks a term that must be assembled whenever something in it has changed."""

# Each term costs an assembly and a matrix, so that with more of them nothing would be gained.
_MAX_TERMS = 200
# In characters: a longer subexpression would make a message harder to read, not easier.
_LONGEST_SHOWN = 80
_LINEAR = (
    node.Sum | node.ListTensor | node.Indexed | node.IndexSum | node.ComponentTensor
    | node.Restricted | node.Grad
)  # fmt: skip
_LITERAL = node.ConstantValue | node.MultiIndex | node.Label


class NotAffineError(ValueError):
    """A form is no sum of functions of the parameters times forms that are free of them."""


def times(left: Monomial, right: Monomial, power: int = 1) -> Monomial:
    """left·rightᵖᵒʷᵉʳ."""
    powers = Counter(dict(left))
    powers.update({factor: power * exponent for factor, exponent in right})
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def mark_of(monomial: Monomial) -> Monomial:
    """`LIVE`, the mark of a field, or `ONE` for a term that can be assembled once."""
    return monomial[:1] if monomial and monomial[0][0] < 0 else ONE


class Expansion(DAGTraverser):
    """Call it on an expression in index notation, with derivatives applied, to get its `Terms`.

    The ``parameters``, and the Constants among what else is ``moving``, go into the coefficients.
    A moving Function stays in its terms, which carry its mark if they are linear in it.

    Attributes:
        marks: The mark of each moving Function.
        obstacle: Why some term is `LIVE`, if the parameters alone are to blame.
    """

    def __init__(
        self, parameters: Sequence[Any], moving: Sequence[Any], factors: dict[node.Expr, int]
    ) -> None:
        """The scalar functions that monomials are made of get their numbers in ``factors``."""
        super().__init__(compress=False)
        self._moving, self._variables = set(moving), {*parameters, *moving}
        self._factors = factors
        fields = [item for item in moving if not is_uniform(item)]
        self.marks: dict[Any, Monomial] = {w: ((-2 - k, 1),) for k, w in enumerate(fields)}
        self.obstacle: str | None = None

    def terms(self, o: node.Expr, place: str = "the form") -> Terms:
        """The terms of the whole expression at ``place``: one live term if they are too many."""
        self._place = place
        try:
            return self(o)
        except NotAffineError as error:
            self.obstacle = self.obstacle or f"{place} {error}"
            return {LIVE: o}

    def process(self, o: node.Expr) -> Terms:
        if not self._varies(o):
            return _collect([(ONE, o)])
        if o in self.marks:
            return {self.marks[o]: o}
        if isinstance(o, node.Variable):
            return self(o.ufl_operands[0])
        if isinstance(o, node.Product):
            left, right = map(self, o.ufl_operands)
            return {LIVE: o} if _marked(left) and _marked(right) else _product(left, right)
        if isinstance(o, node.Division | node.Power) and (terms := self._rational(o)) is not None:
            return terms
        scalar = not (o.ufl_shape or o.ufl_free_indices)
        if scalar and _is_free_of_space(o) and not isinstance(o, node.Restricted):
            return {self._factor(o): ufl.as_ufl(1)}
        if isinstance(o, node.Terminal):
            return {self._factor(o[i]): _unit(o.ufl_shape, i) for i in np.ndindex(o.ufl_shape)}
        if isinstance(o, _LINEAR):
            return self._linear(o)
        if isinstance(o, node.CellAvg | node.FacetAvg) and not _marked(self(o.ufl_operands[0])):
            return self._linear(o)
        if isinstance(o, node.Conditional) and not self._varies(o.ufl_operands[0]):
            return self._linear(o)
        if isinstance(o, node.Conditional) and _is_free_of_space(o.ufl_operands[0]):
            return self._switched(*o.ufl_operands)
        return self._piecewise(o)

    def _varies(self, o: node.Expr) -> bool:
        return not self._variables.isdisjoint(traverse_unique_terminals(o))

    def _factor(self, o: node.Expr) -> Monomial:
        # Without indices, which are numbered anew each time, equal factors compare equal.
        return ((self._factors.setdefault(expand_indices(o), len(self._factors)), 1),)

    def _linear(self, o: node.Expr) -> Terms:
        """For an operator that is jointly linear in its operands, but indices and conditions."""
        fixed = node.MultiIndex | node.Condition
        parts = {e: self(e) for e in o.ufl_operands if not isinstance(e, fixed)}

        def term(monomial: Monomial) -> node.Expr:
            return o._ufl_expr_reconstruct_(
                *(parts[e].get(monomial, _zero(e)) if e in parts else e for e in o.ufl_operands)
            )

        monomials = dict.fromkeys(monomial for terms in parts.values() for monomial in terms)
        return _collect((monomial, term(monomial)) for monomial in monomials)

    def _rational(self, o: node.Division | node.Power) -> Terms | None:
        """For a quotient by a single term, or a whole power; otherwise None."""
        left, right = o.ufl_operands
        if isinstance(o, node.Division):
            if len(divisor := self(right)) != 1 or _marked(divisor):
                return None
            ((monomial, rest),) = divisor.items()
            return {times(m, monomial, -1): node.Division(e, rest) for m, e in self(left).items()}
        if not isinstance(right, node.RealValue) or float(right) % 1:
            return None
        base, power = self(left), int(right)
        if _marked(base):
            return None
        if len(base) == 1:
            return {times(ONE, m, power): e**power for m, e in base.items()}
        return reduce(_product, [base] * power) if power > 0 else None

    def _switched(self, condition: node.Condition, true: node.Expr, false: node.Expr) -> Terms:
        """For a conditional on the parameters."""
        return _collect(
            (times(monomial, self._factor(ufl.conditional(condition, *switch))), rest)
            for branch, switch in ((true, (1, 0)), (false, (0, 1)))
            for monomial, rest in self(branch).items()
        )

    def _piecewise(self, o: node.Expr) -> Terms:
        """For a nonlinear function of materials: f(c ? a : b) is c ? f(a) : f(b)."""
        for inner in unique_pre_traversal(o):
            if isinstance(inner, node.Conditional) and self._varies(inner):
                condition = inner.ufl_operands[0]
                if not self._varies(condition):
                    branches = (_assuming(o, condition, truth) for truth in (True, False))
                    return self(ufl.conditional(condition, *branches))
        if self.obstacle is None and self._moving.isdisjoint(traverse_unique_terminals(o)):
            culprits = [t for t in traverse_unique_terminals(o) if t in self._variables]
            self.obstacle = (
                f"the form is not affine in its parameters: in {self._place}, "
                f"{' and '.join(sorted(map(name_of, culprits)))} cannot be separated from what "
                f"varies in space{_within(o)}. Write it as a sum of terms f(parameters)·g(x)."
            )
        return {LIVE: o}


def _marked(terms: Terms) -> bool:
    return any(map(mark_of, terms))


def _collect(pairs: Iterable[tuple[Monomial, node.Expr]]) -> Terms:
    """Adds up the terms that share a coefficient, and drops zeros."""
    terms: Terms = {}
    for monomial, rest in pairs:
        if not isinstance(rest, node.Zero):
            terms[monomial] = terms[monomial] + rest if monomial in terms else rest
    if len(terms) > _MAX_TERMS:
        raise NotAffineError(
            f"has more than {_MAX_TERMS} affine terms, too many to gain from. "
            "Name fewer parameters, or use the preconditioner rbpc.RBIPC."
        )
    return terms


def _product(left: Terms, right: Terms) -> Terms:
    # Unlike *, Product leaves the sums over repeated indices where they are.
    return _collect(
        (times(m, n), node.Product(e, f)) for m, e in left.items() for n, f in right.items()
    )


def _is_free_of_space(o: node.Expr) -> bool:
    return all(isinstance(t, _LITERAL) or is_uniform(t) for t in traverse_unique_terminals(o))


def _zero(like: node.Expr) -> node.Zero:
    return node.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)


def _unit(shape: tuple[int, ...], index: tuple[int, ...]) -> node.Expr:
    entries = np.zeros(shape)
    entries[index] = 1
    return ufl.as_tensor(entries.tolist())


def _assuming(o: node.Expr, condition: node.Condition, truth: bool) -> node.Expr:
    """The expression where the condition is known to hold, or known not to."""

    def decide(e: node.Expr, *operands: node.Expr) -> node.Expr:
        if isinstance(e, node.Conditional) and e.ufl_operands[0] == condition:
            return operands[1 if truth else 2]
        return e._ufl_expr_reconstruct_(*operands) if operands else e

    return map_expr_dag(decide, o)


class _Named(node.Constant):
    """Prints as a name, where Firedrake's Constant prints as its value."""

    def __init__(self, terminal: Any, domain: node.Mesh) -> None:
        super().__init__(domain, terminal.ufl_shape)
        self._name = name_of(terminal)

    def __str__(self) -> str:
        return self._name


def _within(o: node.Expr) -> str:
    """The word "within" and the expression, unless that is long or needs indices."""
    if o.ufl_shape or o.ufl_free_indices or not (domains := ufl.domain.extract_domains(o)):
        return ""
    terminals = traverse_unique_terminals(o)
    names = {t: _Named(t, domains[0]) for t in terminals if is_uniform(t) or is_field(t)}
    # The derivative of a name would be zero.
    has_gradient = any(isinstance(e, node.Grad) for e in unique_pre_traversal(o))
    text = "" if has_gradient else str(ufl.replace(expand_indices(o), names))
    return f", within {text}" if 0 < len(text) <= _LONGEST_SHOWN else ""
