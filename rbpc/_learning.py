"""What a preconditioner knows of a sequence of systems, and how it comes to know more."""

import math
from collections import deque

import numpy as np

from rbpc._basis.basis import Basis
from rbpc._budget import Budget
from rbpc._cycles import AdaptiveSize, Coarse
from rbpc._krylov import digits_between
from rbpc._loads import LoadProjector
from rbpc._petsc import Array, PETSc, version_of
from rbpc._petsc.comm import Comm
from rbpc._projection import Projector
from rbpc._sketch import Sketcher, is_symmetric

_PROJECT = PETSc.Log.Event("RBProject")
_LEARN = PETSc.Log.Event("RBLearn")

# The solutions that decide what a full basis keeps, the weight of each relative to the next, and
# the share that is kept.
_REMEMBERED = 256
_FADING = 0.9
_KEPT = 0.75

_SIZES_FOR_EACH_NAME = 4
_shared: dict[str, dict[int, "Learner"]] = {}


class Learner:
    """A basis, the projections on it, and its budget. Its methods are collective.

    It holds no PETSc object, so it can outlive any PC and be shared among several.
    """

    def __init__(self, basis: Basis, P: PETSc.Mat) -> None:
        self.comm = Comm(P.comm)
        self.basis, self.block = basis._laid_out(self.comm, P.getSizes()[0])
        self.budget = Budget(P)
        self.sketcher = Sketcher(self.comm, P)
        self.symmetric: bool | None = None
        self.longest = 0
        """The most iterations that the KSP has needed."""
        self._tested: tuple[int, int] | None = None
        self._saved: dict[str, tuple[int, int]] = {}
        self._projector = Projector(self.block, self.sketcher)
        self._loads = LoadProjector(self.block)
        self._recent: deque[Array] = deque(maxlen=_REMEMBERED)
        self._epoch = self.block.epoch
        self._on_a_roll, self._may_be_rough = False, True
        self._warned: set[str] = set()
        self._adaptive: dict[float, AdaptiveSize] = {}

    @classmethod
    def shared(cls, name: str, comm: Comm, P: PETSc.Mat) -> "Learner | None":
        """The learner that was published under ``name``, if one fits the matrix."""
        sizes = P.getSizes()[0]
        learner = _shared.get(name, {}).get(sizes[1])
        if comm.any(learner is None) or learner is None:
            return None
        return learner if learner.block.fits(comm, sizes) else None

    def publish(self, name: str) -> None:
        """Offer this learner to other PCs, in place of any of the same name and size."""
        by_size = _shared.get(name, {}) | {self.block.sizes[1]: self}
        _shared[name] = dict(list(by_size.items())[-_SIZES_FOR_EACH_NAME:])

    def check_symmetry(self, A: PETSc.Mat) -> bool:
        """Whether all the matrices tested so far are symmetric. A new one costs two products."""
        if self.symmetric is not False and version_of(A) != self._tested:
            self.symmetric, self._tested = is_symmetric(A.mult, A), version_of(A)
            if not self.symmetric:
                self._projector.forget()
            self.budget.spend(2, calls=1)
        return bool(self.symmetric)

    def save(self, path: str) -> None:
        """Write the basis, unless it is empty or the file has it already."""
        state = (self.block.epoch, len(self.block))
        if len(self.block) and self._saved.get(path) != state:
            self.basis.save(path)
            self._saved[path] = state

    def coarse(self, A: PETSc.Mat, rtol: float, for_guess: bool) -> Coarse | None:
        """The coarse problem of the matrix, if there is a basis and the problem is solvable.

        One that is only ``for_guess`` may be cheaper and less exact: see `corrections`.
        """
        if self.symmetric is None:
            self.check_symmetry(A)
        if len(self.block) == 0:
            return None
        with _PROJECT:
            symmetric, before = bool(self.symmetric), self._projector.products
            hurry = for_guess and self._on_a_roll
            matrix = self._projector.project(
                A, rtol, symmetric, hurry, for_guess and self._may_be_rough
            )
            self._charge_projection(before)
            return Coarse.factorise(self.block, matrix, symmetric)

    @property
    def recognised(self) -> bool:
        """Whether the last coarse problem's matrix was a combination of earlier ones."""
        return self._projector.recognised

    def load(self, b: PETSc.Vec, rtol: float) -> Array:
        """Wᵀb, for a guess."""
        return self._loads.project(b, rtol) if self._on_a_roll else self.block.dots(b.array_r)

    def corrections(self, rtol: float) -> int:
        """How often the last coarse problem must correct a guess to give the Galerkin solution."""
        gain = digits_between(0.5, self._projector.error)
        return min(max(math.ceil(digits_between(10, rtol) / gain), 1), 5)

    def adaptive_size(self, gamma: float) -> AdaptiveSize:
        """The paper's rule, with the N that earlier solves have reached."""
        return self._adaptive.setdefault(gamma, AdaptiveSize(gamma))

    def hit(self, coefficients: Array) -> None:
        """Note that the guess with these coefficients was a solution."""
        self._on_a_roll = True
        self.budget.settle(0.0, share=1.0)
        self._remember(coefficients)

    def miss(self, A: PETSc.Mat, b: PETSc.Vec, rtol: float, last_change: float) -> None:
        """Note that a solve needed iterations, and how much the guess's last correction changed."""
        # Under high contrast, a projection that looks roughly right can be useless.
        self._may_be_rough &= not self.comm.any(last_change > 1e-3)
        self._on_a_roll = False
        before = self._projector.products
        self._loads.verify(b, rtol)
        self._projector.verify(A, rtol, bool(self.symmetric))
        self._charge_projection(before)

    def learn(self, A: PETSc.Mat, snapshot: Array, max_size: int) -> bool:
        """Add this rank's part of a solution; whether it was new. A full basis makes room."""
        with _LEARN:
            if len(self.block) >= max_size:
                self._compress(int(_KEPT * max_size))
            size = len(self.block)
            self._remember(self.basis._add(snapshot, A.getNullSpace()))
            self.budget.spend(vectors=5 * size, calls=2)
            return len(self.block) > size

    def warn_once(self, text: str) -> None:
        """Warn, unless this learner has said the same before."""
        if text not in self._warned:
            self._warned.add(text)
            self.comm.warn(text)

    def _charge_projection(self, products_before: int) -> None:
        products = self._projector.products - products_before
        # Several columns at once are cheaper, in the products and in the passes over W.
        batched = min(products, 2 + products / 2)
        self.budget.spend(batched, vectors=min(products, 1 + products / 8) * len(self.block))

    def _remember(self, coefficients: Array) -> None:
        if self._epoch != self.block.epoch:
            self._recent.clear()
            self._epoch = self.block.epoch
        if 0 < (norm := math.sqrt(coefficients @ coefficients)) < math.inf:
            self._recent.appendleft(coefficients / norm)

    def _compress(self, size: int) -> None:
        """Keep the directions that matter most to recent solutions: their weighted POD."""
        self._remember(np.zeros(0))
        solutions = np.zeros((len(self.block), max(len(self._recent), 1)))
        for age, coefficients in enumerate(self._recent):
            solutions[: len(coefficients), age] = coefficients
        weights = _FADING ** (np.arange(solutions.shape[1]) * min(1.0, 15 / max(size, 1)))
        rotation = self.comm.agree(np.linalg.svd(solutions * weights)[0][:, :size])
        self.budget.spend(vectors=len(self.block) * (2 + size / 8))
        self.block.rotate(rotation)
        self._projector.rotate(rotation)
        self._recent = deque((solutions.T @ rotation)[: len(self._recent)], _REMEMBERED)
        self._epoch = self.block.epoch
