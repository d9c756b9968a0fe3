"""The solvers that take part, each of them a set of PETSc options."""

from dataclasses import dataclass

from rbpc._petsc import PETSc
from rbpc._petsc.options import SMOOTHER_PREFIX
from rbpc._replay.recording import Recording

Settings = dict[str, str]

DIRECT_UP_TO = 100_000
"""Above this many rows, one factorisation of a 3-D problem can outlast all the rest."""

_RBPC = {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
_FROM_LAST = {"ksp_initial_guess_nonzero": "true"}


@dataclass(frozen=True)
class Candidate:
    """One way to solve the sequence."""

    name: str
    options: Settings
    kept: bool = False
    """Whether its preconditioner is kept for later matrices, until the iterations grow."""

    @property
    def is_rbpc(self) -> bool:
        """Whether it uses rbpc, as opposed to PETSc alone."""
        return _RBPC.items() <= self.options.items()


class Field:
    """The candidates that suit a recording. The ``given`` options, the user's, override theirs."""

    def __init__(self, recording: Recording, given: Settings) -> None:
        self._recording = recording
        self._definite = recording.symmetric and recording.positive_diagonal
        self._given = dict(given)
        # A choice of PC describes one more solver, and the KSP that comes with it is its own.
        own = ("ksp_type", *_RBPC) if "pc_type" in given else ()
        self._yours = {key: self._given.pop(key) for key in own if key in given}
        self._krylov = {
            "ksp_type": "cg" if self._definite else "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": "1e-8",
        }
        self.method = (self._krylov | self._given)["ksp_type"]

    def stock(self) -> list[Candidate]:
        """PETSc's preconditioners, each starting from the last solution."""
        candidates = []
        for name, options in (self._simple() | self._costly()).items():
            candidates.append(self._candidate(name, options | _FROM_LAST))
            if name in self._costly() and not self._recording.one_matrix:
                candidates.append(_kept(candidates[-1]))
        return candidates

    def other_starts(self, candidate: Candidate) -> list[Candidate]:
        """A stock candidate with each other first guess that PETSc offers."""
        # PETSc forgets the earlier solutions at each new matrix, unless it is reusing the PC.
        keeping = candidate if candidate.kept or self._recording.one_matrix else _kept(candidate)
        pod = {"ksp_guess_type": "pod", "ksp_guess_pod_size": "20"}
        starts = [(candidate, "from zero", {}), (keeping, "POD guess", pod)]
        if self._definite:
            pod["ksp_guess_pod_Ainner"] = "true"
            if self._recording.one_matrix:
                starts.append((candidate, "Fischer guess", {"ksp_guess_type": "fischer"}))
        return [
            Candidate(
                f"{base.name}, {name}",
                {k: v for k, v in base.options.items() if k not in _FROM_LAST}
                | start
                | self._given,
                base.kept,
            )
            for base, name, start in starts
        ]

    def rbpc(self) -> list[Candidate]:
        """rbpc as it comes, and with stronger smoothers unless the user has chosen one."""
        smoothers: dict[str, Settings] = {"rbpc": {}}
        if f"{SMOOTHER_PREFIX}pc_type" not in self._given:
            incomplete = "icc" if self._definite else "ilu"
            simple = incomplete if self._recording.full_diagonal else "jacobi"
            chosen = {simple: {"pc_type": simple}} | self._costly()
            smoothers = smoothers if self._recording.full_diagonal else {}
            smoothers |= {f"rbpc + {name}": options for name, options in chosen.items()}
        return [
            self._candidate(name, _RBPC | {SMOOTHER_PREFIX + k: v for k, v in options.items()})
            for name, options in smoothers.items()
        ]

    def yours(self) -> list[Candidate]:
        """The solver that the user's ``-pc_type`` describes, if any."""
        if not self._yours:
            return []
        candidate = self._candidate(f"yours ({self._yours['pc_type']})", self._yours)
        if candidate.options["ksp_type"] == "preonly":
            del candidate.options["ksp_norm_type"]
        return [candidate]

    def _candidate(self, name: str, options: Settings) -> Candidate:
        return Candidate(name, self._krylov | options | self._given)

    def _simple(self) -> dict[str, Settings]:
        jacobi = {"jacobi": {"pc_type": "jacobi"}}
        if not self._recording.full_diagonal:
            return jacobi
        kind = "icc" if self._definite else "ilu"
        blocks = {"pc_type": "bjacobi", "sub_pc_type": kind}
        incomplete = blocks if self._recording.comm.size > 1 else {"pc_type": kind}
        return {kind: incomplete, "sor": {"pc_type": "sor"}} | jacobi

    def _costly(self) -> dict[str, Settings]:
        """Those whose set-up is worth keeping: multigrid and direct solvers."""
        recording, has = self._recording, PETSc.Sys.hasExternalPackage
        costly = {}
        if recording.full_diagonal:
            costly["gamg"] = {"pc_type": "gamg"}
            if has("hypre"):
                costly["hypre"] = {"pc_type": "hypre"}
        if recording.size <= DIRECT_UP_TO:
            kind = "cholesky" if self._definite else "lu"
            if recording.comm.size == 1:
                costly[kind] = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
            if has("mumps"):
                costly["mumps"] = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        return costly


def _kept(candidate: Candidate) -> Candidate:
    # A hierarchy that read the new matrix on its finest level would be indefinite.
    keeping = {"ksp_reuse_preconditioner": "true", "pc_use_amat": "false"}
    return Candidate(f"{candidate.name}, kept", candidate.options | keeping, kept=True)
