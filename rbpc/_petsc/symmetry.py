"""Tests of symmetry that no scaling of rows and columns can fool, for a few products.

A sum over all rows is ruled by the largest entries, and which those are depends on the units. So
each row is judged by itself where possible, and with probes of two scales.
"""

from collections.abc import Iterator

import numpy as np

from rbpc._petsc import Array, PETSc, Scalar, destroy, has_entries, square
from rbpc._petsc.system import Operator, System, write

# Relative to a row's own size. It is loose enough for a Jacobian by finite differences.
_TOLERANCE = 1e-6
# Relative to a row's product, which can dwarf its diagonal: a generous bound on rounding errors.
_ROUNDING = 1e-10
# Where the rows' sizes are within this factor of each other, a probe of one scale shows all.
_EVEN = 100
_VERDICT = "rbpc.hermitian"


def is_hermitian(system: System) -> bool:
    """Whether the matrix is Hermitian, or holds a NaN. Collective."""
    A = system.A
    if not has_entries(A) or "sbaij" in A.getType():  # These may lack a transposed product.
        return _is_self_adjoint(system, system.mult, inverse=False)
    state, verdict = A.getAttr(_VERDICT) or (None, True)
    if system.comm.any(state != A.stateGet()):
        verdict = _equals_adjoint(system)
        A.setAttr(_VERDICT, (A.stateGet(), verdict))
    return bool(verdict)


def _equals_adjoint(system: System) -> bool:
    """Whether A·v is Aᴴ·v in every row."""
    A = system.A
    probe, image, mirrored = (system.b.duplicate() for _ in range(3))
    random, differs = np.random.default_rng(system.comm.rank), False
    for weights, sizes in _scalings(system):
        write(probe, weights * random.uniform(-1, 1, len(weights)))
        A.mult(probe, image)
        A.multTranspose(probe, mirrored)
        with np.errstate(invalid="ignore"):
            gaps = abs(image.array_r - mirrored.array_r.conj())
            differs |= (gaps > _TOLERANCE * sizes + _ROUNDING * abs(image.array_r)).any()
    destroy(probe, image, mirrored)
    return not system.comm.any(differs)


def is_hermitian_inverse(system: System, precondition: Operator) -> bool:
    """Whether a preconditioner for the matrix is Hermitian, or gives NaN. Collective."""
    return _is_self_adjoint(system, precondition, inverse=True)


def is_linear(system: System, precondition: Operator) -> bool:
    """Whether a preconditioner maps a sum to the sum of the images, or gives NaN. Collective."""
    random, scales = np.random.default_rng(system.comm.rank), np.sqrt(system.row_scales)
    u, v = scales * random.uniform(-1, 1, (2, len(scales)))
    source, image, images = system.b.duplicate(), system.b.duplicate(), []
    for probe in (u, v, u + v):
        precondition(write(source, probe), image)
        images.append(image.array_r * scales)
    destroy(source, image)
    defect, size = system.comm.sum([square(images[0] + images[1] - images[2]), square(images[2])])
    return not defect > _TOLERANCE**2 * size


def balancing(A: PETSc.Mat, pivots: Array, mult: Operator) -> Array:
    """Factors for the rows that, with those for the columns, bring the entries near 1. Collective.

    ``pivots`` are the sizes on the diagonal. With the transposed ``mult``, it serves the columns.
    """
    factors = np.divide(1, np.sqrt(pivots), out=np.zeros_like(pivots), where=pivots > 0)
    (probe, image), sizes = A.createVecs(), np.zeros_like(factors)
    for random in np.random.default_rng(A.comm.rank).uniform(-1, 1, (3, len(factors))):
        mult(write(probe, factors * random), image)
        np.maximum(sizes, abs(image.array_r), out=sizes)
    destroy(probe, image)
    return np.where(factors > 0, factors, 1 / np.where(sizes > 0, sizes, 1))


def _is_self_adjoint(system: System, apply: Operator, inverse: bool) -> bool:
    """Whether uᴴBv is the conjugate of vᴴBu, for B of the scale of A or of its ``inverse``."""
    source, image = system.b.duplicate(), system.b.duplicate()
    random, differs = np.random.default_rng(system.comm.rank), False
    for weights, sizes in _scalings(system):
        weights = sizes if inverse else weights
        u, v = weights * random.uniform(-1, 1, (2, len(weights)))
        sums = []
        for trial, test in ((u, v), (v, u)):
            apply(write(source, trial), image)
            scaled = image.array_r * weights
            sums += [np.vdot(test, image.array_r), np.vdot(scaled, scaled)]
        back, _, forth, scale = system.comm.sum(np.array(sums, Scalar))
        differs |= abs(forth - back.conjugate()) > 2 * _TOLERANCE * np.sqrt(scale.real)
        if inverse:  # The units reach a preconditioner only through the matrix.
            break
    destroy(source, image)
    return not differs


def _scalings(system: System) -> Iterator[tuple[Array, Array]]:
    """Weights for a probe, and the size that each row's own unknown then gives to its product.

    Weights for a unit diagonal see past a few huge rows, but inflate the entries that couple to a
    tiny diagonal entry. Equal weights do neither.
    """
    sizes, pivots = system.row_scales, abs(system.diagonal)
    extremes = [pivots.max(initial=0), -pivots.min(initial=np.inf)]
    high, low = system.comm.max(np.nan_to_num(extremes, nan=0)) * [1, -1]
    if low == 0 and has_entries(system.A):
        weights = balancing(system.A, pivots, system.mult)
    else:
        weights = 1 / np.sqrt(sizes)
    yield weights, np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    if high / _EVEN > low:
        yield np.ones(len(sizes)), sizes
