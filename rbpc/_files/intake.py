"""Adding many solutions to a basis at once, by randomised Cholesky QR.

Gram-Schmidt takes up to six passes over the basis for each, which can cost as much as its solve.
The QR factorisation of the sketches tells beforehand which combinations of the solutions are
nearly orthonormal, so that a few matrix products do for them all.
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, qr, solve_triangular

from rbpc._basis.block import Block
from rbpc._files.sketch import ROUNDING
from rbpc._petsc import Array


def append_solutions(block: Block, known: Array, solutions: Array, sketches: Array) -> None:
    """Extend an orthonormal block and its weights by what is new in the solutions. Collective.

    Args:
        block: W.
        known: The sketches of W's vectors, one in each row.
        solutions: This rank's part of each, one in each row, of about unit length.
        sketches: Theirs.
    """
    comm = block.comm
    if comm.any(min(len(block), len(solutions)) == 0 or not np.isfinite(sketches).all()):
        return
    order, on_old, on_new = comm.agree(_factorise(known, sketches))
    if len(order) == 0:
        return
    # Throughout, solutions[order] = on_old·W + on_new·rows.
    rows = solutions[order]
    rows -= block.combine(on_old)
    rows = _inverse(on_new) @ rows
    dots = block.dots(rows)
    rows -= block.combine(dots)
    if (factor := comm.agree(_cholesky(comm.sum(rows @ rows.conj().T)))) is None:
        return
    size = len(block)
    block.append_orthonormal(_inverse(factor), rows)
    for count, coordinates in enumerate(np.hstack([on_old + on_new @ dots, on_new @ factor]), 1):
        block.weights.add(coordinates[: size + count], learned=False)


def _factorise(known: Array, sketches: Array) -> tuple[Array, Array, Array]:
    """The sketches that are independent, and their coordinates: in ``known``, and beyond."""
    span, triangle = qr(known.T, mode="economic")
    parts = span.conj().T @ sketches.T
    remainders = sketches.T - span @ parts
    beyond, order = qr(remainders, mode="r", pivoting=True, check_finite=False)
    count = int((abs(beyond.diagonal()) > ROUNDING).sum())
    on_old = solve_triangular(triangle, parts[:, order[:count]], check_finite=False)
    return order[:count], on_old.T, beyond[:count, :count].T


def _cholesky(gram: Array) -> Array | None:
    """None if the sketches have misled, and the vectors are far from orthonormal."""
    try:
        factor = cholesky(gram, lower=True)
    except (LinAlgError, ValueError):
        return None
    return factor if np.linalg.cond(factor) < 100 else None


def _inverse(lower: Array) -> Array:
    return solve_triangular(lower, np.eye(len(lower)), lower=True)
