"""RBSNES on whole programs, beside stock Newton and beside a start that is chosen by hand."""

import math
from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from benchmarks.peers import CG, GAMG, ILU, MUMPS, Options
from benchmarks.problems import programs
from benchmarks.race import RTOL, SLACK, Lane, Rules, race
from benchmarks.results import Race

_COMMON = {"mat_type": "aij", "snes_rtol": RTOL, "snes_stol": 0, "mat_mumps_icntl_14": 100}
_RBSNES = {"snes_type": "python", "snes_python_type": "rbpc.RBSNES"}
_FORCING = {"snes_ksp_ew": None, "snes_ksp_ew_rtol0": 1e-2}
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 60}
_KEPT = {"snes_lag_preconditioner": 30, "snes_lag_preconditioner_persists": True}
_LU = MUMPS | {"pc_type": "lu"}
_PEERS: dict[str, Options] = {
    "CG, ILU": CG | ILU | _FORCING,
    "kept GAMG": _GMRES | GAMG | _FORCING | _KEPT,
    "LU": {"ksp_type": "preonly"} | _LU,
    "kept LU": _GMRES | _LU | _FORCING | _KEPT,
    "Cholesky": {"ksp_type": "preonly"} | MUMPS,
    "kept Cholesky": _GMRES | MUMPS | _KEPT | {"ksp_rtol": 1e-3},
}
# The start by hand is timed on so many solves, spread evenly, as it improves along the sequence.
_SAMPLES_BY_HAND = 12


class Sequence:
    """Takes a program from solve to solve, and keeps the solutions for a start by hand."""

    def __init__(self, program: programs.Program) -> None:
        self.program, self._random = program, np.random.default_rng(1)
        self.problem = fd.NonlinearVariationalProblem(program.F, program.u, program.bcs)
        self._points: list[np.ndarray] = []
        self._solutions: list[np.ndarray] = []
        self._pose()

    def advance(self, x: PETSc.Vec) -> None:
        self._solutions.append(x.array_r.copy())
        self.put(self._solutions[-1])
        self._pose()

    def put(self, values: np.ndarray) -> None:
        with self.program.u.dat.vec_wo as u:
            u.array[:] = values

    def residual_norm(self) -> float:
        bcs = self.problem.bcs
        with fd.assemble(self.problem.F, bcs=bcs, zero_bc_nodes=True).dat.vec_ro as r:
            return float(r.norm())

    def start_by_hand(self) -> np.ndarray:
        """The solution for the nearest earlier parameters, or a parabola through three steps."""
        last = self._solutions[-3:]
        if self.program.ranges and last:
            distances = np.linalg.norm(np.array(self._points[:-1]) - self._points[-1], axis=1)
            return self._solutions[int(np.argmin(distances))]
        return last[0] - 3 * last[1] + 3 * last[2] if len(last) == 3 else self.start

    def _pose(self) -> None:
        program = self.program
        self._points.append(point := self._random.uniform(size=len(program.ranges)))
        values = [
            low + t * (high - low) for t, (low, high) in zip(point, program.ranges, strict=True)
        ]
        program.update(values or len(self._solutions))
        for bc in self.problem.bcs:
            bc.apply(program.u)
        with program.u.dat.vec_ro as u:
            self.start = u.array_r.copy()
        self.first_norm = self.residual_norm()


class Newton:
    """A NonlinearVariationalSolver. On a linear program, a stock one takes a single step."""

    def __init__(self, sequence: Sequence, options: Options) -> None:
        if sequence.program.linear:
            options = {key: value for key, value in options.items() if key not in _FORCING}
            options = {"snes_type": "ksponly"} | options | {"ksp_rtol": RTOL / 2}
        self._sequence = sequence
        self._solver = fd.NonlinearVariationalSolver(
            sequence.problem, solver_parameters=_COMMON | options
        )
        self.x = self._solver.snes.getSolution()

    def solve(self) -> int:
        self._solver.solve()
        self.x = self._solver.snes.getSolution()
        return int(self._solver.snes.getLinearSolveIterations())

    def residual(self) -> float:
        """Relative to the program's start, which is then restored for the next solver."""
        sequence = self._sequence
        ratio = sequence.residual_norm() / sequence.first_norm
        sequence.put(sequence.start)
        return ratio


class ByHand(Newton):
    """Stock Newton from a better start. It is told for free which residual will do."""

    def solve(self) -> int:
        sequence, snes = self._sequence, self._solver.snes
        sequence.put(sequence.start_by_hand())
        snes.setTolerances(rtol=0, atol=RTOL * sequence.first_norm)
        if sequence.program.linear:
            snes.getKSP().setTolerances(rtol=0, atol=RTOL / 2 * sequence.first_norm)
        return super().solve()


def whole(
    title: str,
    make: Callable[[int], programs.Program],
    cells: int,
    solves: int,
    peers: tuple[str, ...],
    tiny: bool,
) -> Race:
    """rbpc and the start by hand get the options of the first of the ``peers``."""
    solves, sequence = 4 if tiny else solves, Sequence(make(4 if tiny else cells))
    rules, options = Rules(screening=2.5, patience=5, limit=120), _PEERS[peers[0]]
    by_hand = Lane("By hand", partial(ByHand, sequence, options), solves, rules, SLACK)
    stride, steps = math.ceil(solves / _SAMPLES_BY_HAND), iter(range(1, solves))
    by_hand.solve()

    def advance(x: PETSc.Vec) -> None:
        sequence.advance(x)
        if next(steps) % stride == stride // 2:
            by_hand.solve()

    ours = {"`RBSNES`": partial(Newton, sequence, options | _RBSNES)}
    stock = {name: partial(Newton, sequence, _PEERS[name]) for name in peers}
    result = race(title, solves, advance, ours, stock, rules)
    first, *sampled = by_hand.run.seconds or [math.nan]
    by_hand.run.seconds = [first, *np.repeat(sampled, stride).tolist()][:solves]
    result.ours.append(by_hand.run)
    return result


_ILU_FIRST, _GAMG_FIRST = ("CG, ILU", "kept GAMG"), ("kept GAMG", "CG, ILU")
_ENTRIES = {
    "diffusion": ("Nonlinear diffusion", programs.diffusion, 28, 300, _GAMG_FIRST),
    "cavity": ("Driven cavity", programs.cavity, 40, 300, ("kept LU", "LU")),
    "block": ("Hyperelastic block", programs.block, 24, 300, ("kept Cholesky", "Cholesky")),
    "radiator": ("Radiating plate", programs.radiator, 160, 300, ("kept GAMG", "kept Cholesky")),
    "quarters": ("Four parameters", programs.quarters, 26, 400, _ILU_FIRST),
    "furnace": ("Furnace: time steps", programs.furnace, 24, 300, _ILU_FIRST),
    "phases": ("Allen-Cahn: time steps", programs.phases, 220, 100, ("CG, ILU",)),
    "lens": ("Linear, not affine", programs.lens, 28, 300, _ILU_FIRST),
    "arch": ("Linear, moving mesh", programs.arch, 48, 300, ("Cholesky",)),
    "noise": ("Random loads", programs.noise, 24, 100, ("CG, ILU",)),
    "large": ("Nonlinear diffusion, large", programs.diffusion, 62, 300, ("kept GAMG",)),
}
RACES = {name: partial(whole, *entry) for name, entry in _ENTRIES.items()}
