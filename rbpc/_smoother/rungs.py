"""The smoothers that `auto` chooses from, and what each is expected to cost.

The costs were measured on finite elements in one to three dimensions. Beside a product, a sweep is
dearer where rows are short, which is where a vector weighs more.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rbpc._petsc import COMPLEX, PETSc, Scalar, has_entries, native
from rbpc._smoother.base import Task
from rbpc._smoother.inner import Costs, stale_rate
from rbpc._smoother.pricing import Fill

FACTOR_BYTES = 2**30
"""A factorisation is tried only if it is expected to take at most this much on each rank."""

_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_MEMORY = 0.8
# PETSc's test for a zero pivot is absolute, so would depend on the units.
_NO_PIVOT = "1e-300"


@dataclass(eq=False)
class Rung:
    """A PC, what it should cost, and what it has cost. Work is in products."""

    name: str
    settings: dict[str, Any]
    costs: Costs
    rate: float
    """The iterations for a digit that it is expected to take when fresh."""
    beside_sor: float | None = None
    """Or their number relative to SOR's."""
    exact: bool = False
    failed: bool = False
    tenures: int = 0
    """How often it has been taken. Each time it costs more, so that none comes and goes."""
    regret: float = 0.0
    """What it would have saved, had it been in use instead."""
    work: float = field(default=0.0, init=False)
    digits: float = field(default=0.0, init=False)
    iterations: float = field(default=0.0, init=False)

    @property
    def symmetric(self) -> bool:
        """Whether it is only for symmetric matrices."""
        return self.name.startswith(("icc", "cholesky"))

    def record(self, iterations: int, digits: float, work: float) -> None:
        """Add a run to its fading totals."""
        fading = _MEMORY ** (max(digits, 1) / 4)
        self.iterations = fading * self.iterations + iterations
        self.digits = fading * self.digits + digits
        self.work = fading * self.work + work

    def steps(self, digits: float) -> float:
        """The iterations that it needs for so many digits."""
        return digits * (self.iterations / max(self.digits, 0.1) if self.work else self.rate)

    def cost(self, digits: float, uneven: float | None, task: Task) -> float:
        """The work for so many digits, after the matrix has changed so ``uneven``ly, if at all."""
        step = 1 + self.costs.apply + 10 * task.prices.vector
        if self.work:
            return max(step, digits * self.work / max(self.digits, 0.1))
        rate = self.rate if task.traits.definite or self.exact else 10 * self.rate
        fresh = step * max(1, rate * digits)
        if uneven is None:
            return fresh
        return min(fresh + self.costs.renew, step * max(1, stale_rate(rate, uneven) * digits))


def first_rung(task: Task) -> Rung:
    """SOR, or what the matrix allows in its place. Collective."""
    system = task.system
    if has_entries(system.P) and not system.comm.any(not system.diagonal.all()):
        return Rung("sor", {"pc_type": "sor"}, Costs(1.5 + 22 * task.prices.vector), 10)
    if system.comm.any(bool(np.isnan(system.diagonal).any())):
        return Rung("none", {"pc_type": "none"}, Costs(0.1), 100)
    return Rung("jacobi", {"pc_type": "jacobi", "pc_jacobi_abs": True}, Costs(0.3), 1000)


def higher_rungs(task: Task, omega: float, pivots: bool) -> Iterator[Rung]:
    """Those that suit the matrix. Collective.

    Args:
        omega: That of SOR. The more it over-relaxes, the less an incomplete factor adds.
        pivots: The diagonal has no zero.
    """
    system, traits, prices = task.system, task.traits, task.prices
    if not native.has_rows(system.P):
        return
    fill = Fill.of(system.comm, system.P, prices.stored, traits.hermitian)
    symmetric = traits.hermitian and not COMPLEX
    if pivots:
        positive = symmetric and not system.comm.any(bool((system.diagonal.real < 0).any()))
        kind = "icc" if positive else "ilu"
        settings = {"pc_type": "bjacobi", "sub_pc_type": kind}
        # ICC's own shift can go on for ever.
        settings |= {"sub_pc_factor_zeropivot": _NO_PIVOT, "sub_pc_factor_shift_type": "none"}
        incomplete = Rung(
            kind,
            settings,
            Costs(1.1 + 11 * prices.vector, 14 - 4 * fill.narrow, 15),
            10,
            0.6 / (2 - omega) ** 0.7,
        )
        if fill.narrow:
            incomplete = replace(incomplete, rate=0.1, beside_sor=None, exact=system.comm.size == 1)
        yield incomplete
        yield Rung("gamg", _MULTIGRID, Costs(5.5 + 110 * prices.vector, 50, 400), 1.15)
    if not task.definite:
        yield from _factorisations(task, fill, symmetric, pivots)


def _factorisations(task: Task, fill: Fill, symmetric: bool, pivots: bool) -> Iterator[Rung]:
    """Their costs are worked out in bytes read."""
    system, product = task.system, task.prices.product
    rows, entries, operations = fill.rows, fill.entries, fill.operations
    kind, both = ("cholesky", 1) if symmetric else ("lu", 2)
    size, ranks = both * entries * (4 + np.dtype(Scalar).itemsize), system.comm.size
    singular = bool(system.A.getNullSpace() or system.A.getTransposeNullSpace())
    mumps = PETSc.Sys.hasExternalPackage("mumps")

    def rung(package: str, settings: dict[str, Any], *work: float) -> Rung:
        costs = Costs(*(amount / product for amount in work))
        return Rung(f"{kind} ({package})", settings, costs, 0.1, exact=True)

    def on_each_rank(package: str, settings: dict[str, Any], *work: float) -> Rung:
        settings = settings | {"pc_type": kind, "pc_factor_mat_solver_type": package}
        if ranks > 1:
            settings = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in settings.items()}
        return rung(package, settings, *(ranks * amount for amount in work))

    if size <= FACTOR_BYTES and (not mumps or (pivots and not singular)):
        settings = {"pc_factor_mat_ordering_type": "nd"}
        shifted = singular or not pivots
        settings |= (
            {"pc_factor_shift_type": "nonzero"} if shifted else {"pc_factor_zeropivot": _NO_PIVOT}
        )
        renew = 8 * both * operations + 10 * product
        yield on_each_rank("petsc", settings, 30 * entries, renew, 3 * renew + 200 * product)
        if symmetric and pivots and not singular and PETSc.Sys.hasExternalPackage("suitesparse"):
            renew = 5000 * rows + operations
            # It would warn on stdout about an indefinite matrix, which only means another rung.
            quiet = {"mat_cholmod_print": "0"}
            yield on_each_rank("cholmod", quiet, 40 * entries, renew, renew + 600 * product)
    if size <= FACTOR_BYTES * ranks and mumps:
        settings = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        # Room for delayed pivots can slow a renewal by a third, and a definite matrix has none.
        definite = symmetric and task.traits.definite and pivots and not singular
        settings["mat_mumps_icntl_14"] = "50" if definite else "200"
        if singular:
            settings["mat_mumps_icntl_24"] = "1"
        renew = 25000 * rows + 1.2 * both * operations + 100 * entries
        yield rung("mumps", settings, 3500 * rows + 45 * entries, renew, renew + 900 * product)
