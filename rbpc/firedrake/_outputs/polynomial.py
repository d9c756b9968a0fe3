"""An output as a sum of terms ψ(μ)·c, ψ(μ)·ℓᵀu and ψ(μ)·uᵀMu, each assembled once.

With t·u in place of u, and t as one more parameter, the affine expansion sorts a form by the power
of t. That is the degree in u, and a term of degree p is its own p-th derivative over p!.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from rbpc._outputs.terms import Term
from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.product import product
from rbpc.firedrake._inputs.parameters import assigned, contents, values_of
from rbpc.firedrake._inputs.problem import Problem, entries, fill, inputs_of
from rbpc.firedrake._outputs.tables import tabulate
from rbpc.firedrake._symbolic.expansion import ONE, Expansion, Monomial, NotAffineError, mark_of
from rbpc.firedrake._symbolic.split import SplitForm, lowered

# Rounding stays far below this, and another quadrature rule is far above it.
_AGREEMENT = 1e-10
_OTHER = "it is not linear or quadratic in u, with coefficients that are affine in the parameters."


class Polynomial:
    """The terms of one output, for as long as its other inputs stay. Its methods are collective.

    Attributes:
        obstacle: Why there are no terms, if so.
    """

    def __init__(self, problem: Problem, u: Any, form: Any) -> None:
        self._problem, self._u, self._form = problem, u, form
        inputs = set(inputs_of(form)) - {u, *problem.parameters}
        self._inputs = {item: contents(item) for item in inputs}
        self._factors: dict[Any, int] = {}
        self._terms: list[tuple[Monomial, Term]] = []
        self.obstacle: str | None = None
        problem.agree_on_halos(inputs_of(form))
        try:
            self._terms = [*self._split()] or [(ONE, Term(0))]
            if isinstance(form, ufl.Form):
                self._verify()
        except NotAffineError as error:
            self.obstacle = str(error)

    def holds(self) -> bool:
        """Whether its inputs are as they were."""
        pairs = (p for w, old in self._inputs.items() for p in zip(old, w.dat, strict=True))
        return not self._problem.comm.any(
            not all(np.array_equal(old, dat.data_ro) for old, dat in pairs)
        )

    def terms(self, output: int) -> list[Term]:
        """As those of the output with this number. Not collective."""
        return [replace(term, output=output) for _, term in self._terms]

    def weights(self, mus: Array) -> Array:
        """ψ, as samples × terms. Not collective."""
        monomials = [monomial for monomial, _ in self._terms]
        return tabulate(monomials, self._factors, self._problem.parameters, mus)

    def _split(self) -> Iterator[tuple[Monomial, Term]]:
        if isinstance(self._form, fd.Cofunction):
            yield ONE, Term(0, vector=_finite(self._problem, entries(self._form)))
            return
        integrals = self._form.integrals()
        if plain := [i for i in integrals if not extract_base_form_operators(i.integrand())]:
            yield from self._homogeneous(ufl.Form(plain), self._u)
        for integral in integrals:
            if integral not in plain:
                yield from self._interpolated(ufl.Form([integral]))

    def _homogeneous(self, form: ufl.Form, u: Any) -> Iterator[tuple[Monomial, Term]]:
        """The terms of a form in some Function ``u``."""
        problem, t, zero = self._problem, fd.Constant(1.0), fd.Function(u.function_space())
        expansion = Expansion([*problem.parameters, t], [], self._factors)
        split = SplitForm(ufl.replace(_with_degrees(problem, form), {u: t * zero}), expansion)
        selector, selected = split.select(lambda mark: True)
        degrees = {m: dict(m).get(self._factors.get(t, -2), 0) for m in selector.monomials}
        if any(mark_of(monomial) or not 0 <= p <= 2 for monomial, p in degrees.items()):
            raise NotAffineError(_OTHER)
        derivatives = [selected]
        for _ in range(max(degrees.values(), default=0)):
            derivatives.append(expand_derivatives(fd.derivative(derivatives[-1], zero)))
        for monomial in selector:
            if derivatives[degree := degrees[monomial]].empty():
                continue
            assembled = problem.assemble(derivatives[degree])
            if degree == 2:
                assembled.petscmat.scale(0.5)
                _finite(problem, assembled.petscmat.norm(PETSc.NormType.FROBENIUS))
                yield monomial, Term(0, matrix=assembled.petscmat)
            elif degree == 1:
                yield monomial, Term(0, vector=_finite(problem, entries(assembled)))
            else:
                yield monomial, Term(0, constant=_finite(problem, assembled))

    def _interpolated(self, form: ufl.Form) -> Iterator[tuple[Monomial, Term]]:
        """The terms of a form in the interpolant P·u, as for the values at points."""
        operator, *others = extract_base_form_operators(form)
        if others or not isinstance(operator, ufl.Interpolate):
            raise NotAffineError("it has more than one interpolation in an integral.")
        values = fd.Function(operator.ufl_function_space())
        form = ufl.replace(form, {operator: values})
        if self._u in inputs_of(form):
            raise NotAffineError("it has both u and an interpolation in one integral.")
        terms, P = [*self._homogeneous(form, values)], self._interpolation(operator)
        for monomial, term in terms:
            vector = None if term.vector is None else product(P, term.vector, transposed=True)
            matrix = None if term.matrix is None else term.matrix.ptap(P)
            yield monomial, replace(term, vector=vector, matrix=matrix)
        destroy(P)

    def _interpolation(self, operator: Any) -> PETSc.Mat:
        """The matrix P of an interpolation that is linear in u, and free of the parameters."""
        (operand,), u, t = operator.ufl_operands, self._u, fd.Constant(1.0)
        factors: dict[Any, int] = {}
        expansion = Expansion([*self._problem.parameters, t], [], factors)
        monomials = list(expansion.terms(lowered(ufl.replace(operand, {u: t * u}))))
        if monomials != [((factors.get(t), 1),)]:
            raise NotAffineError("it interpolates more than a linear function of u alone.")
        trial = ufl.replace(operand, {u: fd.TrialFunction(u.function_space())})
        return fd.assemble(
            fd.interpolate(trial, operator.ufl_function_space()), mat_type="aij"
        ).petscmat

    def _verify(self) -> None:
        """Raise `NotAffineError` unless the terms add up to what Firedrake assembles."""
        problem, generator = self._problem, np.random.default_rng(self._problem.comm.rank)
        x = generator.uniform(0.5, 1.5, len(problem.zeros()))
        # The present values may be special, and hide a term.
        mu = values_of(problem.parameters)
        mu = 1.07 * mu + 0.07 * (mu == 0)
        with assigned(problem.parameters, mu), np.errstate(all="ignore"):
            probe = fill(fd.Function(problem.space), x)
            direct = problem.assemble(ufl.replace(self._form, {self._u: probe}))
            (weights,) = self.weights(mu[None])
        parts = [_summands(term, x) for _, term in self._terms]
        nets, sizes = problem.comm.sum([[part.sum(), abs(part).sum()] for part in parts]).T
        constants = np.array([term.constant for _, term in self._terms])
        error = abs(direct - weights @ (nets + constants))
        if problem.comm.agree(error > _AGREEMENT * abs(weights) @ (sizes + abs(constants))):
            raise NotAffineError(
                "its terms differ from a direct assembly. Fix the quadrature, as in dx(degree=4)."
            )


def _summands(term: Term, x: Array) -> Array:
    image = term.vector if term.matrix is None else product(term.matrix, x)
    return 0 * x if image is None else image * x


def _finite(problem: Problem, local: Any) -> Any:
    if problem.comm.any(not np.isfinite(local).all()):
        raise ValueError("it holds NaN or infinity")
    return local


def _with_degrees(problem: Problem, form: ufl.Form) -> ufl.Form:
    """The form with the quadrature that Firedrake would choose, which its derivatives then keep."""
    if "quadrature_degree" in problem.compiler_parameters:
        return form

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        if {"quadrature_degree", "quadrature_rule"} & set(integral.metadata()):
            return integral
        # Firedrake integrates all that meets on a subdomain by the highest of their rules.
        merged = [
            other.reconstruct(subdomain_id="everywhere")
            for other in form.integrals_by_type(integral.integral_type())
            if (other.ufl_domain(), other.metadata())
            == (integral.ufl_domain(), integral.metadata())
            and other.subdomain_id() in ("everywhere", integral.subdomain_id())
        ]
        parts = [
            i for data in compute_form_data(ufl.Form(merged)).integral_data for i in data.integrals
        ]
        if not parts:
            return integral
        degree = {"quadrature_degree": parts[0].metadata()["estimated_polynomial_degree"]}
        return integral.reconstruct(metadata=integral.metadata() | degree)

    return ufl.Form([*map(fixed, form.integrals())])
