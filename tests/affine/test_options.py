"""Each option is followed or named in a warning, however it is given; and the totals are true."""

import gc
import os
from contextlib import nullcontext
from dataclasses import fields

import numpy as np
import pytest
from mpi4py import MPI
from support import options, uniform

import rbpc
from rbpc._petsc.options import Options

pytestmark = pytest.mark.filterwarnings("error:rbpc")
parallel = pytest.mark.parallel([1, 2])
WORLD = MPI.COMM_WORLD
TRAINING = rbpc.sample([(0, 1)], 20)


@pytest.fixture(scope="module")
def small():
    return rbpc.gallery.case1(6)


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


@pytest.fixture(params=["argument", "database"])
def make(request):
    """Calls a function with some of rbpc's options, given in one way or the other."""

    def call(function, *arguments, given, **settings):
        given = {f"pc_rb_{name}": value for name, value in given.items()}
        if request.param == "argument":
            return function(*arguments, options=given, **settings)
        with options(" ".join(f"-{name} {value}" for name, value in given.items()), "mine_"):
            return function(*arguments, options_prefix="mine_", **settings)

    return call


def misses(solver, count=20, seed=0):
    return sum(result.iterations > 0 for result in solver.solve_many(uniform(count, seed=seed)))


def test_no_option_is_left_out_of_these_tests():
    tested = "cycle adaptive_gamma learn max_size share load save pool monitor summary"
    assert {option.name for option in fields(Options)} == set(tested.split())


@parallel
def test_learn_and_max_size_override_the_arguments(small, make):
    bounded = make(rbpc.Solver, small, given={"max_size": 3}, max_size=50)
    idle = make(rbpc.Solver, small, given={"learn": False}, learn=True)
    eager = make(rbpc.Solver, small, rbpc.from_samples(small, [[0.0]]), given={"learn": True})
    for solver in (bounded, idle, eager):
        misses(solver, 8)
    assert 0 < len(bounded.basis) <= 3
    assert len(idle.basis) == 0
    assert len(eager.basis) > 3


@parallel
def test_the_database_overrides_the_dictionary(small):
    with options("-pc_rb_max_size 2", "mine_"):
        solver = rbpc.Solver(small, options={"pc_rb_max_size": 9}, options_prefix="mine_")
    misses(solver, 6)
    assert len(solver.basis) <= 2


@parallel
def test_what_one_solver_saves_another_loads(small, make, folder):
    first = make(rbpc.Solver, small, given={"save": folder / "basis"})
    misses(first)
    assert len(rbpc.Basis.load(folder / "basis")) == len(first.basis) > 3
    for learn, growth in (({}, 0), ({"learn": True}, 1)):
        second = make(rbpc.Solver, small, given={"load": folder / "basis"} | learn)
        assert misses(second) == 0
        second.solve([100.0])
        assert len(second.basis) == len(first.basis) + growth
    with pytest.raises(OSError, match="absent"):
        make(rbpc.Solver, small, given={"load": folder / "absent"})


@parallel
def test_a_fixed_basis_is_saved_too(case1, basis, make, folder):
    make(rbpc.Solver, case1, basis, given={"save": folder / "basis"}).solve([0.3])
    assert len(rbpc.Basis.load(folder / "basis")) == len(basis) == 3


@parallel
def test_solvers_with_one_pool_learn_together(small, make, folder):
    alone = misses(rbpc.Solver(small), 24)
    solvers = [make(rbpc.Solver, small, given={"pool": folder / "pool"}) for _ in range(3)]
    results = [solvers[k % 3].solve(mu) for k, mu in enumerate(uniform(24))]
    assert sum(result.iterations > 0 for result in results) <= 1.3 * alone + 1


@parallel
def test_monitor_and_summary_print_once(small, make, capfd):
    solver = make(rbpc.Solver, small, given={"monitor": True, "summary": True})
    misses(solver, 20)
    del solver
    gc.collect()
    text, printing = capfd.readouterr().out, WORLD.rank == 0
    assert text.count("rbpc: N = ") == 20 * printing
    assert text.count("rbpc Solver summary:\n  20 solves") == printing


@parallel
@pytest.mark.parametrize(
    ("function", "given", "name"),
    [
        (rbpc.Solver, {"share": "x"}, "share"),
        (rbpc.Solver, {"max_size": 2}, "max_size"),
        (rbpc.greedy, {"share": "x"}, "share"),
        (rbpc.greedy, {"load": "x"}, "load"),
        (rbpc.greedy, {"pool": "x"}, "pool"),
        (rbpc.greedy, {"learn": False}, "learn"),
        (rbpc.from_samples, {"max_size": 2}, "max_size"),
        (rbpc.from_samples, {"cycle": "guess", "adaptive_gamma": 2}, "adaptive_gamma"),
    ],
)
def test_what_has_no_meaning_is_named(function, given, name, case1, basis, make):
    warning = pytest.warns(RuntimeWarning, match=f"-pc_rb_{name}")
    with warning if WORLD.rank == 0 else nullcontext():
        make(function, case1, basis if function is rbpc.Solver else TRAINING[:2], given=given)
    assert not os.path.exists("x")


@parallel
def test_the_greedy_follows_max_size_and_save(small, make, folder):
    basis = make(rbpc.greedy, small, TRAINING, given={"max_size": 3, "save": folder / "basis"})
    assert (len(basis), basis.stop_reason) == (3, "max_size")
    np.testing.assert_array_equal(rbpc.Basis.load(folder / "basis").samples, basis.samples)


@parallel
def test_the_totals_count_every_solve_and_iteration(case1):
    solver = rbpc.Solver(case1)
    assert solver.stats.solves == 0
    results = [*map(solver.solve, uniform(20)), *solver.solve_many(uniform(100, seed=1))]
    stats, iterations = solver.stats, [result.iterations for result in results]
    assert (stats.solves, stats.hits) == (120, iterations.count(0))
    assert stats.iterations == sum(iterations)
    assert stats.speed_up > 1
    assert f"{len(solver.basis)} vectors" in str(stats)


@parallel
def test_a_failure_is_counted(case1):
    solver = rbpc.Solver(case1, max_iterations=2)
    with pytest.raises(rbpc.ConvergenceError):
        solver.solve([0.5])
    assert (solver.stats.solves, solver.stats.hits) == (1, 0)
    assert solver.stats.iterations >= 2
    assert "1 failed" in str(solver.stats)
