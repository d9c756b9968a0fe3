"""From the options to a smoother."""

from collections.abc import Mapping
from typing import Any

from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._smoother.auto import Auto
from rbpc._smoother.inner import Inner
from rbpc._smoother.named import named


def choose(comm: Comm, prefix: str, given: Mapping[str, Any], forward: bool) -> Auto | Inner:
    """That of the options ``given`` under ``prefix``, where SOR sweeps ``forward`` or both ways."""
    kind = given.get("pc_type", "sor" if given else "auto")
    if kind == "auto" or "pc_type" not in given:
        followed = ("pc_type",) if kind == "auto" else ("pc_sor_", "pc_use_amat", "pc_view")
        if ignored := [f"-{prefix}{name}" for name in given if not name.startswith(followed)]:
            comm.warn(
                f"the smoother {kind} ignores {', '.join(ignored)}. "
                f"Name the PC that it is for, with -{prefix}pc_type."
            )
    if kind != "auto":
        return named(comm, prefix, given, forward)
    PETSc.Options(prefix).hasName("pc_type")  # That marks it as used.
    return Auto(prefix, forward)
