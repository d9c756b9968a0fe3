"""The matrix of a problem, as a sum of terms."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rbpc._petsc import Array, PETSc, destroy
from rbpc._petsc.product import product
from rbpc.firedrake._assembly.dirichlet import Dirichlet, Term
from rbpc.firedrake._assembly.part import Part
from rbpc.firedrake._symbolic.coefficients import Coefficients
from rbpc.firedrake._symbolic.expansion import ONE, Expansion, Monomial
from rbpc.firedrake._symbolic.split import Selector, SplitForm

_ZERO = "a assembles to zero; check its coefficients and subdomain ids"


class MatrixPart(Part):
    """A(μ) = Σ θ_q(μ)·A_q plus a rest, all with one sparsity pattern."""

    def __init__(self, dirichlet: Dirichlet, coefficients: Coefficients) -> None:
        super().__init__(dirichlet, coefficients)
        self.terms: dict[Monomial, Term] = {}
        self._selector, self._form = Selector([]), self._problem.a
        self._tensor: Any = None
        self._rest: list[Term] = []
        self._lacks_diagonal = False
        """Whether some row has a diagonal entry in none of the terms."""

    def weighted(self) -> list[tuple[float, Term]]:
        """The terms and the rest with their weights, at the present values."""
        self._update()
        weights = [*self._coefficients(self.terms).tolist(), 1.0]
        return list(zip(weights, [*self.terms.values(), *self._rest], strict=False))

    def is_accurate(self, limit: float) -> bool:
        """Whether the rest has a value, and no row is ``limit`` times smaller than its terms."""
        if not (self.terms or self._selector.monomials):
            return True
        weighted = self.weighted()
        if self._rest and self._problem.comm.any(not np.isfinite(self._rest[0].diagonal).all()):
            return False
        signs = {np.sign(weight) * term.sign for weight, term in weighted}
        if signs in ({1}, {-1}) and not self._lacks_diagonal:
            return True
        lost, diagonal = _cancelled([w * term.diagonal[None] for w, term in weighted], limit)
        lost = lost or not diagonal[self._dirichlet.rows].all()
        if self._lacks_diagonal:
            lost |= _cancelled([w * term.images for w, term in weighted], limit)[0]
        return not self._problem.comm.any(lost)

    def pairings(self, multiplier: Array, state: Array) -> dict[Monomial, float]:
        """This rank's share of λᵀ·A_q·u for each term, for a λ that is zero on the boundary."""
        return {m: term.pairing(multiplier, state) for m, term in self.terms.items()}

    def destroy(self) -> None:
        for term in [*self.terms.values(), *self._rest]:
            term.release()
        destroy(*(term.matrix for term in self.terms.values()))
        if self._tensor is not None:
            destroy(self._tensor.petscmat)

    def _sources(self) -> Iterable[Any]:
        return [self._problem.a]

    def _split(self, expansion: Expansion) -> None:
        problem = self._problem
        split = SplitForm(problem.a, expansion)
        selector, form = split.select(lambda mark: not mark)
        self._selector, self._form = split.select(bool)
        self._rest_is([self._selector], [self._form] if self._selector.monomials else [])
        matrices = {}
        try:
            for monomial in selector:
                A = self._assemble(form)
                if A.norm(PETSc.NormType.FROBENIUS) != 0:
                    matrices[monomial] = A.copy()
            if not (matrices or self.assembles):
                raise ValueError(_ZERO)
            self._verify("a", lambda: self._images(matrices))
        except ValueError:
            destroy(*matrices.values())
            raise
        terms = self._dirichlet.eliminate(list(matrices.values()))
        self.terms = dict(zip(matrices, terms, strict=True))
        self._lacks_diagonal = problem.comm.any(
            bool(terms) and not np.any([t.diagonal for t in terms], axis=0).all()
        )
        if not self.assembles:
            destroy(self._tensor.petscmat)
            self._tensor, self._assemblers = None, {}

    def _single_term(self) -> dict[Monomial, Term]:
        A = self._assemble(self._problem.a)
        if not self._finite("a", np.array(A.norm(PETSc.NormType.FROBENIUS))):
            raise ValueError(_ZERO)
        self._tensor, self._assemblers = None, {}
        return {ONE: self._dirichlet.eliminate([A])[0]}

    def _images(self, matrices: dict[Monomial, PETSc.Mat]) -> Iterator[list[Array]]:
        """What a, and then each term, makes of a random vector in each field alone."""
        problem = self._problem
        probes = [problem.zeros() for _ in problem.fields]
        for probe, rows in zip(probes, problem.fields, strict=True):
            probe[rows] = np.random.default_rng(problem.comm.rank).standard_normal(len(probe[rows]))
        A = self._assemble(problem.a)
        direct = [product(A, probe) for probe in probes]
        rest = [self._assemble_selected()] if self.assembles else []
        for probe, image in zip(probes, direct, strict=True):
            terms = self._weighted({m: product(A, probe) for m, A in matrices.items()})
            yield [image, *terms, *(product(A, probe) for A in rest)]

    def _assemble_rest(self) -> None:
        while self._rest:
            self._rest.pop().release()
        self._rest = self._dirichlet.eliminate([self._assemble_selected()], not self.terms)

    def _assemble_selected(self) -> PETSc.Mat:
        self._selector.set(self._coefficients(self._selector.monomials))
        return self._assemble(self._form)

    def _assemble(self, form: Any) -> PETSc.Mat:
        """A matrix that the next assembly overwrites."""
        if self._tensor is None:
            self._tensor = self._problem.allocate()
        self._problem.assemble(form, self._assemblers, self._tensor)
        return self._tensor.petscmat


def _cancelled(samples: Sequence[Array], limit: float) -> tuple[bool, Array]:
    """Whether a sum of stacked vectors has lost its digits in some row, and its size in each."""
    net, gross = (sum(map(f, samples[1:]), f(samples[0])) for f in (np.asarray, np.abs))
    net = np.abs(net).sum(axis=0)
    return not (gross.sum(axis=0) <= limit * net).all(), net
