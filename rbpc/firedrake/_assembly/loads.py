"""The load and the boundary values of a problem, as sums of terms."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.product import product
from rbpc.firedrake._assembly.dirichlet import Dirichlet
from rbpc.firedrake._assembly.part import Part, merged
from rbpc.firedrake._inputs.conditions import boundary_value, is_custom, with_value
from rbpc.firedrake._inputs.parameters import number
from rbpc.firedrake._inputs.problem import Assemblers, entries
from rbpc.firedrake._symbolic.coefficients import Coefficients
from rbpc.firedrake._symbolic.expansion import ONE, Expansion, Monomial, mark_of
from rbpc.firedrake._symbolic.split import Selector, SplitForm, lowered


class LoadPart(Part):
    """L = Σ φ_r(μ)·f_r + Σ ψ_s(μ)·M_s·w_s plus a rest, where the w_s are moving Functions."""

    def __init__(self, dirichlet: Dirichlet, coefficients: Coefficients) -> None:
        super().__init__(dirichlet, coefficients)
        self.terms: dict[Monomial, Array] = {}
        self._products: list[tuple[Monomial, PETSc.Mat, Any]] = []
        self._selectors: list[Selector] = []
        self._loads = self._problem.loads
        self._rest = self._problem.zeros()
        self._disjoint = True
        """Whether no two of the terms share a row, so that nothing can cancel."""

    @property
    def is_affine(self) -> bool:
        return super().is_affine and not self._products

    def has_value(self) -> bool:
        weights = self._coefficients(monomial for monomial, _, _ in self._products)
        return super().has_value() and bool(np.isfinite(weights).all())

    def evaluate(self) -> Array:
        """This rank's part of L at the present values, with its constrained rows."""
        self._update()
        return sum(self._kept(), self._rest)

    def is_accurate(self, limit: float, diagonal: Any) -> bool:
        """Whether the rest has a value, and no field is ``limit`` times smaller than its terms.

        Rows count in the units of the solution: over what ``diagonal()`` gives.
        """
        if self._selectors:
            self._update()
            if self._problem.comm.any(not np.isfinite(self._rest).all()):
                return False
        if self._disjoint:
            return True
        sizes = np.abs(diagonal())
        scale = self._dirichlet.restricted(1 / np.where(sizes > 0, sizes, 1.0))
        terms = np.array(self._weighted(self.terms))
        net, gross = self._problem.norms([scale * terms.sum(0), scale * np.abs(terms).sum(0)])
        return bool((gross <= limit * net).all())

    def pairings(self, multiplier: Array) -> dict[Monomial, float]:
        """This rank's share of λᵀ·f for the vector f of each coefficient."""
        pairings = {monomial: float(multiplier @ f) for monomial, f in self.terms.items()}
        for monomial, M, field in self._products:
            pairing = float(multiplier @ product(M, entries(field)))
            pairings[monomial] = pairings.get(monomial, 0.0) + pairing
        return pairings

    def multiplies(self, field: Any) -> bool:
        """Whether it depends on a Function through its kept matrices, and in no other way."""
        return field in {w for _, _, w in self._products} - set(self._rest_inputs or ())

    def pullback(self, field: Any, multiplier: Array) -> Array:
        """The derivative of λᵀ·L by a Function that it `multiplies`."""
        own = [(monomial, M) for monomial, M, w in self._products if w is field]
        weights = self._coefficients(monomial for monomial, _ in own)
        return weights @ np.array([product(M, multiplier, transposed=True) for _, M in own])

    def destroy(self) -> None:
        destroy(*(M for _, M, _ in self._products))

    def _sources(self) -> Iterable[Any]:
        return chain(*self._problem.loads)

    def _single_term(self) -> dict[Monomial, Array]:
        return merged(self._problem, [(ONE, self._finite("L", self._problem.assemble_load()))])

    def _kept(self) -> list[Array]:
        weights = self._coefficients(monomial for monomial, _, _ in self._products)
        images = (product(M, entries(field)) for _, M, field in self._products)
        return self._weighted(self.terms) + [w * v for w, v in zip(weights, images, strict=True)]

    def _split(self, expansion: Expansion) -> None:
        problem, self._loads = self._problem, []
        vectors: list[tuple[Monomial, Array]] = []
        for weight, load in problem.loads:
            if isinstance(load, ufl.Form):
                vectors += self._split_form(_scaled(weight, lowered(load)), expansion)
            elif load in expansion.marks:
                self._loads.append((weight, load))
            else:
                weights = expansion.terms(lowered(weight), "the weight of a Cofunction in L")
                vectors += [(m, number(rest) * entries(load)) for m, rest in weights.items()]
        self.terms = merged(problem, vectors)
        self._rest_is(self._selectors, [*chain(*self._loads)])
        sharing = sum((local != 0 for local in self.terms.values()), problem.zeros())
        self._disjoint = not problem.comm.any(bool((sharing > 1).any()))

        def both() -> list[list[Array]]:
            self._assemble_rest()
            return [[problem.assemble_load(), self._rest, *self._kept()]]

        self._verify("L", both)

    def _split_form(self, load: ufl.Form, expansion: Expansion) -> Iterator[tuple[Monomial, Array]]:
        """Yields the vectors, and keeps the matrices and what is left over."""
        problem, split = self._problem, SplitForm(load, expansion)
        selector, form = split.select(lambda mark: not mark)
        kept: Assemblers = {}
        for monomial in selector:
            yield monomial, entries(problem.assemble(form, kept))

        fields = {mark: w for w, mark in expansion.marks.items() if self._has_trial(w)}
        for mark, field in fields.items():
            selector, form = split.select(mark.__eq__)
            space = field.function_space()
            trial = fd.TrialFunction(space if len(space) > 1 else space.collapse())
            form = ufl.replace(form, {field: trial})
            for monomial in selector:
                M = problem.assemble(form).petscmat
                self._products.append((monomial[1:], M, field))

        selector, form = split.select(lambda mark: bool(mark) and mark not in fields)
        if selector.monomials:
            self._selectors.append(selector)
            self._loads.append((ufl.as_ufl(1), form))

    def _has_trial(self, field: Any) -> bool:
        """Whether Firedrake can assemble a sparse matrix from the field's space to ours."""
        return isinstance(field, fd.Function) and all(
            part.mesh() is self._problem.mesh
            and part.ufl_element().family() not in ("Real", "Quadrature")
            and not part.boundary_set
            for part in field.function_space()
        )

    def _assemble_rest(self) -> None:
        for selector in self._selectors:
            selector.set(self._coefficients(selector.monomials))
        self._rest = self._problem.assemble_load(self._loads, self._assemblers)


class BoundaryPart(Part):
    """The boundary values: either Σ γ_k(μ)·g_k, or what the conditions now impose."""

    def __init__(self, dirichlet: Dirichlet, coefficients: Coefficients) -> None:
        super().__init__(dirichlet, coefficients)
        self.inputs += self._problem.bcs
        self._custom = any(map(is_custom, self._problem.bcs))
        if self._custom:  # It may read them, though no expression shows that.
            self.inputs += self._problem.parameters
        self.terms: dict[Monomial, Array] = {}
        self._rest = np.zeros(len(dirichlet.rows))

    def evaluate(self) -> Array:
        """This rank's, at the present values of the Constants."""
        self._update()
        return sum(self._weighted(self.terms), self._rest)

    def _sources(self) -> Iterable[Any]:
        return map(boundary_value, self._problem.bcs)

    def _single_term(self) -> dict[Monomial, Array]:
        g = self._finite("the boundary values", self._problem.boundary_values())
        return merged(self._problem, [(ONE, g[self._dirichlet.rows])])

    def _split(self, expansion: Expansion) -> None:
        problem = self._problem
        sums = [
            expansion.terms(lowered(boundary_value(bc)), f"the value of bc {index}")
            or {ONE: boundary_value(bc)}
            for index, bc in enumerate(problem.bcs)
        ]
        if any(map(mark_of, chain(*sums))):
            return
        selector = Selector(chain(*sums))

        def term(bc: Any, terms: dict[Monomial, Any], monomial: Monomial) -> Any:
            if list(terms) == [ONE] == [monomial]:
                return bc
            # A zero must still override earlier conditions.
            return with_value(bc, selector.sum(terms) if monomial in terms else 0)

        pairs = list(zip(problem.bcs, sums, strict=True))
        values = ((m, problem.boundary_values(term(*p, m) for p in pairs)) for m in selector)
        whole = merged(problem, values)
        self._verify(
            "the boundary values",
            lambda: [[problem.boundary_values(), *self._weighted(whole)]],
            "A subclass of DirichletBC works them out, so give it the whole value as an expression."
            if self._custom
            else "",
        )
        self.terms = {monomial: g[self._dirichlet.rows] for monomial, g in whole.items()}
        self._rest_inputs = None

    def _assemble_rest(self) -> None:
        self._rest = self._problem.boundary_values()[self._dirichlet.rows]


def _scaled(weight: Any, form: ufl.Form) -> ufl.Form:
    weight = lowered(weight)
    return ufl.Form([i.reconstruct(integrand=weight * i.integrand()) for i in form.integrals()])
