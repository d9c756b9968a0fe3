"""A problem's forms and boundary values, rewritten so that each affine term can be assembled.

A form Σ c_k(μ)·e_k becomes Σ s_k·e_k, where s is a Constant that selects one term at a time.
So one kernel serves all terms, they share a sparsity pattern, and Firedrake estimates the same
quadrature degree as for the user's form, on each subdomain and in each block of a mixed space.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree as degree_of
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.compute_form_data import preprocess_form

from rbpc._petsc import Array, PETSc
from rbpc.firedrake._coefficients import Coefficients
from rbpc.firedrake._expansion import ONE, Expansion, Monomial, NotAffineError, Terms, times
from rbpc.firedrake._parameters import number
from rbpc.firedrake._problem import Problem, boundary_value, entries


class Split:
    """Construction is symbolic, and raises `NotAffineError`. The methods assemble, collectively.

    The ``followed`` Constants are split off like the parameters, but are no part of μ.
    """

    def __init__(self, problem: Problem, followed: Sequence[Any] = ()) -> None:
        self.problem = problem
        self._expansion = Expansion([*problem.parameters, *followed])
        self._a = self._integrals(problem.a)
        self._loads = [
            (self._expand(weight), self._integrals(form) if isinstance(form, ufl.Form) else form)
            for weight, form in problem.loads
        ]
        self._values = [self._expand(boundary_value(bc)) for bc in problem.bcs]
        factors = self._expansion.factors
        self.coefficients = Coefficients(factors, problem.parameters, followed, problem.mesh)

    def monomials(self) -> list[Monomial]:
        """The coefficients of all terms."""
        sums = [terms for _, terms in self._a] + self._values
        for weights, load in self._loads:
            sums += (
                [weights] if isinstance(load, fd.Cofunction) else [weights, *(t for _, t in load)]
            )
        return [monomial for terms in sums for monomial in terms]

    def matrices(self, tensor: Any) -> Iterator[tuple[Monomial, PETSc.Mat]]:
        """The terms of a, assembled in ``tensor`` and copied."""
        selector = _Selector([terms for _, terms in self._a])
        form = selector.form(self._a)
        for monomial in selector:
            yield monomial, fd.assemble(form, tensor=tensor).petscmat.copy()

    def loads(self) -> Iterator[tuple[Monomial, Array]]:
        """The terms of L. A monomial may come more than once."""
        for weights, load in self._loads:
            for monomial, local in self._vectors(load):
                for factor, rest in weights.items():
                    yield times(monomial, factor), number(rest) * local

    def boundary_values(self) -> Iterator[tuple[Monomial, Array]]:
        """The terms of the vector of boundary values."""
        selector = _Selector(self._values)
        conditions = list(zip(self.problem.bcs, self._values, strict=True))

        def term(bc: Any, terms: Terms, monomial: Monomial) -> Any:
            if list(terms) == [ONE] == [monomial]:
                return bc
            # A copy keeps the nodes of a subclass. A zero must still override earlier conditions.
            bc = copy.copy(bc)
            bc.function_arg = selector.sum(terms) if monomial in terms else 0
            return bc

        for monomial in selector:
            bcs = [term(bc, terms, monomial) for bc, terms in conditions]
            yield monomial, self.problem.boundary_values(bcs)

    def _vectors(self, load: Any) -> Iterator[tuple[Monomial, Array]]:
        if isinstance(load, fd.Cofunction):
            yield ONE, entries(load)
            return
        selector = _Selector([terms for _, terms in load])
        form = selector.form(load)
        for monomial in selector:
            yield monomial, entries(fd.assemble(form))

    def _expand(self, expression: Any) -> Terms:
        return self._expansion(_lowered(expression))

    def _integrals(self, form: ufl.Form) -> list[tuple[ufl.Integral, Terms]]:
        def expand(integral: ufl.Integral) -> Terms:
            on_facets = integral.integral_type().startswith("interior_facet")
            integrand = integral.integrand()
            return self._expansion(apply_restrictions(integrand) if on_facets else integrand)

        return [(integral, expand(integral)) for integral in _lowered(form).integrals()]


class _Selector:
    """Iterating over it yields each monomial of some sums, with that term alone switched on."""

    def __init__(self, sums: Sequence[Terms]) -> None:
        self._monomials = list(dict.fromkeys(monomial for terms in sums for monomial in terms))
        self._switches = fd.Constant(np.zeros(len(self._monomials) + 1))

    def __iter__(self) -> Iterator[Monomial]:
        for monomial, unit in zip(self._monomials, np.eye(len(self._switches)), strict=False):
            self._switches.assign(unit)
            yield monomial

    def sum(self, terms: Terms) -> Any:
        first, *others = (self._switches[self._monomials.index(m)] * e for m, e in terms.items())
        return sum(others, first)

    def form(self, integrals: Sequence[tuple[ufl.Integral, Terms]]) -> ufl.Form:
        return ufl.Form([self._integral(integral, terms) for integral, terms in integrals if terms])

    def _integral(self, original: ufl.Integral, terms: Terms) -> ufl.Integral:
        integrand, degree = self.sum(terms), np.max(degree_of(original.integrand()))
        # UFL counts a degree for some factors that are gone now, such as mu**0.5. The last switch
        # is always off, so this is a 1 that brings the estimate back up.
        one = (
            1
            + self._switches[len(self._monomials)] * ufl.SpatialCoordinate(original.ufl_domain())[0]
        )
        while np.max(degree_of(integrand)) < degree:
            integrand *= one
        return original.reconstruct(integrand=integrand)


def _lowered(source: Any) -> Any:
    """A form or expression in index notation, with the derivatives on its terminals."""
    if operators := extract_base_form_operators(source):
        raise NotAffineError(
            f"an {type(operators[0]).__name__} inside a form cannot be split into affine terms. "
            "Evaluate it into a Function first."
        )
    return preprocess_form(source, complex_mode=False)
