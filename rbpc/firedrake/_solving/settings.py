"""What a dictionary of Firedrake's ``solver_parameters`` means for rbpc."""

from collections.abc import Mapping
from typing import Any

from petsctools import flatten_parameters

from rbpc._affine.settings import MAX_ITERATIONS, OPTIONS, Settings
from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import INNER_PREFIX, SMOOTHER_PREFIX, Options

PREFIX = "rbpc_firedrake_"
"""Under which the settings are lent to PETSc's database. Not the user's prefix, whose
``pc_type`` must reach the smoother and not the outer PC."""

_PC_OPTIONS = ("pc_", "mg_", "sub_", "mat_mumps_", "mat_superlu_")
_NEED_FIREDRAKE = ("mg", "fieldsplit", "patch", "python")
# A solution to a true residual of rtol honours these, whatever their values.
_MET_ANYWAY = (
    "ksp_norm_type", "ksp_pc_side", "ksp_initial_guess_nonzero", "ksp_error_if_not_converged",
    "ksp_gmres_restart",
)  # fmt: skip
_ALREADY_SO = {"mat_type": "aij", "pmat_type": "aij", "snes_type": "ksponly"}


def read_settings(
    given: Mapping[str, Any] | None, prefix: str | None, comm: Comm
) -> tuple[Settings, dict[str, Any] | None]:
    """Read the dictionary and, over it, the command line. Warns of what has no effect. Collective.

    Also returns the options of a smoother that only Firedrake can set up, if that is the kind.
    """
    rest = _without_rbksp({**flatten_parameters(dict(given or {})), **_command_line(prefix)})
    method = rest.pop("ksp_type", "cg")
    if method == "preonly" and "ksp_rtol" not in rest:
        comm.warn("ksp_type preonly does not make ParametricSolver exact; set ksp_rtol")
    rtol = _number(rest, "ksp_rtol", float, 1e-8)
    max_iterations = _number(rest, "ksp_max_it", int, MAX_ITERATIONS)
    if not 0 < rtol < 1:
        raise ValueError(f"ksp_rtol must lie between 0 and 1; got {rtol}")

    options = {name: rest.pop(name) for name in OPTIONS if name in rest}
    if unknown := [k for k in rest if k.startswith("pc_rb_") and SMOOTHER_PREFIX not in k]:
        choices = ", ".join((*OPTIONS, SMOOTHER_PREFIX))
        raise ValueError(f"unknown option {', '.join(unknown)}; use {choices}*")
    smoother, hosted = _smoother(rest), None
    if _needs_firedrake(smoother):
        hosted = {"pc_type": "sor"} | smoother | {"ksp_type": "preonly"}
    else:
        options |= {SMOOTHER_PREFIX + name: value for name, value in smoother.items()}
    method = "rbi" if method == "richardson" else "rbcg"
    settings = Settings.read(Options(learn=True), options, PREFIX, rtol, method, max_iterations)

    _take(rest, _MET_ANYWAY)
    if ignored := [k for k, v in rest.items() if (k, v) not in _ALREADY_SO.items()]:
        comm.warn(
            f"ParametricSolver ignores {', '.join(ignored)}. It stops on ksp_rtol and "
            "ksp_max_it, and pc_rb_monitor prints a line for each solve."
        )
    return settings, hosted


def _without_rbksp(options: dict[str, Any]) -> dict[str, Any]:
    """The options that select and tune RBKSP, as those of the preconditioner and the method."""
    if options.get("ksp_python_type") == "rbpc.RBKSP":
        _take(options, ("ksp_type", "ksp_python_type"))
        inner = _take(options, (INNER_PREFIX,))
        options |= {"pc" + name[3:]: value for name, value in _take(options, ("ksp_rb_",)).items()}
        options |= {name.removeprefix(INNER_PREFIX): value for name, value in inner.items()}
    return options


def _command_line(prefix: str | None) -> dict[str, Any]:
    if prefix is None:
        return {}
    database = PETSc.Options(prefix if prefix.endswith("_") or not prefix else prefix + "_")
    starts = ("",) if prefix else ("ksp_", "fieldsplit_", "patch_", *_PC_OPTIONS)
    names = [name for name in database.getAll() if name.startswith(starts)]
    # Asking by name is what marks an option as used, for -options_left.
    return {name: database.getString(name, "") or None for name in names}


def _take(options: dict[str, Any], starts: tuple[str, ...]) -> dict[str, Any]:
    """Removes the options whose names start so, and returns them."""
    return {name: options.pop(name) for name in list(options) if name.startswith(starts)}


def _number(options: dict[str, Any], name: str, kind: type, default: float) -> Any:
    value = options.pop(name, default)
    try:
        if (number := kind(float(value))) > 0:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be a positive number; got {value!r}")


def _smoother(options: dict[str, Any]) -> dict[str, Any]:
    """Removes the options of the preconditioner that the user had, or has named as the smoother."""
    if options.get("pc_python_type") == "rbpc.RBIPC":
        _take(options, ("pc_type", "pc_python_type"))
    named = {
        k.removeprefix(SMOOTHER_PREFIX): v for k, v in _take(options, (SMOOTHER_PREFIX,)).items()
    }
    own = _take(options, _PC_OPTIONS) if "pc_type" in options else {}
    if _needs_firedrake(own | named):
        # Its options may have any prefix, such as that of a field.
        own |= {k: options.pop(k) for k in list(options) if not k.startswith(("ksp_", "snes_"))}
    # What the named smoother overrides goes back, to be named as ignored.
    options |= {name: value for name, value in own.items() if named.get(name, value) != value}
    return own | named


def _needs_firedrake(smoother: Mapping[str, Any]) -> bool:
    return any(k.endswith("pc_type") and v in _NEED_FIREDRAKE for k, v in smoother.items())
