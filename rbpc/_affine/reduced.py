"""An affine system projected on a basis: the paper's offline-online procedure."""

import math
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy.linalg.lapack import dposv

from rbpc._affine.certificate import ResidualRange
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._petsc import Array, destroy

# The most vectors of full length that the residuals may take: 1 KiB for each unknown.
_MAX_RANGE = 128

# For each system, the last model made of it, so that a Solver inherits the greedy's work.
_latest: WeakKeyDictionary[AffineSystem, "ReducedModel"] = WeakKeyDictionary()


class ReducedModel:
    """A_{N,q} = WᵀA_qW and f_{N,r} = Wᵀf_r, which follow the basis as it grows."""

    _matrices: Array
    _loads: Array

    def __init__(self, system: AffineSystem, block: Block) -> None:
        # Through a strong reference the table above would keep every system alive.
        self._system, self.block = proxy(system), block
        self._restart()

    @staticmethod
    def of(system: AffineSystem, basis: Basis) -> tuple[Basis, "ReducedModel"]:
        """The basis, laid out like the system, and the model on it. Collective."""
        basis, block = basis._laid_out(system._comm, system._sizes)
        if system not in _latest or _latest[system].block is not block:
            _latest[system] = ReducedModel(system, block)
        return basis, _latest[system]

    def update(self) -> None:
        """Add a row and column for each new vector; start again if a term changed. Collective."""
        system, block = self._system, self.block
        if block.comm.any(self._versions != (block.epoch, system._versions())):
            self._restart()
        known, size = self._loads.shape[1], len(block)
        if known == size:
            return
        self._matrices = np.pad(self._matrices, [(0, 0), (0, size - known), (0, size - known)])
        self._loads = np.pad(self._loads, [(0, 0), (0, size - known)])
        if self.exact and len(system.vectors) + len(system.matrices) * size > _MAX_RANGE:
            self._range = ResidualRange(system, block, exact=False)
        images = np.empty((len(system.matrices), block.sizes[0]))
        products = [block.as_vec(image) for image in images]
        for n in range(known, size):
            w = block.as_vec(block.rows[n])
            for A, product in zip(system.matrices, products, strict=True):
                A.mult(w, product)
            self._matrices[:, n, :] = self._matrices[:, :, n] = block.dots(images)
            self._loads[:, n] = [f.dot(w) for f in system.vectors]
            destroy(w)
        destroy(*products)

    def matrix(self, theta: Array) -> Array:
        """A_N for the coefficients ``theta``."""
        size = len(self.block)
        return (theta @ self._matrices.reshape(len(theta), size * size)).reshape(size, size)

    def solve(self, mus: Array, theta: Array, phi: Array) -> Array:
        """The Galerkin coefficients a_N, one row for each row of the arguments. Collective."""
        a = phi @ self._loads
        with self.block.comm.together():
            for m in range(len(a) if len(self.block) else 0):
                matrix = self.matrix(theta[m])
                _, a[m], failed = dposv(matrix, a[m])
                if not math.isfinite(matrix.sum()):
                    raise ValueError(f"the matrix holds NaN or infinity at mu = {mus[m]}")
                if failed:
                    raise ValueError(
                        f"the reduced matrix is not positive definite at mu = {mus[m]}, so A(mu) "
                        f"is not either; its coefficients are {theta[m]}"
                    )
        return a

    def residuals(self, theta: Array, phi: Array, a: Array) -> tuple[Array, Array]:
        """The relative residuals of the solutions W·a, and their rounding errors. Collective."""
        self._range.update()
        return self._range.norms(theta, phi, a)

    @property
    def exact(self) -> bool:
        """Whether `residuals` is exact up to rounding, or an estimate to a few per cent."""
        return self._range.exact

    def _restart(self) -> None:
        system = self._system
        self._versions = (self.block.epoch, system._versions())
        self._matrices = np.empty((len(system.matrices), 0, 0))
        self._loads = np.empty((len(system.vectors), 0))
        self._range = ResidualRange(system, self.block, exact=True)
