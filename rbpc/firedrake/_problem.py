"""The user's forms and boundary conditions: checked, and searched for what they depend on."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from rbpc._petsc import Array, PETSc, require_doubles
from rbpc._petsc.comm import Comm
from rbpc.firedrake._parameters import checked, is_uniform, name_of, number, values_of


class Problem:
    """a(u, v) = L(v) with Dirichlet conditions, and which of its Constants are parameters.

    Attributes:
        loads: L as a sum of scalar weights times Forms or Cofunctions.
    """

    def __init__(self, a: Any, L: Any, parameters: Iterable[Any], bcs: Any) -> None:
        require_doubles()
        if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
            raise TypeError(f"a must be a bilinear form, not assembled; got {_described(a)}")
        self.space, trial_space = (argument.function_space() for argument in a.arguments())
        if self.space != trial_space:
            raise ValueError("a is not symmetric: its test and trial spaces differ")
        if any(part.ufl_element().family() == "Real" for part in self.space):
            raise ValueError("unknowns in the Real space have no assembled matrix; eliminate them")
        if any(part.boundary_set for part in self.space):
            raise ValueError("a is on a RestrictedFunctionSpace; use the whole space, with bcs")
        self.mesh = a.ufl_domains()[0]
        self.comm = Comm(self.mesh.comm)
        self.a, self.loads = a, _loads(L, self.space)
        self.bcs = _conditions(bcs, self.space)
        self.parameters = checked(parameters)

    def inputs(self, matrix_only: bool = False) -> list[Any]:
        """The Constants, Functions and mesh coordinates that the problem now depends on."""
        sources = [self.a]
        if not matrix_only:
            sources += [part for load in self.loads for part in load]
            sources += map(boundary_value, self.bcs)
        return list(dict.fromkeys(item for source in sources for item in _inputs(source)))

    def require_same_constants(self, inputs: Iterable[Any]) -> None:
        """Raise unless each Constant among the inputs has one value on all ranks. Collective."""
        constants = [item for item in inputs if is_uniform(item)]
        if self.comm.differs(values_of(constants)):
            culprit = next(c for c in constants if self.comm.differs(values_of([c])))
            raise ValueError(
                f"{name_of(culprit)} differs between the ranks, here {values_of([culprit])}; "
                "assign the same value on all of them, and seed any random generator"
            )

    def agree_on_halos(self) -> None:
        """Make all ranks exchange a halo if one will, lest they hang. Collective."""
        fields = [item.dat for item in self.inputs() if not is_uniform(item)]
        outdated = self.comm.max([not dat.halo_valid for dat in fields])
        for dat in compress(fields, outdated):
            dat.halo_valid = False

    def assemble_load(self) -> Array:
        """This rank's part of L, by direct assembly. Collective."""
        total = entries(fd.Function(self.space))
        for weight, form in self.loads:
            total += number(weight) * entries(fd.assemble(form))
        return total

    def boundary_values(self, bcs: Iterable[Any] | None = None) -> Array:
        """This rank's part of the vector of boundary values, zero elsewhere. Collective."""
        g = fd.Function(self.space)
        for bc in self.bcs if bcs is None else bcs:
            bc.apply(g)
        return entries(g)

    def vector(self, local: Array) -> PETSc.Vec:
        """A new Vec with these entries on this rank. Collective."""
        vector = self.space.dof_dset.layout_vec.duplicate()
        vector.array[:] = local
        return vector


def entries(function: Any) -> Array:
    """A copy of this rank's part of a Function or Cofunction, in the order of the matrix."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def boundary_value(bc: Any) -> Any:
    """The expression or Function that a condition now imposes."""
    # The public function_arg is the interpolant, and _original_arg misses assignments to it.
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def _inputs(source: Any) -> list[Any]:
    if isinstance(source, fd.Cofunction):
        return [source]
    is_form = isinstance(source, ufl.Form)
    found = []
    for expression in [i.integrand() for i in source.integrals()] if is_form else [source]:
        terminals = traverse_unique_terminals(expression)
        found += [t for t in terminals if isinstance(t, fd.Constant | fd.Function)]
    return found + [mesh.coordinates for mesh in extract_domains(source)]


def _loads(L: Any, space: Any) -> list[tuple[Any, Any]]:
    if isinstance(L, ufl.FormSum):
        return [
            (ufl.as_ufl(weight) * inner, form)
            for weight, component in zip(L.weights(), L.components(), strict=True)
            for inner, form in _loads(component, space)
        ]
    if isinstance(L, ufl.Form) and L.empty():
        return []
    if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and L == 0):
        return []
    if not isinstance(L, ufl.Form | fd.Cofunction) or len(L.arguments()) != 1:
        raise TypeError(f"L must be a linear form, a Cofunction or 0; got {_described(L)}")
    if L.arguments()[0].function_space() != space:
        raise ValueError("L and a have different test spaces; use one TestFunction in both")
    return [(ufl.as_ufl(1), L)]


def _conditions(bcs: Any, space: Any) -> tuple[Any, ...]:
    bcs = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bc {index} must be a DirichletBC; got {_described(bc)}")
        if bc.parent_function_space != space:
            raise ValueError(f"bc {index} is on another space than a; build it on a's, or a sub")
    return bcs


def _described(item: Any) -> str:
    if isinstance(item, ufl.Form):
        return f"a form with {len(item.arguments())} arguments"
    return f"an object of type {type(item).__name__}"
