"""Dirichlet conditions: what they impose, and copies that impose something else."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl

# The attributes through which Firedrake reads a condition's value.
_READERS = ("apply", "function_arg", "_function_arg", "_function_arg_update", "__getattribute__")


def is_custom(bc: Any) -> bool:
    """Whether the user's own code works out its value, so that only applying it shows that."""
    overridden = type(bc) is not fd.DirichletBC and any(
        getattr(type(bc), name, None) is not getattr(fd.DirichletBC, name, None)
        for name in _READERS
    )
    return overridden or "apply" in vars(bc) or _expression(bc) is None


def boundary_value(bc: Any) -> Any:
    """The expression or Function that a condition was given. A custom one may impose another."""
    value = _expression(bc)
    return ufl.zero(bc.function_space().value_shape) if value is None else value


def with_value(bc: Any, value: Any) -> Any:
    """A condition on the same nodes, also those of a subclass, that imposes just this value."""
    twin = copy.copy(bc)
    if is_custom(bc):
        vars(twin).update(nodes=bc.nodes, node_set=bc.node_set)
        vars(twin).pop("apply", None)
        twin.__class__ = fd.DirichletBC
    twin.function_arg = value
    return twin


def value_state(bc: Any) -> dict[str, Any]:
    """The attributes in which a condition keeps its value. For a custom one, that may be any."""
    start = "" if is_custom(bc) else "_function_arg"
    return {name: item for name, item in vars(bc).items() if name.startswith(start)}


@contextmanager
def imposing(bcs: Sequence[Any], states: Sequence[Mapping[str, Any]]) -> Iterator[None]:
    """Give the conditions an earlier `value_state` for the length of the block."""

    def restore(given: Sequence[Mapping[str, Any]]) -> None:
        for bc, state in zip(bcs, given, strict=True):
            vars(bc).pop("_function_arg_update", None)
            vars(bc).update(state)

    before = [value_state(bc) for bc in bcs]
    restore(states)
    try:
        yield
    finally:
        restore(before)


def _expression(bc: Any) -> Any:
    """What Firedrake's own setter was given; None if the value has come by another way."""
    # The public function_arg is the interpolant, and _original_arg misses assignments to it.
    if (update := vars(bc).get("_function_arg_update")) is None:
        return vars(bc).get("_function_arg")
    owner = getattr(getattr(update, "func", update), "__self__", None)
    if not type(owner).__module__.startswith("firedrake."):
        return None
    return getattr(owner, "operand" if hasattr(update, "func") else "source", None)
