"""Drawn nonlinear programs, each run with RBSNES and without it, from the same starts.

RBPC_TEST_SOLVES=10000 makes a long run, and RBPC_TEST_SEED another one.
"""

import os
from collections import Counter

import numpy as np
import pytest
from nonlinear.branches import count_departures
from nonlinear.problems import EXACT, ITERATIVE, RBSNES, Diffusion, Linear, Program, distance
from petsc4py import PETSc
from support import to_array, to_vec

SOLVES_EACH = 36
SOLVES = int(os.environ.get("RBPC_TEST_SOLVES", [400, 150, 110][min(PETSc.COMM_WORLD.size, 3) - 1]))
FIRST = int(os.environ.get("RBPC_TEST_SEED", 1000 * PETSc.COMM_WORLD.size))
SMALL_STEP = PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE

LINEAR_SOLVERS = [
    EXACT,
    ITERATIVE,
    f"{ITERATIVE} -snes_ksp_ew",
    f"{ITERATIVE} -snes_ksp_ew -snes_ksp_ew_version 1",
    f"{ITERATIVE} -snes_mf_operator",
    "-ksp_type bcgs -pc_type bjacobi -ksp_rtol 1e-3",
    "-ksp_type fgmres -pc_type " + ("lu" if PETSc.COMM_WORLD.size == 1 else "redundant"),
]
HABITS = [
    "",
    "",
    "-snes_lag_jacobian 2",
    "-snes_lag_jacobian 3 -snes_lag_jacobian_persists",
    "-snes_lag_preconditioner 7 -snes_lag_preconditioner_persists",
    "-snes_linesearch_type basic",
    "-snes_linesearch_type cp",
    "-snes_force_iteration",
    "-snes_max_it 4",
    "-npc_snes_type newtonls -npc_snes_max_it 1 -npc_pc_type redundant",
]
TOLERANCES = [
    "",
    "-snes_stol 0",
    "-snes_stol 0 -snes_rtol 1e-5",
    "-snes_rtol 1e-11",
    "-snes_stol 0 -snes_rtol 0 -snes_atol 1e-7",
]
OWN_OPTIONS = ["", "", "", "-snes_rb_max_size 6"]


class Case:
    """One drawn program, in its two versions, and its sequence."""

    def __init__(self, seed):
        self._random = random = np.random.default_rng(seed)
        pick = self._pick
        kind, boundary = (
            pick([Diffusion, Diffusion, Linear]),
            pick(["enforced", "left out", "none"]),
        )
        singular = boundary == "none" and kind is Diffusion
        boundary = "enforced" if boundary == "none" and not singular else boundary
        linear = "-pc_type jacobi -ksp_gmres_restart 60" if singular else pick(LINEAR_SOLVERS)
        habit = pick(HABITS[:-1] if singular or "mf" in linear else HABITS)
        self.text = f"{linear} {habit} {pick(TOLERANCES)}"
        self.extra = pick(
            ["none"] * 4 + ["domain", "rhs", "own test"] + ["bounds"] * (not singular)
        )
        method = "vinewtonrsls" if self.extra == "bounds" else "newtonls"
        if method != "newtonls":
            self.text = ITERATIVE
        shape = pick([(12, 5), (30, 1), (2, 1)] + [(50, 26)] * (linear == EXACT))
        ours = f"{RBSNES} {pick(OWN_OPTIONS)}"
        self.ours, self.stock = (
            Program(kind(shape, boundary), f"{text} {self.text}", self._prepare)
            for text in (ours, f"-snes_type {method}")
        )
        self.path, self.starts = (
            pick(["line", "line", "plane", "drift"]),
            pick(["last"] * 3 + ["zero", "rough"]),
        )
        self.odd = dict(
            zip(
                random.integers(10, SOLVES_EACH, 2),
                (pick(["NaN", "noise", "repeat"]), "jump"),
                strict=True,
            )
        )
        self.label = (
            f"{kind.__name__} {boundary} {shape} {self.text} {self.extra} {self.path} {self.starts}"
        )

    def _pick(self, choices):
        return choices[self._random.integers(len(choices))]

    def _prepare(self, program):
        size, snes, residual = program.problem.size, program.snes, program.problem.residual
        program.steps = []
        snes.setMonitor(lambda snes, step, norm: program.steps.append((step, norm)))
        if self.extra == "bounds":
            snes.setVariableBounds(to_vec(np.full(size, -5.0)), to_vec(np.full(size, 0.7)))
        elif self.extra == "own test":
            snes.setConvergenceTest(lambda snes, step, norms: 2 * (norms[2] < 1e-6))
        elif self.extra == "domain" and program.problem.boundary != "none":
            program.problem.residual = lambda u: residual(u) + np.where(u.real < -0.2, np.nan, 0)

    def problems(self):
        """Set both programs to each problem in turn, and yield its start and right-hand side."""
        random, x = self._random, self.ours.problem.x
        for step in range(SOLVES_EACH):
            t, odd = random.uniform(size=2), self.odd.get(step)
            drift = 0.5 + 0.5 * np.sin(0.1 * step + np.array([0, 2]))
            mu = {"line": (t[0], 1 - t[0]), "plane": t, "drift": drift}[self.path]
            noise = random.normal(size=len(x))
            factor = {"NaN": np.nan, "jump": 6.0}.get(odd, 1.0)
            for problem in (self.ours.problem, self.stock.problem) * (odd != "repeat"):
                problem.set(mu)
                problem.load = factor * problem.load + (noise - noise.mean()) * (odd == "noise")
            last = np.nan_to_num(to_array(self.ours.x))
            start = {"last": last, "zero": 0 * last, "rough": last + 0.02 * np.cos(3 * t[1] * x)}
            shape = np.cos(np.pi * x) * ~self.ours.problem.fixed
            yield start[self.starts], mu[0] * shape if self.extra == "rhs" else None


def check(case, start, b):
    """One solve of both programs. Returns what came of it."""
    ours, stock = case.ours, case.stock
    ours.steps.clear()
    rhs = None if b is None else to_vec(b)
    u, expected = ours.solve(start=start, b=rhs), stock.solve(start=start, b=rhs)
    snes, reason = ours.snes, ours.snes.getConvergedReason()
    if reason < 0:
        assert stock.snes.getConvergedReason() < 0
        assert reason == stock.snes.getConvergedReason() or "persists" in case.text
        return "failures"
    assert ours.steps[-1] == (snes.getIterationNumber(), snes.getFunctionNorm())
    assert snes.getFunctionEvaluations() == ours.calls["residuals"] or "npc" in case.text
    if case.extra == "bounds":
        assert np.array_equal(u, expected)
        return "with bounds"
    first, last = (
        np.linalg.norm(ours.problem.residual(v) - (0 if b is None else b)) for v in (ours.start, u)
    )
    rtol, atol, *_ = snes.getTolerances()
    goal = 1e-6 if case.extra == "own test" else max(rtol * first, atol)
    assert ours.steps[0][1] == pytest.approx(first) and snes.getFunctionNorm() == pytest.approx(
        last
    )
    assert last <= goal or reason == SMALL_STEP
    if stock.snes.getConvergedReason() > 0:
        # The Jacobians' least eigenvalues are about 1.
        assert distance(u, expected) <= 1e-6 + 4 * goal / np.linalg.norm(expected)
    if ours.problem.boundary == "left out":
        fixed = ours.problem.fixed
        assert u[fixed] == pytest.approx(ours.start[fixed], abs=1e-12)
    return "misses" if ours.calls["jacobians"] else "without a Jacobian"


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.timeout(240 + SOLVES)
def test_drawn_programs_keep_the_promise():
    outcomes = Counter()
    for seed in range(FIRST, FIRST + max(SOLVES // SOLVES_EACH, 1)):
        case = Case(seed)
        for step, (start, b) in enumerate(case.problems()):
            try:
                outcomes[check(case, start, b)] += 1
            except AssertionError as error:
                raise AssertionError(f"seed {seed}, solve {step}: {case.label}") from error
    PETSc.Sys.Print(dict(outcomes))
    assert outcomes["without a Jacobian"] > 0.15 * outcomes.total()


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(240 + SOLVES)
def test_bistable_problems_end_on_newton_s_branch():
    counts, seed = Counter(), FIRST
    while counts["solves"] < SOLVES:
        counts += count_departures(seed, min(100, SOLVES // 2))
        seed += 1
    PETSc.Sys.Print(dict(counts))
    assert counts["without a Jacobian"] > 0
    assert counts["departures"] <= 2 * counts["solves"] // 10_000
