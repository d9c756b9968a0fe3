"""The user's forms and boundary conditions: checked, and searched for what they depend on."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, compress, pairwise
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators, has_exact_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from rbpc._petsc import Array, PETSc, require_doubles
from rbpc._petsc.comm import Comm
from rbpc.firedrake._inputs.conditions import boundary_value
from rbpc.firedrake._inputs.parameters import checked, is_field, name_of, number, values_of

Assemblers: TypeAlias = dict[int, tuple[Callable[[], Any], Any]]
"""By the id of a form: what assembles it, and the form."""

_NONLINEAR = (
    "ParametricSolver solves linear problems, a(u, v) = L(v). For a nonlinear one, keep "
    "Firedrake's NonlinearVariationalSolver, and have RBSNES learn its solves: add "
    '"snes_type": "python" and "snes_python_type": "rbpc.RBSNES" to its solver_parameters.'
)


class Problem:
    """a(u, v) = L(v) with Dirichlet conditions, and which of its Constants are parameters.

    Attributes:
        loads: L as a sum of scalar weights times Forms or Cofunctions.
        fields: This rank's rows of each field of a mixed space.
        assemblies: How many forms of each rank it has assembled.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        parameters: Iterable[Any],
        bcs: Any,
        compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        require_doubles()
        _require_bilinear(a)
        self.space, trial_space = (argument.function_space() for argument in a.arguments())
        if self.space != trial_space:
            raise ValueError("a's test and trial spaces differ; take both from u's space")
        if any(part.ufl_element().family() == "Real" for part in self.space):
            raise ValueError("unknowns in the Real space have no assembled matrix; eliminate them")
        if any(part.boundary_set for part in self.space):
            raise ValueError("a is on a RestrictedFunctionSpace; use the whole space, with bcs")
        self.mesh = a.ufl_domains()[0]
        self.comm = Comm(self.mesh.comm)
        self.a, self.loads = _differentiated(a), _loads(L, self.space)
        self.bcs = _conditions(bcs, self.space)
        self.parameters = checked(parameters)
        self.compiler_parameters = dict(compiler_parameters or {})
        self.assemblies: Counter[int] = Counter()
        ends = np.cumsum([0, *(part.dof_dset.size * part.block_size for part in self.space)])
        self.fields = [slice(*pair) for pair in pairwise(ends.tolist())]

    def inputs(self) -> list[Any]:
        """The Constants, Functions and mesh coordinates that the problem now depends on."""
        return inputs_of(self.a, *chain(*self.loads), *map(boundary_value, self.bcs))

    def require_same_constants(self, constants: Sequence[Any]) -> None:
        """Raise unless each Constant has one value on all ranks. Collective."""
        if self.comm.size > 1 and self.comm.differs(values_of(constants)):
            culprit = next(c for c in constants if self.comm.differs(values_of([c])))
            raise ValueError(
                f"{name_of(culprit)} differs between the ranks, here {values_of([culprit])}; "
                "assign the same value on all of them, and seed any random generator"
            )

    def agree_on_halos(self, inputs: Iterable[Any]) -> None:
        """Make all ranks exchange a halo if one will, lest they hang. Collective."""
        fields = [item.dat for item in inputs if is_field(item)]
        outdated = self.comm.max([not dat.halo_valid for dat in fields])
        for dat in compress(fields, outdated):
            dat.halo_valid = False

    def assemble(self, form: Any, kept: Assemblers | None = None, tensor: Any = None) -> Any:
        """Firedrake's ``assemble``, with the problem's compiler parameters. Collective.

        For a form that will come again, ``kept`` holds the assembler, which takes longer to make
        than to run on a small mesh. The result is then overwritten by the next.
        """
        if isinstance(form, fd.Cofunction):
            return form
        self.assemblies[rank := len(form.arguments())] += 1
        settings: dict[str, Any] = {"mat_type": "aij"} if rank == 2 else {}
        settings["form_compiler_parameters"] = self.compiler_parameters
        if kept is None:
            return fd.assemble(form, tensor=tensor, **settings)
        if id(form) not in kept:
            if tensor is None:
                tensor = fd.Cofunction(self.space.dual())
            # Holding the form keeps its id from passing to another.
            kept[id(form)] = partial(get_assembler(form, **settings).assemble, tensor=tensor), form
        return kept[id(form)][0]()

    def allocate(self) -> Any:
        """A Firedrake matrix with the sparsity of a. Collective."""
        settings = {"mat_type": "aij", "form_compiler_parameters": self.compiler_parameters}
        return get_assembler(self.a, **settings).allocate()

    def assemble_load(
        self, loads: Iterable[tuple[Any, Any]] | None = None, kept: Assemblers | None = None
    ) -> Array:
        """This rank's part of L, or of other weighted loads, by direct assembly. Collective."""
        total = self.zeros()
        for weight, form in self.loads if loads is None else loads:
            total += number(weight) * entries(self.assemble(form, kept))
        return total

    def boundary_values(self, bcs: Iterable[Any] | None = None) -> Array:
        """This rank's part of the vector of boundary values, zero elsewhere. Collective."""
        g = fd.Function(self.space)
        for bc in self.bcs if bcs is None else bcs:
            bc.apply(g)
        return entries(g)

    def zeros(self) -> Array:
        """This rank's part of a vector of zeros."""
        return np.zeros(self.fields[-1].stop)

    def labels(self) -> NDArray[np.int_]:
        """The number of its field, for each of this rank's rows."""
        return np.repeat(np.arange(len(self.fields)), [f.stop - f.start for f in self.fields])

    def norms(self, vectors: Iterable[Array]) -> Array:
        """For each vector, a row with the norms of its fields. Collective."""
        squares = [[local[rows] @ local[rows] for rows in self.fields] for local in vectors]
        return np.sqrt(self.comm.sum(squares))

    def vector(self, local: Array) -> PETSc.Vec:
        """A new Vec with these entries on this rank. Collective."""
        vector = self.space.dof_dset.layout_vec.duplicate()
        vector.array[:] = local
        return vector


def entries(function: Any) -> Array:
    """A copy of this rank's part of a Function or Cofunction, in the order of the matrix."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def fill(function: Any, local: Array) -> Any:
    """Give a Function or Cofunction these `entries`, and return it. Collective."""
    ends = np.cumsum([dat.data_ro.size for dat in function.dat])
    for dat, part in zip(function.dat, np.split(local, ends[:-1]), strict=True):
        dat.data_wo[...] = part.reshape(dat.data_ro.shape)
    return function


def inputs_of(*sources: Any) -> list[Any]:
    """The Constants, Functions and mesh coordinates in some forms and expressions."""
    return list(dict.fromkeys(item for source in sources for item in _inputs(source)))


def _inputs(source: Any) -> list[Any]:
    if isinstance(source, fd.Cofunction):
        return [source]
    is_form = isinstance(source, ufl.Form)
    found = []
    for expression in [i.integrand() for i in source.integrals()] if is_form else [source]:
        terminals = traverse_unique_terminals(expression)
        found += [t for t in terminals if isinstance(t, fd.Constant | fd.Function)]
    return found + [mesh.coordinates for mesh in extract_domains(source)]


def _require_bilinear(a: Any) -> None:
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        form = a.lhs if isinstance(a, ufl.equation.Equation) else getattr(a, "F", a)
        residual = isinstance(form, ufl.Form) and len(form.arguments()) == 1
        advice = f". {_NONLINEAR}" if residual and form.coefficients() else ""
        raise TypeError(f"a must be a bilinear form, not assembled; got {_described(a)}{advice}")
    if extract_base_form_operators(a) or has_exact_type(a, ufl.classes.CoordinateDerivative):
        return
    try:
        check_form_arity(preprocess_form(a, complex_mode=False), a.arguments())
    except ArityMismatch:
        raise TypeError(f"a is not linear in its trial or test function. {_NONLINEAR}") from None


def _differentiated(form: Any) -> Any:
    """A form by ``derivative`` names its Function, even where nothing depends on its value."""
    derived = isinstance(form, ufl.Form) and has_exact_type(form, ufl.classes.CoefficientDerivative)
    return expand_derivatives(form) if derived else form


def _loads(L: Any, space: Any) -> list[tuple[Any, Any]]:
    if isinstance(L, ufl.FormSum):
        return [
            (ufl.as_ufl(weight) * inner, form)
            for weight, component in zip(L.weights(), L.components(), strict=True)
            for inner, form in _loads(component, space)
        ]
    if isinstance(L := _differentiated(L), ufl.Form) and L.empty():
        return []
    if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and L == 0):
        return []
    if not isinstance(L, ufl.Form | fd.Cofunction) or len(L.arguments()) != 1:
        advice = "; assemble it first" if isinstance(L, ufl.Action | ufl.Interpolate) else ""
        raise TypeError(f"L must be a linear form, a Cofunction or 0; got {_described(L)}{advice}")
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
