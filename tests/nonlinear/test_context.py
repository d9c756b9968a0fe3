"""RBSNES's options, basis, files, totals and resources."""

import tracemalloc

import numpy as np
import pytest
from nonlinear.problems import EXACT, ITERATIVE, RBSNES, Diffusion, Program, learned, line, total
from petsc4py import PETSc
from support import options, to_vec, uniform

import rbpc
from rbpc._petsc.comm import Comm

in_parallel = pytest.mark.parallel([1, 2])  # The differential test runs on three ranks too.
LATER = line(8, seed=1)
QUIET = f"{RBSNES} -snes_stol 0 {EXACT}"


@pytest.fixture
def folder(tmp_path):
    return PETSc.COMM_WORLD.tompi4py().bcast(tmp_path)


def viewed(snes, folder):
    viewer = PETSc.Viewer().createASCII(str(folder / "view"))
    snes.view(viewer)
    viewer.destroy()
    return (folder / "view").read_text()


@in_parallel
def test_solvers_that_are_each_made_for_one_solve_learn_by_sharing():
    u, calls = None, []
    for mu in line(36):
        program = Program(Diffusion(), f"{QUIET} -snes_rb_share one_solve_each")
        u = program.solve(mu, u)
        assert program.reduction(u) <= 1e-8
        calls.append(program.calls)
        stats = program.context.stats
        program.snes.destroy()
    assert total(calls[-6:], "jacobians") <= 1 and stats.solves == 36


@in_parallel
def test_a_saved_run_goes_on_from_its_first_solve(folder):
    first = learned(text=f"{EXACT} -snes_rb_save {folder}/run.rb", solves=40)
    size = len(first.context.basis)
    first.snes.destroy()
    second = Program(Diffusion(), f"{QUIET} -snes_rb_load {folder}/run.rb")
    calls = second.sweep(LATER[:1], start=first.start)
    assert calls[0]["jacobians"] == 1 and second.snes.getLinearSolveIterations() == 0
    second.sweep(LATER[1:])
    assert second.context.stats.hits >= 7 and second.context.stats.speed_up > 2
    assert len(second.context.basis) == size == len(rbpc.Basis.load(folder / "run.rb"))


@pytest.mark.parallel([2])
def test_keys_serve_on_another_number_of_ranks(folder):
    learned(text=f"{EXACT} -snes_rb_save {folder}/run.rb", solves=40).snes.destroy()
    program = Program(Diffusion(), f"{QUIET} -snes_rb_load {folder}/run.rb", comm=PETSc.COMM_SELF)
    program.sweep(LATER)
    assert program.context.stats.hits >= 6


def test_a_file_of_another_problem_costs_only_guesses(folder):
    learned(text=f"{EXACT} -snes_rb_save {folder}/run.rb", solves=20).snes.destroy()
    Program(Diffusion((6, 10), "left out"), f"{QUIET} -snes_rb_load {folder}/run.rb").sweep(LATER)


@in_parallel
def test_a_job_learns_from_its_pool(folder):
    text = f"{EXACT} -snes_rb_pool {folder}/pool"
    first, second = learned(text=text, solves=25), learned(text=text, solves=0)
    second.sweep(line(25, seed=3))
    assert second.context.stats.iterations < first.context.stats.iterations / 2


@in_parallel
def test_a_given_basis_stays_as_it_is_and_spares_the_linear_solves():
    stock = Program(Diffusion(), f"{EXACT} -snes_rtol 1e-12 -snes_stol 0")
    basis = rbpc.Basis([to_vec(stock.solve((t, 1 - t))) for t in np.linspace(0, 1, 20)])

    def prepare(program):
        program.snes.setType("python")
        program.snes.setPythonContext(rbpc.RBSNES(basis))

    program, size = Program(Diffusion(), f"{EXACT} -snes_stol 0", prepare), len(basis)
    program.sweep(line(12))
    assert program.context.basis is basis and len(basis) == size
    assert program.context.stats.hits >= 9


def test_a_context_that_is_set_in_code_needs_no_options():
    problem = Program(Diffusion(), "")
    snes = PETSc.SNES().createPython(rbpc.RBSNES())
    snes.setFunction(problem.residual, problem.x.duplicate())
    snes.setJacobian(problem.jacobian, problem.J)
    problem.snes = snes
    snes.setTolerances(stol=0)
    assert total(problem.sweep(line(40))[-5:], "jacobians") == 0


def test_reading_the_options_again_keeps_what_was_learned():
    program = learned(solves=40)
    with program.options():
        program.snes.setFromOptions()
    assert total(program.sweep(LATER), "jacobians") <= 1 and program.context.stats.solves == 48


@in_parallel
def test_a_reset_may_bring_another_size_and_another_type():
    program, other = learned(solves=10), Program(Diffusion((7, 3)), f"{EXACT} -snes_stol 0")
    other.snes, snes = program.snes, program.snes
    snes.reset()
    snes.setDM(PETSc.DMShell().create())
    snes.setFunction(other.residual, other.x.duplicate())
    snes.setJacobian(other.jacobian, other.J)
    other.sweep(line(10))
    assert other.context.basis.vectors[0].getSize() == 21
    snes.setType("newtontr")
    other.sweep(LATER[:1])


def test_the_basis_keeps_to_its_bound_and_follows_a_drift():
    program = learned(text=f"{EXACT} -snes_rb_max_size 8", solves=0)
    sizes = []
    for t in np.linspace(0, 6, 80):
        program.sweep([(0.5 + 0.5 * np.sin(t), t / 6)])
        sizes.append(len(program.context.basis))
    assert max(sizes) == 8 and min(sizes[20:]) < 8
    assert program.calls["jacobians"] <= 1


def test_the_monitor_the_view_and_the_summary_tell_what_happened(capfd, folder):
    program = learned(text=f"{EXACT} -snes_rb_monitor -snes_rb_summary", solves=30)
    stats, text = program.context.stats, viewed(program.snes, folder)
    lines = capfd.readouterr().out.splitlines()
    assert len(lines) == stats.solves == 30 and lines[0].endswith("no guess")
    assert (
        sum(entry.endswith("0 linear solves, guess accepted") for entry in lines) == stats.hits > 9
    )
    assert f"N = {len(program.context.basis)}, learning" in text and "method: newtonls" in text
    assert "type: bt" in text and "type: redundant" in text
    program.snes.destroy()
    del program
    assert f"30 solves: {stats.hits} hits" in capfd.readouterr().out


def test_the_view_and_the_totals_say_why_it_does_not_learn(folder):
    program = Program(Diffusion(), f"{RBSNES} -snes_mf -pc_type none")
    program.solve()
    assert "not learning, as no Jacobian is assembled" in viewed(program.snes, folder)
    assert "no Jacobian is assembled" in str(program.context.stats)


@pytest.mark.parametrize("name", ["newton", "python"])
def test_an_unknown_method_is_named(name):
    with pytest.raises((ValueError, PETSc.Error)) as error:
        Program(Diffusion(), f"{RBSNES} -snes_rb_inner_snes_type {name}")
    assert "snes_type must be one of PETSc's own types of SNES" in str(
        error.value.__cause__ or error.value
    )


@in_parallel
def test_a_learned_solve_takes_few_reductions_on_sampled_rows():
    program = learned(Diffusion((50, 30)), "-pc_type gamg", solves=30)
    counts = []
    for mu in LATER:
        before = Comm.reductions
        program.solve(mu)
        counts += [Comm.reductions - before] * (program.snes.getLinearSolveIterations() == 0)
    assert len(counts) >= 5 and np.median(counts) <= 18


def test_memory_does_not_grow_with_the_solves(monkeypatch):
    monkeypatch.setattr("rbpc._nonlinear.solutions.REMEMBERED", 40)
    program = learned(solves=60)
    tracemalloc.start()
    sizes = []
    for seed in (1, 2):
        program.sweep(line(40, seed))
        ours = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/rbpc/_*")])
        sizes.append(sum(trace.size for trace in ours.traces))
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 5000


def test_after_a_spell_of_noise_it_learns_as_before():
    program = Program(Diffusion(), f"{RBSNES} -snes_stol 0 {ITERATIVE}")
    for load in uniform(30, program.problem.size):
        program.problem.load = 20 * (load - 0.5)
        program.solve()
    assert total(program.sweep(line(90))[-8:], "jacobians") <= 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["beuler", "bdf", "arkimex", "rosw", "linear"])
def test_a_ts_takes_the_same_steps(kind):
    def integrate(text):
        program = Program(problem := Diffusion(), "")
        problem.growth *= kind != "linear"
        problem.reaction = (lambda u: (0 * u, 0 * u)) if kind == "linear" else problem.reaction
        load, ts = problem.load, PETSc.TS().create()

        def residual(ts, t, u, rate, f):
            problem.load = load * (1 + 0.5 * np.sin(5 * t))
            program.residual(None, u, f)
            f.axpy(1.0, rate)

        def jacobian(ts, t, u, rate, shift, J, P):
            program.jacobian(None, u, J, P)
            P.shift(shift)

        ts.setIFunction(residual, program.x.duplicate())
        ts.setIJacobian(jacobian, program.J)
        ts.setProblemType(ts.ProblemType.LINEAR if kind == "linear" else ts.ProblemType.NONLINEAR)
        steps = "-ts_max_steps 40 -ts_adapt_type none -ts_exact_final_time stepover"
        ts.setTimeStep(0.02)
        with options(f"-ts_type {kind.replace('linear', 'beuler')} {steps} {EXACT} {text}"):
            ts.setFromOptions()
            ts.solve(program.x)
        return program.x, program.calls["jacobians"]

    (expected, usual), (found, jacobians) = integrate(""), integrate(RBSNES)
    assert (found - expected).norm() <= 1e-7 * expected.norm()
    assert jacobians == usual if kind == "rosw" else jacobians < usual / 2
