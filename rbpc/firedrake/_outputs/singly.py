"""Outputs one sample at a time, by solving and assembling: for forms or problems with no terms."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from rbpc._affine.errors import ConvergenceError
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.samples import describe, slopes
from rbpc._petsc import EPS, Array
from rbpc._petsc.progress import progress
from rbpc.firedrake._inputs.parameters import assigned
from rbpc.firedrake._inputs.problem import entries, fill, inputs_of
from rbpc.firedrake._solving.routes import Routes

# The relative error of a solution is taken to be this many times its relative residual.
_AMPLIFICATION = 10.0


class Singly:
    """Evaluates forms in ``u``, which it overwrites. Its methods are collective."""

    def __init__(self, routes: Routes, u: Any, forms: Sequence[Any]) -> None:
        self._routes, self._problem, self._u = routes, routes.equations.problem, u
        self._forms, self._derivatives = forms, [_derivative(form, u) for form in forms]
        self._action = fd.action(self._problem.a, u)
        self._inputs = [u, *self._problem.inputs(), *inputs_of(*forms)]

    def evaluate(self, mus: Array, request: Request) -> Evaluation:
        """The outputs at each row of ``mus``."""
        result = Evaluation._empty(mus.shape, len(self._forms), request.gradient)
        for number in progress(self._problem.comm, "evaluate", range(len(mus)), delay=1):
            mu = np.array(mus[number], float)
            result.values[number], result.errors[number], loads = self.at(number, mu, request)
            if result.gradients is not None:
                result.gradients[number] = self._gradients(number, mu, loads)
        return result

    def at(self, number: int, mu: Array, request: Request) -> tuple[Array, Array, Array]:
        """One sample's values, their errors, and their derivatives by u."""
        try:
            with assigned(self._problem.parameters, mu):
                return self._solved(request)
        except (ConvergenceError, ValueError) as error:
            kind = ConvergenceError if isinstance(error, ConvergenceError) else ValueError
            raise kind(f"{describe(number, mu)}, failed: {error}") from None

    def _solved(self, request: Request) -> tuple[Array, Array, Array]:
        comm, residual = self._problem.comm, self._routes.solve(self._u).residual
        values, x = self._values(), entries(self._u)
        if not np.isfinite(values).all():
            raise ValueError(f"output {np.isfinite(values).argmin()} is NaN or infinite")
        loads = np.array([entries(self._problem.assemble(form)) for form in self._derivatives])
        sizes = comm.sum(abs(np.nan_to_num(loads)) @ abs(x))
        errors = (_AMPLIFICATION * residual + EPS) * sizes
        if comm.agree((errors > request.allowed(values)).any()):
            # One step of iterative refinement, which gains as many digits again.
            g = np.zeros(len(self._routes.equations.dirichlet.rows))
            fill(self._u, x + self._routes.solve_tangent(self._residual(), g))
            values, before = self._values(), values
            errors = 0.01 * abs(values - before) + EPS * sizes
        return values, comm.agree(errors), loads

    def _gradients(self, number: int, mu: Array, loads: Array) -> Array:
        """By differences of the Lagrangians, in which the solution and the adjoints stay fixed."""
        with assigned(self._problem.parameters, mu):
            adjoints = np.array([self._routes.solve_adjoint(load)[1] for load in loads])
        lagrangians = partial(self._lagrangians, adjoints)
        (gradients,) = slopes(np.array([number]), mu[None], lagrangians(mu[None]), lagrangians)
        return np.asarray(gradients)

    def _lagrangians(self, adjoints: Array, mus: Array) -> Array:
        (mu,), problem = mus, self._problem
        with assigned(problem.parameters, mu):
            for bc in problem.bcs:
                bc.apply(self._u)
            values = self._values()
            return problem.comm.agree(values + problem.comm.sum(adjoints @ self._residual()))[None]

    def _values(self) -> Array:
        problem, x = self._problem, entries(self._u)
        problem.agree_on_halos(self._inputs)
        values = [
            problem.assemble(form)
            if isinstance(form, ufl.Form)
            else problem.comm.sum([entries(form) @ x])[0]
            for form in self._forms
        ]
        return np.array(values, float)

    def _residual(self) -> Array:
        return self._problem.assemble_load() - entries(self._problem.assemble(self._action))


def _derivative(form: Any, u: Any) -> Any:
    """By u: a form with a test function, or a Cofunction."""
    if isinstance(form, fd.Cofunction):
        return form
    derivative = expand_derivatives(fd.derivative(form, u)) if u in inputs_of(form) else 0
    vanishes = derivative == 0 if not isinstance(derivative, ufl.Form) else derivative.empty()
    return fd.Cofunction(u.function_space().dual()) if vanishes else derivative
