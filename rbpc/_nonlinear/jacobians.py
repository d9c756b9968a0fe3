"""A few rows of earlier Jacobians, and the least-squares steps that they allow."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._basis.block import Block
from rbpc._guess.entries import Entries, Sample
from rbpc._guess.fit import is_uneven
from rbpc._nonlinear.keys import Reading, interpolation
from rbpc._nonlinear.problem import Gauge
from rbpc._petsc import Array, PETSc, Scalar, destroy, native
from rbpc._petsc.system import System

ROWS = 600
"""About so many are sampled: six for each vector of a full basis."""

_REMEMBERED = 40
# Enough for three digits in two parameters. More would pass on the noise of the samples, which
# are taken a Newton step short of the solutions.
_NEIGHBOURS, _NUGGET = 12, 1e-9
# Rows are drawn anew when so many residuals have been scored, as each draw drops the samples.
_DRAWS_AFTER = (1, 2, 4)
# Added to a Gram matrix with a unit diagonal, so that a singular Jacobian gives a finite step.
_DAMPING = 1e-13
_potrf, _potrs = get_lapack_funcs(("potrf", "potrs"), dtype=Scalar)


@dataclass(frozen=True)
class Fit:
    """The least-squares solutions for some residuals, one in each column. All ranks agree on it."""

    coefficients: Array
    norms: Array
    """Those of the residuals, as the weighted sample estimates them."""
    left: Array
    """The share of each norm that the fit leaves."""


class Tangent:
    """The sampled rows of one problem's Jacobian, weighted. Its methods are collective."""

    def __init__(self, block: Block, entries: Entries, sample: Sample, weights: Array) -> None:
        self._comm, self._entries, self._sample = block.comm, entries, sample
        self._weights = weights * sample.weights[sample.own]
        self._images = entries.times_basis()[sample.own] * self._weights[:, None]
        self._gram = self._comm.sum(self._images.conj().T @ self._images)
        self._solve = _solver_for(self._gram)

    def rows_of(self, r: Array) -> Array:
        """The weighted sample of a residual. Not collective."""
        return r[self._sample.rows] * self._weights

    def times(self, v: Array) -> Array:
        """The weighted sample of J·v."""
        return self._entries.times(v)[self._sample.own] * self._weights

    def fit(self, *targets: Array, beside: Sequence[Array] = ()) -> Fit:
        """Fit samples of residuals by J·W, and by the images ``beside``, which come last."""
        size, extra = len(self._gram), len(beside)
        columns = np.stack([*beside, *targets], axis=1)
        products = self._comm.sum(
            np.vstack([self._images.conj().T @ columns, columns.conj().T @ columns])
        )
        solve, border = self._solve, products[: size + extra, :extra]
        if extra:
            solve = _solver_for(
                np.hstack([np.vstack([self._gram, border[:size].conj().T]), border])
            )
        gradients = products[: size + extra, extra:]
        squares = products[size + extra :, extra:].diagonal().real
        coefficients = solve(gradients)
        held = np.einsum("ij,ij->j", gradients.conj(), coefficients).real
        left = np.sqrt(np.abs(1 - held / np.maximum(squares, 1e-300)))
        return self._comm.agree(Fit(coefficients, np.sqrt(squares), left))


class Jacobians:
    """Samples of the last Jacobians, beside the keys of their problems. Methods are collective.

    Attributes:
        scores: For this rank's rows, their shares of the squared residuals that guesses have left.
        row_sizes: The sums of the magnitudes in this rank's rows, if they differ widely.
        row_length: The mean number of entries in a row.
    """

    def __init__(self, block: Block) -> None:
        self.scores = np.zeros(block.sizes[0])
        self.row_sizes: Array | None = None
        self.row_length = 7.0  # That of the sparsest usual stencil, until a Jacobian is seen.
        self._block, self._scored, self._draw_is_due = block, 0, True
        self._drawn: tuple[Sample, Entries] | None = None
        self._samples: deque[tuple[Array | None, Array]] = deque(maxlen=_REMEMBERED)

    def __len__(self) -> int:
        return len(self._samples)

    def score(self, r: Array, norm: float, overlooked: bool) -> None:
        """Note where a guess left its residual, and whether the sample ``overlooked`` it."""
        self.scores += np.abs(r / norm) ** 2
        self._scored += 1
        self._draw_is_due |= overlooked or self._scored in _DRAWS_AFTER

    def resume(self, scores: Array) -> None:
        """Take up the scores of an earlier run. Not collective."""
        self.scores, self._scored = scores, max(_DRAWS_AFTER)

    def add(self, matrix: PETSc.Mat, key: Array | None) -> None:
        """Sample a Jacobian, which belongs to the problem of that key."""
        with _with_rows(matrix) as A:
            if (
                self._draw_is_due
                or not self._drawn
                or self._block.comm.any(not self._drawn[1].read(A))
            ):
                self._draw(A)
            self._measure_rows(A)
        assert self._drawn is not None
        if not self._block.comm.any(not np.isfinite(values := self._drawn[1].values).all()):
            if self._samples and (self._samples[-1][0] is None or self._samples[-1][0] is key):
                self._samples.pop()
            self._samples.append((key, values))

    def forget_keys(self) -> None:
        """Keep the last sample alone, as later keys will not compare with the present ones."""
        if self._samples:
            self._samples = deque([(None, self._samples[-1][1])], _REMEMBERED)

    def tangent(self, reading: Reading, metric: Array, gauge: Gauge) -> Tangent:
        """The Jacobian at the solution of a problem, interpolated. There must be a sample."""
        assert self._drawn is not None
        sample, entries = self._drawn
        keys = [key for key, _ in self._samples if key is not None]
        if not keys or self._samples[-1][0] is reading.key:
            entries.values = self._samples[-1][1]
        else:
            offsets = (np.array(keys) - reading.key) @ metric
            nearest, shares = interpolation(offsets, _NEIGHBOURS, _NUGGET)
            entries.values = shares @ np.array([self._samples[index][1] for index in nearest])
        weights = gauge.weights(sample.rows) * ~np.isin(sample.rows, reading.pinned, kind="table")
        return Tangent(self._block, entries, sample, weights)

    def _draw(self, A: PETSc.Mat) -> None:
        """Half of the rows follow the scores, and half are drawn evenly."""
        comm, (local, total) = self._block.comm, self._block.sizes
        (scored,) = comm.sum([self.scores.sum()])
        chances = ROWS / 2 * (self.scores / (scored or 1.0) + (1 if scored else 2) / total)
        chances += total <= 2 * ROWS  # Drawing would save little.
        rows = np.flatnonzero(np.random.default_rng(comm.rank).random(local) < chances)
        sample = Sample.of(comm, rows, A.getOwnershipRange()[0], chances[rows])
        entries = Entries(System(comm, A, A, PETSc.Vec()), sample, self._block)
        entries.read(A)
        self._drawn, self._draw_is_due = (sample, entries), False
        self._samples.clear()

    def _measure_rows(self, A: PETSc.Mat) -> None:
        comm, (local, total) = self._block.comm, self._block.sizes
        sizes, stored = np.zeros(local), 0
        for part in native.parts(A):
            filled = np.flatnonzero(np.diff(part.starts))
            sizes[filled] += np.add.reduceat(np.abs(part.values), part.starts[filled])
            stored += len(part.values)
        usable = (sizes > 0) & (sizes < np.inf)
        largest, least = comm.max(
            [sizes[usable].max(initial=0), -sizes[usable].min(initial=np.inf)]
        )
        self.row_sizes = np.where(usable, sizes, largest) if is_uneven(-least, largest) else None
        self.row_length = max(float(comm.sum([stored])[0]) / total, 1.0)


@contextmanager
def _with_rows(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """The matrix, or a copy in the format whose rows can be read in place."""
    if native.has_rows(matrix):
        yield matrix
        return
    copy = matrix.convert("aij", PETSc.Mat())
    try:
        yield copy
    finally:
        destroy(copy)


def _solver_for(gram: Array) -> Callable[[Array], Array]:
    """What solves the normal equations; or gives zero, if the Gram matrix is of no use."""
    squares = gram.diagonal().real
    # An image that is mere rounding beside the others must not be scaled up to their size.
    scales = np.sqrt(np.maximum(squares, max(_DAMPING * squares.max(), 1e-300)))[:, None]
    scaled = gram / scales / scales.T
    scaled.flat[:: len(gram) + 1] += _DAMPING
    factor, failed = _potrf(scaled)
    return np.zeros_like if failed else lambda columns: _potrs(factor, columns / scales)[0] / scales
