"""PETSc's Krylov methods: the sides and norms that each takes, and what it needs."""

from dataclasses import dataclass

from differential.sequences import COMPLEX
from petsc4py import PETSc

VERSION = PETSc.Sys.getVersion()
SIDES = {"L": "left", "R": "right", "S": "symmetric"}
NORMS = {"p": "preconditioned", "u": "unpreconditioned", "n": "natural", "0": "none"}


@dataclass(frozen=True)
class Method:
    """``modes`` has a side and a norm in each word, the default first. ``tunings`` are options."""

    modes: str
    traits: str = ""
    tunings: tuple[str, ...] = ()

    def __contains__(self, trait):
        return trait in self.traits.split()

    @property
    def sides_and_norms(self):
        return [(SIDES[side], NORMS[norm]) for side, norm in self.modes.split()]


_MODIFIED = "-ksp_orthogonalization mgs" if VERSION >= (3, 26) else "-ksp_gmres_modifiedgramschmidt"
_RESTARTS = "-ksp_gmres_restart 300", "-ksp_gmres_restart 7", f"-ksp_gmres_restart 100 {_MODIFIED}"
_CG, _SIDED = "Lp Lu Ln L0", "Lp Ru R0"

# The traits:
#   positive     It needs a Hermitian matrix that is not indefinite.
#   stationary   It converges only for the PC that the user had in mind.
#   transposes   It can solve the transposed system.
#   adjoint      It applies the transposes of the matrix and of the PC in any solve.
#   estimates    What it tests is not the norm that it names, but a bound or another quantity.
#   drifts       Its recurrence may end far from the residual that it stands for.
#   final        It has a test of its own, or a trust region.
#   real         PETSc offers it for real numbers only.
#   cold         It takes no initial guess.
METHODS = {
    "cg": Method(_CG, "positive transposes", ("-ksp_cg_single_reduction",)),
    "fcg": Method(_CG, "positive transposes", ("-ksp_fcg_mmax 2", "-ksp_fcg_mmax 100")),
    "groppcg": Method(_CG, "positive transposes drifts"),
    "pipecg": Method(_CG, "positive transposes drifts"),
    "pipecg2": Method(_CG, "positive transposes drifts"),
    "pipecgrr": Method(_CG, "positive transposes drifts"),
    "pipeprcg": Method(_CG, "positive transposes drifts"),
    "pipefcg": Method(_CG, "positive transposes drifts", ("-ksp_pipefcg_mmax 3",)),
    "cr": Method(_CG, "positive transposes estimates"),
    "pipecr": Method("Lp L0", "positive transposes drifts"),
    "minres": Method("Lp L0", "positive transposes"),
    "symmlq": Method("Lp L0", "positive transposes estimates"),
    "stcg": Method("Lu Lp Ln", "positive final real cold"),
    "nash": Method("Lu Lp Ln", "positive final real cold"),
    "gltr": Method("Lu Lp Ln", "positive final real cold"),
    "qcg": Method("Sp", "positive final real cold estimates"),
    "gmres": Method("Lp Ru Sp L0 R0", "transposes", _RESTARTS),
    "lgmres": Method(_SIDED, "transposes", ("-ksp_lgmres_augment 4", *_RESTARTS)),
    "dgmres": Method(_SIDED, "real", _RESTARTS[::2]),  # PETSc crashes on a short restart.
    "pgmres": Method(_SIDED, "transposes drifts", _RESTARTS[:2]),
    "fgmres": Method("Ru R0", "", _RESTARTS),
    "pipefgmres": Method("Ru R0", "real drifts", _RESTARTS[:2]),
    "gcr": Method("Ru R0", "", ("-ksp_gcr_restart 100", "-ksp_gcr_restart 7")),
    "pipegcr": Method(_CG, "estimates", ("-ksp_pipegcr_mmax 40",)),
    "lcd": Method("Lp L0", "drifts", ("-ksp_lcd_restart 60",)),
    "bcgs": Method("Lp Ru L0 R0", "transposes drifts"),
    "bcgsl": Method(_SIDED, "transposes drifts", ("-ksp_bcgsl_ell 4",)),
    "ibcgs": Method(_SIDED, "adjoint real drifts"),
    "fbcgs": Method("Ru R0", "drifts"),
    "fbcgsr": Method("Ru R0", "drifts"),
    "pipebcgs": Method("Ru R0", "drifts"),
    "qmrcgs": Method("Ru R0", "estimates"),
    "idr": Method("Lp Ru L0 R0", "drifts", ("-ksp_idr_s 2",)),
    "bicg": Method("Lp Lu L0", "adjoint drifts"),
    "cgs": Method("Lp Ru Ln Rn L0 R0", "transposes estimates"),
    "tfqmr": Method("Lp Ru L0 R0", "transposes estimates"),
    "tcqmr": Method(_SIDED, "estimates"),
    "cgne": Method(_CG, "adjoint estimates"),
    "cgls": Method("Lu L0", "adjoint estimates final"),
    "lsqr": Method("Lu", "adjoint estimates final"),
    "richardson": Method(
        "Lp Lu L0",
        "stationary transposes",
        ("-ksp_richardson_scale 0.7", "-ksp_richardson_self_scale"),
    ),
    "chebyshev": Method("Lp Lu L0", "positive stationary", ("-ksp_chebyshev_esteig 0,0.01,0,1.2",)),
    "preonly": Method("L0", "stationary transposes cold"),
}
LEFT_OUT = {
    "python": "RBKSP is one",
    "none": "another name for preonly",
    "pipelcg": "at a breakdown it restarts for ever, with any PC",
    "tsirm": "it takes no PC but PCKSP, and ignores its tolerance",
    "fetidp": "it takes no PC, and only a MATIS",
    "eksm": "it solves only families of shifted systems",
    "hpddm": "it needs an external package",
}
TYPES = {kind for name, kind in vars(PETSc.KSP.Type).items() if name.isupper()}
AVAILABLE = [m for m in METHODS if m in TYPES and not (COMPLEX and "real" in METHODS[m])]
# Most programs use one of these, so half the draws do.
COMMON = ["cg", "cg", "gmres", "gmres", "fgmres", "bcgs", "minres", "preonly"]
TRUST_REGIONS = ["stcg", "nash", "gltr", "qcg"]
