"""What the engine tells a smoother, and what it may ask of one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rbpc._petsc import Array, PETSc, destroy, has_entries
from rbpc._petsc.comm import Comm
from rbpc._petsc.krylov import Run
from rbpc._petsc.system import System

# A test costs about four products, which a solve of this many can always spare.
_WORTH_A_TEST = 500
# The interpreter's time for that, in bytes read.
_STARTING_A_KSP = 4e6


class Nature:
    """What the matrices of a sequence have been seen to be like. Its methods are collective.

    Work is counted in products with them, and no clock is read: runs repeat, and ranks agree.

    Attributes:
        hermitian: Whether all that were tested are so.
        definite: Whether CG has yet to find one that is not.
        failures: Those in a row that no smoother could mend. A NaN is not counted.
        lag: The digits by which the true residual falls less than that of Eisenstat's form.
        solves: Those so far, with or without iterations.
        product: The bytes that a product reads.
        vector: The cost of reading a vector.
        large: Whether a product outweighs the interpreter's own work.
        long_solve: The iterations over which it pays to start a KSP that spares their products.
    """

    def __init__(self, P: PETSc.Mat) -> None:
        self.hermitian = self.definite = True
        self.failures, self.lag = 0, 0.3
        self.rows = max(P.getSize()[0], 1)
        stored = P.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] if has_entries(P) else 0
        self.stored = stored or 27 * self.rows
        self.product = 12 * self.stored + 16 * self.rows
        # BLAS streams a third faster than a sparse kernel does.
        self.vector = 6 * self.rows / self.product
        self.long_solve = 3 + _STARTING_A_KSP / self.product
        self.large = self.product > _STARTING_A_KSP
        self.solves = self._asked = 0

    def examine(self, system: System, work: float = math.inf) -> bool:
        """Whether the matrices are Hermitian. Before little ``work``, it tests ever more rarely.

        Newton's first Jacobian is often symmetric, and the later ones not.
        """
        self._asked += 1
        if self.hermitian and (work >= _WORTH_A_TEST or self._asked.bit_count() == 1):
            self.hermitian = system.is_hermitian(system.mult)
        return self.hermitian


@dataclass(frozen=True)
class Task:
    """The solve that a smoother is about to serve."""

    system: System
    nature: Nature
    digits: float
    """Those that the guess is expected to fall short by."""
    may_keep: bool = False
    """A set-up from an earlier matrix will do."""
    may_choose: bool = False
    """The caller wants speed, and can watch over a smoother that it has not tried."""
    definite: bool = False
    """The Krylov method cannot take an indefinite preconditioner, even an exact one."""


class Smoother(ABC):
    """A preconditioner that is set up only when a solve needs it. Its methods are collective."""

    apply_cost = 1.5
    """That of an application, in products."""
    as_given = True
    """Whether it is just what PETSc would make of the user's options for the last matrix."""
    factorised = False
    """Whether it is known to be a complete factorisation, if only of an earlier matrix."""
    upkeep = 0.0
    """The work of its renewals so far."""
    settled = True
    """Whether it has nothing to decide before a solve."""

    @abstractmethod
    def prepare(self, task: Task) -> None:
        """Get ready to be applied."""

    @abstractmethod
    def apply(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool = False) -> None:
        """z = S·r, or Sᵀ·r."""

    @abstractmethod
    def is_hermitian(self, system: System) -> bool:
        """Whether it is so, given that the matrix is."""

    @abstractmethod
    def discard(self) -> None:
        """Let go of its PC. The next solve that needs one makes it again."""

    def outdate(self) -> None:  # noqa: B027
        """Note that the matrix has changed, as PETSc tells a PC unless it is to be reused."""

    def record(self, run: Run, work: float) -> None:  # noqa: B027
        """Note what a run with it took."""

    def failed(self, run: Run) -> None:  # noqa: B027
        """Note that a run with it has failed."""

    def iteration_cost(self, nature: Nature) -> float:
        """That of a Krylov step with it."""
        return 1 + self.apply_cost + 10 * nature.vector


def release_blocks(pc: PETSc.PC) -> None:
    """Let the blocks of a PC that has been reused follow its new set-up. Collective.

    Block Jacobi tells them whether to keep theirs only when it is applied, and not if transposed.
    """
    if pc.getType() == "bjacobi":
        zero, result = pc.getOperators()[1].createVecs()
        pc.apply(zero, result)
        destroy(zero, result)


def spread(comm: Comm, old: Array, new: Array) -> float:
    """How unevenly a diagonal has changed: a lower bound on the condition of one matrix relative
    to the other. Collective."""
    with np.errstate(all="ignore"):
        ratios = (new / old).real
    # Where both are zero the ratio is NaN, which these two pass over.
    extremes = [np.fmax.reduce(ratios, initial=0), -np.fmin.reduce(ratios, initial=np.inf)]
    high, low = comm.max(extremes) * [1, -1]
    return max(float(high / low), 1.0) if 0 < low < math.inf else math.inf
