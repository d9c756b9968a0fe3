"""Solver.evaluate with complex terms, coefficients and outputs."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from outputs import studies
from outputs.studies import full_solves, gradient_error, worst


def phases(side):
    x, y = studies.grid(side)
    return np.exp(4j * x - 2j * y**2)


def damped(side=10):
    """Complex symmetric waves, with a load whose phase turns."""
    study = studies.helmholtz(side)
    study.family = replace(
        study.family,
        theta=lambda mu: [1, -(mu[0] ** 2) + 1j * mu[0] * mu[1]],
        phi=lambda mu: [np.exp(0.3j * mu[0])],
        ranges=[(3, 9.5), (0.05, 1)],
    )
    study.outputs[0] = study.outputs[0] * phases(side)
    return study


def hermitian(side=10):
    """Definite, with complex entries. One quadratic output is not Hermitian."""
    study, turn = studies.blocks(side), sp.diags(phases(side))
    study.family.matrices = [turn @ A @ turn.conj() for A in study.family.matrices]
    study.outputs += [turn @ sp.eye(side**2, k=1)]
    return study


def general(side=10):
    study = studies.convection(side)
    study.family.theta = lambda mu: [1, mu[0] / 5 * (1 + 0.5j), 1j * mu[1]]
    study.outputs += [sp.diags(phases(side)) @ sp.eye(side**2, k=1)]
    return study


@pytest.mark.parametrize("make", [damped, hermitian, general])
def test_no_error_exceeds_the_tolerance(make):
    study = make()
    solver, mus = study.solver(), study.points(500)
    assert max(worst(study, mus, solver.evaluate(mus, study.given(), rtol=1e-5), 1e-5)) <= 1
    assert full_solves(solver) < 100


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("make", "count"), [(damped, 80), (hermitian, 80), (general, 1)])
def test_gradients_agree_with_central_differences(make, count):
    study = make(8)
    mus = study.points(count)
    result = study.solver().evaluate(mus, study.given(), gradient=True)
    assert gradient_error(study, mus[::10], result.gradients[::10]) < 1e-4
