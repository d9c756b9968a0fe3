"""Every value is within its tolerance and its estimate, on families of every kind.

RBPC_TEST_SAMPLES=20000 makes a long run, in which every sample is checked.
"""

import os

import numpy as np
import pytest
from outputs import studies
from outputs.studies import full_solves, worst

SAMPLES = int(os.environ.get("RBPC_TEST_SAMPLES", 500))
IN_PARALLEL = studies.contrast, studies.helmholtz, studies.stokes, studies.floating, studies.units


def check(study, count, rtol):
    solver, mus = study.solver(), study.points(count)
    result = solver.evaluate(mus, study.given(), rtol=rtol)
    of_tolerance, of_estimate = worst(study, mus, result, rtol)
    assert of_tolerance <= 1
    assert of_estimate <= 1
    assert (result.errors <= rtol * abs(result.values)).all()
    assert result.gradients is None
    return solver, result


@pytest.mark.parametrize("make", studies.REAL)
def test_no_error_exceeds_the_tolerance(make):
    solver, _ = check(make(), SAMPLES, 1e-5)
    assert full_solves(solver) < 110 + SAMPLES / 50


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_loose_and_tight_tolerances(rtol):
    solver, _ = check(studies.blocks(), 300, rtol)
    assert full_solves(solver) < 25 - 5 * np.log10(rtol)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("make", IN_PARALLEL)
def test_every_rank_gets_the_same_right_values(make):
    solver, result = check(make(), 150, 1e-4)
    assert solver.stats.hits > 50
    assert not solver._system._comm.differs(np.hstack([result.values, result.errors]))


def test_resonances_that_the_loads_hardly_excite_are_found():
    study = studies.weak_resonances()
    squares = np.unique(np.linalg.eigvalsh(study.family.matrices[0].toarray()).round(12)) * 13**2
    near = np.sqrt(squares[1:3, None]) + np.array([-1e-3, 3e-4, 3e-3])
    mus = np.vstack([study.points(200), near.reshape(-1, 1)])
    assert worst(study, mus, study.solver().evaluate(mus, study.given(), rtol=1e-3), 1e-3)[0] <= 1


def test_a_few_outliers_among_easy_samples():
    study = studies.inclusions()
    mus = np.random.default_rng(0).uniform(0.8, 1.2, (300, 2))
    mus[[17, 150, 299]] = [1e4, 1], [1, 1e-6], [300, 300]
    assert worst(study, mus, study.solver().evaluate(mus, study.given(), rtol=1e-4), 1e-4)[0] <= 1


def test_a_later_call_far_from_the_first():
    study = studies.inclusions()
    solver = study.solver()
    solver.evaluate(np.random.default_rng(0).uniform(0.8, 1.2, (300, 2)), study.given(), rtol=1e-4)
    mus = study.points(200)
    assert worst(study, mus, solver.evaluate(mus, study.given(), rtol=1e-4), 1e-4)[0] <= 1


def test_a_value_far_below_the_rest_of_the_solution():
    """Upstream of a strong flow, the solution is below any tolerance on the residual."""
    study = studies.convection()
    study.outputs, mus = [np.eye(144)[61]], np.array([[150.0, 1], [200, 0.5], [20, 1]])
    result = study.solver().evaluate(mus, study.given(), rtol=1e-4)
    assert abs(result.values).min() < 1e-10
    assert worst(study, mus, result, 1e-4)[0] <= 1


def test_an_output_that_is_zero_needs_atol():
    study = studies.blocks()
    study.outputs = [studies.grid(12)[0] - 0.5]
    mus = study.points(100)[:, [0, 0, 2, 2]]
    solver = study.solver()
    assert worst(study, mus, solver.evaluate(mus, study.given(), atol=1e-7), 1e-6, 1e-7)[0] <= 1
    assert full_solves(solver) < 50
    with pytest.warns(RuntimeWarning, match="output 0 .* atol") as caught:
        result = solver.evaluate(mus[:10], study.given())
    assert len(caught) == 1
    assert (abs(result.values) < 1e-13).all()


def test_with_no_small_basis_samples_are_solved_in_full():
    solver, _ = check(studies.moving_source(), 160, 1e-6)
    assert solver.stats.hits < 80
    assert full_solves(solver) < 1.4 * 160


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize(
    "make",
    [studies.quadratic, studies.convection, studies.floating, studies.sign_changes, studies.units],
)
def test_gradients_agree_with_central_differences(make, count):
    study = make()
    # The manual promises √rtol. Only the tiny values upstream of a flow come near that.
    mus, limit = study.points(count), 1e-3 if make is studies.convection else 1e-4
    result = study.solver().evaluate(mus, study.given(), rtol=1e-6, gradient=True)
    assert studies.gradient_error(study, mus[::10], result.gradients[::10]) < limit


def test_gradients_at_tiny_parameters_and_at_the_end_of_their_domain():
    study = studies.Study(studies.families.diffusion(), studies.probes(12))
    (reference,) = study.solver().evaluate([0], study.given(), gradient=True).gradients

    def theta(mu):
        if mu[0] < 0:
            raise ValueError("a negative conductivity")
        return [1, mu[0]]

    for function, mus in [(study.family.theta, [1e-13, 1]), (theta, [0, 1])]:
        study.family.theta = function
        result = study.solver().evaluate(mus, study.given(), gradient=True)
        np.testing.assert_allclose(result.gradients[0], reference, rtol=1e-5)
    slope = (study.exact([[1e-6]]) - study.exact([[0]])) / 1e-6
    np.testing.assert_allclose(reference, slope.T, rtol=1e-4)
