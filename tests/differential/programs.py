"""A user's PETSc program: its options, as they are and with rbpc added."""

from dataclasses import dataclass, replace

from differential.formats import FORMATS
from differential.methods import AVAILABLE, COMMON, METHODS, TRUST_REGIONS, VERSION
from differential.sequences import COMPLEX
from petsc4py import PETSc
from support import RBPC

SERIAL = PETSc.COMM_WORLD.size == 1
HOSTS = ["RBIPC", "auto", "RBKSP", "RBKSP default"]
MAX_IT = 1000
# PCs with inner iterations, which differ from one step to the next.
VARYING = {
    "inner GMRES": "-pc_type ksp -ksp_ksp_type gmres -ksp_ksp_rtol 0.1 -ksp_ksp_max_it 5"
    " -ksp_pc_type jacobi",
    "blocks of GMRES": "-pc_type bjacobi -pc_bjacobi_local_blocks 2 -sub_ksp_type gmres"
    " -sub_ksp_rtol 0.1 -sub_ksp_max_it 5 -sub_pc_type jacobi",
}
_TESTS = {
    "first residual": "-ksp_converged_use_initial_residual_norm",
    "least residual": "-ksp_converged_use_min_initial_residual_norm",
    "three steps": "-ksp_min_it 3",
}
# The flags that are options; `runs.py` sets the others by calls. {0} is a folder for files.
_FLAGS = {
    "rate": "-ksp_converged_rate :{0}/rate",
    "printed reason": "-ksp_converged_reason :{0}/reason",
    "explicit transpose": "-ksp_use_explicittranspose",
    "diagonal scale": "-ksp_diagonal_scale -ksp_diagonal_scale_fix",
    "Knoll": "-ksp_knoll",
    "Fischer": "-ksp_guess_type fischer",
    "raises": "-ksp_error_if_not_converged",
}
# These are rbpc's own options, less their stem.
_OWN_FLAGS = {
    "saves": "save {0}/files/basis.rb",
    "cannot save": "save {0}/files/basis.rb",
    "post cycle": "cycle post",
    "symmetric cycle": "cycle symmetric",
}


@dataclass(frozen=True)
class Program:
    """A KSP with its options, and the way in which the user adds rbpc to it.

    ``host`` is "RBIPC" with the PC named as its smoother, "auto" without, "RBKSP" with the method
    named as its inner one, or "RBKSP default" without. ``mode`` is a side and a norm, or is left
    to PETSc. ``tuning`` holds the method's own options.
    """

    host: str = "auto"
    method: str = "gmres"
    mode: tuple[str, str] | None = None
    tuning: str = ""
    smoother: str = ""
    rtol: float = 1e-8
    atol: float = 1e-50
    max_it: int = MAX_IT
    test: str = "default"
    guess: str = "zero"
    flag: str = ""
    form: str = "aij"
    refills: bool = True
    max_size: int = 100

    @property
    def traits(self):
        return METHODS[self.method]

    @property
    def side(self):
        return (self.mode or self.traits.sides_and_norms[0])[0]

    @property
    def norm(self):
        return (self.mode or self.traits.sides_and_norms[0])[1]

    @property
    def in_ksp(self):
        return self.host.startswith("RBKSP")

    @property
    def reruns_as_stock(self):
        """Whether rbpc's last resort is this very program without rbpc."""
        return self.host != "auto" and not self.flag.endswith("cycle")

    def options(self, with_rbpc, folder=""):
        """The program's command line."""
        words = [f"-ksp_rtol {self.rtol} -ksp_atol {self.atol} -ksp_max_it {self.max_it}"]
        words += [f"-ksp_initial_guess_nonzero {self.guess != 'zero'}", self.tuning]
        words += ["-ksp_pc_side {} -ksp_norm_type {}".format(*self.mode) if self.mode else ""]
        words += [_TESTS.get(self.test, ""), _FLAGS.get(self.flag, "").format(folder)]
        pc = VARYING.get(self.smoother, self.smoother and f"-pc_type {self.smoother}")
        if not with_rbpc:
            return " ".join([*words, f"-ksp_type {self.method}", pc])
        stem = "-ksp_rb_" if self.in_ksp else "-pc_rb_"
        words += [f"{stem}max_size {self.max_size}"] * (self.max_size != Program.max_size)
        words += [stem + _OWN_FLAGS[self.flag].format(folder)] if self.flag in _OWN_FLAGS else []
        if self.in_ksp:
            words += ["-ksp_type python -ksp_python_type rbpc.RBKSP", pc]
            words += [f"-ksp_rb_inner_ksp_type {self.method}"] * (self.host == "RBKSP")
        else:
            words += [
                f"-ksp_type {self.method} {RBPC}",
                f" {pc}".replace(" -", f" {stem}smoother_"),
            ]
        return " ".join(words)


def draw_program(one_of, sequence):
    """A program that suits the sequence: no CG without symmetry, no LU of a singular matrix."""
    host = one_of(*HOSTS)
    method = one_of(*_methods(one_of(COMMON, AVAILABLE), host, sequence))
    traits = METHODS[method]
    # PETSc has no symmetric side for its default PC, or for a transposed solve.
    halves = host != "auto" and sequence.transposed == "never"
    modes = [m for m in traits.sides_and_norms if m[0] != "symmetric" or halves]
    modes = [m for m in modes if m[1] != "none"] * 3 + modes
    program = Program(
        host,
        method,
        mode=one_of(None, one_of(*modes), one_of(*modes)),
        tuning=one_of("", *traits.tunings),
        rtol=one_of(1e-8, 1e-5, 1e-10, 1e-2),
        guess="zero" if "cold" in traits else one_of("zero", "zero", "last", "random"),
        refills=one_of(False, True),
        max_size=one_of(100, 100, 4),
    )
    program = replace(program, form=one_of("aij", one_of(*_formats(program, sequence))))
    if host != "auto":
        program = replace(program, smoother=one_of(*_smoothers(program, sequence)))
    if host == "RBKSP default" and method == "fgmres" and program.smoother not in VARYING:
        program = replace(program, mode=program.mode or modes[0])  # RBKSP's own is GMRES's.
    if program.norm == "none":
        return replace(program, max_it=one_of(2, 10))
    # A number in the norm of one PC means nothing in that of another.
    same_norm = program.norm == "unpreconditioned" or (
        host != "auto" and program.smoother not in VARYING
    )
    same_norm &= host != "RBKSP default" or program.mode is not None or program.side == "left"
    # Programs that stall cost much and show little, so the likely ones get fewer iterations.
    enough = MAX_IT if method in COMMON else MAX_IT // 2
    enough = MAX_IT // 5 if program.smoother in VARYING else enough
    max_it = one_of(enough, enough, enough, enough, one_of(1, 5, 12, 40, 120))
    tests = ["default"] * 8 + ["first residual", "first residual", "least residual"]
    tests += ["three steps"] * 2 * (VERSION >= (3, 20) and min(sequence.size, max_it) > 2)
    tests += ["stricter", "looser"] * 2 * (same_norm and "estimates" not in traits)
    flag = one_of("", one_of(*_flags(program, sequence)))
    if flag in ("Knoll", "Fischer"):  # The first residual would be of a start that only PETSc sees.
        tests = [test for test in tests if "residual" not in test]
    return replace(
        program,
        atol=one_of(1e-50, 1e-50, 1e-7) if same_norm else 1e-50,
        max_it=max_it,
        test=one_of(*tests),
        flag=flag,
    )


def _methods(names, host, sequence):
    for name in names:
        method = METHODS[name]
        fits = sequence.positive or "positive" not in method
        fits &= sequence.transposed == "never" or "transposes" in method
        if name in TRUST_REGIONS:  # RBKSP is not told the radius.
            fits &= set(sequence.kinds) == {"definite"} and host in ("RBIPC", "auto")
            fits &= host != "auto" or name != "qcg"
        if host == "RBKSP default":  # It stands in for these.
            fits &= name in ("cg", "gmres", "fgmres")
        if fits:
            yield name


def _formats(program, sequence):
    for form in FORMATS:
        halves = sequence.symmetric and not sequence.scales_rows_alone
        fits = halves or not form.startswith("sbaij")
        # PETSc's transposed product is wrong for this format.
        fits &= form != "sell" or (
            sequence.transposed == "never" and "adjoint" not in program.traits
        )
        fits &= not (form == "dense" and sequence.size > 150)
        fits &= sequence.size > 2 or form in ("aij", "shell", "shell with Pmat", "other Pmat")
        fits &= not (form == "nest of vectors" and "singular" in sequence.kinds)
        if fits and (form == "aij" or program.side != "symmetric"):
            yield form


def _smoothers(program, sequence):
    kinds = set(sequence.kinds)
    if program.side == "symmetric":
        return ["jacobi", "none"] + ["icc"] * (SERIAL and kinds == {"definite"})
    forward = sequence.transposed == "never" and "adjoint" not in program.traits
    names = ["jacobi", "none", "ilu" if SERIAL else "bjacobi"]
    # For a zero on the diagonal, PETSc's SOR raises an error on that rank alone.
    sweeps = forward and "zero pivot" not in sequence.changes
    names += ["sor", "sor"] * sweeps
    names += ["pbjacobi"] * (program.form == "baij 2" and forward)
    names += ["fieldsplit"] * (program.form.startswith("nest") and forward)
    if "singular" not in kinds:
        names += ["lu"] * (SERIAL or PETSc.Sys.hasExternalPackage("mumps"))
        flexible = program.method == "fgmres" or program.host == "RBKSP default"
        names += [*VARYING] * forward * (sequence.size > 2) * (1 + flexible)
    if kinds == {"definite"}:
        names += ["gamg"] * sweeps + ["icc", "cholesky"] * SERIAL
    return [name for name in names if name in (FORMATS[program.form] or names)]


def _flags(program, sequence):
    flags = ["monitor", "reuse", "rate", "printed reason", "raises", "saves", "cannot save"]
    flags += ["spectrum"] * (program.method in ("cg", "gmres", "fgmres") and not COMPLEX)
    flags += ["post cycle", "symmetric cycle"] * (not program.in_ksp and sequence.positive)
    stored = program.form == "aij"
    flags += ["explicit transpose"] * 3 * (stored and sequence.transposed != "never")
    flags += ["diagonal scale"] * (stored and VERSION < (3, 26))
    if program.guess == "zero":
        flags += ["in place"]
        if "cold" not in program.traits and sequence.transposed == "never":
            flags += ["Knoll"] + ["Fischer"] * (set(sequence.kinds) == {"definite"})
    return flags
