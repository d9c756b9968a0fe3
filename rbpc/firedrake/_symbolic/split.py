"""Forms and boundary values, rewritten so that each of their terms can be assembled alone.

A form Σ c_k(μ)·e_k becomes Σ s_k·e_k, where s is a Constant that selects one term at a time.
So one kernel serves all terms, and Firedrake estimates the same quadrature degree as for the
user's form, on each subdomain and in each block of a mixed space.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_base_form_operators, has_exact_type
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.compute_form_data import preprocess_form

from rbpc._petsc import Array
from rbpc.firedrake._symbolic.expansion import Expansion, Monomial, NotAffineError, Terms, mark_of


class Selector:
    """Iterating over it yields each of its monomials, with that term alone switched on."""

    def __init__(self, monomials: Iterable[Monomial]) -> None:
        self.monomials = list(dict.fromkeys(monomials))
        self._switches = fd.Constant(np.zeros(len(self.monomials) + 1))
        self.off = self._switches[len(self.monomials)]
        """A zero that UFL cannot see through."""

    def __iter__(self) -> Iterator[Monomial]:
        for monomial, unit in zip(self.monomials, np.eye(len(self.monomials)), strict=True):
            self.set(unit)
            yield monomial

    def set(self, weights: Array) -> None:
        """Give each term a weight."""
        self._switches.dat.data[:-1] = weights

    def sum(self, terms: Terms) -> Any:
        """Those of the terms that are its own, each times its switch; None if there are none."""
        own = [self._switches[k] * terms[m] for k, m in enumerate(self.monomials) if m in terms]
        return sum(own[1:], own[0]) if own else None


class SplitForm:
    """The terms of a form. Nothing is assembled."""

    def __init__(self, form: ufl.Form, expansion: Expansion) -> None:
        self._integrals: list[tuple[ufl.Integral, Terms]] = []
        for integral in lowered(form).integrals():
            integrand = integral.integrand()
            if integral.integral_type().startswith("interior_facet"):
                integrand = apply_restrictions(integrand)
            self._integrals.append((integral, expansion.terms(integrand, _place(integral, form))))

    def select(self, wanted: Callable[[Monomial], bool]) -> tuple[Selector, ufl.Form]:
        """A form of the terms whose mark is wanted, and the selector that weights them."""
        found = (monomial for _, terms in self._integrals for monomial in terms)
        selector = Selector(monomial for monomial in found if wanted(mark_of(monomial)))
        sums = [(integral, selector.sum(terms)) for integral, terms in self._integrals]
        omitted = [integral for integral, integrand in sums if integrand is None]
        integrals = []
        for integral, integrand in sums:
            if integrand is None:
                continue
            integrals.append(_of_degree(integral, integrand, selector.off))
            # Firedrake integrates all that meets on a subdomain by the highest of their rules.
            for other in omitted:
                if _degree(other) > _degree(integral) and (shared := _overlap(integral, other)):
                    blank = _of_degree(other, selector.off * integrand, selector.off)
                    integrals.append(blank.reconstruct(subdomain_id=shared))
        return selector, ufl.Form(integrals)


def lowered(source: Any) -> Any:
    """A form or expression in index notation, with the derivatives on its terminals."""
    if operators := extract_base_form_operators(source):
        raise NotAffineError(
            f"an {type(operators[0]).__name__} inside a form cannot be split into affine terms. "
            "Evaluate it into a Function first."
        )
    if has_exact_type(source, ufl.classes.CoordinateDerivative):
        raise NotAffineError(
            "a shape derivative cannot be split into affine terms; assemble it into a Cofunction."
        )
    return preprocess_form(source, complex_mode=False)


def _place(integral: ufl.Integral, form: ufl.Form) -> str:
    """An integral in the user's words, such as "the ds(2) integral of a"."""
    measure = ufl.measure.integral_type_to_measure_name.get(kind := integral.integral_type(), kind)
    if (subdomains := integral.subdomain_id()) != "everywhere":
        measure += f"({', '.join(map(str, np.ravel(subdomains)))})"
    return f"the {measure} integral of {('the output', 'L', 'a')[len(form.arguments())]}"


def _degree(source: Any) -> int:
    return int(np.max(estimate_total_polynomial_degree(source)))


def _of_degree(original: ufl.Integral, integrand: Any, zero: Any) -> ufl.Integral:
    """The integral with another integrand, for which UFL estimates no lower a degree."""
    one, degree = 1 + zero * ufl.SpatialCoordinate(original.ufl_domain())[0], _degree(original)
    while _degree(integrand) < degree:
        integrand *= one
    return original.reconstruct(integrand=integrand)


def _overlap(first: ufl.Integral, second: ufl.Integral) -> tuple[Any, ...] | str:
    """The subdomains on which Firedrake merges two integrals."""
    kinds = [(i.ufl_domain(), i.integral_type(), i.metadata()) for i in (first, second)]
    if kinds[0] != kinds[1]:
        return ()
    ids = [i.subdomain_id() for i in (first, second)]
    named = [{*np.ravel(each).tolist()} for each in ids if each != "everywhere"]
    return tuple(sorted(set.intersection(*named))) if named else "everywhere"
