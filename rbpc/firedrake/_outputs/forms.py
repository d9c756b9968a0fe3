"""The user's outputs: checked, and written as forms in ``u`` itself."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from rbpc._outputs.terms import listed
from rbpc.firedrake._inputs.parameters import is_field
from rbpc.firedrake._inputs.problem import Problem, inputs_of


def checked(problem: Problem, u: Any, outputs: Any) -> list[Any]:
    """For each output, a Form without arguments, or a Cofunction that acts on u. Collective."""
    with problem.comm.together():
        given = listed(outputs, ufl.BaseForm | ufl.classes.Expr)
    forms = [_normalised(u, number, output) for number, output in enumerate(given)]
    for number, form in enumerate(forms):
        inputs = inputs_of(form)
        aliases = [w for w in inputs if w is not u and is_field(w) and _shares_memory(w, u)]
        if problem.comm.any(bool(aliases)):
            raise ValueError(
                f"output {number} holds a Function that shares its values with u; "
                "write it in u itself, with split(u) or u[i] for the parts"
            )
        if isinstance(form, ufl.Form) and {u, *problem.parameters}.isdisjoint(inputs):
            raise ValueError(
                f"output {number} depends neither on u nor on the parameters; write it in the "
                f"Function that the solver was given, {u.name()}"
            )
    return forms


def _normalised(u: Any, number: int, output: Any) -> Any:
    if isinstance(output, ufl.Action) and output.right() is u:
        output = output.left()
    if isinstance(output, fd.Cofunction):
        if output.function_space() != u.function_space().dual():
            raise ValueError(f"output {number} is a Cofunction on another space than that of u")
        return output
    if isinstance(output, ufl.Interpolate):
        points = output.ufl_function_space()
        if (
            not isinstance(points.mesh().topology, fd.mesh.VertexOnlyMeshTopology)
            or points.dim() > 1
        ):
            raise ValueError(
                f"output {number} has {points.dim()} values. For the value at a point, "
                "interpolate a scalar to a VertexOnlyMesh of that one point."
            )
        output = output * fd.dx(domain=points.mesh())
    if not isinstance(output, ufl.Form):
        raise TypeError(
            f"output {number} must be a form in u, such as u*dx, or a Cofunction; "
            f"got an object of type {type(output).__name__}"
        )
    if output.arguments():
        raise TypeError(f"output {number} has a test or trial function; put u in its place")
    used = set(inputs_of(output))
    parts = {part: same for part, same in _parts(u).items() if part in used}
    return ufl.replace(output, parts) if parts else output


def _parts(u: Any) -> dict[Any, Any]:
    """The Functions that are views on a field or a component of u, each as an expression in u."""
    parts = {w: e for w, e in zip(u.subfunctions, fd.split(u), strict=False) if w is not u}
    if len(u.subfunctions) == 1:
        parts = dict.fromkeys(parts, u)
    for field, expression in (parts or {u: u}).copy().items():
        if field.function_space().rank:
            indices = enumerate(np.ndindex(field.ufl_shape))
            parts |= {field.sub(k): expression[index] for k, index in indices}
    return parts


def _shares_memory(first: Any, second: Any) -> bool:
    return any(np.may_share_memory(a.data_ro, b.data_ro) for a in first.dat for b in second.dat)
