"""RBSNES beside the same program without it."""

import numpy as np
import pytest
from nonlinear.problems import (
    EXACT,
    ITERATIVE,
    RBSNES,
    Diffusion,
    Linear,
    Program,
    distance,
    learned,
    line,
    total,
)
from petsc4py import PETSc
from support import to_array, to_vec, uniform

from rbpc._snes.fields import call

Reason = PETSc.SNES.ConvergedReason
in_parallel = pytest.mark.parallel([1, 2])  # The differential test runs on three ranks too.
LATER = line(8, seed=1)


def pair(text, problem=Diffusion, **settings):
    """The program with RBSNES, and without."""
    return [Program(problem(), f"{kind} {text}", **settings) for kind in (RBSNES, "")]


def recorded(program):
    """A list that takes each call of a monitor: its step, its norm, and the true norm there."""
    calls = []

    def monitor(snes, step, norm):
        true = np.linalg.norm(program.problem.residual(to_array(snes.getSolution())))
        calls.append((step, norm, true, snes.getFunction()[0].norm()))

    program.snes.setMonitor(monitor)
    return calls


@in_parallel
@pytest.mark.parametrize("boundary", ["enforced", "left out", "none", "penalty"])
def test_later_solves_take_a_few_residuals_and_end_where_newton_does(boundary):
    text = "-snes_stol 0 " + (
        "-ksp_type gmres -ksp_rtol 1e-11 -pc_type bjacobi -sub_pc_factor_shift_type nonzero"
        if boundary == "none"
        else EXACT
    )
    ours, stock = pair(text, lambda: Diffusion(boundary=boundary))
    if boundary == "penalty":  # The plain norm sees nothing else, so Newton takes just one step.
        ours, stock = pair(text, lambda: Linear(boundary=boundary))
    ours.sweep(line(50))
    calls = []
    for mu in LATER:
        start = to_array(ours.x) + (mu[0] if boundary == "none" else 0)
        assert distance(ours.solve(mu, start), stock.solve(mu, start)) < 1e-6
        calls.append(ours.calls.copy())
    assert total(calls, "jacobians") <= 1
    assert total(calls, "residuals") <= 5 * len(LATER)


@in_parallel
def test_monitors_counts_and_history_are_true_for_every_kind_of_solve():
    program = Program(Diffusion(), f"{RBSNES} {ITERATIVE} -snes_stol 0")
    snes, calls, linear = program.snes, recorded(program), []
    snes.setConvergenceHistory(reset=True)
    snes.getKSP().setMonitor(lambda ksp, step, norm: linear.append(step > 0))
    kinds = set()
    for mu in line(30):
        calls.clear()
        linear.clear()
        u = program.solve(mu)
        steps, norms, true, held = np.transpose(calls)
        assert list(steps) == list(range(snes.getIterationNumber() + 1))
        assert norms == pytest.approx(true) and norms == pytest.approx(held)
        assert norms[-1] == snes.getFunctionNorm() <= 1e-8 * norms[0]
        assert list(snes.getConvergenceHistory()[0]) == list(norms)
        assert snes.getConvergenceHistory()[1].sum() == sum(linear)
        assert snes.getConvergedReason() == Reason.CONVERGED_FNORM_RELATIVE
        assert snes.getFunctionEvaluations() == program.calls["residuals"]
        assert snes.getLinearSolveIterations() == sum(linear)
        assert np.array_equal(program.last_point, u), "callbacks leave their state at the solution"
        kinds.add((program.calls["jacobians"] > 0, sum(linear) > 0))
    assert kinds == {(True, True), (False, True), (False, False)}


@in_parallel
def test_the_first_solve_is_the_stock_solve_to_the_last_bit():
    ours, stock = pair(f"{ITERATIVE} -snes_ksp_ew -snes_lag_preconditioner 2")
    histories = recorded(ours), recorded(stock)
    assert np.array_equal(ours.solve(), stock.solve())
    assert histories[0] == histories[1] and ours.calls == stock.calls


@pytest.mark.parametrize(
    "text",
    [
        f"{ITERATIVE} -snes_ksp_ew",
        f"{ITERATIVE} -snes_mf_operator",
        f"{ITERATIVE} -snes_fd_color",
        f"{ITERATIVE} -ksp_error_if_not_converged -snes_error_if_not_converged",
        f"{EXACT} -snes_lag_jacobian 2",
        f"{EXACT} -snes_lag_jacobian 3 -snes_lag_jacobian_persists",
        f"{EXACT} -snes_linesearch_type basic -snes_linesearch_damping 0.8",
        f"{EXACT} -snes_linesearch_type cp",
        f"{EXACT} -npc_snes_type newtonls -npc_snes_max_it 1 -npc_pc_type lu",
        f"{EXACT} -snes_rb_inner_snes_type newtontr",
        "-pc_type lu -snes_lag_preconditioner 30 -snes_lag_preconditioner_persists",
        "-ksp_type python -ksp_python_type rbpc.RBKSP -pc_type ilu",
    ],
)
def test_it_learns_under_the_program_s_habits(text):
    program = learned(text=text, solves=50)
    calls = program.sweep(LATER)
    assert total(calls, "jacobians") <= 1 and total(calls, "residuals") <= 8 * len(LATER)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("mat_type", ["baij", "dense"])
def test_it_learns_from_other_formats(mat_type):
    program = learned(text="-pc_type jacobi -ksp_gmres_restart 60", solves=40, mat_type=mat_type)
    assert total(program.sweep(LATER), "jacobians") <= 1


def test_the_ksp_and_the_line_search_keep_what_was_set_in_code():
    checks = []

    def prepare(program):
        program.snes.getKSP().setTolerances(rtol=3e-4, max_it=77)
        program.snes.getKSP().setType("bcgs")
        program.snes.setLineSearchPreCheck(lambda x, y: checks.append(1))

    program = learned(text="", solves=20, prepare=prepare)
    ksp = program.snes.getKSP()
    assert (ksp.getType(), ksp.rtol, ksp.max_it) == ("bcgs", 3e-4, 77) and checks


def bounded(program):
    size = program.problem.size
    program.snes.setVariableBounds(to_vec(np.full(size, -1.0)), to_vec(np.full(size, 0.6)))


def updating(program):
    program.snes.setUpdate(lambda snes, step: program.calls.update(["updates"]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("method", "text", "prepare"),
    [
        ("vinewtonrsls", ITERATIVE, bounded),
        ("vinewtonssls", ITERATIVE, bounded),
        ("newtonls", EXACT, updating),
        ("newtonls", "-snes_mf -pc_type none", None),
        ("newtonls", f"{EXACT} -snes_convergence_test skip -snes_max_it 2", None),
        ("newtonls", f"{EXACT} -snes_norm_schedule none -snes_max_it 2", None),
        ("ksponly", EXACT, None),
        ("qn", f"{EXACT} -snes_qn_m 3 -snes_qn_scale_type jacobian", None),
        (
            "ngmres",
            f"-npc_snes_type newtonls {EXACT.replace('-', '-npc_')} -npc_snes_max_it 1",
            None,
        ),
    ],
)
def test_what_cannot_be_learned_from_is_the_stock_solver_s(method, text, prepare):
    ours = Program(Diffusion(), f"{RBSNES} -snes_rb_inner_snes_type {method} {text}", prepare)
    stock = Program(Diffusion(), f"-snes_type {method} {text}", prepare)
    for mu in line(6):
        assert np.array_equal(ours.solve(mu), stock.solve(mu)) and ours.calls == stock.calls
        assert ours.snes.getConvergedReason() == stock.snes.getConvergedReason()


@in_parallel
def test_bounds_that_come_late_are_kept():
    ours, stock = learned(solves=20), Program(Diffusion(), f"-snes_type vinewtonrsls {EXACT}")
    bounded(ours), bounded(stock)
    u = ours.solve(LATER[0])
    assert u.real.max() == 0.6 and distance(u, stock.solve(LATER[0])) < 1e-7


@in_parallel
def test_a_right_hand_side_is_part_of_the_problem():
    ours, stock = pair(f"{EXACT} -snes_stol 0")
    for t, _ in line(35):
        b = to_vec(2 * t * ours.problem.x**2 * ~ours.problem.fixed)
        assert distance(ours.solve(b=b), stock.solve(b=b)) < 1e-7
    assert ours.calls["jacobians"] == 0


def test_the_tolerance_is_relative_to_the_program_s_start():
    program = learned()
    near = program.solve((0.5, 0.5))
    assert program.reduction(program.solve((0.5001, 0.4999), near)) <= 1e-8


def test_a_start_that_passes_takes_one_residual():
    program = learned(text=f"{EXACT} -snes_atol 1e-11", solves=20)
    program.snes.setTolerances(atol=1e-4)
    program.solve()
    assert program.calls == {"residuals": 1} and program.snes.getIterationNumber() == 0


@pytest.mark.parametrize("rule", ["residual", "step", "three steps"])
def test_the_program_s_own_test_decides(rule):
    def test(snes, step, norms):
        _, length, norm = norms
        met = {"residual": norm < 1e-11, "step": 0 < length < 1e-7, "three steps": step >= 3}
        return Reason.CONVERGED_ITS if met[rule] else 0

    program = learned(solves=30)
    program.snes.setConvergenceTest(test)
    for mu in LATER:
        norm = np.linalg.norm(program.problem.residual(program.solve(mu)))
        assert program.snes.getConvergedReason() == Reason.CONVERGED_ITS
        assert norm < 1e-11 if rule == "residual" else program.calls["jacobians"]
        assert rule != "three steps" or program.snes.getIterationNumber() == 3


def test_steps_within_the_basis_do_not_count_as_small_steps():
    program = learned(text=EXACT, solves=8)
    program.snes.setTolerances(stol=1e-3)
    for mu in LATER:
        u = program.solve(mu)
        assert program.calls["jacobians"] or program.reduction(u) <= 1e-8


def test_a_tolerance_below_rounding_ends_by_the_step_as_newton_s_does():
    ours, stock = pair(f"{EXACT} -snes_rtol 1e-19")
    for mu in line(30):
        assert distance(ours.solve(mu), stock.solve(mu)) < 1e-10
        assert ours.snes.getConvergedReason() == Reason.CONVERGED_SNORM_RELATIVE


@in_parallel
@pytest.mark.parametrize("fault", ["NaN load", "no solution", "few steps", "few residuals", "KSP"])
def test_it_fails_as_the_stock_solver_does_and_then_carries_on(fault):
    ours, stock = (
        learned(text=ITERATIVE, solves=40),
        Program(Diffusion(), f"{ITERATIVE} -snes_stol 0"),
    )
    start = to_array(ours.x)
    for program in (ours, stock):
        program.problem.set((0.5, 0.5))
        program.problem.load = {"NaN load": np.nan}.get(fault, 30 * np.cos(9 * program.problem.y))
        program.problem.growth *= -50 if fault == "no solution" else 1
        program.snes.setTolerances(max_it=2 if fault == "few steps" else 12)
        program.snes.setMaxFunctionEvaluations(3 if fault == "few residuals" else 1000)
        program.snes.getKSP().setTolerances(max_it=1 if fault == "KSP" else 1000)
    assert np.array_equal(ours.solve(start=start), stock.solve(start=start))
    assert ours.snes.getConvergedReason() == stock.snes.getConvergedReason() < 0
    ours.snes.setTolerances(max_it=50)
    ours.snes.setMaxFunctionEvaluations(1000)
    ours.snes.getKSP().setTolerances(max_it=1000)
    ours.solve(LATER[0], start)
    assert total(ours.sweep(line(24, seed=2))[-6:], "jacobians") <= 1


@in_parallel
@pytest.mark.parametrize(
    ("signal", "call_number"), [("NaN", 2), ("flag", 2), ("exception", 3), ("flag", 4), ("NaN", 4)]
)
def test_a_residual_undefined_at_our_point_costs_only_the_guess(signal, call_number):
    program = learned(solves=12)

    def residual(snes, x, f):
        program.residual(snes, x, f)
        if program.calls["residuals"] == call_number and snes.comm.rank == snes.comm.size - 1:
            if signal == "exception":
                raise ValueError("math domain error")
            call("SNESSetFunctionDomainError", snes.handle) if signal == "flag" else f.array.fill(
                np.nan
            )

    program.snes.setFunction(residual, program.snes.getFunction()[0])
    program.sweep(LATER[:1])
    program.snes.setFunction(program.residual, program.snes.getFunction()[0])
    assert total(program.sweep(line(40, seed=2))[-6:], "jacobians") <= 1


def test_an_error_at_the_program_s_own_start_is_raised():
    program = learned(solves=12)
    program.problem.residual = lambda u: 1 / 0
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        program.solve()


def test_an_interrupt_at_our_point_is_not_swallowed():
    program = learned(solves=12)

    def residual(snes, x, f):
        program.residual(snes, x, f)
        if program.calls["residuals"] == 2:
            raise KeyboardInterrupt

    program.snes.setFunction(residual, program.snes.getFunction()[0])
    with pytest.raises((KeyboardInterrupt, PETSc.Error)):
        program.solve(LATER[0])


@in_parallel
def test_boundary_values_stay_when_a_shared_basis_comes_from_other_conditions():
    text = f"{EXACT} -snes_rb_share other_conditions"
    learned(Diffusion(boundary="left out"), text, solves=30)
    ours, stock = pair(text, lambda: Diffusion(boundary="left out"))
    for program in (ours, stock):
        program.problem.fixed[-5:] = True
    for mu in LATER:
        assert distance(ours.solve(mu), stock.solve(mu)) < 1e-6


@pytest.mark.parametrize("problem", [Diffusion, Linear])
def test_where_nothing_can_be_learned_it_adds_few_residuals(problem):
    ours, stock = pair(EXACT, lambda: problem((40, 6)))
    counts = np.zeros((2, 2))
    for load in uniform(100, ours.problem.size):
        for program, count in zip((ours, stock), counts, strict=True):
            program.problem.load = 20 * (load - 0.5)
            program.solve()
            count += program.calls["residuals"], program.calls["jacobians"]
    (residuals, jacobians), (usual_residuals, usual_jacobians) = counts
    assert residuals / 4 + jacobians <= 1.04 * (usual_residuals / 4 + usual_jacobians)


def test_a_test_that_reads_the_update_vector_sees_the_true_step():
    program = learned(solves=6)
    program.snes.setConvergenceTest(
        lambda snes, step, norms: step > 0 and snes.getSolutionUpdate().norm() < 1e-7
    )
    for mu in uniform(12, 2):
        assert program.reduction(program.solve(mu)) < 1e-8


def test_solutions_that_are_zero_leave_nothing_to_guess_from():
    program = Program(Linear(), f"{RBSNES} {EXACT}")
    program.problem.load = program.problem.value = 0
    for start in uniform(6, program.problem.size):
        assert abs(program.solve(start=start)).max() < 1e-12


def test_a_penalty_that_comes_late_does_not_hide_the_other_rows():
    ours, stock = pair(f"{EXACT} -snes_stol 0", Linear)
    ours.sweep(line(25))
    ours.problem.boundary = stock.problem.boundary = "penalty"
    for mu in uniform(20, 2):
        start = to_array(ours.x)
        assert distance(ours.solve(mu, start), stock.solve(mu, start)) < 1e-6


@pytest.mark.parametrize("signal", ["flag", "exception"])
def test_a_jacobian_undefined_at_our_point_costs_only_the_guess(signal):
    program, spoiled = learned(solves=4), []

    def jacobian(snes, x, J, P):
        program.jacobian(snes, x, J, P)
        if not spoiled and not np.array_equal(to_array(x), program.start) and snes.its == 0:
            spoiled.append(True)
            if signal == "exception":
                raise ValueError("math domain error")
            call("SNESSetJacobianDomainError", snes.handle)

    program.snes.setJacobian(jacobian, program.J)
    program.sweep(uniform(8, 2))
    assert spoiled
