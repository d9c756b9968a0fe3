"""Building a basis."""

import numpy as np
import pytest
from support import counting, true_residual

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
TRAINING = rbpc.sample([(0, 1)], 60)


def galerkin_residuals(system, basis, mus):
    results = rbpc.Solver(system, basis, rtol=0.99).solve_many(mus)
    assert not any(result.iterations for result in results)
    return [
        true_residual(system.matrix(mu), system.rhs(mu), result.x)
        for mu, result in zip(mus, results, strict=True)
    ]


@parallel
@pytest.mark.parametrize("indicator", ["residual", "l1"])
def test_rtol_holds_on_the_whole_training_set(case1, indicator):
    basis = rbpc.greedy(case1, TRAINING, indicator=indicator)
    assert basis.stop_reason == "rtol"
    assert 4 < len(basis) < 9
    assert max(galerkin_residuals(case1, basis, TRAINING)) <= 1e-8
    assert len(np.unique(basis.samples)) == len(basis) == len(basis.history)
    np.testing.assert_array_equal([step.mu for step in basis.history], basis.samples)
    assert basis.history[0].residual == 1
    assert basis.history[-1].residual < 1e-5
    assert basis.history[-1].iterations < basis.history[1].iterations


@parallel
def test_the_residual_indicator_picks_the_worst(case1):
    basis = rbpc.greedy(case1, TRAINING, max_size=3)
    assert (basis.stop_reason, len(basis)) == ("max_size", 3)
    residuals = galerkin_residuals(case1, rbpc.Basis(basis.vectors[:2]), TRAINING)
    assert basis.samples[2] == TRAINING[np.argmax(residuals)]
    assert basis.history[2].residual == pytest.approx(max(residuals))


@parallel
def test_it_stops_when_snapshots_add_nothing(case1):
    """Loads of nearly opposite sign leave a residual that no basis can remove."""
    f = case1.vectors[0]
    system = rbpc.AffineSystem(
        case1.matrices[:1], lambda mu: [1], [f, f.copy()], lambda mu: [1 + mu[0], -1]
    )
    basis = rbpc.greedy(system, [[1.0], [1e-13], [2e-13]])
    assert basis.stop_reason == "stagnation"
    assert len(basis) <= 3


@parallel
def test_a_zero_load_at_the_first_parameter_is_passed_over(case1):
    system = rbpc.AffineSystem(case1.matrices, case1.theta, case1.vectors, lambda mu: mu)
    basis = rbpc.greedy(system, np.linspace(0, 1, 20))
    assert basis.stop_reason == "rtol"
    assert basis.samples.min() > 0


@parallel
def test_the_training_set_costs_no_products(case1):
    counts = []
    for repeats in (1, 20):
        with counting("MatMult") as products:
            rbpc.greedy(case1, np.tile(TRAINING, (repeats, 1)), max_size=4)
        counts += products
    assert counts[0] == counts[1] > 0


@parallel
def test_more_terms_than_the_range_may_hold(monkeypatch):
    monkeypatch.setattr("rbpc._affine.reduced._SPARE_BYTES", 0)
    system = rbpc.gallery.thermal_block(6, blocks=(2, 2, 2))
    training = rbpc.sample([(0.5, 2)] * 8, 100)
    basis = rbpc.greedy(system, training, rtol=1e-5)
    assert basis.stop_reason == "rtol"
    assert 8 * len(basis) > 128
    assert max(galerkin_residuals(system, basis, training[:20])) < 1.1e-5


@parallel
def test_samples_of_a_coarse_mesh_serve_a_fine_one(case1):
    coarse = rbpc.greedy(rbpc.gallery.case1(6), TRAINING, rtol=1e-10)
    fine = rbpc.from_samples(case1, coarse.samples)
    np.testing.assert_array_equal(fine.samples, coarse.samples)
    assert max(galerkin_residuals(case1, fine, TRAINING[:10])) < 1e-8


@parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"training": np.empty((0, 1))}, "training set is empty"),
        ({"training": [[0.1], [np.nan]]}, "not finite"),
        ({"training": [[0.1], [0.1, 0.2]]}, "differ in length"),
        ({"indicator": "l2"}, "indicator must be"),
        ({"max_size": 0}, "max_size must be"),
        ({"rtol": 0}, "rtol must"),
        ({"options": {"pc_rb_cycle": "w"}}, "-pc_rb_cycle must be one of"),
        ({"options": {"ksp_type": "cg"}}, "unknown option 'ksp_type'"),
    ],
)
def test_bad_input(case1, arguments, message):
    with pytest.raises(ValueError, match=message):
        rbpc.greedy(case1, **{"training": TRAINING, **arguments})
