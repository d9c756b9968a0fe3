"""The equations at a solution, differentiated by UFL: for whatever the terms cannot give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from rbpc._petsc import Array
from rbpc.firedrake._assembly.dirichlet import Dirichlet
from rbpc.firedrake._inputs.conditions import boundary_value, is_custom, with_value
from rbpc.firedrake._inputs.parameters import is_uniform, number
from rbpc.firedrake._inputs.problem import entries, fill, inputs_of


@dataclass(frozen=True)
class Residual:
    """A sum of weighted forms and Cofunctions, and a value for each boundary condition.

    Variables are Functions, Cofunctions and mesh coordinates. Its methods are collective.
    """

    dirichlet: Dirichlet
    loads: list[tuple[Any, Any]]
    values: list[Any]

    @staticmethod
    def at(dirichlet: Dirichlet, state: Any) -> "Residual":
        """L − a(state), and the boundary values."""
        problem = dirichlet.problem
        loads = [(ufl.as_ufl(-1), fd.action(problem.a, state)), *problem.loads]
        return Residual(dirichlet, loads, [boundary_value(bc) for bc in problem.bcs])

    def along(self, directions: Mapping[Any, Any]) -> Self:
        """The derivative in a direction, which is given for some of the variables."""
        loads = []
        for variable, direction in directions.items():
            for weight, load in self.loads:
                if load is variable:
                    loads.append((weight, direction))
                elif isinstance(load, ufl.Form):
                    loads.append((weight, _derivative(load, variable, direction)))
                loads.append((_derivative(weight, variable, direction), load))
        values = [
            sum((_derivative(g, *pair) for pair in directions.items()), ufl.zero(g.ufl_shape))
            for g in self.values
        ]
        for index, (bc, value) in enumerate(zip(self.dirichlet.problem.bcs, values, strict=True)):
            if is_custom(bc) and not _is_zero(value):
                raise TypeError(
                    f"bc {index} depends on a control, but its own code works out its value, which "
                    "cannot be differentiated; give a plain DirichletBC the whole expression"
                )
        return replace(self, loads=[p for p in loads if not any(map(_is_zero, p))], values=values)

    def load(self) -> Array:
        """This rank's part of the sum."""
        return self.dirichlet.problem.assemble_load(self.loads)

    def boundary(self) -> Array:
        """This rank's boundary values."""
        problem = self.dirichlet.problem
        bcs = map(with_value, problem.bcs, self.values)
        return problem.boundary_values(bcs)[self.dirichlet.rows]

    def tested(self, multiplier: Array, reaction: Array) -> "Lagrangian":
        """λ·load + β·boundary, for the multiplier λ and the reaction β."""
        test = fill(fd.Function(self.dirichlet.problem.space), multiplier)
        loads = [
            (weight, fd.action(load, test) if isinstance(load, ufl.Form) else load)
            for weight, load in self.loads
        ]
        return Lagrangian(self.dirichlet, loads, self.values, multiplier, reaction)


@dataclass(frozen=True)
class Lagrangian(Residual):
    """A number. Its forms hold the multiplier, and its Cofunctions are yet to act on it."""

    multiplier: Array
    reaction: Array

    def gradient(self, variable: Any) -> Array:
        """The `entries` of the derivative by a variable."""
        if is_uniform(variable):
            return np.array([self.along({variable: ufl.as_ufl(1.0)})._value()])
        if isinstance(variable, fd.Cofunction):
            return sum(number(w) for w, load in self.loads if load is variable) * self.multiplier
        test = fd.TestFunction(variable.function_space())
        slope, total = self.along({variable: test}), np.zeros_like(entries(variable))
        for weight, form in slope.loads:
            total += number(weight) * entries(self.dirichlet.problem.assemble(form))
        return total + slope._through_boundary()

    def _value(self) -> float:
        problem = self.dirichlet.problem
        total, local = 0.0, self.reaction @ self.boundary()
        for weight, load in self.loads:
            if isinstance(load, fd.Cofunction):
                local += number(weight) * (entries(load) @ self.multiplier)
            else:
                total += number(weight) * problem.assemble(load)
        return total + problem.comm.sum([local])[0]

    def _through_boundary(self) -> Array | float:
        """β·boundary, where the values hold a test function."""
        problem = self.dirichlet.problem
        total: Array | float = 0.0
        if all(map(_is_zero, self.values)):
            return total
        remaining = problem.zeros()
        remaining[self.dirichlet.rows] = self.reaction
        # Where conditions overlap, the last one holds.
        for bc, value in reversed(list(zip(problem.bcs, self.values, strict=True))):
            others = fill(fd.Function(problem.space), remaining)
            bc.zero(others)
            own, remaining = remaining - entries(others), entries(others)
            if _is_zero(value):
                continue
            part = fill(fd.Function(problem.space), own)
            for index in bc._indices:
                part = part.sub(index)
            space = bc.function_space().collapse()
            if not (isinstance(value, ufl.Argument) and value.function_space() == space):
                dual = fill(fd.Cofunction(space.dual()), entries(part))
                part = fd.assemble(fd.interpolate(value, dual))
            total += entries(part)
        return total


def _derivative(source: Any, variable: Any, direction: Any) -> Any:
    is_form = isinstance(source, ufl.Form)
    if variable not in set(inputs_of(source)):
        return ufl.Form([]) if is_form else ufl.zero(source.ufl_shape)
    if is_form:
        return expand_derivatives(fd.derivative(source, variable, direction))
    meshes = ufl.domain.extract_domains(source)
    source = ufl.replace(source, {ufl.SpatialCoordinate(m): m.coordinates for m in meshes})
    return expand_derivatives(ufl.derivative(source, variable, direction))


def _is_zero(source: Any) -> bool:
    if isinstance(source, ufl.Form):
        return source.empty()
    return isinstance(source, ufl.classes.Zero | ufl.ZeroBaseForm)
