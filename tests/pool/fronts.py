"""Each front end as a job: a function of μ that tells whether its solve has iterated."""

import itertools

import numpy as np
from petsc4py import PETSc
from support import CG, RBPC, make_ksp, options, solve, true_residual, uniform

import rbpc

MUS = 10 ** (2 * uniform(200, 4) - 1)
_prefixes = itertools.count()


class Linear:
    """A KSP under RBIPC. ``rb`` holds rbpc's options, as in ``-pool folder``."""

    TEXT, STEM = f"{CG} {RBPC}", "pc_rb_"

    def __init__(self, system, rb=""):
        self.system = system
        self.owner = make_ksp(self.TEXT + self._options(rb), comm=system.vectors[0].comm)
        self.context = (self.owner.pc if self.STEM == "pc_rb_" else self.owner).getPythonContext()

    def __call__(self, mu):
        before = self.context.stats.hits
        self._solve(self.system.matrix(mu), self.system.rhs(mu))
        return self.context.stats.hits == before

    def _options(self, rb):
        return f" {rb}".replace(" -", f" -{self.STEM}")

    def _solve(self, A, b):
        solve(self.owner, A, b, within=1.01)


class Around(Linear):
    TEXT = "-ksp_type python -ksp_python_type rbpc.RBKSP -ksp_norm_type unpreconditioned"
    TEXT, STEM = f"{TEXT} -pc_type jacobi", "ksp_rb_"


class Affine(Linear):
    def __init__(self, system, rb=""):
        self.system = system
        with options(self._options(rb), prefix := f"affine{next(_prefixes)}_"):
            self.context = rbpc.Solver(system, options_prefix=prefix)

    def __call__(self, mu):
        result = self.context.solve(mu)
        assert true_residual(self.system.matrix(mu), self.system.rhs(mu), result.x) <= 1.01e-8
        return result.iterations > 0


class Nonlinear(Linear):
    """A·x + x³ = b."""

    TEXT = "-snes_type python -snes_python_type rbpc.RBSNES -ksp_type cg -pc_type jacobi"
    STEM = "snes_rb_"

    def __init__(self, system, rb=""):
        self.system, self.owner = system, PETSc.SNES().create()
        self.owner.setOptionsPrefix(prefix := f"nonlinear{next(_prefixes)}_")
        self.owner.setFunction(self._residual, system.vectors[0].duplicate())
        self.owner.setJacobian(self._jacobian, system.matrices[0].copy())
        with options(self.TEXT + self._options(rb), prefix):
            self.owner.setFromOptions()
        self.context = self.owner.getPythonContext()

    def _solve(self, A, b):
        self._A, self._b, x, r = A, b, b.duplicate(), b.duplicate()
        x.zeroEntries()
        self.owner.solve(None, x)
        self._residual(None, x, r)
        assert r.norm() <= 1e-8 * b.norm()

    def _residual(self, snes, x, r):
        self._A.mult(x, r)
        r.array[:] += x.array_r**3 - self._b.array_r

    def _jacobian(self, snes, x, J, P):
        self._A.copy(J)
        slopes = x.duplicate()
        slopes.array[:] = 3 * x.array_r**2
        J.setDiagonal(slopes, PETSc.InsertMode.ADD_VALUES)


FRONTS = {"RBIPC": Linear, "RBKSP": Around, "Solver": Affine, "RBSNES": Nonlinear}


def misses(jobs, mus):
    """How many solves iterate, as the jobs take turns."""
    return int(np.sum([job(mu) for job, mu in zip(itertools.cycle(jobs), mus, strict=False)]))
