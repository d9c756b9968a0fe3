"""The few functions of PETSc's C interface that petsc4py does not offer."""

import ctypes
from ctypes import byref, c_double, c_int, c_void_p
from typing import Any, NamedTuple

import numpy as np

from rbpc._petsc import Array, PETSc, Scalar, destroy

# A symbol is also looked for in the libraries that the extension module is linked to.
_library = ctypes.PyDLL(PETSc.__file__)
_Integer: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_DEFAULT_TEST = ctypes.cast(_library.KSPConvergedDefault, c_void_p).value
_BOOL_SIZE = 1 if PETSc.Sys.getVersion() >= (3, 24) else 4
_zeros = np.zeros(0, Scalar)


class Part(NamedTuple):
    """Compressed rows, as views on a matrix's own arrays. Do not keep them, or write to them."""

    starts: Array
    columns: Array
    values: Array
    ghosts: Array | None = None
    """The global number of each column, for the part whose columns other ranks own."""


def has_rows(A: PETSc.Mat) -> bool:
    """Whether `parts` can read the matrix."""
    return A.getType() in ("seqaij", "mpiaij")


def parts(A: PETSc.Mat) -> list[Part]:
    """This rank's rows: its diagonal block and, in parallel, the rest."""
    rows = A.getLocalSize()[0]
    if A.getType() == "seqaij":
        return [_part(c_void_p(A.handle), rows)]
    own, other, ghosts, width = c_void_p(), c_void_p(), c_void_p(), _Integer()
    _call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), byref(own), byref(other), byref(ghosts))
    _call("MatGetLocalSize", other, None, byref(width))
    numbers = _view(ghosts, width.value, PETSc.IntType)
    return [_part(own, rows), _part(other, rows)._replace(ghosts=numbers)]


def has_same_pattern(one: PETSc.Mat, other: PETSc.Mat) -> bool:
    """Whether `parts` can read both matrices, and this rank's rows store the same entries."""
    return (
        has_rows(one)
        and one.getType() == other.getType()
        and all(
            np.array_equal(a.starts, b.starts)
            and np.array_equal(a.columns, b.columns)
            and (a.ghosts is None or b.ghosts is None or np.array_equal(a.ghosts, b.ghosts))
            for a, b in zip(parts(one), parts(other), strict=True)
        )
    )


def combine(out: PETSc.Mat, weights: Array, terms: list[PETSc.Mat]) -> None:
    """Fill ``out`` with a weighted sum of matrices of its pattern, in half the time of MatAXPY."""
    out.zeroEntries()  # Which also tells PETSc that it has changed.
    for blocks in zip(*map(parts, [out, *terms]), strict=True):
        total, *others = (
            PETSc.Vec().createWithArray(block.values, comm=PETSc.COMM_SELF) for block in blocks
        )
        total.maxpy(weights, others)
        destroy(total, *others)


def has_inodes(A: PETSc.Mat) -> bool:
    """Whether PETSc has grouped like rows on this rank, in a matrix that `parts` can read."""
    own, count, sizes = c_void_p(A.handle), _Integer(), c_void_p()
    if A.getType() == "mpiaij":
        _call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), byref(own), None, None)
    _call("MatInodeGetInodeSizes", own, byref(count), byref(sizes), None)
    return bool(sizes.value)


def failure(pc: PETSc.PC) -> int:
    """PETSc's code for why the PC has failed on this rank, or 0."""
    getter = "PCGetFailedReason" + "Rank" * (PETSc.Sys.getVersion() < (3, 20))
    _call(getter, c_void_p(pc.handle), byref(code := c_int()))
    return code.value


def set_failure(pc: PETSc.PC, code: int) -> None:
    """Set what `failure` gives."""
    _call("PCSetFailedReason", c_void_p(pc.handle), c_int(code))


def negative_pivots(pc: PETSc.PC) -> int:
    """Their number on this rank, for ICC that has been set up, alone or under block Jacobi."""
    handle, factor, negative = c_void_p(pc.handle), c_void_p(), _Integer()
    if pc.getType() == "bjacobi":
        _call("PCBJacobiGetSubKSP", handle, None, None, byref(blocks := ctypes.POINTER(c_void_p)()))
        _call("KSPGetPC", c_void_p(blocks[0]), byref(handle))
    _call("PCFactorGetMatrix", handle, byref(factor))
    _call("MatGetInertia", factor, byref(negative), None, None)
    return int(negative.value)


def has_own_test(ksp: PETSc.KSP) -> bool:
    """Whether the KSP's convergence test is not PETSc's default."""
    return _test(ksp)[0] != _DEFAULT_TEST


def is_relative_to_guess(ksp: PETSc.KSP) -> bool:
    """Whether the default test measures against the first residual, by option or by a call."""
    test, context = _test(ksp)
    # There is no getter. The context has always begun with these two flags.
    return test == _DEFAULT_TEST and any(ctypes.string_at(context, 2 * _BOOL_SIZE))


def scales_system(ksp: PETSc.KSP) -> bool:
    """Whether -ksp_diagonal_scale is on, in a PETSc that has it."""
    return hasattr(_library, "KSPGetDiagonalScale") and _flag("KSPGetDiagonalScale", ksp)


def reuses(pc: PETSc.PC) -> bool:
    """Whether the PC has been told to keep its set-up."""
    return _flag("PCGetReusePreconditioner", pc)


def support_norm(ksp: PETSc.KSP, norm: int, side: int, priority: int) -> None:
    """Let a KSP take that norm. Of those that it may take, the highest priority is its default."""
    _call("KSPSetSupportedNorm", c_void_p(ksp.handle), c_int(norm), c_int(side), _Integer(priority))


def apply_as_host(ksp: PETSc.KSP, b: PETSc.Vec) -> None:
    """Have the KSP call its PC once, transposed if its solve is: nothing else tells of that.

    The PC is to do nothing, so the work vectors stay zero, and may share their memory. Collective.
    """
    global _zeros
    if b.getType() in ("seq", "mpi"):
        if len(_zeros) < b.getLocalSize():
            _zeros = np.zeros(b.getLocalSize(), Scalar)
        memory, sizes = _zeros[: b.getLocalSize()], b.getSizes()
        work = [PETSc.Vec().createWithArray(memory, sizes, comm=b.comm) for _ in range(2)]
    else:
        work = [b.duplicate(), b.duplicate()]
    handle, u, v = (c_void_p(item.handle) for item in (ksp, *work))
    nonzero = ksp.getInitialGuessNonzero()
    ksp.setInitialGuessNonzero(False)
    try:
        if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
            _call("KSPUnwindPreconditioner", handle, u, v)
        else:
            _call("KSPInitialResidual", handle, v, v, u, v, u)
    finally:
        ksp.setInitialGuessNonzero(nonzero)
        destroy(*work)


def abandon_solve(ksp: PETSc.KSP) -> None:
    """Tell the PC that an error has ended this KSP's solve. It refuses a third that is open."""
    _call("PCPostSolve", c_void_p(ksp.getPC().handle), c_void_p(ksp.handle))


def configure(ksp: int, nonzero: bool, raises: bool, tolerances: tuple[Any, ...]) -> None:
    """Set a KSP's guess flag, error flag and tolerances by its handle, even as it is destroyed."""
    handle = c_void_p(ksp)
    _call("KSPSetInitialGuessNonzero", handle, c_int(nonzero))
    _call("KSPSetErrorIfNotConverged", handle, c_int(raises))
    _call("KSPSetTolerances", handle, *map(c_double, tolerances[:3]), _Integer(tolerances[3]))


def configuration(ksp: int) -> tuple[bool, bool, tuple[Any, ...]]:
    """What `configure` sets."""
    handle, nonzero, raises = c_void_p(ksp), c_int(), c_int()
    tolerances = c_double(), c_double(), c_double(), _Integer()
    _call("KSPGetInitialGuessNonzero", handle, byref(nonzero))
    _call("KSPGetErrorIfNotConverged", handle, byref(raises))
    _call("KSPGetTolerances", handle, *map(byref, tolerances))
    return bool(nonzero), bool(raises), tuple(item.value for item in tolerances)


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library, name)(*arguments):
        raise PETSc.Error(code)


def _flag(getter: str, item: PETSc.Object) -> bool:
    _call(getter, c_void_p(item.handle), byref(flag := c_int()))
    return bool(flag)


def _test(ksp: PETSc.KSP) -> tuple[int | None, c_void_p]:
    test, context = c_void_p(), c_void_p()
    _call("KSPGetConvergenceTest", c_void_p(ksp.handle), byref(test), byref(context), None)
    return test.value, context


def _part(handle: c_void_p, rows: int) -> Part:
    i, j, a = c_void_p(), c_void_p(), c_void_p()
    _call("MatSeqAIJGetCSRAndMemType", handle, byref(i), byref(j), byref(a), None)
    starts = _view(i, rows + 1, PETSc.IntType)
    stored = int(starts[-1])
    return Part(starts, _view(j, stored, PETSc.IntType), _view(a, stored, Scalar))


def _view(address: c_void_p, count: int, kind: Any) -> Array:
    if not (count and address.value):
        return np.zeros(count, kind)
    memory = (ctypes.c_char * (count * np.dtype(kind).itemsize)).from_address(address.value)
    return np.frombuffer(memory, kind)
