"""The user's parameters: checked, and turned into the coefficients of the terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbpc._petsc import COMPLEX, EPS, Array, Scalar
from rbpc._petsc.comm import Comm

Tabulate = Callable[[Array], tuple[Array, Array, Array]]
"""From rows of parameters to rows of θ, φ and ψ, which weight the matrices, loads and outputs."""
_Rowwise = Callable[[Array], Array]

# Relative to μ. It balances the rounding of a central difference against its truncation.
_STEP = EPS ** (1 / 3)
# Samples that are checked at a time, so that a check of millions takes no memory.
_CHECKED = 2**14


@dataclass(frozen=True)
class Samples:
    """Some of the samples, one in each row of every array. Index it as you would an array."""

    numbers: Array
    """Their places in the user's list."""
    mu: Array
    theta: Array
    phi: Array
    psi: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(*(array[rows] for array in vars(self).values()))

    @classmethod
    def of(cls, comm: Comm, numbers: Array, mus: Array, tabulate: Tabulate) -> "Samples":
        """The samples with these numbers, and rank 0's coefficients for them. Collective."""
        mu = np.array(mus[numbers], np.float64)
        with comm.together():
            tables = _tabulated(tabulate, numbers, mu)
        return cls(numbers, mu, *comm.agree(tables))

    def slopes(self, tabulate: Tabulate) -> Array:
        """The derivatives of θ, φ and ψ side by side, as samples × coefficients × parameters."""
        centre = np.hstack([self.theta, self.phi, self.psi])
        return slopes(self.numbers, self.mu, centre, lambda mu: np.hstack(tabulate(mu)))


def checked(comm: Comm, mus: Any, length: int | None = None) -> Array:
    """The parameters as an array with a row for each sample, of ``length`` if known. Collective."""
    with comm.together():
        table = _table(mus, length)
    pieces = range(0, len(table), _CHECKED)
    if comm.differs(np.array(table.shape)) or any(
        comm.differs(table[start : start + _CHECKED]) for start in pieces
    ):
        raise ValueError("the ranks were given different mus; seed the generator that draws them")
    return table


def rows_of(name: str, function: Callable[[Array], ArrayLike], mus: Array, count: int) -> Array:
    """What a function of one μ returns for each row of ``mus``: ``count`` numbers."""
    flat: list[Any] = []
    for mu in mus.copy():
        row: Any = function(mu)
        if type(row) is not list:
            row = np.atleast_1d(row).tolist()
        if len(row) != count:
            raise ValueError(f"{name} must return {count} coefficients, one a term; got {row}")
        flat += row
    table = np.array(flat)
    if table.ndim != 1:
        raise ValueError(f"{name} must return a flat list of numbers; got {flat[:count]}")
    if table.dtype.kind == "c" and not COMPLEX:
        raise ValueError(f"{name} is complex, which needs a PETSc with complex scalars")
    return table.astype(Scalar, copy=False).reshape(len(mus), count)


def slopes(numbers: Array, mu: Array, centre: Array, function: _Rowwise) -> Array:
    """The derivatives of a function whose values are ``centre``: samples × values × parameters.

    A step relative to μ suits 1/μ, but is lost in 1 + μ if μ is tiny. So a small μ gets a wide step
    too, which is used where the two agree to within the rounding of the narrow one.
    """
    result = np.empty((*centre.shape, mu.shape[1]), Scalar)
    for p, sizes in enumerate(abs(mu.T)):
        scale = sizes.max() or 1.0
        steps = _STEP * np.where(sizes > 0, sizes, min(scale, 1.0))
        narrow = _difference(function, mu, centre, p, steps)
        if (small := sizes < 1e-3 * max(scale, 1.0)).any():
            wide = _difference(function, mu[small], centre[small], p, _STEP * max(scale, 1.0))
            rounding = 4 * EPS * abs(centre[small]) / steps[small, None]
            narrow[small] = np.where(abs(wide - narrow[small]) <= rounding, wide, narrow[small])
        result[..., p] = narrow
    if (row := _first_not_finite(result)) is not None:
        raise ValueError(f"{describe(numbers[row], mu[row])}: the problem has no derivative there")
    return result


def describe(number: int, mu: Array) -> str:
    """The name of a sample, for a message."""
    return f"sample {number}, mu = {mu}"


def _table(mus: Any, length: int | None) -> Array:
    if not isinstance(mus, np.ndarray):
        rows = [np.array(mu, ndmin=1) for mu in mus]
        for number, row in enumerate(rows):
            if row.shape != rows[0].shape:
                raise ValueError(f"{describe(number, row)}, differs in length from sample 0")
        mus = np.array(rows)
    if mus.ndim == 1:
        mus = mus[:, None] if len(mus) else np.empty((0, length or 0))
    if mus.ndim != 2 or mus.shape[1] != (mus.shape[1] if length is None else length):
        wanted = "parameters" if length is None else length
        raise ValueError(f"mus must have the shape (samples, {wanted}); got {mus.shape}")
    if mus.dtype.kind not in "biufc":
        raise TypeError(f"mus must hold real numbers; got entries of type {mus.dtype}")
    for start in range(0, len(mus), _CHECKED):
        piece = mus[start : start + _CHECKED]
        if (bad := _first_not_finite(np.where(piece.imag == 0, piece, np.nan))) is not None:
            raise ValueError(f"{describe(start + bad, piece[bad])}, must be real and finite")
    return np.asarray(mus.real)


def _tabulated(tabulate: Tabulate, numbers: Array, mu: Array) -> tuple[Array, Array, Array]:
    """The coefficients, or an error that names the first sample that has none."""
    try:
        tables = tabulate(mu)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        if len(mu) == 1:
            reason = f"{type(error).__name__}: {error}"
            raise ValueError(
                f"{describe(numbers[0], mu[0])}, has no coefficients. {reason}"
            ) from error
        for half in np.array_split(np.arange(len(mu)), 2):
            _tabulated(tabulate, numbers[half], mu[half])
        raise
    if (row := _first_not_finite(np.hstack(tables))) is not None:
        shown = ", ".join(str(table[row]) for table in tables)
        raise ValueError(f"{describe(numbers[row], mu[row])}, has NaN or infinity among {shown}")
    return tables


def _first_not_finite(table: Array) -> int | None:
    finite = np.isfinite(table)
    return None if finite.all() else int(np.argwhere(~finite)[0, 0])


def _difference(function: _Rowwise, mu: Array, centre: Array, p: int, step: Array | float) -> Array:
    """The central difference by parameter p; a one-sided one at the end of its domain."""
    sides = []
    for sign in (1, -1):
        moved = mu.copy()
        moved[:, p] += sign * step
        change = _defined(function, moved, centre.shape[1]) - centre
        sides.append(change / (moved[:, p] - mu[:, p])[:, None])
    up, down = sides
    return np.where(np.isfinite(up), np.where(np.isfinite(down), (up + down) / 2, up), down)


def _defined(function: _Rowwise, mu: Array, width: int) -> Array:
    """Its values, with NaN for each μ that it refuses."""
    try:
        with np.errstate(all="ignore"):
            return function(mu)
    except (ArithmeticError, AssertionError, ValueError):
        if len(mu) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([_defined(function, half, width) for half in np.array_split(mu, 2)])
