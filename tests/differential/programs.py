"""A user's PETSc program, as it is and with rbpc added."""

from dataclasses import dataclass

import numpy as np
from differential.sequences import COMPLEX
from petsc4py import PETSc
from support import RBPC, make_ksp, to_array, to_mat

REASONS = PETSc.KSP.ConvergedReason
MAX_IT = 1000
NORMS = ["preconditioned", "unpreconditioned", "natural"]
TRUST_REGIONS = ["stcg", "nash"]
# Each method with a norm and a side that it supports.
FOR_ANY = [
    ("gmres", "preconditioned", "left"),
    ("gmres", "unpreconditioned", "right"),
    ("fgmres", "unpreconditioned", "right"),
    ("bcgs", "preconditioned", "left"),
    ("gcr", "unpreconditioned", "right"),
]
FOR_POSITIVE = [(method, norm, "left") for method in ("cg", "fcg") for norm in NORMS]
FOR_POSITIVE += [("minres", "preconditioned", "left")]


@dataclass(frozen=True)
class Program:
    """``host`` is "RBIPC" with the smoother named, "auto" without, or "RBKSP"."""

    host: str
    method: str
    norm: str
    side: str
    smoother: str
    rtol: float
    atol: float
    test: str
    guess: str
    refills: bool
    max_size: int

    @property
    def stock_pc(self):
        return "" if self.host == "auto" else f"-pc_type {self.smoother}"

    def options(self, with_rbpc):
        text = f"-ksp_norm_type {self.norm} -ksp_pc_side {self.side} -ksp_max_it {MAX_IT}"
        text += f" -ksp_rtol {self.rtol} -ksp_atol {self.atol}"
        text += f" -ksp_initial_guess_nonzero {self.guess != 'zero'}"
        text += {
            "first residual": " -ksp_converged_use_initial_residual_norm",
            "three steps": " -ksp_min_it 3",
        }.get(self.test, "")
        if not with_rbpc:
            return f"{text} -ksp_type {self.method} {self.stock_pc}"
        if self.host == "RBKSP":
            text += f" -ksp_type python -ksp_python_type rbpc.RBKSP {self.stock_pc}"
            return f"{text} -ksp_rb_inner_ksp_type {self.method} -ksp_rb_max_size {self.max_size}"
        text += f" -ksp_type {self.method} {RBPC} -pc_rb_max_size {self.max_size}"
        return f"{text} {self.stock_pc.replace('-pc_', '-pc_rb_smoother_pc_')}"


@dataclass(frozen=True)
class Outcome:
    x: np.ndarray
    reason: int
    iterations: int
    disturbed: bool
    """Whether the solve changed the KSP's settings or the right-hand side."""
    backed_off: bool


class Run:
    """A program's KSP, Mat and Vecs, which last through a sequence."""

    def __init__(self, program, with_rbpc):
        self.program, self.A, self.last = program, None, None
        self.ksp = make_ksp(program.options(with_rbpc))

    def solve(self, system, start, limit=None, radius=None):
        """``limit`` is for the program's own test on the norm, ``radius`` for its trust region."""
        self._assemble(system)
        self.x.array[:] = start[self.owned]
        if limit is not None:
            self.ksp.setConvergenceTest(lambda ksp, step, norm: _own_test(norm, limit))
        if radius is not None:
            _set_radius(self.ksp, radius)
        before, backed_off = self._settings(), self._has_backed_off()
        (self.ksp.solveTranspose if system.transposed else self.ksp.solve)(self.b, self.x)
        disturbed = self._settings() != before or (self.b.array_r != system.b[self.owned]).any()
        return Outcome(to_array(self.x), self.ksp.reason, self.ksp.its, disturbed, backed_off)

    def destroy(self):
        for item in (self.ksp, self.A, self.b, self.x):
            item.destroy()

    def _has_backed_off(self):
        owners = [owner for owner in (self.ksp, self.ksp.pc) if owner.getType() == "python"]
        learner = owners and owners[0].getPythonContext()._learner
        return bool(learner) and not learner.budget.open

    def _settings(self):
        ksp = self.ksp
        flags = ksp.getInitialGuessNonzero(), ksp.getType(), ksp.pc.getType()
        return flags, ksp.getTolerances(), ksp.getNormType(), ksp.getPCSide()

    def _assemble(self, system):
        last, self.last = self.last, system
        if last is None:
            self.A = as_mat(system)
            self.x, self.b = self.A.createVecs()
            self.owned = slice(*self.A.getOwnershipRange())
        elif (last.A.data != system.A.data).any():
            if self.program.refills:
                rows = system.A[self.owned]
                if (rows.data != last.A[self.owned].data).any():
                    self.A.setValuesCSR(rows.indptr, rows.indices, rows.data)
                self.A.assemble()
                _attach_null_space(self.A, system)
            else:
                self.A.destroy()
                self.A = as_mat(system)
        self.ksp.setOperators(self.A)
        # Only the ranks whose load has changed touch it. But PETSc itself would hang where it
        # has cached the norm: that of a new Vec, and that of the load if there is a guess.
        load = system.b[self.owned]
        if last is None or self.program.guess != "zero" or (self.b.array_r != load).any():
            self.b.array[:] = load


def as_mat(system):
    A = to_mat(system.A)
    _attach_null_space(A, system)
    return A


def _attach_null_space(A, system):
    space = PETSc.NullSpace()
    if system.null is not None:
        vector = A.createVecRight()
        vector.array[:] = system.null[slice(*A.getOwnershipRange())]
        space.create(vectors=[vector])
        vector.destroy()
    A.setNullSpace(space)
    A.setTransposeNullSpace(space)
    space.destroy()


def _own_test(norm, limit):
    if not np.isfinite(norm):
        return REASONS.DIVERGED_NANORINF
    return REASONS.CONVERGED_ATOL if norm <= limit else REASONS.ITERATING


def _set_radius(ksp, radius):
    """petsc4py reaches the radius only through the options."""
    database = PETSc.Options(ksp.getOptionsPrefix())
    database["ksp_cg_radius"] = repr(float(radius))
    ksp.setFromOptions()
    del database["ksp_cg_radius"]


def draw_program(one_of, host, sequence):
    """A program that suits the sequence: no CG without symmetry, no LU of a singular matrix."""
    serial, kinds = PETSc.COMM_WORLD.size == 1, set(sequence.kinds)
    methods = FOR_POSITIVE * sequence.positive + FOR_ANY
    if host == "RBKSP":
        # PETSc offers no natural norm to a KSP written in Python.
        methods = [method for method in methods if method[1] != "natural"]
    elif kinds == {"definite"} and not COMPLEX:
        methods += [(method, "unpreconditioned", "left") for method in TRUST_REGIONS]
    if sequence.transposed != "never":
        # These two apply the matrix itself in a transposed solve.
        methods = [method for method in methods if method[0] not in ("fgmres", "gcr")]
    method, norm, side = one_of(*methods)

    smoothers = ["jacobi", "none", "ilu" if serial else "bjacobi"]
    smoothers += ["sor", "sor"] * (sequence.transposed == "never")
    if "singular" not in kinds:
        smoothers += ["lu"] if serial or PETSc.Sys.hasExternalPackage("mumps") else []
    if kinds == {"definite"}:
        smoothers += ["gamg"] * (sequence.transposed == "never") + ["icc", "cholesky"] * serial

    tests = ["default"] * 4
    # Where it can give no guess, the smoother cannot choose itself either, and stays SOR.
    tests += ["first residual"] * (host != "auto" or sequence.positive)
    tests += ["three steps"] * (PETSc.Sys.getVersion() >= (3, 20) and sequence.grid != (2, 1))
    # A number in the norm of one PC means nothing in that of another.
    same_norm = host != "auto" or norm == "unpreconditioned"
    trust_region = method in TRUST_REGIONS
    return Program(
        host,
        method,
        norm,
        side,
        smoother="" if host == "auto" else one_of(*smoothers),
        rtol=one_of(1e-8, 1e-5, 1e-10, 1e-2),
        atol=one_of(1e-50, 1e-50, 1e-7) if same_norm else 1e-50,
        test=one_of(*tests, *["stricter", "looser"] * same_norm),
        guess="zero" if trust_region else one_of("zero", "zero", "last", "random"),
        refills=one_of(False, True),
        max_size=one_of(100, 100, 4),
    )
