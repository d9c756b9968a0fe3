"""WᵀAW for matrices of unknown origin, at far less than N products each.

Where the sketch of a new matrix is a combination of earlier sketches, its projection is the same
combination of theirs. An earlier projection covers only the vectors that W had at the time, so a
match gives a leading block, and products supply the remaining columns. A family of Q terms thus
costs Q products for each basis vector, and no matrix is ever copied.

A wrong match gives a poor guess. That costs iterations, never accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbpc._basis.block import Block
from rbpc._petsc import Array, PETSc, has_entries, version_of
from rbpc._sketch import Sketcher
from rbpc._span import ROUNDING, Span, tolerance_for

_MAX_REFERENCES = 48
_COLUMNS_AT_ONCE = 8
# A family that is not affine is soon matched to a few digits, which a few steps of defect
# correction then make up for. Those cost about as much as this many columns.
_ROUGH = 1e-4
_WORTH_ROUGHNESS = 8
_FEW_TERMS = 16


@dataclass(frozen=True)
class _Reference:
    """An earlier matrix: its sketches, its projection, and the relative error of that."""

    thorough: Array
    quick: Array | None
    projection: Array
    error: float


class Projector:
    """Projects matrices on a block that may grow between calls."""

    def __init__(self, block: Block, sketcher: Sketcher) -> None:
        self.products = 0
        """Matrix-vector products spent so far."""
        self.error = 0.0
        """An estimate of the last projection's relative error."""
        self.recognised = False
        """Whether all of the last matrix was seen to be a combination of earlier ones."""
        self._block, self._sketcher = block, sketcher
        self._references: list[_Reference] = []  # Newest, and so largest, first.
        self._quick: tuple[Span, Array] | None = None  # Those of full size, ready for use.
        self._epoch = block.epoch
        self._version: tuple[int, int] | None = None
        self._projection = np.empty((0, 0))
        self._sketch: Array | None = None
        self._unverified = False
        self._fooled = False

    def project(
        self, A: PETSc.Mat, rtol: float, symmetric: bool, hurry: bool = False, rough: bool = False
    ) -> Array:
        """WᵀAW, accurate enough for solutions of residual ``rtol``. Collective.

        In a ``hurry`` it takes evidence that costs no product, until `verify` finds that wrong.
        With ``rough``, it may be less accurate where that spares many products: see `error`.
        """
        if self._epoch != self._block.epoch:
            self.forget()
        tolerance = tolerance_for(rtol)
        hurry, self.recognised = hurry and not self._fooled, False
        version = version_of(A)
        changed = version != self._version
        # A matrix-free operator can change without PETSc's knowledge.
        doubtful = self._unverified or not has_entries(A)
        if changed or doubtful:
            self._version, self._sketch = version, None
        current = not changed and len(self._projection) == len(self._block)
        if current and (hurry or not doubtful) and self.error <= tolerance:
            self._unverified = doubtful
        elif hurry and (found := self._project_quickly(A, tolerance)) is not None:
            (self._projection, self.error), self._unverified = found, True
        else:
            # For a matrix that has come twice, the exact projection will pay.
            found = self._project_thoroughly(A, tolerance, symmetric, rough and changed)
            (self._projection, self.error), self._unverified = found, False
        return self._projection

    def verify(self, A: PETSc.Mat, rtol: float, symmetric: bool) -> None:
        """After a guess has failed, see if haste was to blame; if so, never hurry again."""
        if self._unverified:
            hasty, careful = self._projection, self.project(A, rtol, symmetric)
            if hasty.shape != careful.shape:  # A nested solve has grown a shared basis.
                return
            scale = np.sqrt(np.abs(np.diag(careful)))
            allowed = max(rtol / 10, 1e-11) * np.outer(scale, scale)
            self._fooled |= self._block.comm.any(bool((np.abs(hasty - careful) > allowed).any()))

    def rotate(self, rotation: Array) -> None:
        """Follow the block, which has just been rotated by the same matrix."""
        whole = [old for old in self._references if len(old.projection) == len(rotation)]
        self.forget()
        self._references = [
            replace(old, projection=rotation.T @ old.projection @ rotation) for old in whole
        ]

    def forget(self) -> None:
        """Drop all earlier projections."""
        self._references, self._version, self._epoch = [], None, self._block.epoch
        self._quick, self._unverified = None, False

    def _project_quickly(self, A: PETSc.Mat, tolerance: float) -> tuple[Array, float] | None:
        size = len(self._block)
        usable = [r for r in self._references if len(r.projection) == size and r.quick is not None]
        sketch = self._sketcher.quick(A) if usable else None
        if sketch is None:
            return None
        if self._quick is None:
            sketches = [r.quick for r in usable if r.quick is not None]
            projections = np.array([r.projection.ravel() for r in usable])
            self._quick = Span(sketches, [r.error for r in usable]), projections
        span, projections = self._quick
        found = self._block.comm.agree(span.express(sketch, tolerance))
        return found and ((found[0] @ projections).reshape(size, size), found[1])

    def _project_thoroughly(
        self, A: PETSc.Mat, tolerance: float, symmetric: bool, rough: bool
    ) -> tuple[Array, float]:
        if self._sketch is None:
            self._sketch = self._sketcher.thorough(A)
            self.products += 1
        size, sketch = len(self._block), self._sketch
        usable = [r for r in self._references if symmetric or len(r.projection) == size]
        known, error = self._recognise(sketch, usable, tolerance)
        self.recognised = len(known) > 0
        if rough and size - len(known) > _WORTH_ROUGHNESS:
            # Where a few references span the matrix, an exact projection will serve again.
            flawless = [replace(r, error=ROUNDING) for r in usable[:_FEW_TERMS]]
            if len(self._recognise(sketch, flawless, tolerance)[0]) == 0:
                roughly = self._recognise(sketch, usable, _ROUGH)
                if len(roughly[0]) - len(known) > _WORTH_ROUGHNESS:
                    known, error = roughly
        if len(known) == size:
            return known, error

        self.products += size - len(known)
        projection = np.empty((size, size))
        projection[: len(known), : len(known)] = known
        for start in range(len(known), size, _COLUMNS_AT_ONCE):
            stop = min(start + _COLUMNS_AT_ONCE, size)
            columns = self._block.project(A, start, stop, stop if symmetric else size)
            projection[: columns.shape[1], start:stop] = columns.T
            if symmetric:
                projection[start:stop, :stop] = columns
        if not self._block.comm.any(
            not (np.isfinite(projection).all() and np.isfinite(sketch).all())
        ):
            new = _Reference(sketch, self._sketcher.quick(A), projection, error + ROUNDING)
            self._references = [new, *self._references[: _MAX_REFERENCES - 1]]
            self._quick = None
        return projection, error

    def _recognise(
        self, sketch: Array, references: list[_Reference], tolerance: float
    ) -> tuple[Array, float]:
        """The largest leading block of the projection that the references give, and its error."""
        found = None
        if references:
            sizes = [len(r.projection) for r in references]
            counts = [n for n, size in enumerate(sizes, 1) if size not in sizes[n : n + 1]]
            span = Span([r.thorough for r in references], [r.error for r in references])
            found = self._block.comm.agree(span.express_briefly(sketch, tolerance, counts))
        if found is None:
            return np.empty((0, 0)), 0.0
        weights, error = found
        size = len(references[len(weights) - 1].projection)
        blocks = np.array([r.projection[:size, :size].ravel() for r in references[: len(weights)]])
        return (weights @ blocks).reshape(size, size), error
