"""Systems that depend affinely on functions of the parameter."""

import cmath
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbpc._affine.sums import MatrixSum, entries
from rbpc._petsc import COMPLEX, Array, PETSc, Scalar, destroy, has_entries, require_doubles
from rbpc._petsc.comm import Comm

Coefficients = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Point:
    """A parameter, its coefficients, and what the reduced model made of it."""

    mu: Array
    theta: Array
    phi: Array
    a: Array
    """The coefficients of the reduced solution."""
    only_weighted_fails: bool = False
    """Whether only the weighted residual kept it from passing."""
    may_pass: bool = False
    """Whether it may pass as it is."""


class AffineSystem:
    """A(μ) = Σ θ_q(μ)·A_q and f(μ) = Σ φ_r(μ)·f_r, for any nonsingular A(μ).

    Args:
        matrices: The assembled Mats A_q. Their sparsity patterns may differ.
        theta: Maps μ, a 1-D array, to one number for each matrix.
        vectors: The Vecs f_r.
        phi: Maps μ to one number for each vector.

    μ is real. With a complex PETSc, the terms and their coefficients may be complex.

    If every A(μ) is singular in the same way, set the null space on each of the matrices, and the
    solutions will be orthogonal to it. If they have a transposed null space too, the part of f(μ)
    along that is removed, as by a KSP.

    The terms are not copied. Change them only through PETSc, which includes ``vec.array``: after
    a write through an array that you have kept, call the term's ``stateIncrease``.

    Construction and every method are collective, and each rank passes the same μ.
    """

    def __init__(
        self,
        matrices: Sequence[PETSc.Mat],
        theta: Coefficients,
        vectors: Sequence[PETSc.Vec],
        phi: Coefficients,
    ) -> None:
        require_doubles()
        self.matrices = _terms("matrices", matrices, PETSc.Mat)
        self.vectors = _terms("vectors", vectors, PETSc.Vec)
        self.theta, self.phi = theta, phi
        self._comm = Comm(self.matrices[0].comm)
        self._sizes: tuple[int, int] = self.matrices[0].getSizes()[0]
        self._fields: NDArray[np.int_] | None = None
        """For each of this rank's unknowns, a number that those of one unit share, if known."""
        self._revision = 0
        """Counts, alike on all ranks, the changes to the terms that `_evaluate` has seen."""
        self._seen: list[object] = []
        self._summed: tuple[list[int], MatrixSum] | None = None
        with self._comm.together():
            self._check_terms()

    def __repr__(self) -> str:
        counts = f"{len(self.matrices)} matrices and {len(self.vectors)} vectors"
        return f"<AffineSystem of {self._sizes[1]} unknowns, {counts}>"

    def matrix(self, mu: ArrayLike, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """A(μ): a new Mat, or ``out`` refilled, which must be one that this method returned."""
        _, theta, _ = self._evaluate([mu])
        return self._matrix(theta[0], out)

    def rhs(self, mu: ArrayLike, out: PETSc.Vec | None = None) -> PETSc.Vec:
        """f(μ): a new Vec, or ``out`` filled."""
        _, _, phi = self._evaluate([mu])
        return self._rhs(phi[0], out)

    def _evaluate(self, mus: Any, out: PETSc.Vec | None = None) -> tuple[Array, Array, Array]:
        """The parameters, θ and φ, checked, with one row for each of the parameters.

        Its one reduction also checks ``out``, and brings `_revision` up to date.
        """
        comm, versions = self._comm, self._versions()
        try:
            if out is not None:
                self._check_output(out)
            points = [_parameter(mu) for mu in mus]
            if len({len(mu) for mu in points}) > 1:
                raise ValueError("the parameters differ in length")
            theta = _coefficients("theta", self.theta, points, len(self.matrices))
            phi = _coefficients("phi", self.phi, points, len(self.vectors))
        except Exception:
            comm.max([True, False, 0, 0])
            with comm.together():
                raise
        stacked = np.array(points)
        checksum = zlib.crc32(stacked.tobytes())
        notes = comm.max([False, versions != self._seen, checksum, -checksum]).tolist()
        failed, changed, highest, lowest = notes
        if failed:
            with comm.together():
                pass
        if highest != -lowest:
            raise ValueError(
                f"the ranks were given different parameters, here mu = {stacked.squeeze()}; "
                "seed the random generator that draws them"
            )
        if changed:
            self._seen, self._revision = versions, self._revision + 1
        return stacked, theta, phi

    def _matrix(self, theta: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
        total = self._sum
        if out is None:
            self._comm.collect_garbage()
            out = total.pattern.duplicate()
            self._attach_null_spaces(out)
        elif any(out.handle == term.handle for term in self.matrices):
            raise ValueError("out is one of the system's own terms, which would be lost")
        elif self._comm.any(entries(out) != entries(total.pattern)):
            raise ValueError("out must be a matrix that system.matrix returned earlier")
        total.fill(out, theta)
        return out

    def _rhs(self, phi: Array, out: PETSc.Vec | None = None) -> PETSc.Vec:
        if out is None:
            self._comm.collect_garbage()
            out = self.vectors[0].duplicate()
        else:
            with self._comm.together():
                self._check_output(out)
        out.zeroEntries()
        out.maxpy(phi, self.vectors)
        return out

    def _consistent_rhs(self, phi: Array) -> PETSc.Vec:
        b = self._rhs(phi)
        if null_space := self._null_space(transposed=True):
            null_space.remove(b)
        return b

    def _residual(self, theta: Array, phi: Array, x: PETSc.Vec) -> float:
        """The relative one of x, by a product with each term: cheaper than forming A(μ)."""
        r = self._consistent_rhs(phi)
        image, scale = r.duplicate(), r.norm() or 1.0
        for weight, A in zip(theta, self._sum.terms, strict=True):
            A.mult(x, image)
            r.axpy(-weight, image)
        norm: float = r.norm() / scale
        destroy(r, image)
        return norm

    def _check_output(self, out: PETSc.Vec) -> None:
        if not isinstance(out, PETSc.Vec):
            raise TypeError(f"out must be a PETSc Vec, not a {type(out).__name__}")
        self._check_layout("out", out.getSizes())
        if out in self.vectors:
            raise ValueError("out is one of the system's own terms, which would be lost")

    def _versions(self) -> list[object]:
        """Changes when a term is changed in place. Not collective."""
        # PETSc does not see a write through an array that the user has kept. A sample may.
        stride = self._sizes[0] // 61 | 1
        samples = [term.array_r[::stride].tobytes() for term in self.vectors]
        return [*samples, *(term.stateGet() for term in (*self.matrices, *self.vectors))]

    @property
    def _sum(self) -> MatrixSum:
        """What forms A(μ) from the matrices as they are now."""
        states = [term.stateGet() for term in self.matrices]
        if self._comm.any(self._summed is None or self._summed[0] != states) or not self._summed:
            self._summed = states, MatrixSum(self._comm, self.matrices)
        return self._summed[1]

    def _attach_null_spaces(self, A: PETSc.Mat) -> None:
        for term in self.matrices:
            if term.getNearNullSpace():
                A.setNearNullSpace(term.getNearNullSpace())
        if null_space := self._null_space():
            A.setNullSpace(null_space)
        if null_space := self._null_space(transposed=True):
            A.setTransposeNullSpace(null_space)

    def _null_space(self, transposed: bool = False) -> PETSc.NullSpace | None:
        spaces = [
            A.getTransposeNullSpace() if transposed else A.getNullSpace() for A in self.matrices
        ]
        # The sum is singular only if every term is.
        return spaces[0] if all(spaces) else None

    def _loads(self) -> list[Array]:
        """This rank's part of each f_r, less what no solution can match."""
        if not self._null_space(transposed=True):
            return [f.array_r for f in self.vectors]
        loads = [self._consistent_rhs(phi) for phi in np.eye(len(self.vectors))]
        copies = [f.array_r.copy() for f in loads]
        destroy(*loads)
        return copies

    def _check_terms(self) -> None:
        for name, function in (("theta", self.theta), ("phi", self.phi)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of mu; got {function!r}")
        for q, term in enumerate(self.matrices):
            if not (has_entries(term) and term.isAssembled()):
                raise ValueError(f"matrix {q}, of type {term.getType()}, is not assembled")
            rows, columns = term.getSizes()
            if rows[1] != columns[1]:
                raise ValueError(f"matrix {q} is {rows[1]} × {columns[1]}, which is not square")
            self._check_layout(f"matrix {q}", rows)
            self._check_layout(f"the domain of matrix {q}", columns)
        for r, term in enumerate(self.vectors):
            self._check_layout(f"vector {r}", term.getSizes())
            if not np.isfinite(term.array_r).all():
                raise ValueError(f"vector {r} holds NaN or infinity")
        if any(term.comm != self._comm.petsc for term in (*self.matrices, *self.vectors)):
            raise ValueError("the terms live on different communicators")

    def _check_layout(self, name: str, sizes: tuple[int, int]) -> None:
        if sizes[1] != self._sizes[1]:
            raise ValueError(f"{name} has size {sizes[1]}, but matrix 0 has {self._sizes[1]}")
        if sizes[0] != self._sizes[0]:
            raise ValueError(
                f"{name} has another parallel layout than matrix 0: rank {self._comm.rank} owns "
                f"{sizes[0]} rows of one and {self._sizes[0]} of the other"
            )


def require_system(system: AffineSystem) -> None:
    """Raise unless it is one."""
    if not isinstance(system, AffineSystem):
        raise TypeError(f"system must be an AffineSystem, not a {type(system).__name__}")


def _terms(name: str, terms: Sequence[PETSc.Object], kind: type) -> tuple[PETSc.Object, ...]:
    if isinstance(terms, kind) or not all(isinstance(term, kind) for term in terms):
        raise TypeError(f"{name} must be a list of PETSc {kind.__name__}s; got {terms!r}")
    if len(terms) == 0:
        raise ValueError(f"{name} is empty; a system needs at least one term")
    return tuple(terms)


def _parameter(mu: ArrayLike) -> Array:
    point = np.array(mu, ndmin=1)
    if point.dtype.kind == "c" and point.imag.any():
        raise ValueError(f"mu must be real; give the two parts of {point} as two parameters")
    if point.ndim != 1:
        raise ValueError(f"mu must be a 1-D array; got one of shape {point.shape}")
    return point.real.astype(np.float64, copy=False)


def _coefficients(name: str, function: Coefficients, points: list[Array], count: int) -> Array:
    rows = []
    for mu in points:
        row = np.array(function(mu), ndmin=1)
        if row.shape != (count,):
            raise ValueError(
                f"{name} must return {count} coefficients, one for each term, but at mu = {mu} "
                f"it returned {row}"
            )
        if row.dtype.kind == "c" and not COMPLEX:
            raise ValueError(
                f"{name} is complex at mu = {mu}: {row}; that needs a PETSc configured with "
                "--with-scalar-type=complex"
            )
        rows.append(row.tolist())
        if not all(map(cmath.isfinite, rows[-1])):
            raise ValueError(f"{name} is not finite (NaN or infinity) at mu = {mu}: {row}")
    return np.array(rows, dtype=Scalar, ndmin=2)
