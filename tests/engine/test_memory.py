"""Nothing piles up."""

import gc
import tracemalloc
from pathlib import Path

import pytest
from support import CG, RBPC, make_ksp, sweep, uniform

import rbpc

parallel = pytest.mark.parallel([1, 2])


def resident():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def growth(work, warm_up, repeats):
    """The bytes by which the process grows, after it has settled."""
    for i in range(warm_up):
        work(i)
    before = resident()
    for i in range(repeats):
        work(warm_up + i)
    return resident() - before


@pytest.fixture(scope="module")
def system():
    """One of its vectors takes 39 kB, so that a leak of one for each solve is plain."""
    return rbpc.gallery.case1(16)


@parallel
def test_over_2000_solves(system):
    ksp, solver = make_ksp(f"{RBPC} -pc_rb_max_size 8"), rbpc.Solver(system, max_size=12)
    A, b, x = system.matrix([0]), system.rhs([0]), system.rhs([0])
    ksp.setOperators(A)

    def work(i):
        mu = [i / 100]
        system.matrix(mu, A)
        ksp.solve(b, x)
        solver.solve(mu)

    assert growth(work, 300, 2000) < 6e6


@parallel
@pytest.mark.parametrize("smoother", ["sor", "icc"])
def test_over_200_solvers(system, smoother):
    def work(i):
        ksp = make_ksp(f"{CG} {RBPC} -pc_rb_smoother_pc_type {smoother}", rtol=0.1)
        sweep(ksp, system, uniform(2))
        ksp.destroy()
        rbpc.Solver(system, rtol=0.1).solve([0.5])

    assert growth(work, 20, 200) < 3e6


@parallel
def test_the_bound_on_the_basis_is_not_taken_ahead(system):
    ksp = make_ksp(f"{CG} {RBPC} -pc_rb_max_size 100000")  # Its imports are not to count.
    tracemalloc.start()
    sweep(ksp, system, uniform(3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 8 * system.vectors[0].getSize()
