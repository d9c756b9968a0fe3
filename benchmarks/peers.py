"""The options of the stock solvers, as well tuned as we could make them, and rbpc's."""

from typing import Any

Options = dict[str, Any]

RBIPC: Options = {"pc_type": "python", "pc_python_type": "rbpc.RBIPC"}
RBKSP: Options = {"ksp_type": "python", "ksp_python_type": "rbpc.RBKSP"}
CG: Options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
GMRES: Options = {"ksp_type": "gmres", "ksp_norm_type": "unpreconditioned"}

WARM: Options = {"ksp_initial_guess_nonzero": True}
KEPT: Options = {"ksp_reuse_preconditioner": True, "pc_use_amat": False}
"""Set up once, on a copy of the first matrix. Only then does PETSc keep a guess's history."""
FISCHER: Options = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,40"}
POD: Options = {"ksp_guess_type": "pod", "ksp_guess_pod_size": 20}

SOR: Options = {"pc_type": "sor", "pc_sor_omega": 1.6}
# Its residual is that of a transformed system, which must be smaller for the true one to pass.
EISENSTAT: Options = {"pc_type": "eisenstat", "pc_eisenstat_omega": 1.6, "ksp_rtol": 2e-9}
ILU: Options = {"pc_type": "bjacobi"}
ICC: Options = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
GAMG: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
CHOLESKY: Options = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
MUMPS: Options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

STOCK: dict[str, Options] = {
    "SOR": SOR | WARM,
    "SOR from zero": SOR,
    "Eisenstat": EISENSTAT | WARM,
    "Eisenstat from zero": EISENSTAT,
    "ILU": ILU | WARM,
    "BiCGStab, ILU": ILU | WARM | {"ksp_type": "bcgs"},
    "GAMG": GAMG,
    "kept GAMG": GAMG | KEPT | WARM,
    "kept GAMG from zero": GAMG | KEPT,
    "kept GAMG, Fischer": GAMG | KEPT | WARM | FISCHER,
    "Cholesky": CHOLESKY,
    "kept Cholesky": CHOLESKY | KEPT | WARM,
    "MUMPS": MUMPS,
    "kept MUMPS": MUMPS | KEPT | WARM,
}


def tightened(options: Options, rtol: float) -> Options:
    """The options, with Eisenstat's own tolerance set for a true residual of ``rtol``."""
    return options | {"ksp_rtol": rtol / 5} if options["pc_type"] == "eisenstat" else options


def runs_in_parallel(options: Options) -> bool:
    """PETSc 3.26 has Eisenstat's trick, and its own factorisations, for one rank only."""
    own_factor = options["pc_type"] == "cholesky" and "pc_factor_mat_solver_type" not in options
    return options["pc_type"] != "eisenstat" and not own_factor
