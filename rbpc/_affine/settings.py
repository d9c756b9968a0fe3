"""The arguments and options of a solver that is given terms or forms."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rbpc._affine.driver import Driver
from rbpc._basis.basis import Basis
from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import PC, SMOOTHER_PREFIX, Options, defaults

MAX_ITERATIONS = 10_000

OPTIONS = tuple(PC + option.name for option in fields(Options))
"""The names of all of rbpc's options, but the smoother's."""


@dataclass(frozen=True)
class Settings:
    """How to solve and learn.

    Attributes:
        smoother: Defaults for the options ``pc_rb_smoother_*``, which are read after ``prefix``.
    """

    rtol: float
    method: str
    max_iterations: int
    options: Options
    smoother: Mapping[str, Any]
    prefix: str

    @classmethod
    def read(
        cls,
        arguments: Options,
        given: Mapping[str, Any] | None,
        prefix: str,
        rtol: float,
        method: str = "rbcg",
        max_iterations: int = MAX_ITERATIONS,
    ) -> "Settings":
        """Check all, and let PETSc's database override ``given``, and that the ``arguments``."""
        if method not in ("rbcg", "rbi"):
            raise ValueError(f"method must be 'rbcg' or 'rbi'; got {method!r}")
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1; got {rtol!r}")
        for name, count in ("max_size", arguments.max_size), ("max_iterations", max_iterations):
            if not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"{name} must be a positive integer; got {count!r}")
        given = {name.lstrip("-"): value for name, value in (given or {}).items()}
        smoother = {k: value for k, value in given.items() if k.startswith(SMOOTHER_PREFIX)}
        if unknown := [name for name in given if name not in (*OPTIONS, *smoother)]:
            choices = ", ".join(OPTIONS)
            raise ValueError(
                f"unknown option {', '.join(map(repr, unknown))}; "
                f"use {choices} or {SMOOTHER_PREFIX}*"
            )
        with defaults(prefix, given):
            options = arguments.updated(prefix)
        return cls(rtol, method, int(max_iterations), options, smoother, prefix)

    def with_options(self, **changes: Any) -> "Settings":
        """The same, but for some of the options."""
        return replace(self, options=replace(self.options, **changes))

    def for_snapshots(self) -> dict[str, Any]:
        """The options that say how to solve, and not what to keep, as `greedy` takes them."""
        values = {n: getattr(self.options, n) for n in ("cycle", "adaptive_gamma", "monitor")}
        return {**self.smoother, **{PC + name: value for name, value in values.items() if value}}

    def warn_of(self, comm: Comm, reader: str, reasons: Mapping[str, str]) -> None:
        """Name those of some options that are set, each with why it is ignored. Collective."""
        unset = Options(learn=True)
        for name, reason in reasons.items():
            if getattr(self.options, name) not in (None, getattr(unset, name)):
                comm.warn(f"{reader} ignores -{PC}{name}: {reason}.")

    def driver(self, comm: Comm, basis: Basis, pc: PETSc.PC | None, persistent: bool) -> Driver:
        """One that follows these settings, with ``pc`` as its smoother if given. Collective."""
        with defaults(self.prefix, self.smoother):
            return Driver(
                comm,
                basis,
                self.options,
                self.prefix,
                method=self.method,
                pc=pc,
                persistent=persistent,
            )
