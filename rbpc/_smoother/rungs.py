"""The smoothers that `auto` chooses from, and what each is expected to cost.

The costs were measured on finite elements in one to three dimensions. Beside a product, a sweep is
dearer where rows are short, which is where a vector weighs more.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rbpc._petsc import COMPLEX, PETSc, Scalar, fill, has_entries, native
from rbpc._policy.ladder import Costs, Rung
from rbpc._smoother.base import Smoother, Task
from rbpc._smoother.inner import Inner, Jacobi
from rbpc._smoother.kept import Balanced, Copied, Kept, Pivoted

FACTOR_BYTES = 2**30
"""The most memory that a factorisation may take on each rank."""

# PETSc's test for a zero pivot is absolute, so would depend on the units. ICC's shift may not end.
_UNSHIFTED = {"pc_factor_zeropivot": "1e-300", "pc_factor_shift_type": "none"}
# Formats that can be converted to AIJ, for multigrid and the factorisations.
_SPARSE = {ranks + form for ranks in ("seq", "mpi") for form in ("aij", "baij", "sbaij")}
_ENTRY = np.dtype(PETSc.IntType).itemsize + np.dtype(Scalar).itemsize
# In products: the symbolic analysis that comes before a factorisation.
_COUNTING = 350

Offer = tuple[Rung, Smoother]


class Kind(NamedTuple):
    """What decides which rungs suit a matrix."""

    form: tuple[str, int]
    """Its type and block size."""
    singular: bool
    symmetric: bool
    """Real and symmetric, so that a factorisation need read only half of it."""
    pivots: bool
    """Its diagonal has no zero."""
    positive: bool
    """Its diagonal has only positive entries, or NaNs."""

    @classmethod
    def of(cls, task: Task) -> "Kind":
        """That of the present matrix. Collective."""
        A, P, diagonal = task.system.A, task.system.P, task.system.diagonal
        negative = bool((diagonal.real <= 0).any())
        zeros, negative = task.system.comm.max([negative and not diagonal.all(), negative])
        singular = bool(A.getNullSpace() or A.getTransposeNullSpace())
        symmetric = task.traits.hermitian and not COMPLEX
        return cls((P.getType(), P.getBlockSize()), singular, symmetric, not zeros, not negative)


def relaxation(task: Task, kind: Kind, prefix: str, omega: float, forward: bool = False) -> Offer:
    """SOR, or Jacobi where the matrix or its format has none. It has no set-up that could fail."""
    form, block = kind.form
    lacks_sor = form == "mpidense" or ("sbaij" in form and (block > 1 or forward))
    if lacks_sor or not (has_entries(task.system.P) and kind.pivots):
        return Rung("jacobi", Costs(Jacobi.apply_cost), rate=1000), Jacobi()
    settings = {"pc_type": "sor", "pc_sor_omega": omega}
    settings |= {"pc_sor_local_forward": ""} if forward else {}
    # Rows that PETSc has grouped into inodes speed up a product, but not a sweep.
    grouped = native.has_rows(P := task.system.P) and task.system.comm.any(native.has_inodes(P))
    sweep = 1.5 + 1.5 * grouped + 22 * task.prices.vector
    spares_product = form == "seqaij" and not grouped  # In Eisenstat's form.
    # Only by over-relaxing can it beat an incomplete factorisation.
    rung = Rung("sor", Costs(sweep - spares_product, build=1), rate=2 if omega > 1.3 else 20)
    return rung, Inner(prefix, settings, Costs(sweep))


def incomplete(task: Task, kind: Kind, prefix: str) -> Offer | None:
    """ICC or ILU on each rank's block, as in PETSc's default PC; None if they do not apply."""
    P, prices, definite = task.system.P, task.prices, kind.symmetric and kind.positive
    has_rows = native.has_rows(P)
    if not (has_rows or (has_entries(P) and kind.pivots)) or (task.definite and not definite):
        return None
    name = "icc" if definite and has_rows else "ilu"
    settings = {"pc_type": name, **_UNSHIFTED}
    if kind.singular:  # On a chain it is exact, and its last pivot is mere rounding.
        settings["pc_factor_zeropivot"] = str(1e-10 * task.system.scale_range()[0])
    if not has_rows:  # PETSc knows which of them the format has.
        name, settings = "bjacobi", _UNSHIFTED
    if task.system.comm.size > 1 or not has_rows:
        settings = {"pc_type": "bjacobi"} | {f"sub_{k}": v for k, v in settings.items()}
    renew, rate, holder = 14, 1.5, Kept
    if not kind.pivots:
        (zeros,) = task.system.comm.sum([np.count_nonzero(task.system.diagonal == 0)])
        renew, rate, holder = 40, rate + 400 * zeros / prices.rows, Pivoted
    costs = Costs(1.1 + 11 * prices.vector, renew, renew + prices.starting_a_ksp)
    return Rung(name, costs, rate), holder(prefix, settings, costs)


def higher(task: Task, kind: Kind, prefix: str) -> Iterator[Offer]:
    """Multigrid and the factorisations, priced by an estimate. Collective."""
    if task.system.P.getType() in _SPARSE:
        factor = fill.estimate(task.system.comm, task.system.P, task.traits.hermitian)
        if kind.pivots and not factor.has_dense_rows:  # GAMG squares the graph, which would fill.
            yield _multigrid(task, prefix)
        yield from _factorisations(task, kind, prefix, factor)


def counted(task: Task, kind: Kind, prefix: str) -> Iterator[Offer]:
    """The factorisations, priced by a count wherever memory is at stake. Collective."""
    if _needs_count(task):
        yield from _factorisations(task, kind, prefix, fill.count(task.system.P))


def _needs_count(task: Task) -> bool:
    """A small factor fits even if it is dense. A matrix too large to gather is left to MUMPS."""
    can_gather = task.system.comm.size == 1 or task.prices.product < FACTOR_BYTES / 4
    return can_gather and not _is_small(task)


def _is_small(task: Task) -> bool:
    return _ENTRY * task.prices.rows**2 <= FACTOR_BYTES


def _multigrid(task: Task, prefix: str) -> Offer:
    settings = {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0,
        "pc_gamg_reuse_interpolation": True,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    # Rigid-body modes give the coarse levels several unknowns for each aggregate.
    apply, renew = (9.5, 100) if task.system.P.getNearNullSpace() else (5.5, 50)
    fixed = task.prices.starting_a_ksp
    costs = Costs(apply + 110 * task.prices.vector, renew + 3 * fixed, 400 + 20 * fixed)
    rate = 0.9 + 12 * task.prices.vector
    return Rung("gamg", costs, rate, strong=True), Copied(prefix, settings, costs)


def _factorisations(task: Task, kind: Kind, prefix: str, factor: fill.Fill) -> Iterator[Offer]:
    """PETSc's and MUMPS's. Their costs are worked out in bytes read, and infinite if too large."""
    ranks, rows, product = task.system.comm.size, task.prices.rows, task.prices.product
    method, halves = ("cholesky", 1) if kind.symmetric else ("lu", 2)
    entries, operations = halves * factor.entries, halves * factor.operations
    size, counting = entries * _ENTRY, _COUNTING * (_needs_count(task) and not factor.counted)
    needs_pivoting, mumps = kind.singular or not kind.pivots, PETSc.Sys.hasExternalPackage("mumps")

    def offer(package: str, settings: dict[str, Any], fits: bool, *work: float) -> Offer:
        apply, renew, analyse = (amount / product for amount in work)
        costs = Costs(apply, renew, renew + analyse + counting if fits else math.inf)
        rung = Rung(f"{method} ({package})", costs, rate=0.1, strong=True, exact=True)
        return rung, Balanced(prefix, settings, costs)

    # Its nested dissection cannot cut a graph with a dense row, and it has no cap on its memory.
    usable = not factor.has_dense_rows and (_is_small(task) or _needs_count(task))
    if not (task.definite or (mumps and needs_pivoting)):
        settings = {"pc_type": method, "pc_factor_mat_ordering_type": "nd"}
        settings |= {"pc_factor_shift_type": "nonzero"} if needs_pivoting else _UNSHIFTED
        if ranks > 1:
            settings = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in settings.items()}
        renew = ranks * (9 * operations + 10 * product)
        work = 26 * ranks * factor.entries, renew, 2 * renew + 100 * product
        yield offer("petsc", settings, usable and size <= FACTOR_BYTES, *work)
    if mumps and not task.definite:
        settings = {"pc_type": method, "pc_factor_mat_solver_type": "mumps"}
        # Room for delayed pivots can slow a renewal by a third, and a definite matrix has none.
        definite = kind.symmetric and kind.positive and task.traits.definite and not kind.singular
        settings["mat_mumps_icntl_14"] = "50" if definite else "200"
        settings["mat_mumps_icntl_24"] = str(int(kind.singular))
        # With a cap it may reserve all that memory, so it gets one only near the bound.
        if 8 * size > FACTOR_BYTES or not (_is_small(task) or factor.counted):
            settings["mat_mumps_icntl_23"] = str(max(FACTOR_BYTES // 10**6, 1))
        renew = 25000 * rows + 1.2 * operations + 100 * factor.entries
        work = 6000 * rows + 25 * entries, renew, 60 * product + 1e5 * rows
        slowdown = math.sqrt(ranks)  # It gains less from more ranks than a product does.
        yield offer("mumps", settings, size <= FACTOR_BYTES * ranks, *(slowdown * w for w in work))
