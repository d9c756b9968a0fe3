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
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    try:
        test = _find(snes.handle, c_void_p, address_of("SNESConvergedDefault"))
        counters = _locate_counters(snes)
        of_type = _locate_type(snes, test, counters["counts"])
        return Offsets(test=test, **counters, **of_type, **_locate_settings(snes))
    finally:
        destroy(snes)


@cache
def test_of_bounded_methods() -> int | None:
    """The address of the convergence test that a method for bounds leaves behind."""
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    snes.setType("vinewtonrsls")
    address = pointer(snes.handle, offsets().test).value
    destroy(snes)
    return address


def _locate_counters(snes: PETSc.SNES) -> dict[str, int]:
    handle = snes.handle
    snes.setIterationNumber(_MARK)
    counts = _find(handle, Integer, _MARK) - Counts.iterations.offset
    known = Counts.from_address(handle + counts)
    known.residuals, known.linear_iterations = 1, 2
    _require((snes.getFunctionEvaluations(), snes.getLinearSolveIterations()) == (1, 2))

    call("SNESSetLagPreconditioner", handle, Integer(_MARK + 1))
    call("SNESSetGridSequence", handle, Integer(_MARK + 2))
    lags = _find(handle, Integer, _MARK + 1)
    _require(_find(handle, Integer, _MARK + 2) == lags + Lags.grids.offset)
    return {"counts": counts, "lags": lags}


def _locate_type(snes: PETSc.SNES, test: int, stop: int) -> dict[str, int]:
    """The fields that make a type, all of which lie before ``stop``."""
    handle, operations = snes.handle, test + 2 * _WORD  # The test's destructor lies between.
    filled = _filled_by(handle, c_void_p, stop, "SNESSetType", b"ksponly")
    _require(operations + _WORD * OPERATIONS.index("solve") in filled)
    data = [offset for offset in filled if offset >= operations + _WORD * len(OPERATIONS)]
    call("PetscObjectGetType", handle, byref(name := c_void_p()))
    compose = "PetscObjectComposeFunction_Private", b"rbpc"
    composed = _filled_by(handle, c_void_p, test, *compose, c_void_p(_MARK))
    call(compose[0], handle, compose[1], None)
    _require(len(data) == len(composed) == 1)
    return {
        "operations": operations,
        "type_name": _find(handle, c_void_p, name.value),
        "data": data[0],
        "composed_functions": composed[0],
    }


def _locate_settings(snes: PETSc.SNES) -> dict[str, int]:
    handle = snes.handle
    residual, bounds = (PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF) for _ in range(2))
    snes.setType("vinewtonrsls")  # Which frees its bounds.
    snes.setFunction(None, residual)
    snes.setVariableBounds(bounds, bounds)
    call("SNESSetUpdate", handle, c_void_p(_MARK + 3))
    call("SNESVISetComputeVariableBounds", handle, c_void_p(_MARK + 4))
    call("SNESGetLineSearch", handle, byref(search := c_void_p()))
    values = {
        "update": _MARK + 3,
        "bounds_function": _MARK + 4,
        "line_search": search.value,
        "lower_bounds": bounds.handle,
    }
    found = {name: _find(handle, c_void_p, value) for name, value in values.items()}
    flags = _filled_by(handle, Bool, found["lower_bounds"], "SNESSetJacobianDomainError")
    destroy(residual, bounds)
    _require(len(flags) == 1)
    return found | {"jacobian_domain_error": flags[0]}


def _filled_by(handle: int, kind: Any, stop: int, function: str, *arguments: Any) -> list[int]:
    """The offsets before ``stop`` that hold zero, until this function is called."""
    size = ctypes.sizeof(kind)
    empty = [at for at in range(0, stop - size + 1, size) if not kind.from_address(handle + at)]
    call(function, handle, *arguments)
    return [at for at in empty if kind.from_address(handle + at)]


def _find(handle: int, kind: Any, value: int | None) -> int:
    """The first offset at which an object holds this value."""
    places = range(0, _SEARCHED_BYTES, ctypes.sizeof(kind))
    offset = next((at for at in places if kind.from_address(handle + at).value == value), -1)
    _require(offset >= 0)
    return offset


def _require(as_expected: bool) -> None:
    if not as_expected:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        raise RuntimeError(
            f"rbpc.RBSNES does not recognise how PETSc {version} lays out a SNES. Use a newer "
            "rbpc, or rbpc.RBKSP under a stock SNES."
        )
