"""Outputs, as sums of terms ψ_j(μ)·(c_j + ℓ_jᴴx + xᴴM_j·x).

If x changes by e, an output changes by gᴴe + eᴴh to first order. The adjoint problems have the
loads g and h, or with real numbers their sum. The same formulas serve full and reduced vectors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbpc._outputs.family import products
from rbpc._petsc import COMPLEX, EPS, Array, PETSc, Scalar, has_entries, version_of
from rbpc._petsc.comm import Comm

Images = Mapping[int, tuple[Array, Array]]
"""For each quadratic term j, the stacks M_j·x and M_jᴴx."""


@dataclass(frozen=True)
class Term:
    """One term of output number ``output``. The vector is this rank's part of ℓ."""

    output: int
    constant: complex = 0.0
    vector: Array | None = None
    matrix: PETSc.Mat | None = None


class Outputs:
    """The terms of all outputs, in order. Every output has at least one.

    Attributes:
        count: The number of outputs.
        owners: The output of each term.
        adjoints: The output of each adjoint problem.
    """

    def __init__(self, terms: Sequence[Term], rows: int) -> None:
        self.owners = np.array([term.output for term in terms])
        self.count = int(self.owners[-1]) + 1
        self.constants = np.array([term.constant for term in terms], Scalar)
        self.vectors = np.zeros((len(terms), rows), Scalar)
        for row, term in zip(self.vectors, terms, strict=True):
            row[:] = 0 if term.vector is None else term.vector
        self.matrices = {j: t.matrix for j, t in enumerate(terms) if t.matrix is not None}
        self.adjoints = np.tile(np.arange(self.count), 2 if COMPLEX and self.matrices else 1)
        # A matrix without entries may change unseen, so its version equals no other.
        self._versions = {
            j: version_of(M) if has_entries(M) else object() for j, M in self.matrices.items()
        }

    def equals(self, other: "Outputs") -> bool:
        """Whether the two have the same terms on this rank."""
        names = "owners", "constants", "vectors"
        return self._versions == other._versions and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in names
        )

    def images(self, x: Array) -> Images:
        """Those of a stack of full vectors. Collective."""
        return {j: (products(M, x), products(M, x, True)) for j, M in self.matrices.items()}

    def pairings(self, x: Array, vectors: Array, images: Images) -> Array:
        """ℓ_jᴴx + xᴴM_j·x, as samples × terms. For full vectors, this rank's share."""
        length = x.shape[1]
        pairings: Array = x @ vectors[:, :length].conj().T
        for j, (image, _) in images.items():
            pairings[:, j] += np.einsum("mn,mn->m", x.conj(), image[:, :length])
        return pairings

    def loads(self, psi: Array, vectors: Array, images: Images) -> Array:
        """The loads of the adjoint problems, as samples × adjoints × entries."""
        g = np.empty((len(psi), *vectors.shape), Scalar)
        np.multiply(psi.conj()[:, :, None], vectors, out=g)
        h = np.zeros_like(g) if len(self.adjoints) > self.count else g
        for j, (image, adjoint_image) in images.items():
            g[:, j] += psi[:, [j]].conj() * adjoint_image
            h[:, j] += psi[:, [j]] * image
        return self.total(g) if h is g else np.hstack([self.total(g), self.total(h)])

    def total(self, by_term: Array) -> Array:
        """From samples × terms × … to samples × outputs × …, by adding up."""
        if len(self.owners) == self.count:
            return by_term
        return np.add.reduceat(by_term, np.searchsorted(self.owners, range(self.count)), axis=1)

    def rounding(self, psi: Array, terms: Array) -> Array:
        """That of adding up terms with these values, as samples × outputs."""
        return 4 * EPS * self.total(abs(psi) * (abs(terms) + abs(self.constants)))

    def change(self, by_adjoint: Array) -> Array:
        """From gᴴe and hᴴe, as samples × adjoints × …, to the change of each output."""
        if len(self.adjoints) == self.count:
            return by_adjoint
        change: Array = by_adjoint[:, : self.count] + by_adjoint[:, self.count :].conj()
        return change


def from_petsc(comm: Comm, sizes: tuple[int, int], outputs: Any) -> Outputs:
    """The outputs for a list of Vecs and Mats, checked. Collective."""
    with comm.together():
        outputs = listed(outputs, PETSc.Object)
        terms = [_term(comm, sizes, k, output) for k, output in enumerate(outputs)]
    if comm.differs(np.array([term.matrix is None for term in terms])):
        raise ValueError("the ranks were given different lists of outputs")
    for term in terms:
        entries = term.vector
        if term.matrix is not None:
            try:
                entries = products(term.matrix, np.ones((1, sizes[0]), Scalar), adjoint=True)
            except PETSc.Error as error:
                raise ValueError(f"output {term.output} needs a transposed product too") from error
        if comm.any(not np.isfinite(np.asarray(entries)).all()):
            raise ValueError(f"output {term.output} holds NaN or infinity")
    return Outputs(terms, sizes[0])


def listed(outputs: Any, single: type) -> list[Any]:
    """The outputs as a list that is not empty. One of type ``single`` is a list of one."""
    outputs = [outputs] if isinstance(outputs, single) else list(outputs)
    if not outputs:
        raise ValueError("outputs is empty; give at least one")
    return outputs


def _term(comm: Comm, sizes: tuple[int, int], k: int, output: Any) -> Term:
    if not isinstance(output, PETSc.Vec | PETSc.Mat):
        raise TypeError(f"output {k} must be a PETSc Vec or Mat, not a {type(output).__name__}")
    is_matrix = isinstance(output, PETSc.Mat)
    if not output or (is_matrix and not output.isAssembled()):
        raise ValueError(f"output {k} is not assembled, or has been destroyed")
    for local, whole in output.getSizes() if is_matrix else [output.getSizes()]:
        if whole != sizes[1]:
            raise ValueError(f"output {k} has size {output.getSize()}, but x has {sizes[1]}")
        if local != sizes[0] or output.comm != comm.petsc:
            raise ValueError(f"output {k} has another parallel layout than the system's matrices")
    return Term(k, matrix=output) if is_matrix else Term(k, vector=output.array_r)
