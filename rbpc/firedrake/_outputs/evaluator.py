"""`ParametricSolver.evaluate`: from affine terms where there are any, or else sample by sample."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbpc._affine.errors import ConvergenceError
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.samples import checked
from rbpc._outputs.terms import Outputs
from rbpc._petsc import Array
from rbpc.firedrake._inputs.parameters import contents, holding, unflatten, values_of
from rbpc.firedrake._outputs import forms
from rbpc.firedrake._outputs.polynomial import Polynomial
from rbpc.firedrake._outputs.singly import Singly
from rbpc.firedrake._outputs.tables import tabulate
from rbpc.firedrake._solving.routes import Routes
from rbpc.firedrake._symbolic.expansion import NotAffineError


class Evaluator:
    """Keeps the terms of the last call's outputs for the next. Its methods are collective."""

    def __init__(self, routes: Routes, u: Any) -> None:
        self._routes, self._problem, self._u = routes, routes.equations.problem, u
        self._polynomials: dict[Any, Polynomial] = {}
        self._warned: set[str] = set()

    def evaluate(self, mus: Any, outputs: Any, request: Request) -> Evaluation:
        """The outputs at each row of ``mus``. The parameters and u are left as they were."""
        problem = self._problem
        mus = checked(problem.comm, mus, len(values_of(problem.parameters)))
        outputs = forms.checked(problem, self._u, outputs)
        with holding({item: contents(item) for item in (*problem.parameters, self._u)}):
            try:
                return self._from_terms(mus, outputs, request)
            except NotAffineError as error:
                singly, reason = Singly(self._apart, self._u, outputs), str(error)
            except ConvergenceError as error:
                # Terms that cancel may be to blame. If not, this raises as well.
                singly, reason = (
                    Singly(self._apart, self._u, outputs),
                    "the terms lose too many digits.",
                )
                singly.at(error._sample, np.array(mus[error._sample], float), request)
            if reason not in self._warned:
                self._warned.add(reason)
                problem.comm.warn(f"evaluate solves and assembles for each sample, as {reason}")
            return singly.evaluate(mus, request)

    @cached_property
    def _apart(self) -> Routes:
        return self._routes.apart()

    def _from_terms(self, mus: Array, outputs: Sequence[Any], request: Request) -> Evaluation:
        polynomials = [self._polynomial(number, form) for number, form in enumerate(outputs)]
        self._polynomials = dict(zip(outputs, polynomials, strict=True))
        for number, polynomial in enumerate(polynomials):
            if polynomial.obstacle:
                raise NotAffineError(f"output {number} has no terms: {polynomial.obstacle}")
        system, solver = self._routes.affine()
        factors, parameters = self._routes.equations.coefficients.factors, self._problem.parameters
        # θ and φ are `Coefficients` with their monomials bound.
        monomials = [function.args[0] for function in (system.theta, system.phi)]  # type: ignore[attr-defined]

        def tables(rows: Array) -> tuple[Array, Array, Array]:
            theta, phi = (tabulate(each, factors, parameters, rows) for each in monomials)
            return theta, phi, np.hstack([polynomial.weights(rows) for polynomial in polynomials])

        with np.errstate(all="ignore"):
            tables(values_of(parameters)[None])  # Here, a NotAffineError is not a sample's fault.
        terms = [term for k, polynomial in enumerate(polynomials) for term in polynomial.terms(k)]
        family = solver._outputs()
        return family.run(mus, Outputs(terms, family.sizes[0]), tables, request, self._move_to)

    def _polynomial(self, number: int, form: Any) -> Polynomial:
        if form in self._polynomials and self._polynomials[form].holds():
            return self._polynomials[form]
        self._problem.comm.collect_garbage()  # The matrices of earlier outputs.
        try:
            return Polynomial(self._problem, self._u, form)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"output {number} cannot be assembled: {error}") from error

    def _move_to(self, mu: Array) -> None:
        """Assign the parameters, from which Firedrake sets up a preconditioner of its own."""
        parameters = self._problem.parameters
        for parameter, values in zip(parameters, unflatten(parameters, mu), strict=True):
            parameter.dat.data[...] = values
        self._routes.equations.coefficients.read()
