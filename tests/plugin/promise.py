"""What the tests of the promise share: one program, with a stock PC and with rbpc around it."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import RBPC, chain, make_ksp, to_array, to_mat, to_vec

REASONS = PETSc.KSP.ConvergedReason
SERIAL = PETSc.COMM_WORLD.size == 1
# Exact on any number of ranks.
DIRECT = "cholesky" if SERIAL else "redundant"
RBKSP = "-ksp_type python -ksp_python_type rbpc.RBKSP"


@dataclass(frozen=True)
class Host:
    """A way to run a program. ``{}`` stands for its Krylov method, and for its PC's options."""

    name: str
    method: str
    pc_prefix: str
    rb_prefix: str

    def options(self, pc, method="cg", rb=""):
        """``pc`` is the PC's type, and any options of it; ``rb`` is as in ``-share name``."""
        pc = f" -pc_type {pc}".replace(" -", f" -{self.pc_prefix}")
        rb = f" {rb}".replace(" -", f" -{self.rb_prefix}") if self.rb_prefix else ""
        return f"{self.method} {method}{pc}{rb}"

    def ksp(self, pc, method="cg", more="", rb="", **settings):
        return make_ksp(f"{self.options(pc, method, rb)} {more}", **settings)

    def context(self, ksp):
        return (ksp if self.name == "RBKSP" else ksp.pc).getPythonContext()

    def iterations(self, ksp, S, f, **settings):
        """Solve, insist on convergence, and count the iterations that the KSP does not see too."""
        before = self._extra(ksp)
        solution(ksp, S, f, **settings)
        assert ksp.reason > 0
        return ksp.its + self._extra(ksp) - before

    def _extra(self, ksp):
        return self.context(ksp).extra_iterations if self.name == "RBIPC" else 0


STOCK = Host("stock", "-ksp_type", "", "")
AS_PC = Host("RBIPC", f"{RBPC} -ksp_type", "pc_rb_smoother_", "pc_rb_")
AS_KSP = Host("RBKSP", f"{RBKSP} -ksp_rb_inner_ksp_type", "", "ksp_rb_")

each_host = pytest.mark.parametrize("host", [AS_PC, AS_KSP], ids=lambda host: host.name)
parallel = pytest.mark.parallel([1, 2, 3])


def plate(m, mu=0.0, ends=1.0):
    """Diffusion on m × m nodes, with a conductivity that rises along one side."""
    along, across = chain(1 + mu * np.linspace(0, 1, m - 1), ends), chain(np.ones(m - 1), ends)
    return sp.csr_matrix(sp.kronsum(along, across))


def pinned(S, f, nodes, penalty=1e30):
    """The system with the value 1 imposed at some nodes, by a penalty on the diagonal."""
    weights = penalty * np.isin(np.arange(len(f)), nodes)
    return sp.csr_matrix(S + sp.diags(weights)), f + weights


def solution(ksp, S, f, transposed=False):
    """The KSP's solution on every rank, for a Mat or for a matrix that every rank holds."""
    A = S if isinstance(S, PETSc.Mat) else to_mat(S)
    ksp.setOperators(A)
    x, b = A.createVecs()
    b.array[:] = to_vec(f, A.getLocalSize()[0]).array_r
    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    return to_array(x)


def error(x, S, f):
    """The relative distance from a direct solver's solution."""
    scale = sp.diags(abs(S.diagonal()) ** -0.5)
    exact = scale @ spsolve(sp.csc_matrix(scale @ S @ scale), scale @ f)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def residual(x, S, f):
    return np.linalg.norm(f - S @ x) / np.linalg.norm(f)
