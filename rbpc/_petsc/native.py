"""The few functions of PETSc's C interface that petsc4py does not offer."""

import ctypes
from ctypes import byref, c_double, c_int, c_void_p
from typing import Any, NamedTuple

import numpy as np

from rbpc._petsc import Array, PETSc, Scalar, destroy

# A symbol is also looked for in the libraries that the extension module is linked to.
library = ctypes.PyDLL(PETSc.__file__)
Integer: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_DEFAULT_TEST = ctypes.cast(library.KSPConvergedDefault, c_void_p).value
_BOOL_SIZE = 1 if PETSc.Sys.getVersion() >= (3, 24) else 4
_GET_FAILURE = "PCGetFailedReason" + "Rank" * (PETSc.Sys.getVersion() < (3, 20))
INNER_FAILURE = 4
"""A code for `set_failure`: PC_FACTOR_OTHER."""
_DEFERRED = 3
_METHOD_FLAGS = (
    "KSP{}ConvergedNegativeCurvature",
    "KSPOrthogonalization{}",
    "KSPOrthogonalization{}CGSRefinementType",
)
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
    own, other, ghosts, width = c_void_p(), c_void_p(), c_void_p(), Integer()
    call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), byref(own), byref(other), byref(ghosts))
    call("MatGetLocalSize", other, None, byref(width))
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
        if others:
            total.maxpy(weights, others)
        destroy(total, *others)


def has_inodes(A: PETSc.Mat) -> bool:
    """Whether PETSc has grouped like rows on this rank, in a matrix that `parts` can read."""
    own, count, sizes = c_void_p(A.handle), Integer(), c_void_p()
    if A.getType() == "mpiaij":
        call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), byref(own), None, None)
    call("MatInodeGetInodeSizes", own, byref(count), byref(sizes), None)
    return bool(sizes.value)


def failure(pc: PETSc.PC) -> int:
    """PETSc's code for why the PC has failed on this rank, or 0."""
    call(_GET_FAILURE, c_void_p(pc.handle), byref(code := c_int()))
    return code.value


def set_failure(pc: PETSc.PC, code: int) -> None:
    """Set what `failure` gives."""
    call("PCSetFailedReason", c_void_p(pc.handle), c_int(code))


def is_indefinite(pc: PETSc.PC) -> bool:
    """Whether ICC, alone or under block Jacobi, has met a negative pivot on this rank."""
    handle, factor, negative = c_void_p(pc.handle), c_void_p(), Integer()
    if pc.getType() == "bjacobi":
        call("PCBJacobiGetSubKSP", handle, None, None, byref(blocks := ctypes.POINTER(c_void_p)()))
        call("KSPGetPC", c_void_p(blocks[0]), byref(handle))
    call("PCFactorGetMatrix", handle, byref(factor))
    call("MatGetInertia", factor, byref(negative), None, None)
    return bool(negative.value)


def has_own_test(ksp: PETSc.KSP) -> bool:
    """Whether the KSP's convergence test is not PETSc's default."""
    return _test(ksp)[0] != _DEFAULT_TEST


def measures_against(ksp: PETSc.KSP) -> tuple[bool, bool]:
    """Whether the default test is relative to the first residual; and to that or b, if smaller."""
    test, context = _test(ksp)
    # There is no getter. The context has always begun with these two flags.
    flags = ctypes.string_at(context, 2 * _BOOL_SIZE) if test == _DEFAULT_TEST else b""
    return any(flags[:_BOOL_SIZE]), any(flags[_BOOL_SIZE:])


def scales_system(ksp: PETSc.KSP) -> bool:
    """Whether -ksp_diagonal_scale is on, in a PETSc that has it."""
    return hasattr(library, "KSPGetDiagonalScale") and bool(_flag("KSPGetDiagonalScale", ksp))


def reuses(pc: PETSc.PC) -> bool:
    """Whether the PC has been told to keep its set-up."""
    return bool(_flag("PCGetReusePreconditioner", pc))


def defer(pc: PETSc.PC) -> bool:
    """Have the PC keep its set-up, unless the program has done so; whether that has worked.

    The flag gets a true value that no program would give it. So `is_deferred` can tell when the
    program has set it meanwhile, to either value. A build for debugging would refuse that value.
    """
    if reuses(pc) or hasattr(library, "petscstack"):
        return False
    call("PCSetReusePreconditioner", c_void_p(pc.handle), c_int(_DEFERRED))
    if not (worked := is_deferred(pc)):
        pc.setReusePreconditioner(False)
    return worked


def is_deferred(pc: PETSc.PC) -> bool:
    """Whether the PC's reuse flag is as `defer` has left it."""
    return _flag("PCGetReusePreconditioner", pc) == _DEFERRED


def restart_of(ksp: PETSc.KSP) -> int:
    """The restart of a KSP that is some GMRES, and else 0."""
    handle, getter, restart = c_void_p(ksp.handle), c_void_p(), Integer()
    call("PetscObjectQueryFunction_Private", handle, b"KSPGMRESGetRestart_C", byref(getter))
    if getter:
        call("KSPGMRESGetRestart", handle, byref(restart))
    return int(restart.value)


def stops_at_negative_curvature(ksp: PETSc.KSP) -> bool:
    """Whether -ksp_converged_neg_curve is on, in a PETSc that has it."""
    known = hasattr(library, "KSPGetConvergedNegativeCurvature")
    return known and bool(_flag("KSPGetConvergedNegativeCurvature", ksp))


def copy_method_flags(source: PETSc.KSP, target: PETSc.KSP) -> None:
    """Copy those settings of a Krylov method that this PETSc keeps in every KSP."""
    for pattern in _METHOD_FLAGS:
        if hasattr(library, pattern.format("Get")):
            call(pattern.format("Get"), c_void_p(source.handle), byref(value := c_void_p()))
            call(pattern.format("Set"), c_void_p(target.handle), value)


def amend_reason(ksp: PETSc.KSP, reason: int) -> None:
    """Set a KSP's reason. If it has changed, PETSc has printed the old one, so print it again."""
    if reason != ksp.getConvergedReason():
        ksp.setConvergedReason(reason)
        call("KSPConvergedReasonViewFromOptions", c_void_p(ksp.handle))


def support_norm(ksp: PETSc.KSP, norm: int, side: int, priority: int) -> None:
    """Let a KSP take that norm. Of those that it may take, the highest priority is its default."""
    call("KSPSetSupportedNorm", c_void_p(ksp.handle), c_int(norm), c_int(side), Integer(priority))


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
            call("KSPUnwindPreconditioner", handle, u, v)
        else:
            call("KSPInitialResidual", handle, v, v, u, v, u)
    finally:
        ksp.setInitialGuessNonzero(nonzero)
        destroy(*work)


def abandon_solve(ksp: PETSc.KSP) -> None:
    """Tell the PC that an error has ended this KSP's solve. It refuses a third that is open."""
    call("PCPostSolve", c_void_p(ksp.getPC().handle), c_void_p(ksp.handle))


class Settings(NamedTuple):
    """A KSP's flags for a nonzero start and for raising errors, and its tolerances."""

    nonzero: bool
    raises: bool
    rtol: float
    atol: float
    divtol: float
    limit: int


def configure(ksp: int, new: Settings) -> None:
    """Change a KSP's settings by its handle, even as it is destroyed."""
    handle = c_void_p(ksp)
    call("KSPSetInitialGuessNonzero", handle, c_int(new.nonzero))
    call("KSPSetErrorIfNotConverged", handle, c_int(new.raises))
    call("KSPSetTolerances", handle, *map(c_double, new[2:5]), Integer(new.limit))


def settings(ksp: int) -> Settings:
    """What `configure` sets."""
    handle, nonzero, raises = c_void_p(ksp), c_int(), c_int()
    tolerances = c_double(), c_double(), c_double(), Integer()
    call("KSPGetInitialGuessNonzero", handle, byref(nonzero))
    call("KSPGetErrorIfNotConverged", handle, byref(raises))
    call("KSPGetTolerances", handle, *map(byref, tolerances))
    return Settings._make([bool(nonzero), bool(raises), *(item.value for item in tolerances)])


def call(name: str, *arguments: Any) -> None:
    """Call a function of PETSc's, and raise for its error."""
    if code := getattr(library, name)(*arguments):
        raise PETSc.Error(code)


def _flag(getter: str, item: PETSc.Object) -> int:
    call(getter, c_void_p(item.handle), byref(flag := c_int()))
    return flag.value


def _test(ksp: PETSc.KSP) -> tuple[int | None, c_void_p]:
    test, context = c_void_p(), c_void_p()
    call("KSPGetConvergenceTest", c_void_p(ksp.handle), byref(test), byref(context), None)
    return test.value, context


def _part(handle: c_void_p, rows: int) -> Part:
    i, j, a = c_void_p(), c_void_p(), c_void_p()
    call("MatSeqAIJGetCSRAndMemType", handle, byref(i), byref(j), byref(a), None)
    starts = _view(i, rows + 1, PETSc.IntType)
    stored = int(starts[-1])
    return Part(starts, _view(j, stored, PETSc.IntType), _view(a, stored, Scalar))


def _view(address: c_void_p, count: int, kind: Any) -> Array:
    if not (count and address.value):
        return np.zeros(count, kind)
    memory = (ctypes.c_char * (count * np.dtype(kind).itemsize)).from_address(address.value)
    return np.frombuffer(memory, kind)
