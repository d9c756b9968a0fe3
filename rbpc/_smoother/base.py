"""What the engine tells a smoother, and what it may ask of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from rbpc._petsc import PETSc
from rbpc._petsc.krylov import Run
from rbpc._petsc.system import System
from rbpc._petsc.traits import Prices, Traits


@dataclass(frozen=True)
class Task:
    """The solve that a smoother is about to serve."""

    system: System
    traits: Traits
    prices: Prices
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

    def apply_half(self, r: PETSc.Vec, z: PETSc.Vec, left: bool) -> None:
        """z = L·r or R·r, where S = R·L. Unless it has a better split, L is all of S."""
        if left:
            self.apply(r, z)
        else:
            r.copy(z)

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

    def alone(self, digits: float) -> float | None:
        """The work that so many digits would take it from zero, renewals included, if it knows."""
        return None

    def failure(self) -> int:
        """PETSc's code for why it has failed on this rank, or 0."""
        return 0

    def view(self, viewer: PETSc.Viewer) -> None:  # noqa: B027
        """Show its PC."""

    def park(self, owner: PETSc.Object) -> None:  # noqa: B027
        """Leave its PCs to ``owner``, which frees them unless `unpark` takes them back."""

    def unpark(self, owner: PETSc.Object) -> None:  # noqa: B027
        """Undo `park`."""

    def iteration_cost(self, prices: Prices) -> float:
        """That of a Krylov step with it."""
        return 1 + self.apply_cost + 10 * prices.vector
