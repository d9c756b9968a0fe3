"""Random probes that reveal, in a few numbers, what an operator is like."""

from collections.abc import Callable

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, diagonal
from rbpc._petsc.comm import Comm

# Both lengths are far above the number of terms in an affine family. Primes do not resonate
# with the strides of a structured grid.
_LENGTH = 127
_SAMPLED_ROWS = 61
_FORMATS_WITH_ROWS = ("seqaij", "mpiaij", "seqbaij", "mpibaij")


def random_signs(length: int, seed: int) -> Array:
    """Entries ±1, the same in every run."""
    return np.random.default_rng(seed).integers(2, size=length, dtype=np.int8) * 2.0 - 1.0


def fold(local: Array, weights: Array, length: int) -> Array:
    """Sum the weighted entries into ``length`` buckets. With random signs this keeps norms."""
    whole = len(local) - len(local) % length
    pieces = (local[:whole].reshape(-1, length), weights[:whole].reshape(-1, length))
    folded: Array = np.einsum("ij,ij->j", *pieces)
    folded[: len(local) - whole] += local[whole:] * weights[whole:]
    return folded


def is_symmetric(
    apply: Callable[[PETSc.Vec, PETSc.Vec], None], A: PETSc.Mat, inverse: bool = False
) -> bool:
    """Whether uᵀBv = vᵀBu, or B gives NaN. Collective.

    B is an operator of the scale of A, or of its ``inverse``. It is tested as if scaled to a
    unit diagonal, or a few huge rows would hide the rest.
    """
    weights = _magnitudes(A) ** (0.5 if inverse else -0.5)
    u, image = A.createVecs()
    v = u.duplicate()
    generator = np.random.default_rng(A.comm.rank)
    for vector in (u, v):
        vector.array[:] = weights * (generator.random(len(weights)) - 0.5)
    apply(u, image)
    back = v.dot(image)
    apply(v, image)
    forth = u.dot(image)
    image.array[:] *= weights
    scale = image.norm()
    destroy(u, v, image)
    # Loose enough for a Jacobian by finite differences.
    return not abs(forth - back) > 1e-6 * scale


def _magnitudes(A: PETSc.Mat) -> Array:
    """This rank's part of |diag A|, with 1 wherever that is zero or unknown. Collective."""
    entries = np.abs(diagonal(A))
    return np.where(np.isfinite(entries) & (entries > 0), entries, 1.0)


class RowSample:
    """About ``length`` rows, drawn evenly from all the ranks."""

    def __init__(self, comm: Comm, local_rows: int, length: int) -> None:
        self._comm, self._length = comm, length
        count = -(-length // comm.size)
        generator = np.random.default_rng(comm.rank)
        self.rows = np.sort(generator.choice(local_rows, min(count, local_rows), replace=False))
        """This rank's share, in local numbering."""
        self._buckets = (comm.rank * count + np.arange(len(self.rows))) % length

    def collect(self, values: Array) -> Array:
        """The sketch, from one value for each of this rank's rows. Collective."""
        sketch = np.zeros(self._length)
        sketch[self._buckets] = values
        return self._comm.sum(sketch)


class Sketcher:
    """Maps matrices linearly to short vectors, so that relations among them show.

    Both sketches are drawn from A·v for one fixed random v. Rows are scaled by the first
    matrix's diagonal, or a few huge rows, such as penalised boundary values, would hide the rest.
    """

    def __init__(self, comm: Comm, P: PETSc.Mat) -> None:
        self._comm = comm
        rows = P.getLocalSize()[0]
        self.row_weights = 1 / _magnitudes(P)
        self._probe = np.random.default_rng(comm.rank).uniform(-1, 1, rows)
        self._sample = RowSample(comm, rows, _SAMPLED_ROWS)
        self._sample_weights = self.row_weights[self._sample.rows]

    def thorough(self, A: PETSc.Mat) -> Array:
        """A sketch of all of A, for one product. Collective."""
        v, image = A.createVecs()
        v.array[:] = self._probe
        A.mult(v, image)
        sketch = fold(image.array_r, self.row_weights, _LENGTH)
        destroy(v, image)
        return self._comm.sum(sketch)

    def quick(self, A: PETSc.Mat) -> Array | None:
        """A sketch of a few rows, for no product, if the format has rows. Collective."""
        if A.getType() not in _FORMATS_WITH_ROWS:
            return None
        rows = (self._sample.rows + A.getOwnershipRange()[0]).tolist()
        if not rows:
            return self._sample.collect(np.empty(0))
        columns, values = zip(*map(A.getRow, rows), strict=True)
        origin = np.arange(len(rows)).repeat([len(row) for row in values])
        # Other ranks own some columns, so here v is a function of the index.
        terms = np.concatenate(values) * np.sin(np.concatenate(columns))
        return self._sample.collect(np.bincount(origin, terms, len(rows)) * self._sample_weights)
