"""How accurate a solution is, whatever the units of its rows and unknowns.

‖b − A·x‖ / ‖b‖ sees only the heaviest rows. So the residual is measured once more, with each row
divided by the size of its own products a_ij·x_j. That ratio has no unit.
"""

from dataclasses import dataclass

import numpy as np

from rbpc._affine.fields import Fields
from rbpc._petsc import EPS, Array, PETSc, square
from rbpc._petsc.product import product
from rbpc._petsc.system import System
from rbpc._petsc.traits import Prices

SLACK = 10.0
"""The weighted residual may be this many tolerances, so that it binds only where units differ."""
NOISE = 16.0
"""No solver is asked for a residual below this many times the estimate of its rounding error."""

# A row whose products are smaller than this is taken to read 0 = 0.
_NEGLIGIBLE = 1e-200


@dataclass(frozen=True)
class Norm:
    """A relative residual, and the rounding error in it."""

    value: float
    rounding: float


@dataclass(frozen=True)
class Accuracy:
    """The residual of one solution, in the given units and in its own."""

    plain: Norm
    weighted: Norm
    weights: Array
    """For this rank's rows. They give b a norm of 1, and are 0 where an equation reads 0 = 0."""
    probe: Array
    """Of the size of the solution, with random signs: no sum of products with it cancels."""

    def meets(self, rtol: float) -> bool:
        """Whether both residuals are within their limits."""
        return self.plain.value <= self.plain_limit(rtol) and self.shortfall(rtol) <= 1

    def shortfall(self, rtol: float) -> float:
        """By what factor the weighted residual is too large."""
        return self.weighted.value / max(SLACK * rtol, NOISE * self.weighted.rounding)

    def plain_limit(self, rtol: float) -> float:
        """``rtol``, unless the units alone put it below the plain residual's rounding error."""
        blurred = self.plain.rounding > 100 * self.weighted.rounding
        return max(rtol, NOISE * self.plain.rounding) if blurred else rtol


def measure(
    system: System, x: PETSc.Vec, fields: Fields, ahead: bool = False, units: Array | None = None
) -> Accuracy:
    """The accuracy of x, first made exact in rows with only a diagonal entry. Collective.

    With ``ahead``, the weights are for x after a step of Jacobi's method. That gives a size to
    fields in which x is still nearly zero, but may overrate others. If the rows have been
    rescaled, ``units`` are the factors that give the plain residual its original ones.
    """
    comm, A, load, pivots = system.comm, system.operator, system.b.array_r, system.diagonal
    with x as local:
        fields.solve_uncoupled(load, pivots, local)
    r, magnitudes = system.residual(x, system.vector()).array_r, abs(x.array_r)
    if ahead:
        magnitudes += abs(np.divide(r, pivots, out=np.zeros_like(r), where=pivots != 0))
    sizes = fields.sizes(magnitudes)
    probe = sizes * fields.random
    rows, floor = abs(product(A, probe)), abs(pivots) * sizes + abs(load)
    # One probe is nearly zero in some rows by chance, which matters only without a diagonal.
    if comm.any(bool((rows > 100 * floor).any())):
        for random in np.random.default_rng([1, comm.rank]).uniform(-2, 2, (2, len(sizes))):
            np.maximum(rows, abs(product(A, sizes * random)), out=rows)
    np.maximum(rows, floor, out=rows)

    weights = np.divide(1, rows, out=np.zeros_like(rows), where=rows > _NEGLIGIBLE)
    weights /= fields.spread(_load_share(abs(load) * weights, fields))
    parts = [load, r, rows]
    original = parts if units is None else [units * part for part in parts]
    squares = [*map(square, original), *(square(weights * part) for part in parts)]
    plain, weighted = np.sqrt(comm.sum(squares)).reshape(2, 3).tolist()
    weights /= weighted[0] or 1.0
    return Accuracy(_relative(*plain), _relative(*weighted), weights, probe)


def price_of_measuring(prices: Prices) -> float:
    """In products: two of them, some thirty passes over a vector, and the interpreter's work."""
    return 2 + 30 * prices.vector + 3 * prices.starting_a_ksp


def _load_share(shares: Array, fields: Fields) -> Array:
    """How large each field's load is beside its products.

    Dividing by it holds each field to a residual relative to its own load. A second-order
    equation in m unknowns has a share of about 1/m or more. A field with far less is driven
    by other fields, and gets a middling share.
    """
    share, least = fields.maxima(shares), 1 / fields.counts
    return np.where(share > least / 100, np.maximum(share, least), np.sqrt(least))


def _relative(load: float, residual: float, products: float) -> Norm:
    return Norm(residual / (load or 1.0), EPS * products / (load or 1.0))
