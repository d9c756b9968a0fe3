"""The norm of residuals: each row over the root of its diagonal entry, by a random sketch.

That norm stays near the energy of the error in any units, and at any contrast between materials.
The diagonal depends on μ. So the rows are grouped by the terms that reach them, and each group has
a few random sums of its own, and its own scale.
"""

from collections import Counter

import numpy as np

from rbpc._outputs.family import Family, products
from rbpc._petsc import Array, Scalar, diagonal
from rbpc._petsc.comm import Comm

# Enough for the cells, faces and edges of eight blocks. Any rarer groups are merged into one.
_MOST_GROUPS = 32
# Random sums for each group, and in all. With 8, a norm is below a third of its value once in 1,000.
_SUMS, _LEAST_SUMS = 8, 32
# Above this ratio of diagonal entries, a plain residual would be blind to the light rows.
_UNEVEN = 1e3


class Sketch:
    """Made for the typical sizes of the coefficients, ``theta``. Construction is collective.

    Attributes:
        weights: For this rank's rows, at ``theta``. They are 0 where x is 0 for every μ.
        hermitian: Whether every term is, apart from those rows.
        order: This rank's rows, group after group.
        groups: The part of ``order`` that each group takes.
        reach: For each term, the groups in which it has entries.
        sums: How many each group has.
    """

    def __init__(self, family: Family, theta: Array) -> None:
        comm, rows = family.comm, family.sizes[0]
        generator = np.random.default_rng(comm.rank)
        diagonals = np.array([diagonal(A) for A in family.matrices])
        self._comm, self._sizes = comm, abs(diagonals)
        hollow = theta @ self._sizes == 0
        weights = _inverse(np.sqrt(theta @ self._sizes))
        if comm.any(bool(hollow.any())):
            self._sizes[:, hollow] = _schur_sizes(family, weights, theta, generator)[:, hollow]
            weights = 1 / np.sqrt(np.where(theta @ self._sizes > 0, theta @ self._sizes, 1))

        probe = (weights * generator.uniform(1, 2, (1, rows))).astype(Scalar)
        forward = np.vstack([products(A, probe) for A in family.matrices])
        # Dirichlet rows with no load. Without them, a matrix from MatZeroRows may be symmetric.
        fixed = (forward == diagonals * probe).all(axis=0) & ~family.loads.any(axis=0) & ~hollow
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
        self._group(np.vstack([support, hollow]))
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
        scales: Array = self._shares @ abs(theta).T
        if self._hollow.any() and not self._hollow.all():
            # Constraints have the scale of their Schur complement.
            scales[self._hollow] *= scales[self._hollow] / scales[~self._hollow].mean(axis=0)
        return scales

    def weights_at(self, theta: Array) -> Array | None:
        """Those of this rank's rows for one sample, or None if they are nearly even. Collective."""
        sizes = abs(theta) @ self._sizes
        live = sizes[(self.weights > 0) & (sizes > 0)]
        largest, inverse = self._comm.max([live.max(initial=0), 1 / live.min(initial=np.inf)])
        if largest * inverse <= _UNEVEN:
            return None
        return 1 / np.sqrt(np.where(sizes > 0, sizes, largest))

    def _group(self, marks: Array) -> None:
        """Sort the rows by their ``marks``: one for each term that reaches them, and a last one."""
        labels, count = _labels(self._comm, marks)
        self.order = np.argsort(labels, kind="stable")
        ends = np.searchsorted(labels[self.order], np.arange(count + 1))
        self.groups = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        columns = [*marks, self.weights > 0, *(self._sizes * self.weights**2)]
        totals = self._comm.sum([np.bincount(labels, column, count) for column in columns])
        marked, (live,), sizes = np.split(totals, [len(marks), len(marks) + 1])
        self.reach = [np.flatnonzero(row) for row in marked[:-1]]
        self._hollow = 2 * marked[-1] > live
        self._shares = np.where(live > 0, sizes / np.maximum(live, 1), 1).T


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
    family: Family, weights: Array, theta: Array, generator: np.random.Generator
) -> Array:
    """Each term's share in Σ_j |a_ij|² / |a_jj|, which stands in for a zero on the diagonal."""
    probes = (weights * generator.uniform(-2, 2, (4, len(weights)))).astype(Scalar)
    sizes: Array = np.array([abs(products(A, probes)).mean(axis=0) for A in family.matrices])
    return sizes * (theta @ sizes)


def _inverse(sizes: Array) -> Array:
    inverse: Array = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return inverse
