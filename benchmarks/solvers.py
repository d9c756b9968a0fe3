"""One interface to PETSc's solvers and rbpc's. Everything is collective on the world."""

import itertools
from typing import Any

import numpy as np
from petsc4py import PETSc

import rbpc
from benchmarks.problems import Workload
from rbpc import RBIPC, Basis, Solver, greedy  # Now, so that no import is timed.

_MULTIGRID = ("gamg", "hypre")
_serial_numbers = itertools.count()


class Contender:
    """A solver of a workload. Its construction is timed as set-up, training included."""

    certified = False
    """Whether a learned solve needs no matrix."""

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        self.work, self.options = work, options
        self.x = work.A.createVecRight()

    def solve(self, index: int) -> int:
        """Solve the workload's present system, which has that number; the iterations."""
        raise NotImplementedError

    def solution(self) -> PETSc.Vec:
        """That of the last solve."""
        return self.x

    def basis(self) -> list[np.ndarray]:
        """This rank's part of each vector of the reduced basis, if there is one."""
        return []

    def destroy(self) -> None:
        """Free what it holds."""
        self.x.destroy()


class Krylov(Contender):
    """A KSP that is set up by options alone."""

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        super().__init__(work, options)
        self.ksp = self._create()

    def solve(self, index: int) -> int:
        before = self._extra_iterations()
        self.ksp.solve(self.work.b, self.x)
        return int(self.ksp.getIterationNumber()) + self._extra_iterations() - before

    def basis(self) -> list[np.ndarray]:
        context = self._context()
        return arrays(context.basis) if context else []

    def destroy(self) -> None:
        super().destroy()
        self.ksp.destroy()

    def _create(self) -> PETSc.KSP:
        A, ksp = self.work.A, PETSc.KSP().create()
        ksp.setOptionsPrefix(f"contender{next(_serial_numbers)}_")
        database = PETSc.Options(ksp.getOptionsPrefix())
        for name, value in ({"ksp_rtol": self.work.rtol} | self.options).items():
            database[name] = value
        if "ksp_reuse_preconditioner" in self.options and self.options["pc_type"] in _MULTIGRID:
            # Multigrid reads its matrix when applied, and turns indefinite if that has changed.
            database["pc_use_amat"] = False
            copy = A.copy()
            if A.getNearNullSpace():
                copy.setNearNullSpace(A.getNearNullSpace())
            ksp.setOperators(A, copy)
            copy.destroy()
        else:
            ksp.setOperators(A)
        ksp.setFromOptions()
        return ksp

    def _context(self) -> RBIPC | None:
        pc = self.ksp.getPC()
        return pc.getPythonContext() if pc.getType() == "python" else None

    def _extra_iterations(self) -> int:
        context = self._context()
        return context.extra_iterations if context else 0


class Renewed(Krylov):
    """A new KSP for each solve."""

    def solve(self, index: int) -> int:
        self._renew()
        return super().solve(index)

    def _renew(self) -> None:
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        for name in ("ksp_rtol", *self.options):
            database.delValue(name)
        self.ksp.destroy()
        self.ksp = self._create()


class Deflation(Renewed):
    """PETSc's own use of a basis. PCDEFLATION never sets up twice, so each matrix gets its own."""

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        assert work.family
        self._rows = arrays(greedy(work.family.system, work.family.training, rtol=work.rtol))
        dense = PETSc.Mat().createDense((work.b.getSizes(), (None, len(self._rows))))
        dense.setUp()
        dense.getDenseArray()[:] = np.transpose(self._rows)
        dense.assemble()
        # PETSc lacks a product that it would need for a dense basis.
        self._W = dense.convert("aij")
        super().__init__(work, options)

    def basis(self) -> list[np.ndarray]:
        return self._rows

    def destroy(self) -> None:
        super().destroy()
        self._W.destroy()

    def _create(self) -> PETSc.KSP:
        ksp = super()._create()
        ksp.getPC().setDeflationSpace(self._W, False)
        return ksp


class Certified(Contender):
    """`rbpc.Solver`. It learns as it goes, unless there are arguments for `rbpc.greedy`."""

    certified = True

    def __init__(
        self, work: Workload, options: dict[str, Any], greedy: dict[str, Any] | None = None
    ) -> None:
        super().__init__(work, options)
        assert work.family
        system, self._mus = work.family.system, work.family.mus
        settings: dict[str, Any] = {"rtol": work.rtol, "options": options}
        basis = None
        if greedy is not None:
            basis = rbpc.greedy(system, work.family.training, **settings, **greedy)
        self.solver = Solver(system, basis, **settings)

    def solve(self, index: int) -> int:
        self.x.destroy()
        result = self.solver.solve(self._mus[index])
        self.x = result.x
        return result.iterations

    def basis(self) -> list[np.ndarray]:
        return arrays(self.solver.basis)


def arrays(basis: Basis) -> list[np.ndarray]:
    """Copies of this rank's part of each vector."""
    vectors = basis.vectors
    copies = [vector.array_r.copy() for vector in vectors]
    for vector in vectors:
        vector.destroy()
    return copies
