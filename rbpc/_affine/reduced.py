"""An affine system projected on a basis: the paper's offline-online procedure."""

import math
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._affine.accuracy import Accuracy, product
from rbpc._affine.certificate import Certificate, Estimate
from rbpc._affine.columns import Columns, FoldedColumns, WeightedColumns, Weighting
from rbpc._affine.system import AffineSystem, Point
from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._petsc import COMPLEX, Array, PETSc, Scalar, square
from rbpc._petsc.comm import Comm

# The most vectors of full length that the residuals may take: 1 KiB for each real unknown.
_MAX_COLUMNS = 128
# They may take twice as many if those fit in this much on each rank.
_SPARE_BYTES = 2**28
# The full checks, for each basis vector, after which new row weights are taken at the latest.
_MOST_PATIENCE = 2

# For each system, the last model made of it, so that a Solver inherits the greedy's work.
_latest: WeakKeyDictionary[AffineSystem, "ReducedModel"] = WeakKeyDictionary()

_cholesky_solve = get_lapack_funcs("posv", dtype=Scalar)


class ReducedModel:
    """The terms' images of the basis, in small matrices that follow the basis as it grows.

    `fit` communicates nothing. Unlike processors round differently, so use rank 0's answer.
    """

    _plain: Columns
    _definite: bool

    def __init__(self, system: AffineSystem, block: Block) -> None:
        # Through a strong reference the table above would keep every system alive.
        self._system, self.block = proxy(system), block
        generator = np.random.default_rng(block.comm.rank)
        self._signs = generator.integers(2, size=block.sizes[0], dtype=np.int8) * 2 - 1
        self._scrambler = self._signs * generator.uniform(0.75, 1.75, block.sizes[0])
        self._state = (-1, -1, -1)
        self._weighted: WeightedColumns | None = None
        self._doubts, self._patience = 0, 0.25

    @staticmethod
    def of(system: AffineSystem, basis: Basis) -> tuple[Basis, "ReducedModel"]:
        """The basis, laid out like the system, and the model on it. Collective."""
        basis, block = basis._laid_out(system._comm, system._sizes)
        if system not in _latest or _latest[system].block is not block:
            _latest[system] = ReducedModel(system, block)
        return basis, _latest[system]

    @property
    def exact(self) -> bool:
        """Whether the plain residuals are exact up to rounding, or estimates to a few per cent."""
        return self._plain.exact

    def update(self) -> None:
        """Take in the new vectors; start again if a term or an old vector changed. Collective."""
        system, block = self._system, self.block
        before, state = self._state, (system._revision, block.epoch, len(block))
        if state == before:
            return
        # So that after an error or an interrupt nothing half done is built on.
        self._state = (-1, -1, -1)
        if state[0] != before[0]:
            self._hermitian = all(_is_hermitian(block.comm, A) for A in system.matrices)
            self._weighted = None
        if state[:2] != before[:2]:
            self._restart()
        columns = len(system.vectors) + len(system.matrices) * len(block)
        fitting = _SPARE_BYTES * block.comm.size / (max(block.sizes[1], 1) * block.rows.itemsize)
        if self.exact and columns > np.clip(fitting, _MAX_COLUMNS, 2 * _MAX_COLUMNS):
            self._plain = FoldedColumns(block.comm, self._signs)
        self._project()
        self._certificate = Certificate(system, self._plain, self._weighted)
        self._state = state

    def fit(self, theta: Array, phi: Array, rtol: float) -> tuple[Array, list[Estimate]]:
        """For each row of the arguments, the coefficients of a solution, and its residuals."""
        certificate = self._certificate
        a = phi @ self._loads
        for m in range(len(a) if len(self.block) else 0):
            if not self._galerkin(theta[m], a[m]):
                a[m] = certificate.least(theta[m], phi[m])
        estimates = certificate.estimate(theta, phi, a)
        for m, estimate in enumerate(estimates):
            if self._weighted and estimate.weighted > max(
                rtol, 0 if self._weighted.weighting.blur > rtol else estimate.plain
            ):
                one = slice(m, m + 1)
                a[m] = certificate.least_weighted(theta[m], phi[m], rtol)
                (estimates[m],) = certificate.estimate(theta[one], phi[one], a[one])
        return a, estimates

    def reweigh(self, point: Point, x: Array, accuracy: Accuracy) -> None:
        """Take the row weights of this solution, if ours have served badly. Collective."""
        old = self._weighted.weighting if self._weighted else None
        if old and old.covers(point):
            self._doubts += point.doubted or old.differs_from(accuracy)
            # New weights cost a pass over the basis, which a few full checks must have paid for.
            if self._doubts <= self._patience * len(self.block):
                return
            # Where no weights suit the whole family, ever fewer are tried.
            self._patience = min(2 * self._patience, _MOST_PATIENCE)
        weighting = Weighting.of(self._system, point, x * self._scrambler, accuracy, old)
        self._weighted = WeightedColumns(weighting, self._signs)
        self._doubts, self._state = 0, (*self._state[:2], -1)

    def matrix(self, theta: Array) -> Array:
        """WᴴA(μ)W for the coefficients ``theta``, if the terms are Hermitian."""
        size = len(self.block)
        return (theta @ self._matrices.reshape(len(theta), size * size)).reshape(size, size)

    def _galerkin(self, theta: Array, a: Array) -> bool:
        """Turn a reduced load into the Galerkin solution, if the family is positive definite."""
        if not self._definite or (COMPLEX and theta.imag.any()):
            return False
        _, a[:], failed = _cholesky_solve(self.matrix(theta), a)
        # An indefinite matrix may project to a definite one, so do not try the other μ either.
        self._definite = not failed
        return self._definite

    def _restart(self) -> None:
        system, block = self._system, self.block
        self._definite = self._hermitian
        self._matrices: Array = np.empty((len(system.matrices), 0, 0), Scalar)
        self._loads: Array = np.empty((len(system.vectors), 0), Scalar)
        self._plain = Columns(block.comm, block.sizes)
        if self._weighted:
            self._weighted = WeightedColumns(self._weighted.weighting, self._signs)

    def _project(self) -> None:
        """Bring each small matrix up to the basis, with one product for each term and vector."""
        system, block = self._system, self.block
        terms, loads, known = len(system.matrices), system._loads(), self._loads.shape[1]
        takers = [self._plain, *filter(None, [self._weighted])]
        for taker in takers:
            for f, given in list(zip(loads, system.vectors, strict=True))[len(taker) :]:
                taker.append(f, given.array_r)
        grown = (0, len(block) - known)
        self._matrices = np.pad(self._matrices, [(0, 0), grown, grown])
        self._loads = np.pad(self._loads, [(0, 0), grown])
        for n in range((min(map(len, takers)) - len(loads)) // terms, len(block)):
            w = block.rows[n]
            images, scrambled = (
                np.array([product(A, w) for A in system.matrices]),
                w * self._scrambler,
            )
            for q, A in enumerate(system.matrices):
                # With random signs nothing cancels, which shows how large the rounding errors are.
                uncancelled = product(A, scrambled)
                for taker in takers:
                    if len(taker) == len(loads) + n * terms + q:
                        taker.append(images[q], uncancelled)
            if n >= known and self._hermitian:
                self._matrices[:, :, n] = dots = block.dots(images)
                self._matrices[:, n, :] = dots.conj()
                self._loads[:, n] = block.comm.sum([np.vdot(w, f) for f in loads])


def _is_hermitian(comm: Comm, A: PETSc.Mat) -> bool:
    """Whether uᴴAv = (Au)ᴴv for random u and v. A wrong answer costs only iterations."""
    u, v = np.random.default_rng(comm.rank).uniform(-1, 1, (2, A.getLocalSize()[0]))
    Au, Av = product(A, u), product(A, v)
    gap, size = comm.sum([np.vdot(u, Av) - np.vdot(Au, v), square(Av)])
    return bool(abs(gap) <= 1e-11 * math.sqrt(size.real))
