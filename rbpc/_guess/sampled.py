"""The least residual on a few rows: no product, no symmetry, no affine structure, one reduction."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from rbpc._basis.block import Block
from rbpc._guess.entries import Entries, Sample
from rbpc._guess.fit import SLACK, Fit, is_uneven, least_squares, weigh
from rbpc._petsc import Array, Scalar, square
from rbpc._petsc.system import System

# Of a row's chance, the share that follows earlier residuals. The rest is the same for all.
_TARGETED = 0.75
# A new sample costs several guesses. One is drawn ever more seldom, but after so many misses.
_MOST_MISSES = 16
# Vectors from a file or a pool bring no residuals. Where so many have come, the rows of high
# leverage are found with a few products, and so many are added to the sample for each vector.
_GIVEN_VECTORS, _PROBES, _ROWS_FOR_EACH = 12, 4, 4


class SampledGuess:
    """Draws its rows where earlier guesses left their residuals. Its methods are collective."""

    def __init__(self, block: Block, row_length: float) -> None:
        self.work = 0.0
        """The numbers that the last fit read, to be set beside a matrix's entries."""
        self._block, self._row_length = block, row_length
        # A row keeps its draw, so that a new sample is mostly the old one.
        self._draws = np.random.default_rng(block.comm.rank).random(block.sizes[0])
        self._scores = np.zeros(block.sizes[0])
        self._sample: Sample | None = None
        self._entries: dict[bool, Entries] = {}
        self._drawn_for = self._drawn_at = self._misses = self._last_size = 0
        self._least_chances: Array | float = 0.0

    def fit(self, system: System, start: Array | None) -> Fit | None:
        """The correction to ``start``; None if the rows show nothing, or NaN."""
        given, self._last_size = len(self._block) - self._last_size, len(self._block)
        if given >= _GIVEN_VECTORS and (fit := self._fit(system, start)):
            self._find_leverage(system, fit)
        return self._fit(system, start)

    def _fit(self, system: System, start: Array | None) -> Fit | None:
        size = len(self._block)
        due = self._misses - self._drawn_at > min(max(size / 8, self._misses / 4), _MOST_MISSES)
        if self._sample is None or due or size > 2 * self._drawn_for:
            self._draw(system)
        sample = self._sample
        assert sample is not None
        table = self._gather(system, sample, start)
        if table[-1, 0]:
            del self._entries[system.transposed]
            table = self._gather(system, sample, start)
        images, b, target = table[:-1, :size], table[:-1, size], table[:-1, size + 1]
        scales = table[:-1, size + 2].real
        # Unlike those of BLAS, these sums come out the same on every processor.
        if not (np.isfinite(table.sum()) and b.any() and scales.any()):
            return None
        if not scales.all():
            scales = np.where(scales > 0, scales, scales.max())
        b = b * sample.weights
        plain, scaled = math.sqrt(square(b)), math.sqrt(square(b / scales))
        if not 1e-150 < min(plain, scaled) <= max(plain, scaled) < 1e150:
            return None
        weights = sample.weights * weigh(scales, plain, scaled)
        fit = least_squares(images, target, weights, 1 / (SLACK * scaled))
        # A load far above what the sample shows lies on a few rows, which may be heavy ones.
        unseen = is_uneven(np.sum(abs(b) ** 2), table[-1, 1].real)
        return replace(fit, uneven=unseen or is_uneven(scales.min(), scales.max()))

    def missed(self, shares: Array, surprise: bool) -> None:
        """Note each row's share of a guess's squared residual, and whether the sample hid it."""
        self._scores += shares
        self._misses += 1
        if surprise:
            self._sample = None

    def forget(self, share: float) -> None:
        """Let earlier residuals count for less, now that the basis has lost vectors."""
        self._scores *= 1 - share
        self._sample = None

    def _find_leverage(self, system: System, fit: Fit) -> None:
        """Have later samples hold the rows in which A·W·R⁻¹ is large, for the R of this fit."""
        block, comm, scales, b = self._block, self._block.comm, system.row_scales, system.b.array_r
        if fit.factor is None or comm.any(not fit.factor.diagonal().all()):
            return
        random = np.random.default_rng(0).normal(size=(len(block), _PROBES))
        probes = comm.agree(solve_triangular(fit.factor, random, check_finite=False))
        leverage, image = np.zeros(block.sizes[0]), system.vector()
        with np.errstate(all="ignore"):
            weights = weigh(scales, *np.sqrt(comm.sum([square(b), square(b / scales)])))
            for vector in block.combine(probes.T.astype(Scalar)):
                system.mult(system.vector(vector), image)
                leverage += np.abs(image.array_r * weights) ** 2 / _PROBES
        # A row's leverage is at most 1, and seems higher only where the sample has lacked it.
        (total,) = comm.sum([np.minimum(leverage, 1, out=leverage).sum()])
        if total > 0:
            chances = leverage * (_ROWS_FOR_EACH * len(block) / total)
            self._least_chances, self._sample = np.maximum(self._least_chances, chances), None

    def _draw(self, system: System) -> None:
        block, comm, scores = self._block, self._block.comm, self._scores
        (total,) = comm.sum([scores.sum()])
        if total == 0:  # A basis that was given: b is the residual of the guess zero.
            squares = np.abs(system.b.array_r) ** 2
            (norm,) = comm.sum([squares.sum()])
            if 0 < norm < math.inf:
                scores += squares / norm
            total = 1.0
        wanted = 6 * (len(block) + 8) + 60
        # Drawing would save little where it left out only a few rows.
        uniform = 1.0 if block.sizes[1] <= 2 * wanted else wanted * (1 - _TARGETED) / block.sizes[1]
        chances = scores * (wanted * _TARGETED / total)
        chances += uniform + self._least_chances
        rows = np.flatnonzero(self._draws < chances)
        self._sample = Sample.of(comm, rows, system.b.getOwnershipRange()[0], chances[rows])
        self._entries, self._drawn_for, self._drawn_at = {}, len(block), self._misses

    def _gather(self, system: System, sample: Sample, start: Array | None) -> Array:
        """For each row: A·W, b, b − A·start and its size. A last row: a new pattern? ‖b‖²."""
        size = len(self._block)
        if (entries := self._entries.get(system.transposed)) is None:
            entries = self._entries[system.transposed] = Entries(system, sample, self._block)
        table = np.zeros((len(sample.weights) + 1, size + 3), Scalar)
        table[sample.own, size : size + 2] = system.b.array_r[sample.rows, None]
        if not entries.read(system.A):
            table[-1, 0] = 1
        table[-1, 1] = square(system.b.array_r)
        table[:-1, :size] = entries.times_basis()
        table[:-1, size + 2] = entries.magnitudes()
        if start is not None:
            table[:-1, size + 1] -= entries.times(start)
        # Every rank repeats the dense part. The ranks must agree, so all count the whole sample.
        ranks = self._block.comm.size
        self.work = size * len(table) * (self._row_length + ranks * (6 + size / 10))
        return self._block.comm.sum(table)
