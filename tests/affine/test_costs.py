"""What a solver spends where it cannot gain, and after a parameter that is unlike the others."""

from contextlib import suppress
from dataclasses import replace

import families
import numpy as np
import pytest
from support import counting, true_residual, uniform

import rbpc

parallel = pytest.mark.parallel([1, 2])


def cost(solver, mus):
    """The products and the iterations."""
    with counting("MatMult") as products:
        iterations = sum(solver.solve(mu).iterations for mu in mus)
    return products[0], iterations


@parallel
def test_it_backs_off_where_no_small_basis_exists():
    system, mus = rbpc.gallery.thermal_block(14, (2, 2, 2)), 10 ** -uniform(100, 8)
    options = {"pc_rb_smoother_pc_type": "icc"}
    solver = rbpc.Solver(system, options=options)
    alone = rbpc.Solver(system, learn=False, options=options)
    assert cost(solver, mus)[0] < 1.2 * cost(alone, mus)[0]
    assert len(solver.basis) < 90
    assert " 0 backed off" not in str(solver.stats)
    assert solver.stats.speed_up < 1.2
    # It comes back once there is something to learn.
    line = [np.append(mus[0][1:], 0.5 + t) for t in uniform(60)[:, 0]]
    cost(solver, line[:50])
    assert cost(solver, line[50:])[1] == 0


def test_a_sweep_through_resonances_is_learned_although_its_first_vectors_do_not_help():
    waves = families.helmholtz(48)
    family = replace(
        waves,
        matrices=[*waves.matrices, *families.second_differences(48, lambda x: x)],
        theta=lambda mu: [1, -(mu[0] ** 2), 0.3, mu[0] / 50],
        ranges=[(3, 25)],
    )
    solver, mus = rbpc.Solver(family.system()), family.points(90)
    cost(solver, mus[:80])
    assert " 0 backed off" in str(solver.stats)
    assert sum(solver.solve(mu).iterations > 0 for mu in mus[80:]) <= 2


@parallel
def test_the_certificate_waits_until_checks_have_paid_for_it():
    system = rbpc.gallery.thermal_block(6, (2, 2, 2))
    solver, mus = rbpc.Solver(system, rtol=1e-4), 0.5 + uniform(24, 8)
    solver.solve_many(mus)
    counts = [cost(solver, mus[:1])[0] for _ in range(150)]
    (built,) = np.flatnonzero(np.array(counts) > 2 * counts[0])
    assert 0 < counts[0] < 20
    assert not any(counts[built + 1 :])
    assert true_residual(system.matrix(mus[0]), system.rhs(mus[0]), solver.solve(mus[0]).x) < 1e-4


@parallel
@pytest.mark.parametrize("before", [0, 3, 30])
@pytest.mark.parametrize(
    "odd",
    [[np.nan, 1, 1], [-30, 1, 1], [1e12, 1, 1], [0, 0, 1], [1, 1, 1e200], [1, 1, 0]],
    ids=["nan", "indefinite", "contrast", "singular", "huge load", "no load"],
)
def test_one_odd_parameter_leaves_no_trace(odd, before):
    family = replace(families.diffusion(), theta=lambda mu: [mu[1], mu[0]], phi=lambda mu: [mu[2]])
    mus = np.column_stack([uniform(before + 30), np.ones((before + 30, 2))])
    solver, fresh = rbpc.Solver(family.system()), rbpc.Solver(family.system())
    for each in solver, fresh:
        cost(each, mus[:before])
    with suppress(ValueError, rbpc.ConvergenceError), np.errstate(all="ignore"):
        solver.solve(odd)
    for each in solver, fresh:
        cost(each, mus[before:-10])
    assert cost(solver, mus[-10:]) == cost(fresh, mus[-10:]) == (0, 0)
    family.check(mus[0], solver.solve(mus[0]))
