"""Constants and Functions in the Real space, as the numbers in μ."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from rbpc._petsc import Array


def is_uniform(terminal: Any) -> bool:
    """Whether it is a Constant or a Function in the Real space."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def is_field(item: Any) -> bool:
    """Whether it is a Function or Cofunction that varies in space."""
    return isinstance(item, fd.Function | fd.Cofunction) and not is_uniform(item)


def mesh_of(item: Any) -> Any:
    """The mesh whose coordinates it is, if any."""
    if (
        isinstance(item, fd.Function)
        and item is (mesh := item.function_space().mesh().unique()).coordinates
    ):
        return mesh
    return None


def checked(parameters: Iterable[Any]) -> tuple[Any, ...]:
    """The parameters, which must be distinct and uniform."""
    # A vector Constant is iterable too, but yields expressions.
    if is_uniform(parameters) or not isinstance(parameters, Iterable):
        raise TypeError(f"parameters must be a list, such as [mu]; got {parameters!r}")
    parameters = tuple(parameters)
    for index, parameter in enumerate(parameters):
        if not is_uniform(parameter):
            raise TypeError(
                f"parameter {index} must be a Constant or a Function in the Real space, not the "
                f"{type(parameter).__name__} {parameter}"
            )
        if any(parameter is earlier for earlier in parameters[:index]):
            raise ValueError(f"parameter {index}, {name_of(parameter)}, is listed twice")
    return parameters


def name_of(terminal: Any) -> str:
    """The name of a Constant or a Function."""
    return terminal.name if isinstance(terminal, fd.Constant) else terminal.name()


def values_of(parameters: Sequence[Any]) -> Array:
    """The present values, flattened in order."""
    return np.concatenate([np.empty(0), *(p.dat.data_ro.ravel() for p in parameters)])


def number(expression: Any) -> float:
    """The present value of a scalar expression that is free of space."""
    if isinstance(expression, ufl.classes.RealValue):
        return float(expression)
    uniform = filter(is_uniform, traverse_unique_terminals(expression))
    copies = {t: fd.Constant(values_of([t]).reshape(t.ufl_shape)) for t in uniform}
    return float(ufl.replace(expression, copies))


def unflatten(parameters: Sequence[Any], mu: Array) -> list[Array]:
    """Each parameter's part of μ, in its shape."""
    ends = [0, *accumulate(p.dat.cdim for p in parameters)]
    if len(mu) != ends[-1]:
        raise ValueError(
            f"mu must hold {ends[-1]} numbers, the values of "
            f"{', '.join(map(name_of, parameters))} in that order; got {mu}"
        )
    return [mu[ends[i] : ends[i + 1]].reshape(p.ufl_shape) for i, p in enumerate(parameters)]


@contextmanager
def assigned(parameters: Sequence[Any], mu: Array) -> Iterator[None]:
    """Give the parameters the values μ for the length of the block."""

    with holding(dict(zip(parameters, ([p] for p in unflatten(parameters, mu)), strict=True))):
        yield


def contents(item: Any) -> list[Array]:
    """A copy of this rank's values of a Constant, Function or Cofunction, field by field."""
    return [dat.data_ro.copy() for dat in item.dat]


@contextmanager
def holding(values: Mapping[Any, Sequence[Array]]) -> Iterator[None]:
    """Give Constants and Functions these `contents` for the length of the block."""

    def write(given: Mapping[Any, Sequence[Array]]) -> None:
        for item, parts in given.items():
            for dat, part in zip(item.dat, parts, strict=True):
                dat.data[...] = part

    before = {item: contents(item) for item in values}
    try:
        write(values)
        yield
    finally:
        write(before)
