"""Hermitian, complex symmetric and general families, through every front end."""

from dataclasses import replace

import families
import numpy as np
import pytest
import scipy.sparse as sp
from support import RBPC, counting, make_ksp, solve, to_array, to_mat, to_vec

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
SIDE = 12
WAVY = families.bump(SIDE) * np.exp(5j * families.grid(SIDE)[0])


def hermitian():
    """Diffusion in a magnetic field."""
    plain, hop = families.diffusion(SIDE), 0.1j * sp.eye(SIDE**2, k=1)
    return replace(
        plain, matrices=[plain.matrices[0] + hop + hop.conj().T, plain.matrices[1]], vectors=[WAVY]
    )


def symmetric():
    """Damped waves: real terms, with complex coefficients."""
    return replace(
        families.helmholtz(SIDE),
        theta=lambda mu: [1 + 0.02j, 0.1j * mu[0] - mu[0] ** 2],
        phi=lambda mu: [np.exp(1j * mu[0])],
    )


def general():
    """Oscillating convection."""
    plain = families.convection(SIDE)
    return replace(
        plain,
        matrices=[*plain.matrices, sp.diags(np.exp(1j * families.grid(SIDE)[1]) / SIDE**2)],
        theta=lambda mu: [1, mu[0], 1j * mu[0]],
        vectors=[WAVY, plain.vectors[0]],
        phi=lambda mu: [1, 0.1j * mu[0]],
    )


@pytest.fixture(params=[hermitian, symmetric, general])
def family(request):
    return request.param()


@parallel
def test_a_solver_learns(family):
    system = family.system()
    solver = rbpc.Solver(system)
    for mu in family.points(50):
        family.check(mu, solver.solve(mu))
    assert len(solver.basis) < 20
    with counting("MatMult") as products:
        solver.solve_many(family.points(5, seed=1))
    assert products == [0]


@pytest.mark.parametrize("indicator", ["residual", "l1"])
@parallel
def test_a_trained_basis_serves_after_a_trip_through_a_file(family, indicator, tmp_path):
    training, system = rbpc.sample(family.ranges, 40), family.system()
    basis = rbpc.greedy(system, training, indicator=indicator)
    assert basis.stop_reason == "rtol"
    path = system.vectors[0].comm.tompi4py().bcast(tmp_path) / "basis.rb"
    basis.save(path)
    results = rbpc.Solver(family.system(), rbpc.Basis.load(path)).solve_many(training)
    assert not any(result.iterations for result in results)
    assert max(map(family.error, training, (result.x for result in results))) < 1e-6


@parallel
def test_a_hermitian_family_gets_the_galerkin_solution():
    family = hermitian()
    system = family.system()
    basis = rbpc.from_samples(system, [[0.0], [3.0]])
    x = to_array(rbpc.Solver(system, basis, rtol=0.5).solve([1.0]).x)
    A, b = family.at([1.0])
    assert np.linalg.norm(b - A @ x) > 1e-3 * np.linalg.norm(b)
    assert all(abs(np.vdot(to_array(w), b - A @ x)) < 1e-14 for w in basis.vectors)


@parallel
def test_units_do_not_matter(family):
    rows, columns = 10 ** np.random.default_rng(0).uniform(-12, 12, (2, SIDE**2))
    solver = rbpc.Solver(family.rescaled(rows, columns).system())
    for mu in family.points(20):
        assert family.error(mu, solver.solve(mu).x, columns) < 1e-6


@parallel
def test_mu_must_be_real():
    with pytest.raises(ValueError, match="mu must be real"):
        symmetric().system().matrix([1 + 2j])


@pytest.mark.parametrize(
    "text",
    [
        f"-ksp_type gmres -ksp_pc_side right {RBPC}",
        "-ksp_type python -ksp_python_type rbpc.RBKSP -pc_type bjacobi "
        "-ksp_norm_type unpreconditioned",
    ],
    ids=["RBIPC", "RBKSP"],
)
@parallel
def test_the_plugins_learn(family, text):
    ksp, counts = make_ksp(text), []
    for mu in family.points(50):
        A, b = family.at(mu)
        x = to_vec(0 * b)
        counts.append(solve(ksp, to_mat(A), to_vec(b), x))
        assert family.error(mu, x) < 1e-6
    assert np.median(counts[-10:]) == 0


@pytest.mark.parametrize("cycle", ["guess", "post", "symmetric"])
@parallel
def test_the_paper_s_cycles_on_a_hermitian_family(cycle):
    family = hermitian()
    system = family.system()
    basis = rbpc.from_samples(system, [[0.0], [1.5], [3.0]])
    A, b = system.matrix([1.0]), system.rhs([1.0])
    text, sweep = "-ksp_type cg -ksp_norm_type unpreconditioned", "symmetric"
    if cycle == "post":
        text, sweep = "-ksp_type fgmres", "forward"
    stock = solve(make_ksp(f"{text} -pc_type sor -pc_sor_local_{sweep}"), A, b)
    assert solve(make_ksp(f"{text} -pc_rb_cycle {cycle}", rbpc.RBIPC(basis)), A, b) < stock
    solver = rbpc.Solver(system, basis, options={"pc_rb_cycle": cycle})
    assert 0 < solver.solve([1.0]).iterations < stock
