"""The fields of a SNES for which PETSc has no getter or no setter.

RBSNES runs a stock method on the program's own SNES, so that no setting has to be passed on. That
takes the method's function pointers, and true counts take the counters. No offset is assumed: a
scratch SNES is given known values through PETSc's public interface, and is searched for them.
"""

import ctypes
from ctypes import byref, c_void_p
from dataclasses import dataclass
from functools import cache
from typing import Any

from rbpc._petsc import PETSc, destroy, native
from rbpc._petsc.native import Integer, library

Bool: Any = ctypes.c_int8 if PETSc.Sys.getVersion() >= (3, 24) else ctypes.c_int

OPERATIONS = ("setup", "solve", "view", "setfromoptions", "destroy", "reset")
"""The function pointers that make a type of SNES, in the order in which PETSc stores them."""

_WORD = ctypes.sizeof(c_void_p)
_SEARCHED_BYTES = 4096
_MARK = 0x5EED5E0


class Counts(ctypes.Structure):
    """The counters of a solve."""

    _fields_ = (("residuals", Integer), ("iterations", Integer), ("linear_iterations", Integer))


class Lags(ctypes.Structure):
    """How often the Jacobian and the PC are renewed, and the steps carried between solves."""

    _fields_ = (
        ("pc", Integer),
        ("jacobian", Integer),
        ("jacobian_steps", Integer),
        ("jacobian_persists", Bool),
        ("pc_steps", Integer),
        ("pc_persists", Bool),
        ("grids", Integer),
    )


@dataclass(frozen=True)
class Offsets:
    """Where a SNES holds each field, in bytes from its start."""

    type_name: int
    composed_functions: int
    update: int
    test: int
    operations: int
    bounds_function: int
    data: int
    counts: int
    lags: int
    line_search: int
    lower_bounds: int
    jacobian_domain_error: int


def call(name: str, handle: int, *arguments: Any) -> None:
    """Call a function of PETSc's on an object."""
    native.call(name, c_void_p(handle), *arguments)


def address_of(name: str) -> int | None:
    """The address of a function of PETSc's."""
    return ctypes.cast(getattr(library, name), c_void_p).value


def pointer(handle: int, offset: int) -> c_void_p:
    """A view on a field that holds a pointer."""
    return c_void_p.from_address(handle + offset)


@cache
def offsets() -> Offsets:
    """Those of this build of PETSc. Not collective."""
    snes, vector = (
        PETSc.SNES().create(PETSc.COMM_SELF),
        PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF),
    )
    try:
        return _locate(snes, vector)
    finally:
        destroy(snes, vector)


@cache
def test_of_bounded_methods() -> int | None:
    """The address of the convergence test that a method for bounds leaves behind."""
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    snes.setType("vinewtonrsls")
    address = pointer(snes.handle, offsets().test).value
    destroy(snes)
    return address


def _locate(snes: PETSc.SNES, vector: PETSc.Vec) -> Offsets:
    handle = snes.handle
    test = _find(handle, c_void_p, address_of("SNESConvergedDefault"))
    operations = test + 2 * _WORD  # The test's destructor lies between.

    snes.setIterationNumber(_MARK)
    counts = _find(handle, Integer, _MARK) - Counts.iterations.offset
    known = Counts.from_address(handle + counts)
    known.residuals, known.linear_iterations = 1, 2
    _require((snes.getFunctionEvaluations(), snes.getLinearSolveIterations()) == (1, 2))

    call("SNESSetLagPreconditioner", handle, Integer(_MARK + 1))
    call("SNESSetGridSequence", handle, Integer(_MARK + 2))
    lags = _find(handle, Integer, _MARK + 1)
    _require(_find(handle, Integer, _MARK + 2) == lags + Lags.grids.offset)

    before = _pointers(handle, counts)
    snes.setType("ksponly")
    after = _pointers(handle, counts)
    filled = [offset for offset in after if after[offset] and not before[offset]]
    _require(operations + _WORD * OPERATIONS.index("solve") in filled)
    data = [offset for offset in filled if offset >= operations + _WORD * len(OPERATIONS)]
    call("PetscObjectGetType", handle, byref(name := c_void_p()))

    call("PetscObjectComposeFunction_Private", handle, b"rbpc", c_void_p(_MARK))
    composed = [
        offset for offset, value in _pointers(handle, test).items() if value != after[offset]
    ]
    _require(len(data) == len(composed) == 1)
    call("PetscObjectComposeFunction_Private", handle, b"rbpc", None)

    call("SNESSetUpdate", handle, c_void_p(_MARK + 3))
    call("SNESVISetComputeVariableBounds", handle, c_void_p(_MARK + 4))
    call("SNESGetLineSearch", handle, byref(search := c_void_p()))
    bounds = vector.duplicate()
    snes.setFunction(None, vector)
    snes.setVariableBounds(bounds, bounds)
    lower_bounds = _find(handle, c_void_p, bounds.handle)
    line_search = _find(handle, c_void_p, search.value)
    unflagged = ctypes.string_at(handle, lower_bounds)
    call("SNESSetJacobianDomainError", handle)
    flagged = [
        at
        for at, byte in enumerate(ctypes.string_at(handle, lower_bounds))
        if byte != unflagged[at]
    ]
    _require(len(flagged) == 1)
    call("SNESSetType", handle, b"vinewtonrsls")  # Which frees the bounds with the SNES.
    found = Offsets(
        type_name=next(offset for offset in filled if after[offset] == name.value),
        composed_functions=composed[0],
        update=_find(handle, c_void_p, _MARK + 3),
        test=test,
        operations=operations,
        bounds_function=_find(handle, c_void_p, _MARK + 4),
        data=data[0],
        counts=counts,
        lags=lags,
        line_search=line_search,
        lower_bounds=lower_bounds,
        jacobian_domain_error=flagged[0] // ctypes.sizeof(Bool) * ctypes.sizeof(Bool),
    )
    destroy(bounds)
    return found


def _find(handle: int, kind: Any, value: int | None) -> int:
    """The first offset at which an object holds this value."""
    places = range(0, _SEARCHED_BYTES, ctypes.sizeof(kind))
    offset = next((at for at in places if kind.from_address(handle + at).value == value), -1)
    _require(offset >= 0)
    return offset


def _pointers(handle: int, stop: int) -> dict[int, int | None]:
    return {offset: pointer(handle, offset).value for offset in range(0, stop - _WORD + 1, _WORD)}


def _require(as_expected: bool) -> None:
    if not as_expected:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        raise RuntimeError(
            f"rbpc.RBSNES does not recognise how PETSc {version} lays out a SNES. Use a newer "
            "rbpc, or rbpc.RBKSP under a stock SNES."
        )
