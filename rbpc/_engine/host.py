"""What the engine must know of the solver that it works for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rbpc._petsc import PETSc
from rbpc._petsc.krylov import Run

if TYPE_CHECKING:
    from rbpc._engine.solve import Solve

_NEED_DEFINITE = {"cr", "pipecr", "minres", "symmlq"}
_NEED_SYMMETRY = {"cg", "groppcg", "pipecg", "pipecgrr", "pipeprcg"} | _NEED_DEFINITE
_FLEXIBLE = {"fcg", "pipefcg", "fgmres", "pipefgmres", "gcr", "fbcgs", "richardson"}
_GENERAL = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "bicg", "cgs", "tfqmr"}
# They converge only for the very preconditioner that the user had in mind.
_STATIONARY = {"richardson", "chebyshev"}

TAKE_A_GUESS = _NEED_SYMMETRY | _FLEXIBLE | _GENERAL | _STATIONARY
"""Other methods may ignore or refuse one."""


@dataclass(frozen=True)
class Rules:
    """How a host iterates and stops. The defaults describe a bare application of the PC."""

    method: str = "preonly"
    rtol: float = 1e-8
    atol: float = 0.0
    max_iterations: int = 0
    has_guess: bool = False
    takes_guess: bool = False
    """It starts from our guess, and measures convergence against b."""
    from_first: bool = False
    """Its tolerance is relative to the residual of the user's guess."""
    true_norm: bool = False
    """It watches the residual itself, not a preconditioned one."""
    smoother_norm: bool = False
    """It watches a preconditioned one, which a coarse correction in the PC would change."""
    shows_residual: bool = False
    """The first vector that it preconditions is the residual of its guess."""
    final: bool = False
    """Its solution must stay as it is, since its test may ask for more than a small residual."""
    strict: bool = False
    """It wants the tolerance itself, and takes the level of rounding for no excuse."""
    thrifty: bool = False
    """Its own PC is the one to beat, so no iteration is spent on spec before a guess has helped."""

    @property
    def needs_symmetry(self) -> bool:
        """Whether it fails on a matrix or preconditioner that is not Hermitian."""
        return self.method in _NEED_SYMMETRY

    @property
    def needs_definite(self) -> bool:
        """Whether it fails on an indefinite preconditioner, even an exact one."""
        return self.method in _NEED_DEFINITE

    @property
    def flexible(self) -> bool:
        """Whether it allows the preconditioner to change from step to step."""
        return self.method in _FLEXIBLE

    @property
    def krylov(self) -> bool:
        """Whether it starts from a guess, and converges with any decent preconditioner."""
        return self.takes_guess and self.method not in _STATIONARY


class Host(ABC):
    """The solver whose test decides. Its methods are collective."""

    rules: Rules
    reruns = True
    """Whether it can be run again after a failure."""

    @abstractmethod
    def run(self, solve: "Solve") -> Run:
        """Iterate on ``solve.x``, from zero unless ``solve.nonzero``, within ``solve.limit``."""

    def watch(self, ksp: PETSc.KSP, iteration: int, norm: float, x: PETSc.Vec) -> None:  # noqa: B027
        """See a step of the engine's own ``ksp``, which solves for a correction to x."""
