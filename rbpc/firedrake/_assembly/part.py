"""What the matrix, the load and the boundary values have in common."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_base_form_operators

from rbpc._petsc import Array
from rbpc.firedrake._assembly.dirichlet import Dirichlet
from rbpc.firedrake._inputs.parameters import assigned, is_uniform, values_of
from rbpc.firedrake._inputs.problem import Assemblers, Problem, inputs_of
from rbpc.firedrake._symbolic.coefficients import Coefficients
from rbpc.firedrake._symbolic.expansion import Expansion, Monomial, NotAffineError
from rbpc.firedrake._symbolic.split import Selector

# Rounding stays far below this, and another quadrature rule is far above it.
_AGREEMENT = 1e-11
_NOT_FINITE = "NaN or infinity in {}; check the Functions and Constants there"


class Part:
    """Terms that are assembled once, and a rest that is assembled when its inputs have changed.

    A new part is all rest, until it is `split`. Its methods are collective.

    Attributes:
        inputs: All that it depends on.
        terms: What has been assembled once, by its coefficient.
        followed: Those of the inputs, beside the parameters, whose changes the terms survive.
        obstacle: Why it has a rest, if that is not for what it follows.
    """

    def __init__(self, dirichlet: Dirichlet, coefficients: Coefficients) -> None:
        self._problem: Problem = dirichlet.problem
        self._dirichlet, self._coefficients = dirichlet, coefficients
        self.inputs = inputs_of(*self._sources())
        self.terms: dict[Monomial, Any] = {}
        self.followed: Sequence[Any] = ()
        self.obstacle: str | None = None
        self.is_split = False
        self._rest_inputs: list[Any] | None = self.inputs
        """The inputs of the rest, if there is one."""
        self._outdated = True
        self._assemblers: Assemblers = {}
        # An external operator may have inputs of its own, which cannot be watched.
        self._opaque = any(map(_has_operators, self._sources()))

    @property
    def is_affine(self) -> bool:
        """Whether it is no more than kept terms times coefficients."""
        return self._rest_inputs is None

    @property
    def assembles(self) -> bool:
        """Whether it has a rest."""
        return self._rest_inputs is not None

    def split(self, moving: Sequence[Any]) -> None:
        """Make terms that hold while the parameters and ``moving`` change.

        Raises `NotAffineError` if it cannot, and is then of no further use.
        """
        parameters = self._problem.parameters
        self._problem.agree_on_halos(self.inputs)
        expansion = Expansion(parameters, moving, self._coefficients.factors)
        self.followed = moving
        if self._opaque or not {*parameters, *moving}.isdisjoint(self.inputs):
            self._split(expansion)
        else:
            self.terms, self._rest_inputs = self._single_term(), None
        self.obstacle, self.is_split, self._outdated = expansion.obstacle, True, True

    def give_up(self, moving: Sequence[Any], obstacle: str) -> None:
        """Stay whole, for as long as the terms would have held."""
        self.followed, self.is_split = moving, True
        self.obstacle = None if moving else obstacle

    def has_value(self) -> bool:
        """Whether its coefficients are finite. One in a branch that is not taken need not be."""
        return all(map(math.isfinite, self._coefficients(self.terms).tolist()))

    def survives(self, changed: set[Any]) -> bool:
        """Take note of changed inputs, and say whether the terms still hold."""
        self._outdated |= not changed.isdisjoint(self._rest_inputs or ())
        spoilt = changed.intersection(self.inputs).difference(
            self._problem.parameters, self.followed
        )
        # A condition with a new value may well have new inputs.
        return not (spoilt and (self.is_split or not spoilt.isdisjoint(self._problem.bcs)))

    def explains(self, variable: Any) -> bool:
        """Whether it depends on a Constant only through the coefficients of its terms."""
        separate = variable in set(self._variables())
        return variable not in set(self.inputs) or (
            separate and variable not in set(self._rest_inputs or ())
        )

    def destroy(self) -> None:
        """Free the matrices."""

    def _sources(self) -> Iterable[Any]:
        raise NotImplementedError

    def _split(self, expansion: Expansion) -> None:
        raise NotImplementedError

    def _single_term(self) -> dict[Monomial, Any]:
        """All of it, where nothing in it varies."""
        raise NotImplementedError

    def _assemble_rest(self) -> None:
        raise NotImplementedError

    def _update(self) -> None:
        if self._rest_inputs is not None and (self._outdated or self._opaque):
            self._problem.agree_on_halos(self.inputs)
            self._assemble_rest()
            self._outdated = False

    def _rest_is(self, selectors: Sequence[Selector], sources: Sequence[Any]) -> None:
        """Note what the forms of the rest depend on, also through the weights of their terms."""
        factors = list(self._coefficients.factors)
        weights = [factors[k] for s in selectors for m in s.monomials for k, _ in m if k >= 0]
        self._rest_inputs = inputs_of(*sources, *weights) if sources else None

    def _verify(
        self, name: str, evaluate: Callable[[], Iterable[Sequence[Array]]], advice: str = ""
    ) -> None:
        """Raise `NotAffineError` unless the terms add up to what Firedrake assembles.

        ``evaluate`` gives lists of vectors: the assembled one, and then the weighted terms.
        """
        for norms in map(partial(self._norms_at, evaluate), _probes(self._variables())):
            if np.isfinite(norms).all():
                errors, sizes = norms[0], norms[1:].sum(axis=0)
                if (wrong := errors > _AGREEMENT * sizes).any():
                    raise NotAffineError(
                        f"the affine terms of {name} differ from a direct assembly, by "
                        f"{max(errors[wrong] / sizes[wrong]):.1e} of its size. "
                        + (advice or "Fix the quadrature, as in dx(degree=4).")
                    )
                return
        if np.isfinite(norms[1]).all():
            raise NotAffineError(f"a term of {name} has no value outside its conditional.")
        raise ValueError(_NOT_FINITE.format(name))

    def _finite(self, name: str, local: Array) -> Array:
        if self._problem.comm.any(not np.isfinite(local).all()):
            raise ValueError(_NOT_FINITE.format(name))
        return local

    def _norms_at(self, evaluate: Callable[[], Iterable[Sequence[Array]]], values: Array) -> Array:
        try:
            with assigned(self._variables(), values), np.errstate(all="ignore"):
                self._coefficients.read()
                lists = ([v - sum(terms), v, *terms] for v, *terms in evaluate())
                return np.hstack([self._problem.norms(vectors) for vectors in lists])
        finally:
            self._coefficients.read()

    def _variables(self) -> list[Any]:
        return [*self._problem.parameters, *filter(is_uniform, self.followed)]

    def _weighted(self, terms: dict[Monomial, Array]) -> list[Array]:
        return [w * v for w, v in zip(self._coefficients(terms), terms.values(), strict=True)]


def merged(problem: Problem, terms: Iterable[tuple[Monomial, Array]]) -> dict[Monomial, Array]:
    """One vector for each coefficient, without those that are zero. Collective."""
    sums: dict[Monomial, Array] = {}
    for monomial, local in terms:
        sums[monomial] = sums.get(monomial, 0.0) + local
    present = problem.comm.max([local.any() for local in sums.values()])
    return {m: local for (m, local), kept in zip(sums.items(), present, strict=True) if kept}


def _probes(constants: Sequence[Any]) -> list[Array]:
    """Values near the present ones, which may be special and hide a term; and then those."""
    now = values_of(constants)
    step = np.random.default_rng(0).uniform(0.05, 0.1, len(now)) * np.where(now == 0, 1, now)
    return [now + step, now - step, now]


def _has_operators(source: Any) -> bool:
    return not isinstance(source, fd.Cofunction) and bool(extract_base_form_operators(source))
