"""The solvers that take part, each of them a set of PETSc options."""

from dataclasses import dataclass, replace
from itertools import zip_longest

from rbpc._petsc import COMPLEX, PETSc
from rbpc._replay.recording import Recording

Settings = dict[str, str]

DIRECT_UP_TO = 100_000
"""Above this many rows, the factors of a 3-D problem can outgrow the memory."""

_RBIPC = {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
_RBKSP = {"ksp_type": "python", "ksp_python_type": "rbpc.RBKSP"}
_INNER_METHOD = "ksp_rb_inner_ksp_type"
# The last solution can be any number of times too large, which PETSc would take for divergence.
_WARM = {"ksp_initial_guess_nonzero": "true", "ksp_divtol": "1e300"}
# Where each matrix is a new object, a hierarchy that read it on its finest level is indefinite.
_KEEPING = {"ksp_reuse_preconditioner": "true", "pc_use_amat": "false"}
_SOR_SMOOTHED = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
    "pc_gamg_threshold": "0",
}
# Its warning about an indefinite matrix would land in the middle of the JSON.
_CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": "0"}
_OVER_RELAXED = "1.6"


@dataclass(frozen=True)
class Candidate:
    """One way to solve the sequence."""

    name: str
    options: Settings
    sets_up_once: bool = False
    """Whether its first preconditioner serves all systems: it is kept, or there is one matrix."""
    costly: bool = False
    """Whether its set-up is worth keeping, as that of multigrid or a direct solver is."""
    is_yours: bool = False
    """Whether it is the user's own solver, which is never dropped for being slow."""

    @property
    def has_rbipc(self) -> bool:
        """Whether rbpc is its preconditioner."""
        return _RBIPC.items() <= self.options.items()

    @property
    def is_rbpc(self) -> bool:
        """Whether it uses rbpc, as opposed to PETSc alone."""
        return self.has_rbipc or _RBKSP.items() <= self.options.items()

    @property
    def learns(self) -> bool:
        """Whether it gets faster with the solutions that it has seen."""
        return self.is_rbpc or "ksp_guess_type" in self.options

    @property
    def is_direct(self) -> bool:
        """Whether its preconditioner is a complete factorisation."""
        return self.options.get("pc_type") in ("cholesky", "lu")

    @property
    def is_kept(self) -> bool:
        """Whether it keeps the preconditioner of the first matrix for other matrices."""
        return "ksp_reuse_preconditioner" in self.options

    @property
    def family(self) -> str:
        """What it shares with the candidates whose set-up is much the same."""
        return "direct" if self.is_direct else self.options.get("pc_type", "")

    @property
    def is_eisenstat(self) -> bool:
        """Whether its KSP solves a transformed system, and never sees the true residual."""
        return self.options.get("pc_type") == "eisenstat"


class Field:
    """The candidates that suit a recording. The ``given`` options, the user's, override theirs."""

    def __init__(self, recording: Recording, given: Settings) -> None:
        self._recording = recording
        self._definite = recording.symmetric and recording.positive_diagonal
        # PETSc's Cholesky and ICC take a complex matrix for symmetric, and not for Hermitian.
        self._cholesky = self._definite and not recording.complex
        self._given = dict(given)
        # A choice of PC describes one more solver, and the KSP that comes with it is its own.
        own = (*_RBKSP, *_RBIPC) if "pc_type" in given else ()
        self._yours = {key: self._given.pop(key) for key in own if key in given}
        self._krylov = {
            "ksp_type": "cg" if self._definite else "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": "1e-8",
        }
        self.method = (self._krylov | self._given)["ksp_type"]

    def stock(self) -> list[Candidate]:
        """PETSc's preconditioners, each starting from the last solution.

        The likeliest winner of each family comes first, so that the others can be dropped early.
        """
        cheap = [[self._candidate(name, pc | _WARM)] for name, pc in self._simple().items()]
        multigrid, direct = (
            [self._with_kept(name, pc) for name, pc in family.items()]
            for family in (self._multigrid(), self._direct())
        )
        turns = zip_longest(cheap, direct, multigrid)
        return [candidate for turn in turns for forms in turn for candidate in forms or ()]

    def cold(self, candidate: Candidate) -> Candidate:
        """A stock candidate that starts from zero."""
        return self._started(candidate, f"{candidate.name}, from zero", {})

    def projected(self, candidate: Candidate) -> list[Candidate]:
        """A stock candidate with each guess that PETSc projects from earlier solutions."""
        if candidate.is_eisenstat:
            return []
        # PETSc forgets the earlier solutions at each new matrix, unless it is reusing the PC.
        base = candidate if candidate.sets_up_once else _kept(candidate)
        starts = {"POD": {"ksp_guess_type": "pod", "ksp_guess_pod_size": "20"}}
        if candidate.options["ksp_type"] == "cg":
            starts["POD"]["ksp_guess_pod_Ainner"] = "true"
            if self._recording.one_matrix:
                starts["Fischer"] = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,40"}
        return [
            self._started(base, f"{base.name}, {name} guess", start | {"ksp_divtol": "1e300"})
            for name, start in starts.items()
        ]

    def rbipc(self) -> Candidate:
        """rbpc as a preconditioner, with the smoother that it chooses unless the user has."""
        return self._candidate("rbpc", _RBIPC)

    def rbksp(self, candidate: Candidate) -> Candidate:
        """rbpc as a KSP, around the preconditioner and the Krylov method of a stock candidate."""
        options = self._started(candidate, "", {}).options
        inner = {_INNER_METHOD: options["ksp_type"]} if options["ksp_type"] != "preonly" else {}
        options = options | inner | self._given | _RBKSP
        return replace(candidate, name=f"rbpc + {candidate.name}", options=options, is_yours=False)

    def indefinite(self, candidate: Candidate) -> Candidate | None:
        """A candidate with GMRES in place of CG, unless it was the user who chose CG."""
        key = _INNER_METHOD if _INNER_METHOD in candidate.options else "ksp_type"
        if candidate.options[key] != "cg" or {key, "ksp_type"} & self._given.keys():
            return None
        options = {k: v for k, v in candidate.options.items() if k != "ksp_guess_pod_Ainner"}
        return replace(candidate, name=f"{candidate.name}, gmres", options=options | {key: "gmres"})

    def yours(self) -> list[Candidate]:
        """The solver that the user's ``-pc_type`` describes, if any."""
        if not self._yours:
            return []
        candidate = self._candidate(f"yours ({self._yours['pc_type']})", self._yours)
        if candidate.options["ksp_type"] == "preonly":
            del candidate.options["ksp_norm_type"]
        return [replace(candidate, is_yours=True)]

    def _candidate(self, name: str, options: Settings) -> Candidate:
        once = self._recording.one_matrix or "ksp_reuse_preconditioner" in self._given
        return Candidate(name, self._krylov | options | self._given, once)

    def _with_kept(self, name: str, pc: Settings) -> list[Candidate]:
        candidate = replace(self._candidate(name, pc | _WARM), costly=True)
        return [candidate] if candidate.sets_up_once else [_kept(candidate), candidate]

    def _started(self, candidate: Candidate, name: str, start: Settings) -> Candidate:
        options = {key: value for key, value in candidate.options.items() if key not in _WARM}
        return replace(candidate, name=name, options=options | start | self._given)

    def _simple(self) -> dict[str, Settings]:
        jacobi = {"jacobi": {"pc_type": "jacobi"}}
        if not self._recording.full_diagonal:
            return jacobi
        kind = "icc" if self._cholesky else "ilu"
        blocks = {"pc_type": "bjacobi", "sub_pc_type": kind}
        incomplete = blocks if self._recording.comm.size > 1 else {"pc_type": kind}
        simple = {kind: incomplete, "sor": {"pc_type": "sor"}}
        # PETSc relaxes rows that share a pattern as one block, for which it knows no ω but 1.
        pointwise = {"mat_no_inode": "true"}
        simple[f"sor {_OVER_RELAXED}"] = simple["sor"] | pointwise | {"pc_sor_omega": _OVER_RELAXED}
        # On several ranks PETSc 3.26 fails in it, and then crashes as the KSP is destroyed.
        if self._definite and self._recording.comm.size == 1:
            simple["eisenstat"] = trick = {"pc_type": "eisenstat"} | pointwise
            simple[f"eisenstat {_OVER_RELAXED}"] = trick | {"pc_eisenstat_omega": _OVER_RELAXED}
        return simple | jacobi

    def _multigrid(self) -> dict[str, Settings]:
        if not self._recording.full_diagonal:
            return {}
        hypre = {"hypre": {"pc_type": "hypre"}} if PETSc.Sys.hasExternalPackage("hypre") else {}
        return {
            "gamg/sor": {"pc_type": "gamg"} | _SOR_SMOOTHED,
            **hypre,
            "gamg": {"pc_type": "gamg"},
        }

    def _direct(self) -> dict[str, Settings]:
        """In the order of their speed at a large factorisation, which the race relies on."""
        recording, has = self._recording, PETSc.Sys.hasExternalPackage
        if recording.size > DIRECT_UP_TO:
            return {}
        kind, direct = "cholesky" if self._cholesky else "lu", {}
        if recording.comm.size == 1 and has("suitesparse"):
            # A complex PETSc gives CHOLMOD only matrices that are declared Hermitian.
            if self._cholesky and not COMPLEX:
                direct["cholmod"] = _CHOLMOD
            else:
                direct["umfpack"] = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
        if has("mumps"):
            direct["mumps"] = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        if recording.comm.size == 1:
            direct[kind] = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
        return direct


def _kept(candidate: Candidate) -> Candidate:
    name, options = f"{candidate.name}, kept", candidate.options | _KEEPING
    return replace(candidate, name=name, options=options, sets_up_once=True)
