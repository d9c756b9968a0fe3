"""An affine system projected on a basis: the paper's offline-online procedure.

The Galerkin matrices cost a product for each term and vector, and always follow the basis. The
certificate, which spares a solve its check at full size, costs up to a hundred times as much. So it
is brought up to date only once the checks have cost as much, or where the fit needs it.
"""

import math
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._affine.accuracy import Accuracy, price_of_measuring
from rbpc._affine.certificate import UNKNOWN, Certificate, Estimate
from rbpc._affine.columns import Columns, FoldedColumns, WeightedColumns, Weighting
from rbpc._affine.sums import MatrixSum
from rbpc._affine.system import AffineSystem, Point
from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._petsc import COMPLEX, Array, PETSc, Scalar, square
from rbpc._petsc.comm import Comm
from rbpc._petsc.product import product
from rbpc._petsc.traits import Prices

# The most vectors of full length that the residuals may take: 1 KiB for each real unknown.
_MAX_COLUMNS = 128
# They may take twice as many if those fit in this much on each rank.
_SPARE_BYTES = 2**28
# The certificate starts with the credit of so many checks, which pays for that of a small basis.
_ADVANCE = 20
# It may also take this share of the work of misses, on the chance that hits will follow.
_SHARE_OF_MISSES = 0.1
# New row weights may serve no better than the old ones, so they are charged this many times.
_RISK_OF_WEIGHTS = 3

# For each system, the last model made of it, so that a Solver inherits the greedy's work.
_latest: WeakKeyDictionary[AffineSystem, "ReducedModel"] = WeakKeyDictionary()

_cholesky_solve = get_lapack_funcs("posv", dtype=Scalar)


class ReducedModel:
    """The terms' images of the basis, in small matrices. Its methods are collective.

    Attributes:
        work: The products that its updates have taken so far.
        optional_work: The part of that for a certificate that no fit needed.
    """

    _plain: Columns

    def __init__(self, system: AffineSystem, block: Block) -> None:
        # Through a strong reference the table above would keep every system alive.
        self._system, self.block = proxy(system), block
        self.work = self.optional_work = 0.0
        generator = np.random.default_rng(block.comm.rank)
        self._signs = generator.integers(2, size=block.sizes[0], dtype=np.int8) * 2 - 1
        self._scrambler = self._signs * generator.uniform(0.75, 1.75, block.sizes[0])
        self._state = (-1, -1, -1)
        self._weighted: WeightedColumns | None = None
        self._certificate: Certificate | None = None
        self._misfit = False
        """Whether the row weights did not suit the last solution."""
        self._credit = self._due = 0.0
        """The products that may be spent on the certificate, and those that it still needs."""

    @staticmethod
    def of(system: AffineSystem, basis: Basis) -> tuple[Basis, "ReducedModel"]:
        """The basis, laid out like the system, and the model on it."""
        basis, block = basis._laid_out(system._comm, system._sizes)
        if system not in _latest or _latest[system].block is not block:
            _latest[system] = ReducedModel(system, block)
        return basis, _latest[system]

    @property
    def exact(self) -> bool:
        """Whether the plain residuals are exact up to rounding, or estimates to a few per cent."""
        return self._plain.exact

    @property
    def prices(self) -> Prices:
        """Those of work, in products with A(μ)."""
        return self._sum.prices

    @property
    def price_of_terms(self) -> float:
        """That of a product with each term, which is about that of forming A(μ)."""
        return self._sum.price_of_terms

    @property
    def price_of_check(self) -> float:
        """That of forming A(μ) and measuring a solution with it, in products."""
        return 2 * self.price_of_terms + price_of_measuring(self.prices)

    def update(self, certify: bool = False) -> None:
        """Follow the basis and the terms; with the certificate too if asked, or if it has paid."""
        system, block = self._system, self.block
        before, state = self._state, (system._revision, block.epoch, len(block))
        if state == before and (self._certificate or not (certify or self._due <= self._credit)):
            return
        # So that after an error or an interrupt nothing half done is built on.
        self._state, self._certificate = (-1, -1, -1), None
        if state[0] != before[0]:
            self._sum: MatrixSum = system._sum
            self._hermitian = all(_is_hermitian(block.comm, A) for A in self._sum.terms)
            self._weighted = None
            self._credit = max(self._credit, _ADVANCE * self.price_of_check)
        if state[:2] != before[:2]:
            self._restart()
        fitting = _SPARE_BYTES * block.comm.size / (max(block.sizes[1], 1) * block.rows.itemsize)
        if self.exact and self._width > min(max(fitting, _MAX_COLUMNS), 2 * _MAX_COLUMNS):
            self._plain = FoldedColumns(block.comm, self._signs)
        self._due = self._price(self._factors)
        if not (certify := certify or not self._hermitian) and self._due <= self._credit:
            certify, self._credit = True, self._credit - self._due
            self.optional_work += self._price(self._factors, overhead=False)
        self._project(self._factors if certify else [])
        if certify:
            self._certificate, self._due = Certificate(system, self._plain, self._weighted), 0.0
        self._state = state

    def fit(self, theta: Array, phi: Array, rtol: float) -> tuple[Array, list[Estimate]]:
        """For each row of the arguments, the coefficients of a solution, and its residuals.

        Every rank gets rank 0's, since unlike processors round differently.
        """
        comm, a, size = self.block.comm, phi @ self._loads, len(self.block)
        others = [m for m in range(len(a) if size else 0) if not self._galerkin(theta[m], a[m])]
        if self._certificate is None:
            galerkin, unfit = comm.agree((a, bool(others)))
            if not unfit:
                return galerkin, [UNKNOWN] * len(a)
            self.update(certify=True)
        certificate = self._certificate
        assert certificate is not None
        for m in others:
            a[m] = certificate.least(theta[m], phi[m])
        estimates, plain_floor = certificate.estimate(theta, phi, a), certificate.plain_floor
        for m, estimate in enumerate(estimates if self._weighted else ()):
            if estimate.weighted > max(rtol, 0 if plain_floor > rtol else estimate.plain):
                one = slice(m, m + 1)
                a[m] = certificate.least_weighted(theta[m], phi[m], rtol)
                (estimates[m],) = certificate.estimate(theta[one], phi[one], a[one])
        a, estimates = comm.agree((a, estimates))
        self._misfit &= not all(max(e.plain, e.weighted) <= rtol for e in estimates)
        return a, estimates

    def note_check(self, point: Point, x: Array, accuracy: Accuracy, work: float) -> None:
        """Note a solve that was finished at full size, with that ``work`` of iterations.

        Its row weights replace the certificate's if those have not suited two solves in a row.
        """
        self._credit += _SHARE_OF_MISSES * work if work else self.price_of_check
        old = self._weighted.weighting if self._weighted else None
        if old and old.covers(point):
            if self._credit < self._due:
                return
            before = self._misfit
            self._misfit = point.only_weighted_fails or old.differs_from(accuracy)
            if not (before and self._misfit):
                return
            fresh = WeightedColumns(old, self._signs)
            surcharge = (_RISK_OF_WEIGHTS - 1) * self._price([fresh])
            if self._credit < surcharge + self._price([self._plain, fresh]):
                return
            self._credit -= surcharge
        weighting = Weighting.of(self._system, point, x * self._scrambler, accuracy, old)
        self._weighted, self._certificate = WeightedColumns(weighting, self._signs), None
        self._due = self._price(self._factors) if self._hermitian else 0.0
        self._misfit = False

    def matrix(self, theta: Array) -> Array:
        """WᴴA(μ)W for the coefficients ``theta``, if the terms are Hermitian. Not collective."""
        size = len(self.block)
        return (theta @ self._matrices.reshape(len(theta), size * size)).reshape(size, size)

    @property
    def _factors(self) -> list[Columns]:
        return [self._plain] if self._weighted is None else [self._plain, self._weighted]

    @property
    def _width(self) -> int:
        """The number of columns f_r and A_q·w_n."""
        return len(self._system.vectors) + len(self._system.matrices) * len(self.block)

    def _price(self, factors: list[Columns], overhead: bool = True) -> float:
        """The products that it takes to complete some factors, with the interpreter's share."""
        prices, missing = self._sum.prices, self._width - min(map(len, factors), default=math.inf)
        products = 2 * self._sum.price_of_terms / len(self._system.matrices)
        each = products + overhead * prices.starting_a_ksp / 2
        return max(missing, 0) * each + sum(f.price(self._width, prices) for f in factors)

    def _galerkin(self, theta: Array, a: Array) -> bool:
        """Turn a reduced load into the Galerkin solution, if WᴴA(μ)W is positive definite."""
        if not self._hermitian or (COMPLEX and theta.imag.any()):
            return False
        _, a[:], failed = _cholesky_solve(self.matrix(theta), a)
        return not failed

    def _restart(self) -> None:
        system, block = self._system, self.block
        self._matrices: Array = np.empty((len(system.matrices), 0, 0), Scalar)
        self._loads: Array = np.empty((len(system.vectors), 0), Scalar)
        self._plain = Columns(block.comm, block.sizes)
        if self._weighted:
            self._weighted = WeightedColumns(self._weighted.weighting, self._signs)

    def _project(self, factors: list[Columns]) -> None:
        """Bring the Galerkin matrices and these factors up to the basis."""
        system, block = self._system, self.block
        terms, loads, known = len(system.matrices), len(system.vectors), self._loads.shape[1]
        if known == len(block) and not factors:
            return
        passes = (len(block) - known) * len(block) * (1 + terms / 2) * self._hermitian
        self.work += self._price(factors, overhead=False) + passes * self._sum.prices.vector
        self.work += 0 if factors else (len(block) - known) * self._sum.price_of_terms
        consistent = system._loads()
        for factor in factors:
            for f, given in list(zip(consistent, system.vectors, strict=True))[len(factor) :]:
                factor.append(f, given.array_r)
        matrices, reduced_loads, size = self._matrices, self._loads, len(block)
        self._matrices = np.zeros((terms, size, size), Scalar)
        self._loads = np.zeros((loads, size), Scalar)
        self._matrices[:, :known, :known], self._loads[:, :known] = matrices, reduced_loads
        for n in range(min([known, *((len(f) - loads) // terms for f in factors)]), len(block)):
            w = block.rows[n]
            images = np.array([product(A, w) for A in self._sum.terms])
            if lagging := [factor for factor in factors if len(factor) == loads + n * terms]:
                # With random signs nothing cancels, which shows how large the rounding errors are.
                scrambled = w * self._scrambler
                for A, image in zip(self._sum.terms, images, strict=True):
                    uncancelled = product(A, scrambled)
                    for factor in lagging:
                        factor.append(image, uncancelled)
            if n >= known and self._hermitian:
                self._matrices[:, : n + 1, n] = dots = block.dots(images, n + 1)
                self._matrices[:, n, : n + 1] = dots.conj()
                self._loads[:, n] = block.comm.sum([np.vdot(w, f) for f in consistent])
        if not np.isfinite(self._matrices).all():
            raise ValueError("a matrix of the system, or the basis, holds NaN or infinity")


def _is_hermitian(comm: Comm, A: PETSc.Mat) -> bool:
    """Whether uᴴAv = (Au)ᴴv for random u and v. A wrong answer costs only iterations."""
    u, v = np.random.default_rng(comm.rank).uniform(-1, 1, (2, A.getLocalSize()[0]))
    Au, Av = product(A, u), product(A, v)
    gap, size = comm.sum([np.vdot(u, Av) - np.vdot(Au, v), square(Av)])
    return bool(abs(gap) <= 1e-11 * math.sqrt(size.real))
