"""What is known of the present matrix, and what work with it costs."""

import math
from dataclasses import dataclass

from rbpc._petsc import PETSc, has_entries
from rbpc._petsc.krylov import Run
from rbpc._petsc.symmetry import is_hermitian
from rbpc._petsc.system import System
from rbpc._policy.backoff import Backoff

# In products. A test of symmetry takes about four, which a solve of this many can always spare.
_WORTH_A_TEST = 500
# In bytes that a product would read meanwhile: the interpreter's time to start a KSP.
_STARTING_A_KSP = 4e6


class Traits:
    """Whether the present matrix is Hermitian and definite.

    A finding about an earlier matrix stands in for a test until its `Backoff` calls for a new one.

    Attributes:
        hermitian: What the last test found.
        solves: The number of the present solve.
    """

    def __init__(self) -> None:
        self.hermitian, self.solves = True, 0
        self._tested = -1
        self._symmetry_test, self._cg = Backoff(), Backoff()

    @property
    def definite(self) -> bool:
        """False from a breakdown of CG until CG has worked again."""
        return not self._cg.pause

    @property
    def suits_cg(self) -> bool:
        """Whether CG is worth trying, given a Hermitian preconditioner that does not vary."""
        return self.hermitian and not self._cg.waiting

    def next_solve(self) -> None:
        """Let earlier findings age."""
        self.solves += 1
        self._symmetry_test.tick()
        self._cg.tick()

    def examine(self, system: System, work: float = math.inf) -> bool:
        """Whether the matrix is Hermitian, tested if that is due or cheap beside ``work`` products.

        Newton's first Jacobian is often symmetric, and the later ones not. Collective.
        """
        due = work >= _WORTH_A_TEST or not self._symmetry_test.waiting
        if due and self._tested != self.solves:
            before, self.hermitian = self.hermitian, is_hermitian(system)
            self._tested = self.solves
            if before == self.hermitian:  # The test was in vain, so the next can wait.
                self._symmetry_test.failed()
            else:
                self._symmetry_test.succeeded()
        return self.hermitian

    def note_cg(self, run: Run) -> None:
        """Learn from a run of CG. Its first two steps work on many an indefinite matrix too."""
        if run.indefinite:
            self._cg.failed()
        elif run.met_tolerance and run.iterations > 2:
            self._cg.succeeded()


@dataclass(frozen=True)
class Prices:
    """The cost of work, in products with the matrix. No clock is read, so that ranks agree."""

    rows: int
    stored: float
    """The matrix's entries."""

    @classmethod
    def of(cls, P: PETSc.Mat) -> "Prices":
        """Those for a matrix. One without entries is priced as a 27-point stencil. Collective."""
        rows = max(P.getSize()[0], 1)
        stored = P.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] if has_entries(P) else 0
        return cls(rows, stored or 27 * rows)

    @property
    def product(self) -> float:
        """The bytes that a product reads."""
        return 12 * self.stored + 16 * self.rows

    @property
    def vector(self) -> float:
        """The cost of reading a vector. BLAS streams a third faster than a sparse kernel does."""
        return 6 * self.rows / self.product

    @property
    def starting_a_ksp(self) -> float:
        """The cost of the interpreter's work around one Krylov run."""
        return _STARTING_A_KSP / self.product

    @property
    def large(self) -> bool:
        """Whether a product outweighs the interpreter's work around a Krylov run."""
        return self.starting_a_ksp < 1

    @property
    def long_solve(self) -> float:
        """The iterations over which it pays to start a KSP that spares their products."""
        return 3 + self.starting_a_ksp
