"""Residual norms of reduced solutions, with no work on vectors of full length.

The residual Σ φ_r·f_r − Σ θ_q·a_n·A_q·w_n combines a fixed set of vectors. With their QR
factorisation its norm is that of R times the weights. Their Gram matrix would be cheaper,
but it squares the norm and so loses everything below 1e-8.
"""

import numpy as np

from rbpc._affine.system import AffineSystem
from rbpc._basis.block import Block
from rbpc._petsc import EPS, Array, destroy

# A vector folded to this length keeps its norm to about 2%.
_FOLDED = 2039
_TINY = np.finfo(np.float64).tiny


class ResidualRange:
    """The QR factorisation of [−f_r, A_q·w_n], grown with the basis.

    Unless ``exact``, it keeps random foldings of the vectors instead, and its norms are estimates.
    """

    def __init__(self, system: AffineSystem, basis: Block, exact: bool) -> None:
        self._system, self._basis, self.exact = system, basis, exact
        comm = basis.comm
        self._range = Block(comm, basis.sizes if exact else (_FOLDED, _FOLDED * comm.size))
        self._factor = np.empty((0, 0))
        self._roundings = np.empty(0)

    def update(self) -> None:
        """Take in the vectors that the basis has gained. Collective."""
        system, basis = self._system, self._basis
        terms, loads = len(system.matrices), len(system.vectors)
        columns = loads + terms * len(basis)
        if len(self._roundings) == columns:
            return
        signs = random_signs(basis.sizes[0], basis.comm.rank)
        if len(self._roundings) == 0:
            for f in system.vectors:
                self._append(-f.array_r, f.norm(), signs)
        image = system.matrices[0].createVecLeft()
        for row in basis.rows[(len(self._roundings) - loads) // terms :]:
            w, scrambled = basis.as_vec(row), basis.as_vec(row * signs)
            for A in system.matrices:
                # With random signs nothing cancels, which shows how large the rounding errors are.
                A.mult(scrambled, image)
                scale = image.norm()
                A.mult(w, image)
                self._append(image.array_r, scale, signs)
            destroy(w, scrambled)
        destroy(image)

    def norms(self, theta: Array, phi: Array, a: Array) -> tuple[Array, Array]:
        """For each row of the arguments, the relative residual and the rounding error in it."""
        products = (a[:, :, None] * theta[:, None, :]).reshape(len(a), -1)
        weights = np.concatenate([phi, products], axis=1)
        loads = phi.shape[1]
        rhs = np.maximum(_lengths(phi @ self._factor[:loads, :loads].T), _TINY)
        return _lengths(weights @ self._factor.T) / rhs, abs(weights) @ self._roundings / rhs

    def _append(self, local: Array, scale: float, signs: Array) -> None:
        column = self._range.extend(local if self.exact else fold(local, signs, _FOLDED), EPS)
        factor = np.zeros((len(column), len(self._roundings) + 1))
        factor[: len(self._factor), :-1] = self._factor
        factor[:, -1] = column
        self._factor, self._roundings = factor, np.append(self._roundings, EPS * scale)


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


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.add.reduce(rows * rows, axis=1))
