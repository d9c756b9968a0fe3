"""The certified solver."""

import itertools

import numpy as np
import pytest
import scipy.sparse.linalg
from mpi4py import MPI
from support import (
    CG,
    chain,
    counting,
    make_ksp,
    solve,
    to_array,
    to_mat,
    to_sparse,
    to_vec,
    true_residual,
    uniform,
)

import rbpc
from rbpc._petsc.comm import Comm

parallel = pytest.mark.parallel([1, 2, 3])
WORLD = MPI.COMM_WORLD


def check(system, mu, result, rtol=1e-8):
    actual = true_residual(system.matrix(mu), system.rhs(mu), result.x)
    assert actual <= rtol
    assert result.residual == pytest.approx(actual, rel=1e-3, abs=rtol * 1e-3)


def chains(rows=None, comm=None, scale=1.0, size=40):
    left = np.arange(size - 1) < size // 2
    matrices = [to_mat(scale * chain(1.0 * part, 0.5), rows, comm) for part in (left, ~left)]
    load = to_vec(np.sin(np.arange(size)), rows, comm)
    return rbpc.AffineSystem(matrices, lambda mu: [1, mu[0]], [load], lambda mu: [1])


@pytest.fixture(params=["even", "an empty rank", "subcommunicator"])
def awkward(request):
    if request.param == "an empty rank" and WORLD.size > 1:
        return chains(rows=0 if WORLD.rank == 0 else 40 // (WORLD.size - 1))
    if request.param == "subcommunicator":
        return chains(comm=WORLD.Split(WORLD.rank == 0), scale=1 + (WORLD.rank == 0))
    return chains()


@parallel
@pytest.mark.parametrize("smoother", ["sor", "icc", "gamg"])
def test_every_route_agrees_with_a_direct_solve(awkward, smoother):
    system, settings = awkward, {"rtol": 1e-11, "options": {"pc_rb_smoother_pc_type": smoother}}
    basis = rbpc.greedy(system, rbpc.sample([(0.5, 2)], 10), max_size=2, **settings)
    solvers = [
        rbpc.Solver(system, basis, **settings),
        rbpc.Solver(system, basis, method="rbi", **settings),
        rbpc.Solver(system, **settings),
    ]
    text, comm = f"{CG} -pc_rb_smoother_pc_type {smoother}", system.vectors[0].comm
    ksps = [make_ksp(text, rbpc.RBIPC(given), comm, 1e-11) for given in (basis, None)]
    for mu in 0.5 + uniform(7):
        A, b = system.matrix(mu), system.rhs(mu)
        solutions = [solver.solve(mu).x for solver in solvers]
        for ksp in ksps:
            solutions.append(b.duplicate())
            solve(ksp, A, b, solutions[-1])
        exact = scipy.sparse.linalg.spsolve(to_sparse(A), to_array(b))
        for x in solutions:
            np.testing.assert_allclose(to_array(x), exact, atol=1e-8)


@parallel
def test_a_learned_solve_touches_no_matrix_and_reports_the_true_residual(case1):
    solver = rbpc.Solver(case1, rbpc.greedy(case1, np.linspace(0, 1, 30)))
    before = Comm.reductions
    with counting("MatMult") as products, counting("MatAXPY") as sums:
        results = [solver.solve(mu) for mu in uniform(10)]
    assert products == sums == [0]
    assert Comm.reductions - before <= 10 * 3
    for mu, result in zip(uniform(10), results, strict=True):
        assert result.iterations == 0
        check(case1, mu, result)


@parallel
def test_it_learns_with_no_training_set(case1):
    solver = rbpc.Solver(case1)
    results = [solver.solve(mu) for mu in uniform(40)]
    assert sum(result.iterations > 0 for result in results) == len(solver.basis) <= 9
    for mu, result in zip(uniform(40), results, strict=True):
        check(case1, mu, result)


@parallel
@pytest.mark.parametrize(("learn", "max_size", "size"), [(None, 9, 3), (True, 9, 5), (True, 4, 4)])
def test_outside_the_trained_range(case1, basis, learn, max_size, size):
    solver = rbpc.Solver(case1, basis, learn=learn, max_size=max_size)
    for mu in ([40.0], [-1.0]):
        check(case1, mu, result := solver.solve(mu))
        assert result.iterations > 0
    assert len(basis) == size


@parallel
def test_solve_many_and_stream_match_solve(case1):
    mus = np.vstack([uniform(35), [[25.0]], uniform(3, seed=1)])
    solver = rbpc.Solver(case1)
    results = solver.solve_many(mus)
    for mu, result in zip(mus, results, strict=True):
        check(case1, mu, result)
    assert solver.solve_many([]) == []
    endless = solver.stream([0.5 + 0.4 * np.sin(i)] for i in itertools.count())
    check(case1, [0.5 + 0.4 * np.sin(20)], next(itertools.islice(endless, 20, None)))


@parallel
def test_out_is_filled(case1):
    solver, out = rbpc.Solver(case1), case1.rhs([0])
    for _ in range(2):
        assert solver.solve([0.4], out).x is out
        check(case1, [0.4], solver.solve([0.4], out))
    with pytest.raises(ValueError, match="out has size 3"):
        solver.solve([0.4], to_vec(np.ones(3)))


@parallel
def test_beyond_the_memory_bound_real_products_check():
    system = rbpc.gallery.thermal_block(6, blocks=(2, 2, 2))
    solver, mus = rbpc.Solver(system, rtol=1e-4), 0.5 + uniform(60, 8)
    for mu, result in zip(mus, solver.solve_many(mus), strict=True):
        check(system, mu, result, 1e-4)
    assert 8 * len(solver.basis) > 128
    solver.solve_many([mus[0]] * 300)  # Which pays for the certificate.
    with counting("MatMult") as products:
        assert solver.solve(mus[0]).iterations == 0
    assert products == [8]


@parallel
@pytest.mark.parametrize(("spare", "checks"), [(0, 8), (2**28, 0)])
def test_a_small_system_may_keep_twice_the_columns(spare, checks, monkeypatch):
    monkeypatch.setattr("rbpc._affine.reduced._SPARE_BYTES", spare)
    system = rbpc.gallery.thermal_block(6, blocks=(2, 2, 2))
    solver, mus = rbpc.Solver(system, rtol=1e-4), 0.5 + uniform(24, 8)
    solver.solve_many(mus)
    assert 128 < 8 * len(solver.basis) < 256
    solver.solve_many([mus[0]] * 100)
    with counting("MatMult") as products:
        result = solver.solve(mus[0])
    assert products == [checks]
    check(system, mus[0], result, 1e-4)


@parallel
def test_near_rounding_a_real_product_decides():
    """The two large terms cancel, so that the reduced residual is mostly rounding error."""
    base = chains()
    A = base.matrices[0]
    system = rbpc.AffineSystem(
        [*base.matrices, A, A], lambda mu: [1, mu[0], 1e5, -1e5], base.vectors, base.phi
    )
    solver = rbpc.Solver(system)
    solver.solve([1.0])
    solver.solve([1.0])
    with counting("MatMult") as products:
        result = solver.solve([1.0])
    assert products[0] >= 4
    assert true_residual(base.matrix([1.0]), base.rhs([1.0]), result.x) <= 1e-8
    assert result.residual <= 1e-8


@parallel
@pytest.mark.parametrize("scale", [1e-16, 1e16])
def test_the_scale_does_not_matter(scale):
    system = chains(scale=scale)
    results = rbpc.Solver(system).solve_many(0.5 + uniform(12))
    assert results[-1].iterations == 0
    check(system, 0.5 + uniform(12)[-1], results[-1])


@parallel
def test_a_zero_load_gives_zero(case1, basis):
    system = rbpc.AffineSystem(case1.matrices, case1.theta, case1.vectors, lambda mu: mu)
    for solver in (rbpc.Solver(system), rbpc.Solver(system, basis)):
        result = solver.solve([0.0])
        assert (result.x.norm(), result.iterations, result.residual) == (0, 0, 0)


@parallel
def test_a_term_changed_in_place_is_noticed():
    system = chains()
    solver = rbpc.Solver(system)
    solver.solve_many(0.5 + uniform(12))
    system.matrices[1].scale(3.0)
    check(system, [1.0], solver.solve([1.0]))
    system.vectors[0].shift(1.0)
    check(system, [1.0], solver.solve([1.0]))
    kept = system.vectors[0].array
    solver.solve([1.0])
    kept[:5] = 7
    check(system, [1.0], solver.solve([1.0]))


@parallel
def test_one_empty_basis_given_to_solvers_of_two_sizes(case1):
    basis, small = rbpc.Basis(), chains()
    solvers = [rbpc.Solver(system, basis, learn=True) for system in (case1, small)]
    for system, solver in zip((case1, small), solvers, strict=True):
        check(system, [1.0], solver.solve([1.0]))


@parallel
def test_failures_raise_and_leave_the_solver_whole(case1):
    with pytest.raises(rbpc.ConvergenceError, match="rounding errors"):
        rbpc.Solver(case1, rtol=1e-18).solve([0.5])
    with pytest.raises(rbpc.ConvergenceError, match=r"mu = \[0.5\].*raise max_iterations"):
        rbpc.Solver(case1, max_iterations=2).solve([0.5])
    solver, out = (
        rbpc.Solver(case1, rbpc.from_samples(case1, [[0.0]]), learn=True, max_iterations=2),
        case1.rhs([0]),
    )
    with pytest.raises(rbpc.ConvergenceError):
        solver.solve([0.5], out)
    assert (len(solver.basis), len(solver.basis.samples)) == (1, 1)
    assert out.equal(case1.rhs([0]))
    check(case1, [0.0], solver.solve([0.0], out))


@parallel
@pytest.mark.parametrize("solves_before", [0, 2])
def test_a_matrix_that_holds_nan(solves_before):
    system = chains()
    solver = rbpc.Solver(system)
    solver.solve_many(0.5 + uniform(solves_before))
    system.matrices[1].setValue(39, 39, np.nan)
    system.matrices[1].assemble()
    with pytest.raises(ValueError, match="NaN or infinity"):
        solver.solve([1.0])
    system.matrices[1].setValue(39, 39, 2.0)
    system.matrices[1].assemble()
    check(system, [1.0], solver.solve([1.0]))


@parallel
def test_a_full_basis_makes_room_for_where_the_sweep_is_now():
    system = rbpc.gallery.case1(6)
    solver = rbpc.Solver(system, max_size=8)
    solver.solve_many(np.geomspace(1, 1e4, 12))
    assert len(solver.basis) <= 8
    mus = uniform(40) / 4
    for mu, result in zip(mus, results := solver.solve_many(mus), strict=True):
        check(system, mu, result)
    assert len(solver.basis) <= 8
    assert not any(result.iterations for result in results[-10:])


@parallel
def test_a_basis_that_cannot_hold_the_family_is_seldom_projected_again(monkeypatch):
    monkeypatch.setattr("rbpc._policy.budget.Budget.open", True)  # Or it would never be full.
    system = rbpc.gallery.thermal_block(6, (2, 2, 2))
    solver = rbpc.Solver(system, max_size=40)
    for mu in 10 ** (-uniform(160, 8)):
        check(system, mu, solver.solve(mu))
    # Each compression makes room for four vectors, so thirty would follow each other.
    assert 0 < solver._misses._driver._learner.block.epoch <= 6


@parallel
def test_a_basis_of_the_wrong_length(basis):
    with pytest.raises(ValueError, match="length 1331 but the matrix has 40 rows"):
        rbpc.Solver(chains(), basis)
    ksp, system = make_ksp(CG, rbpc.RBIPC(basis)), chains()
    with pytest.raises(Exception) as caught:
        solve(ksp, system.matrix([1]), system.rhs([1]))
    assert "length 1331" in str(caught.value) + str(caught.value.__cause__)


@parallel
def test_a_basis_split_otherwise_is_redistributed():
    basis = rbpc.greedy(chains(), rbpc.sample([(0.5, 2)], 20))
    lopsided = chains(rows=40 - (WORLD.size - 1) if WORLD.rank == 0 else 1)
    result = rbpc.Solver(lopsided, basis).solve([1.0])
    assert result.iterations == 0
    check(lopsided, [1.0], result)
