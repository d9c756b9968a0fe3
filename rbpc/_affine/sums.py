"""Weighted sums of matrices whose sparsity patterns may differ."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_matrix

from rbpc._petsc import Array, PETSc, destroy, native
from rbpc._petsc.comm import Comm
from rbpc._petsc.traits import Prices

_Structure = PETSc.Mat.Structure


class MatrixSum:
    """Forms Σ w_q·A_q, while the terms stay as they are. Construction and `fill` are collective.

    Attributes:
        pattern: A matrix with the union of the terms' patterns. It may be one of them.
        terms: For products: the terms, or their copies `without_zeros`.
        prices: The cost of work, in products with the sum.
        price_of_terms: That of one product with each term.
    """

    def __init__(self, comm: Comm, terms: Sequence[PETSc.Mat]) -> None:
        self._given, self.terms, union = terms, list(map(without_zeros, terms)), terms[0]
        self._whole = np.ones(len(terms), bool)
        if comm.any(not _share_a_pattern(terms)):
            union = _union(terms)
            # A subset with as many entries is the whole, and is added by a plain vector update.
            self._whole = comm.max([entries(term) != entries(union) for term in terms]) == 0
            if self._whole.any():
                destroy(union)
                union = terms[self._whole.argmax()]
        self.pattern, self.prices = union, Prices.of(union)
        self.price_of_terms = sum(Prices.of(A).product for A in self.terms) / self.prices.product
        self._full: list[int] = []
        self._scatters: list[csc_matrix] = []
        """For each of `native.parts`: from the weights to what the sparser terms add to it."""
        self._is_native = all(map(native.has_rows, [union, *terms])) and _alike(terms)
        if self._is_native:
            self._full = [q for q, A in enumerate(terms) if self._whole[q] and self.terms[q] is A]
            if len(self._full) < len(terms):
                self._scatters = _scatters(union, self.terms, self._full)

    def fill(self, out: PETSc.Mat, weights: Array) -> None:
        """Write the sum to a duplicate of ``pattern``."""
        if not self._is_native:
            out.zeroEntries()
            for weight, term, whole in zip(weights, self._given, self._whole, strict=True):
                same, subset = _Structure.SAME_NONZERO_PATTERN, _Structure.SUBSET_NONZERO_PATTERN
                _add(out, weight, term, same if whole else subset)
            return
        native.combine(out, weights[self._full], [self._given[q] for q in self._full])
        # MatAXPY would look for the place of each entry again, at several times the cost.
        for total, scatter in zip(native.parts(out), self._scatters, strict=False):
            total.values[:] += scatter @ weights


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores no zeros if most entries are, as in a term for a subdomain; or else A.

    Collective.
    """
    if not native.has_rows(A):
        return A
    values = [part.values for part in native.parts(A)]
    counts = [sum(int(np.count_nonzero(v)) for v in values), sum(map(len, values))]
    nonzero, stored = Comm(A.comm).sum(counts)
    if 2 * nonzero >= stored:
        return A
    starts, columns, all_values = A.getValuesCSR()
    kept = np.flatnonzero(all_values)
    csr = np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], all_values[kept]
    copy = PETSc.Mat().create(A.comm)
    copy.setSizes(A.getSizes())
    copy.setType(A.getType())
    copy.setPreallocationCSR(csr)
    return copy


def entries(A: PETSc.Mat) -> tuple[str, int, tuple[int, int], float]:
    """The format of a matrix, and how many entries this rank stores."""
    stored = A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    return A.getType(), A.getBlockSize(), A.getLocalSize(), stored


def _alike(terms: Sequence[PETSc.Mat]) -> bool:
    return len({(term.getType(), term.getBlockSize()) for term in terms}) == 1


def _share_a_pattern(terms: Sequence[PETSc.Mat]) -> bool:
    """Whether they do on this rank, as far as `native.parts` shows."""
    if not (_alike(terms) and native.has_rows(terms[0])):
        return False
    return all(
        np.array_equal(part.starts, first.starts)
        and np.array_equal(part.columns, first.columns)
        and (first.ghosts is None or np.array_equal(part.ghosts, first.ghosts))
        for first, *others in zip(*map(native.parts, terms), strict=True)
        for part in others
    )


def _union(terms: Sequence[PETSc.Mat]) -> PETSc.Mat:
    union = terms[0].duplicate() if _alike(terms) else terms[0].convert("aij", PETSc.Mat())
    for term in terms[1:]:
        _add(union, 1.0, term, _Structure.UNKNOWN_NONZERO_PATTERN)
    return union


def _scatters(
    union: PETSc.Mat, terms: Sequence[PETSc.Mat], left_out: list[int]
) -> list[csc_matrix]:
    """For each of `native.parts`, a column for each term: its entries, at their places there."""
    width = union.getSize()[1]

    def numbers(part: native.Part) -> Array:
        firsts = np.arange(len(part.starts) - 1, dtype=np.int64) * width
        columns = part.columns if part.ghosts is None else part.ghosts[part.columns]
        numbered: Array = firsts.repeat(np.diff(part.starts)) + columns
        return numbered

    scatters = []
    for whole, *parts in zip(*map(native.parts, [union, *terms]), strict=True):
        all_numbers, taken = numbers(whole), [p for q, p in enumerate(parts) if q not in left_out]
        places = np.concatenate([np.searchsorted(all_numbers, numbers(part)) for part in taken])
        values = np.concatenate([part.values for part in taken])
        ends = np.cumsum([0, *(len(p.values) * (q not in left_out) for q, p in enumerate(parts))])
        scatters.append(csc_matrix((values, places, ends), (len(all_numbers), len(terms))))
    return scatters


def _add(total: PETSc.Mat, weight: float, term: PETSc.Mat, structure: int) -> None:
    if term.getType() == total.getType():
        total.axpy(weight, term, structure)
    else:
        converted = term.convert(total.getType(), PETSc.Mat())
        total.axpy(weight, converted, structure)
        destroy(converted)
