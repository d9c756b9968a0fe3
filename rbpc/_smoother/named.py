"""The smoother that the options ask for."""

from collections.abc import Mapping
from typing import Any

from rbpc._petsc import PETSc, destroy
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import defaults
from rbpc._policy.ladder import Costs
from rbpc._smoother.inner import Inner
from rbpc._smoother.kept import Copied, Kept

_SWEEPS = ["symmetric", "forward", "backward", "local_symmetric", "local_forward", "local_backward"]
_COSTS = {
    **dict.fromkeys(["none", "jacobi", "pbjacobi"], Costs(0.3)),
    **dict.fromkeys(["icc", "ilu"], Costs(1.8, 12, 15)),
    **dict.fromkeys(["cholesky", "lu"], Costs(20, 400, 1200)),
    **dict.fromkeys(["gamg", "ml"], Costs(10, 200, 500)),
    "hypre": Costs(10, 150, 150),
    **dict.fromkeys(["mg", "fieldsplit", "patch", "python", "ksp"], Costs(10)),
}


def costs_of(kind: str) -> Costs:
    """Typical costs for a type of PC. Those with no cost of renewal are never kept."""
    return _COSTS.get(kind, Costs(2))


def named(comm: Comm, prefix: str, given: Mapping[str, Any], forward: bool) -> Inner:
    """The PC of these options; by default SOR, ``forward`` or symmetric. Collective."""
    settings = {"pc_type": "sor", **given}
    if (kind := settings["pc_type"]) == "eisenstat":
        raise ValueError(f"-{prefix}pc_type eisenstat works only as the outer PC; use sor")
    if forward and kind == "sor" and not any(f"pc_sor_{sweep}" in given for sweep in _SWEEPS):
        settings["pc_sor_local_forward"] = ""
    _check(prefix, settings)
    costs = costs_of(kind)
    if kind in ("icc", "ilu") and comm.size > 1:
        settings = {"pc_type": "bjacobi"} | {f"sub_{k}": v for k, v in settings.items()}
        prefix += "rbpc_"  # Where the user's own pc_type does not override this one.
    holder = Kept if kind in ("icc", "ilu") else Copied if costs.renew else Inner
    return holder(prefix, settings, costs)


def _check(prefix: str, settings: Mapping[str, Any]) -> None:
    """Have PETSc read the options now, so that it reports bad ones and counts the rest as used."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOptionsPrefix(prefix)
    try:
        try:
            pc.setType(kind := settings["pc_type"])
        except PETSc.Error:
            raise ValueError(f"-{prefix}pc_type {kind!r} is no PC of this PETSc") from None
        with defaults(prefix, settings):
            PETSc.Options(prefix).hasName("pc_type")
            if kind not in ("python", "mg", "patch"):
                pc.setFromOptions()
    finally:
        destroy(pc)
