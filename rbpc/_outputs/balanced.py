"""An unsymmetric family whose rows have very unlike units, with each row rescaled.

One basis holds solutions and adjoints, and serves as trial and as test space. That needs the two
to have like units, which symmetry ensures. Dividing each row by its unit and by that of its
unknown does so too, and changes no solution.
"""

from collections.abc import Sequence

import numpy as np

from rbpc._outputs.family import Family, products
from rbpc._outputs.samples import Samples
from rbpc._petsc import Array, PETSc, Scalar, destroy, diagonal

# Materials and graded meshes make rows differ too, and then do best unscaled. Units go beyond this.
_UNLIKE = 1e5


def balanced(family: Family, sample: Samples) -> Family:
    """The family, or a rescaled one if its solution at one sample calls for it. Collective."""
    family.move_to(sample)
    load = sample.phi[0] @ family.loads
    units = family.units(family.solve(load, 0 * load, 0.0, False))
    probes = units * np.random.default_rng(family.comm.rank).uniform(-2, 2, (3, len(units)))
    terms = list(zip(sample.theta[0], family.matrices, strict=True))
    pivots = sum(abs(weight * diagonal(A)) for weight, A in terms) * units
    rows = sum(abs(weight * products(A, probes.astype(Scalar))).mean(axis=0) for weight, A in terms)
    sizes = units * np.where(pivots > 0, pivots, rows)
    largest, inverse = family.comm.max([sizes.max(initial=0), 1 / sizes.min(initial=np.inf)])
    return _Rescaled(family, 1 / sizes) if _UNLIKE < largest * inverse < np.inf else family


class _Rescaled:
    """S·A(μ)·x = S·f(μ) for a diagonal S. The solves are those of the given family."""

    def __init__(self, family: Family, factors: Array) -> None:
        self._family, self._factors = family, factors
        self.comm, self.sizes, self.null_space = family.comm, family.sizes, family.null_space
        self.loads = family.loads * factors
        self.matrices: Sequence[PETSc.Mat] = [
            A.convert("aij", PETSc.Mat()) for A in family.matrices
        ]
        left = self.matrices[0].createVecLeft()
        left.setArray(factors)
        for A in self.matrices:
            A.diagonalScale(left)
        destroy(left)

    def move_to(self, sample: Samples) -> None:
        self._family.move_to(sample)

    def multiply(self, x: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._family.multiply(x * self._factors, True)
        image: Array = self._factors * self._family.multiply(x, False)
        return image

    def correct(self, b: Array, digits: float, weights: Array, adjoint: bool) -> Array | None:
        if not adjoint:
            return self._family.correct(b / self._factors, digits, weights * self._factors, False)
        z = self._family.correct(b, digits, weights, True)
        return None if z is None else z / self._factors

    def solve(self, b: Array, guess: Array, rtol: float, adjoint: bool) -> Array:
        if not adjoint:
            return self._family.solve(b / self._factors, guess, rtol, False)
        z: Array = self._family.solve(b, guess * self._factors, rtol, True) / self._factors
        return z

    def units(self, x: Array) -> Array:
        return self._family.units(x)

    def count(self, reduced: int, size: int) -> None:
        self._family.count(reduced, size)
