"""The norm of residuals: each row over the root of its diagonal entry, by a random sketch.

That norm stays near the energy of the error in any units, and at any contrast between materials.
The diagonal depends on μ. So the rows are grouped by the terms that reach them, and each group has
a few random sums of its own, and its own scale.
"""

from collections import Counter
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix

from rbpc._outputs.family import Family, products
from rbpc._petsc import Array, Scalar, diagonal
from rbpc._petsc.comm import Comm

# Enough for the cells, faces and edges of eight blocks. Any rarer groups are merged into one.
_MOST_GROUPS = 32
# Random sums for each group, and in all. With 8, one norm in 1,000 is three times too small.
_SUMS, _LEAST_SUMS = 8, 32
# A row only imposes a value if its other entries add up to less than this share of its diagonal.
_PINNED = 1e-3


class Sketch:
    """Made for the coefficients ``theta`` of some samples. Construction is collective.

    Attributes:
        weights: For this rank's rows, at a typical sample. They are 0 where x is 0 for every μ.
        hermitian: Whether every term is, apart from those rows.
        constraints: Which of this rank's rows have no diagonal entry; None if no rank has any.
        order: This rank's rows, group after group.
        groups: The part of ``order`` that each group takes.
        reach: For each term, the groups in which it has entries.
        sums: How many each group has.
        pinned: For each group, whether its rows only impose values, exactly or by a penalty.
        typical: The size of each coefficient.
    """

    def __init__(self, family: Family, theta: Array) -> None:
        comm, rows = family.comm, family.sizes[0]
        generator = np.random.default_rng(comm.rank)
        self._comm, self._diagonals = comm, np.array([diagonal(A) for A in family.matrices])
        diagonals, sizes = self._diagonals, abs(self._diagonals)
        self.typical = typical = np.ma.median(np.ma.masked_equal(abs(theta), 0), axis=0).filled(0)
        hollow = typical @ sizes == 0
        self.constraints = hollow if comm.any(bool(hollow.any())) else None
        if self.constraints is not None:
            sizes[:, hollow] = _schur_sizes(family, typical, sizes, generator)[:, hollow]
        self._sizes = np.where(typical @ sizes > 0, typical @ sizes, 1)
        weights = 1 / np.sqrt(self._sizes)

        probe = (weights * generator.uniform(1, 2, (1, rows))).astype(Scalar)
        forward = np.vstack([products(A, probe) for A in family.matrices])
        # Dirichlet rows with no load. Without them, a matrix from MatZeroRows may be symmetric.
        fixed = (forward == diagonals * probe).all(axis=0) & ~hollow & ~family.loads.any(axis=0)
        pinned = typical @ abs(forward - diagonals * probe) < _PINNED * self._sizes * abs(probe[0])
        self.weights = weights * ~fixed
        if comm.any(bool(fixed.any())):
            probe *= ~fixed
            forward = np.vstack([products(A, probe) for A in family.matrices])
        backward = np.vstack([products(A, probe, True) for A in family.matrices]) * ~fixed
        if comm.any(not np.isfinite(forward).all()):
            raise ValueError("a matrix of the system holds NaN or infinity")
        gaps, norms = comm.sum([abs(v) @ self.weights for v in (forward - backward, forward)])
        self.hermitian = bool(comm.agree((gaps <= 1e-12 * norms).all()))

        support = (forward != 0) | (backward != 0) | (diagonals * ~fixed != 0)
        # With the sign of its largest term, a row's entries add up over the rows of a group.
        leading = diagonals[(typical[:, None] * sizes).argmax(axis=0), np.arange(rows)]
        signed = np.where(hollow, sizes, diagonals * leading.conj() * _inverse(abs(leading)))
        self._group(support, hollow, pinned, _cancellations(diagonals, theta), signed)
        self.sums = max(_SUMS, _LEAST_SUMS // len(self.groups))
        self._random = generator.integers(-127, 128, (rows, self.sums), dtype=np.int8)
        self._factors = self.weights[self.order] / np.sqrt(self.sums * 127 * 128 / 3)

    def apply(self, group: int, part: Array) -> Array:
        """This rank's share of a group's sums, for a stack of vectors on that group's rows."""
        rows = self.groups[group]
        sums: Array = (part * self._factors[rows]) @ self._random[rows].astype(float)
        return sums

    def scales(self, theta: Array) -> Array:
        """The diagonal of A(μ) relative to that of the weights, as groups × samples."""
        scales: Array = abs(self._shares @ theta.T)
        scales[self._hollow] = abs(self._shares[self._hollow]) @ abs(theta).T
        if self._hollow.any() and (solid := ~self._hollow & ~self._dead).any():
            # Constraints have the scale of their Schur complement.
            scales[self._hollow] *= scales[self._hollow] / scales[solid].mean(axis=0)
        scales[self._dead] = 1
        return scales

    def weights_at(self, theta: Array) -> Array:
        """Positive ones for this rank's rows, at one sample. Not collective."""
        sizes = abs(theta @ self._diagonals)
        weights: Array = 1 / np.sqrt(np.where(sizes > 0, sizes, self._sizes))
        return weights

    def _group(
        self, support: Array, hollow: Array, pinned: Array, marks: list[Array], signed: Array
    ) -> None:
        """Sort the rows by the terms that reach them, by a zero diagonal, and by other marks."""
        labels, count = _labels(self._comm, np.vstack([support, hollow, pinned, *marks]))
        self.order = np.argsort(labels, kind="stable")
        ends = np.searchsorted(labels[self.order], np.arange(count + 1))
        self.groups = [slice(start, stop) for start, stop in pairwise(ends.tolist())]
        members = csr_matrix(
            (np.ones(len(labels)), (labels, range(len(labels)))), (count, len(labels))
        )
        columns = np.vstack([self.weights > 0, hollow, ~pinned, support, signed * self.weights**2])
        live, empty, free, *totals = self._comm.sum(members @ columns.T).T
        self.reach = [np.flatnonzero(reached) for reached in totals[: len(support)]]
        self._hollow, live = 2 * empty.real > live.real, live.real
        self._shares = np.transpose(totals[len(support) :] / np.maximum(live, 1))
        self._dead, self.pinned = live == 0, free == 0


def _cancellations(diagonals: Array, theta: Array) -> list[Array]:
    """For the samples with extreme coefficients, the digits that cancel in each diagonal entry.

    In 1 + (μ − 1)·χ with a small μ, the rows inside χ are far softer than those at its edge.
    """
    extremes = theta[np.union1d(theta.real.argmin(axis=0), theta.real.argmax(axis=0))]
    ratios = (abs(row) @ abs(diagonals) / abs(row @ diagonals) for row in extremes)
    return [np.nan_to_num(np.log10(ratio)).clip(0, 3).astype(np.int8) for ratio in ratios]


def _labels(comm: Comm, marks: Array) -> tuple[Array, int]:
    """A number for each column of marks that is the same on all ranks, and how many there are."""
    codes = np.random.default_rng(0).integers(2**40, size=len(marks)) @ marks
    kinds, inverse, counts = np.unique(codes, return_inverse=True, return_counts=True)
    common = np.argsort(-counts)[: 4 * _MOST_GROUPS]
    totals: Counter[int] = Counter()
    for part in comm.gather(dict(zip(kinds[common].tolist(), counts[common], strict=True))):
        totals.update(part)
    numbers = {kind: n for n, (kind, _) in enumerate(totals.most_common(_MOST_GROUPS - 1))}
    labels = np.array([numbers.get(kind, len(numbers)) for kind in kinds.tolist()], int)
    return labels[inverse], min(len(totals), _MOST_GROUPS)


def _schur_sizes(
    family: Family, theta: Array, sizes: Array, generator: np.random.Generator
) -> Array:
    """Each term's share in Σ_j |a_ij|² / |a_jj|, which stands in for a zero on the diagonal."""
    probes = _inverse(np.sqrt(theta @ sizes)) * generator.uniform(-2, 2, (4, sizes.shape[1]))
    rows: Array = np.array([abs(products(A, probes)).mean(axis=0) for A in family.matrices])
    return rows * (theta @ rows)


def _inverse(sizes: Array) -> Array:
    inverse: Array = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return inverse
