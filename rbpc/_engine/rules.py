"""What the engine must know of its host: the solver whose convergence test decides."""

from dataclasses import dataclass
from typing import Any

from rbpc._petsc import Array

_NEED_DEFINITE = {"cr", "pipecr", "minres", "symmlq"}
_NEED_SYMMETRY = {"cg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipeprcg"} | _NEED_DEFINITE
_FLEXIBLE = {"fcg", "pipefcg", "fgmres", "pipefgmres", "gcr", "fbcgs", "richardson"}
_GENERAL = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "bicg", "cgs", "tfqmr"}
_GENERAL |= {"fbcgsr", "ibcgs", "pipebcgs", "qmrcgs", "idr", "tcqmr", "lcd", "pipegcr"}
# They converge only for the very preconditioner that the user had in mind.
_STATIONARY = {"richardson", "chebyshev"}

TAKE_A_GUESS = _NEED_SYMMETRY | _FLEXIBLE | _GENERAL | _STATIONARY
"""Other methods may ignore or refuse one."""
TRUST_REGIONS = {"stcg", "nash", "gltr", "qcg"}
BOTH_WAYS = {"bicg", "ibcgs", "lsqr", "cgls", "cgne"}
"""They apply the preconditioner and its transpose in one solve."""

AMPLE_ITERATIONS = 100
"""A limit from here on is only a safeguard. A lower one leaves no room for a trial that fails."""


@dataclass(frozen=True)
class Rules:
    """How a host iterates and stops. The defaults describe a bare application of the PC."""

    method: str = "preonly"
    rtol: float = 1e-8
    atol: float = 0.0
    max_iterations: int = 0
    restart: int = 0
    """That of its GMRES, if the program has set one."""
    has_start: bool = False
    """The program has put a guess of its own in x."""
    takes_guess: bool = False
    """It can start from our guess, and then still measures convergence against b."""
    relative_to_start: bool = False
    """Its tolerance is relative to the residual of the program's start."""
    true_norm: bool = False
    """It tests the residual itself."""
    preconditioned_norm: bool = False
    """It tests a preconditioned residual, which a coarse correction in the PC would change."""
    shows_residual: bool = False
    """The first vector that it preconditions is the residual of its start."""
    own_test: bool = False
    """The program has its own test or a trust region, so only the host may accept an x."""
    may_rerun: bool = False
    """It can be run again within one solve."""
    keeps_user_pc: bool = False
    """Do not iterate past the tolerance until a guess has saved at least one digit."""
    counts_all: bool = False
    """The engine's own iterations count towards ``max_iterations``."""
    host_tests: bool = True
    """False if no KSP of the program's tests the solution, so that the judge alone decides."""
    strict: bool = False
    """The tolerance must be met even where it lies below the level of rounding."""
    margin: float | None = None
    """Extra digits to solve for, if the caller guesses and learns. None if the engine does."""
    weights: Array | None = None
    """For this rank's rows, if residuals are to be measured with them."""

    @classmethod
    def untested(cls, method: str, rtol: float, limit: int, **more: Any) -> "Rules":
        """Those of a solve to a true residual, which no KSP of the program's tests."""
        return cls(
            method, rtol, 0.0, limit, takes_guess=True, true_norm=True, host_tests=False, **more
        )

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
