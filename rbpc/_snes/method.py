"""A stock method, such as Newton's with a line search, that runs on the Python SNES itself.

The SNES takes on the method's type for the length of each call. So the method sees the program's
own callbacks, KSP, line search, bounds and monitors, and they see the SNES that the program made.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from rbpc._petsc import PETSc
from rbpc._petsc.native import Integer, library
from rbpc._petsc.options import INNER_SNES_PREFIX
from rbpc._snes.fields import OPERATIONS, call, offsets, pointer

NEWTON, TRUST_REGION, ONE_STEP, BOUNDED = "newtonls", "newtontr", "ksponly", "vinewtonrsls"

# More than PETSc's record of a block of options takes.
_OPTION_ITEMS_BYTES = 1024
_Operation = ctypes.PYFUNCTYPE(c_int, c_void_p)
_OperationOn = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p)


class Method:
    """One type of SNES, as created on ``snes``, which it does not keep alive. All is collective."""

    def __init__(self, snes: PETSc.SNES, name: str) -> None:
        self.name, self._handle, self._is_set_up = name, snes.handle, False
        at, word = offsets(), ctypes.sizeof(c_void_p)
        places = {key: at.operations + word * index for index, key in enumerate(OPERATIONS)}
        places |= {"type_name": at.type_name, "data": at.data, "composed": at.composed_functions}
        self._fields = {key: pointer(snes.handle, offset) for key, offset in places.items()}
        self._name = ctypes.create_string_buffer(name.encode())
        self._values: dict[str, int | None] = dict.fromkeys(places)
        self._values["type_name"] = ctypes.addressof(self._name)
        create = _constructor(name, snes.getOptionsPrefix() or "")
        with self._in_place():
            _check(_Operation(create)(self._handle))
        _drop_unused_line_search(pointer(snes.handle, at.line_search))
        self._solve = _Operation(self._values["solve"] or 0)
        self._bounds = pointer(snes.handle, at.lower_bounds)

    def lacks_bounds(self) -> bool:
        """Whether the program has given bounds that this type cannot keep. Not collective."""
        return bool(self._bounds) and not self.name.startswith("vi")

    def set_from_options(self) -> None:
        """Read the options that are particular to this type, such as ``-snes_tr_delta0``."""
        if function := self._values["setfromoptions"]:
            items = ctypes.create_string_buffer(_OPTION_ITEMS_BYTES)
            Integer.from_buffer(items).value = 1  # The pass in which PETSc reads the values.
            with self._in_place():
                call("PetscObjectOptionsBegin_Private", self._handle, items)
                _check(_OperationOn(function)(self._handle, ctypes.addressof(items)))
                _check(library.PetscOptionsEnd_Private(items))

    def set_up(self) -> None:
        """Make its matrices and work vectors."""
        self._apply("setup")
        self._is_set_up = True

    def solve(self) -> None:
        """Solve from the SNES's solution vector, as the stock SNES would."""
        if not self._is_set_up:
            self.set_up()
        if self.name == NEWTON:  # It has no data of its own, so the SNES can stay as it is.
            _check(self._solve(self._handle))
        else:
            self._apply("solve")

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the settings that are particular to this type."""
        if function := self._values["view"]:
            with self._in_place():
                _check(_OperationOn(function)(self._handle, viewer.handle))

    def reset(self) -> None:
        """Free what `set_up` made."""
        if self._is_set_up:
            self._apply("reset")
        self._is_set_up = False

    def destroy(self) -> None:
        """Free its data."""
        self._apply("destroy")
        _check(library.PetscFunctionListDestroy(byref(c_void_p(self._values["composed"]))))

    def take_over(self) -> None:
        """Become the SNES's type for good. The Python context is left behind, and never called."""
        self._values["type_name"] = self._fields["type_name"].value  # PETSc frees this one.
        self._exchange()
        call("PetscObjectChangeTypeName", self._handle, self._name)

    def _apply(self, operation: str) -> None:
        if function := self._values[operation]:
            with self._in_place():
                _check(_Operation(function)(self._handle))

    @contextmanager
    def _in_place(self) -> Iterator[None]:
        self._exchange()
        try:
            yield
        finally:
            self._exchange()

    def _exchange(self) -> None:
        for key, field in self._fields.items():
            field.value, self._values[key] = self._values[key], field.value


def _drop_unused_line_search(field: c_void_p) -> None:
    """The Python type makes one at once, but some types choose theirs only if there is none yet."""
    if search := field.value:
        kind, before, after = c_void_p(), c_void_p(), c_void_p()
        call("PetscObjectGetType", search, byref(kind))
        call("SNESLineSearchGetPreCheck", search, byref(before), None)
        call("SNESLineSearchGetPostCheck", search, byref(after), None)
        if not (kind or before or after):
            _check(library.SNESLineSearchDestroy(byref(field)))


def _constructor(name: str, prefix: str) -> int:
    registered, function = c_void_p.in_dll(library, "SNESList"), c_void_p()
    call("PetscFunctionListFind_Private", registered.value or 0, name.encode(), byref(function))
    if not function.value or name in ("python", "shell"):
        raise ValueError(
            f"-{prefix}{INNER_SNES_PREFIX}snes_type must be one of PETSc's own types of SNES, "
            f"such as newtonls or newtontr; got {name!r}"
        )
    return function.value


def _check(code: int) -> None:
    if code:
        raise PETSc.Error(code)
