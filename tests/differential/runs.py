"""A program at work on a sequence, and all that its user can see of each solve."""

import itertools
import shutil
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from differential.formats import Operators
from mpi4py import MPI
from petsc4py import PETSc
from support import options, to_array

WORLD = MPI.COMM_WORLD
REASONS = PETSc.KSP.ConvergedReason
# The solve before which a program sets its reuse flag, or loses the folder that it saves in.
MIDWAY = 5
_WITH_FILES = ("rate", "printed reason", "saves", "cannot save")
_NOT_CONVERGED = 82, 91  # PETSc's error codes
_prefixes = itertools.count()

PETSc.Log.begin()
_FACTORISATIONS = [PETSc.Log.Event(name) for name in ("MatCholFctrNum", "MatLUFactorNum")]


@dataclass(frozen=True)
class Outcome:
    """One solve. The counts and flags are the same on every rank."""

    x: np.ndarray
    reason: int
    iterations: int
    monitored: list[tuple[int, float]]
    """The steps and norms that a monitor saw, in the first solve or where the program has one."""
    flops: float
    cholesky: int
    """Numerical factorisations of that kind, incomplete ones too."""
    lu: int
    disturbed: bool
    """Whether the solve changed the KSP's settings or the right-hand side."""
    warnings: tuple[str, ...]
    """Those of this solve and of earlier ones."""

    def has_warned(self, words):
        return any(words in text for text in self.warnings)


class Run:
    """A program's KSP and its operators, which last through a sequence. All is collective."""

    def __init__(self, program, with_rbpc):
        self.program, self.with_rbpc = program, with_rbpc
        self.solves, self.warnings = 0, ()
        self.operators = self.folder = None
        self._cleanup = ExitStack()
        if program.flag in _WITH_FILES:
            self.folder = Path(WORLD.bcast(WORLD.rank == 0 and self._make_folder()))
        # A pipelined method that fails leaves a reduction open, which spoils its communicator.
        self.comm = WORLD.Dup()
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix(prefix := f"drawn{next(_prefixes)}_")
        # The solvers within a PC read their options only when it is set up.
        self._cleanup.enter_context(options(program.options(with_rbpc, self.folder), prefix))

    def pose(self, system):
        """Give the KSP the next matrix."""
        if self.operators is None:
            self.operators = Operators(self.program.form, self.program.refills, system, self.comm)
            self.ksp.setOperators(self.operators.A, self.operators.P)
            self.ksp.setFromOptions()
            if self.program.flag == "spectrum":
                self.ksp.setComputeSingularValues(True)
        elif system is not self.operators.system:
            self.operators.follow(system)
            self.ksp.setOperators(self.operators.A, self.operators.P)

    def solve(self, system, start, limit=None, radius=None):
        """``limit`` is for the program's own test on the norm, ``radius`` for its trust region."""
        self.pose(system)
        ksp, flag, owned = self.ksp, self.program.flag, self.operators.owned
        b, x = self._vectors(system.b[owned], start[owned])
        if limit is not None:
            ksp.setConvergenceTest(lambda ksp, step, norm: _own_test(norm, limit))
        if radius is not None:
            _set_radius(ksp, radius)
        if self.solves == MIDWAY:
            self._interfere()
        monitored = []
        if monitors := self.solves == 0 or flag == "monitor":
            ksp.setMonitor(lambda ksp, step, norm: monitored.append((step, norm)))
        settings, counts = self._settings(), _counts()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            self._call(ksp.solveTranspose if system.transposed else ksp.solve, b, x)
        counts = _counts() - counts
        if monitors:
            ksp.monitorCancel()
        disturbed = self._settings() != settings
        if flag not in ("in place", "diagonal scale"):
            disturbed |= not np.array_equal(b.array_r, system.b[owned], equal_nan=True)
        self.solves += 1
        parts = WORLD.allgather(
            (x.array_r.copy(), counts, disturbed, tuple(str(w.message) for w in said))
        )
        xs, counts, disturbed, said = zip(*parts, strict=True)
        self.warnings += sum(said, ())
        counts = np.max(counts, axis=0)
        seen = ksp.reason, ksp.its, monitored, *counts, any(disturbed), self.warnings
        return Outcome(np.concatenate(xs), *seen)

    def precondition(self, r):
        """The stock PC, set up for the present matrix, applied to a residual."""
        operators, pc = self.operators, self.ksp.pc
        u, v = operators.b.duplicate(), operators.b.duplicate()
        u.array[:] = r[operators.owned]
        explicit = self.program.flag == "explicit transpose" and pc.getOperators()[0] != operators.A
        (pc.applyTranspose if operators.system.transposed and not explicit else pc.apply)(u, v)
        z = to_array(v)
        u.destroy()
        v.destroy()
        return z

    def printed_reason(self):
        """The last line of -ksp_converged_reason."""
        lines = WORLD.bcast(WORLD.rank == 0 and (self.folder / "reason").read_text().splitlines())
        return [line for line in lines if " solve " in line][-1]

    def end(self):
        """Destroy the KSP, as a program does at its end."""
        with warnings.catch_warnings(action="ignore"):
            self.ksp.destroy()

    def close(self):
        self.end()
        if self.operators is not None:
            self.operators.destroy()
        self.comm.Free()
        self._cleanup.close()

    def abandon(self):
        """Withdraw the options and files. After an error, PETSc may be unable to free the rest."""
        self._cleanup.close()
        for item in (self.ksp, *vars(self.operators or self).values()):
            if isinstance(item, PETSc.Object) and item:
                item.incRef()

    def _make_folder(self):
        folder = self._cleanup.enter_context(tempfile.TemporaryDirectory())
        Path(folder, "files").mkdir()
        return folder

    def _vectors(self, load, start):
        b, x = self.operators.b, self.operators.x
        # Only the ranks whose load has changed touch it. But PETSc itself would hang where it
        # has cached the norm: that of a new Vec, and that of the load if there is a guess.
        plain = self.program.guess == "zero" and not self.program.flag
        plain &= self.program.method in ("cg", "gmres", "bcgs")
        if self.solves == 0 or not plain or (b.array_r != load).any():
            with b as local:
                local[:] = load
        with x as local:
            local[:] = start
        return b, b if self.program.flag == "in place" else x

    def _interfere(self):
        if self.program.flag == "reuse":
            self.ksp.pc.setReusePreconditioner(True)
        if self.program.flag == "cannot save" and WORLD.rank == 0:
            shutil.rmtree(self.folder / "files")

    def _call(self, solve, b, x):
        try:
            solve(b, x)
        except PETSc.Error as error:
            if not (
                self.program.flag == "raises"
                and error.ierr in _NOT_CONVERGED
                and self.ksp.reason < 0
            ):
                raise

    def _settings(self):
        ksp = self.ksp
        guess = self.program.flag in ("Knoll", "Fischer") or ksp.getInitialGuessNonzero()
        return guess, ksp.getType(), ksp.pc.getType(), ksp.getTolerances()


def _counts():
    factorisations = [event.getPerfInfo()["count"] for event in _FACTORISATIONS]
    return np.array([PETSc.Log.getFlops(), *factorisations])


def _own_test(norm, limit):
    if not np.isfinite(norm):
        return REASONS.DIVERGED_NANORINF
    return REASONS.CONVERGED_ATOL if norm <= limit else REASONS.ITERATING


def _set_radius(ksp, radius):
    """petsc4py reaches the radius only through the options."""
    text = f"-ksp_cg_radius {radius:.17e} -ksp_qcg_trustregionradius {radius:.17e}"
    with options(text, ksp.getOptionsPrefix()):
        ksp.setFromOptions()
