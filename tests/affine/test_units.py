"""Errors that the plain residual hides."""

from dataclasses import replace

import families
import numpy as np
import pytest
import scipy.sparse as sp
from support import chain, counting, to_array, to_vec, true_residual

import rbpc

pytestmark = pytest.mark.filterwarnings("error:rbpc")
parallel = pytest.mark.parallel([1, 2, 3])
KINDS = {
    "uncoupled": families.two_fields,
    "driven": lambda: families.two_fields(drive=5),
    "coupled": lambda: families.two_fields(drive=5, feedback=1),
    "stokes": families.stokes,
}


def sweep(family, solver, mus, units=1.0):
    """The iterations at each of ``mus``, after checking each field against a direct solve."""
    results = [solver.solve(mu) for mu in mus]
    for mu, result in zip(mus, results, strict=True):
        assert family.error(mu, result.x, units) < 2e-6
    return [result.iterations for result in results]


def by_field(family, scales):
    values = np.ones(len(family.vectors[0]))
    for part, scale in zip(family.fields, scales, strict=True):
        values[part] = scale
    return values


@pytest.mark.parametrize("penalty", [1e4, 1e12, 1e30])
@parallel
def test_a_penalised_boundary(penalty):
    family = families.penalised(penalty=penalty)
    system = family.system()
    for basis in (None, rbpc.greedy(system, rbpc.sample(family.ranges, 30))):
        solver = rbpc.Solver(system, basis)
        sweep(family, solver, family.points(30))
        with counting("MatMult") as products:
            sweep(family, solver, family.points(5, seed=1))
        assert products == [0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("named", [False, True])
@parallel
def test_fields_in_any_units(kind, seed, named):
    family = KINDS[kind]()
    scales = 10 ** np.random.default_rng(seed).uniform(-12, 12, (2, 2))
    rows, columns = (by_field(family, pair) for pair in scales)
    system = family.rescaled(rows, columns).system()
    if named:
        system._fields = by_field(family, [0, 1]).astype(int)[slice(*system.vectors[0].owner_range)]
    solver = rbpc.Solver(system)
    sweep(family, solver, family.points(20), columns)
    assert len(solver.basis) <= 20


@pytest.mark.parametrize("kind", [families.diffusion, families.convection, families.stokes])
@pytest.mark.parametrize("pattern", ["random", "symmetric", "rising rows", "rising columns"])
@parallel
def test_every_row_and_column_in_its_own_unit(kind, pattern):
    family = kind()
    size = len(family.vectors[0])
    random, rising = (
        10 ** np.random.default_rng(0).uniform(-12, 12, (2, size)),
        np.logspace(-12, 12, size),
    )
    rows, columns = {
        "random": random,
        "symmetric": (random[0], random[0]),
        "rising rows": (rising, np.ones(size)),
        "rising columns": (np.ones(size), rising),
    }[pattern]
    sweep(family, rbpc.Solver(family.rescaled(rows, columns).system()), family.points(20), columns)


@parallel
@pytest.mark.parametrize("scales", [(1e-9, 1e10), (1e-10, 1e-4), (1e10, 1e-9)])
def test_a_symmetric_saddle_point_of_unlike_blocks_is_factorised(scales):
    family = families.stokes(12)
    units = by_field(family, scales)
    solver = rbpc.Solver(family.rescaled(units, units).system())
    assert max(sweep(family, solver, family.points(3), units)) < 50


@parallel
def test_a_basis_that_serves_only_the_large_field_is_not_trusted():
    family = replace(families.two_fields(), phi=lambda mu: [1, 1e-20])
    basis = rbpc.Basis([to_vec(family.exact([0.0]))])
    assert all(sweep(family, rbpc.Solver(family.system(), basis), [[1.0], [2.0], [3.0]]))


@pytest.mark.parametrize("loads", [(1.0, 1e-14), (1e-14, 1.0), (0.0, 1e-14)])
@parallel
def test_a_field_whose_load_changes_its_scale(loads):
    plain = families.two_fields()
    family = replace(plain, phi=lambda mu: [1, mu[1]])
    solver = rbpc.Solver(family.system())
    solver.solve_many([[mu, loads[0]] for mu in (0.0, 1.0, 3.0)] * 2)
    sweep(family, solver, [[mu, loads[1]] for mu in (0.5, 1.0, 2.0)])


@parallel
def test_a_field_without_a_load_stays_zero():
    family = replace(families.two_fields(), phi=lambda mu: [1, mu[1]])
    solver = rbpc.Solver(family.system())
    solver.solve_many([[mu, 1.0] for mu in np.linspace(0, 3, 12)])
    np.testing.assert_allclose(
        to_array(solver.solve([1.0, 0.0]).x), family.exact([1.0, 0.0]), atol=1e-9
    )


@parallel
def test_a_solution_that_dies_away_is_no_small_field():
    family = families.convection(24, speeds=(200, 400))
    assert family.exact([300.0])[12 * 24] < 1e-15 * family.exact([300.0]).max()
    solver = rbpc.Solver(family.system())
    sweep(family, solver, family.points(30))
    assert len(solver.basis) <= 10


@parallel
def test_the_residual_keeps_its_meaning_where_units_reduce_it_to_rounding():
    family = families.stokes()
    system = family.rescaled(by_field(family, [1, 1e12]), by_field(family, [1, 1])).system()
    result = rbpc.Solver(system).solve([2.0])
    assert family.error([2.0], result.x) < 1e-7
    assert result.residual == pytest.approx(
        true_residual(system.matrix([2]), system.rhs([2]), result.x)
    )
    assert result.residual > 1e-8


@parallel
def test_a_nearly_singular_matrix_is_not_mistaken_for_unlike_units():
    """A floating conductor: rounding in its rows outweighs the currents that set its level."""
    inside = (np.arange(39) > 10) & (np.arange(39) < 20)
    matrices = [chain(1.0 * ~inside), chain(np.linspace(1, 2, 39) * inside, 0.0)]
    family = families.Family(matrices, lambda mu: [1, *mu], [np.ones(40)], families.constant, [])
    with pytest.raises(rbpc.ConvergenceError):
        rbpc.Solver(family.system()).solve([1e15])


def insulated(copper):
    """An insulator of conductivity μ, written as copper + (μ − copper)."""
    whole, part = families.laplacian(12), families.laplacian(12, lambda x: 1.0 * (x > 0.6))
    load = np.ones(144)
    return families.Family(
        [whole, part], lambda mu: [copper, mu[0] - copper], [load], families.constant, []
    )


@parallel
def test_terms_that_cancel_are_refused_and_change_nothing():
    family = insulated(400.0)
    solver, out = rbpc.Solver(family.system()), to_vec(np.zeros(144))
    sweep(family, solver, [[400.0], [10.0], [1.0], [0.1], [0.01]])
    size = len(solver.basis)
    with pytest.raises(rbpc.ConvergenceError, match=r"mu = \[1.e-11\].*cancel"):
        solver.solve([1e-11], out)
    assert (len(solver.basis), out.norm()) == (size, 0)


@parallel
def test_loads_that_cancel_are_refused():
    plain = families.diffusion()
    family = replace(plain, vectors=[plain.vectors[0] / 3] * 2, phi=lambda mu: [1 + mu[0], -1])
    solver = rbpc.Solver(family.system())
    sweep(family, solver, [[1.0], [1e-3]])
    assert solver.solve([0.0]).x.norm() == 0
    with pytest.raises(rbpc.ConvergenceError, match="cancel"):
        solver.solve([1e-13])


@parallel
def test_boundary_values_of_zero_and_nearly_zero_cost_nothing():
    plain, values = families.diffusion(), np.sin(np.linspace(0, np.pi, 5))
    matrices = [
        sp.block_diag([A, share * sp.eye(5)])
        for A, share in zip(plain.matrices, (1, 0), strict=True)
    ]
    family = replace(plain, matrices=matrices, vectors=[np.append(plain.vectors[0], values)])
    solver = rbpc.Solver(family.system(), options={"pc_rb_smoother_pc_type": "jacobi"})
    assert np.count_nonzero(sweep(family, solver, family.points(30))) <= 11
