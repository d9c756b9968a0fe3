"""No scaling hides a lack of symmetry, and none makes one up."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
from support import Counted, chain, to_mat

from rbpc._petsc.comm import Comm
from rbpc._petsc.symmetry import is_hermitian
from rbpc._petsc.system import System

parallel = pytest.mark.parallel([1, 3])
SIZE = 60


def flow(speed, penalty):
    """Convection and diffusion under constraints, which have this ``penalty`` on the diagonal."""
    drift = speed * (sp.eye(SIZE, k=1) - sp.eye(SIZE, k=-1))
    constraints = sp.eye(SIZE // 2, SIZE) - 0.7 * sp.eye(SIZE // 2, SIZE, k=SIZE // 2)
    corner = -penalty * sp.eye(SIZE // 2)
    return sp.bmat([[chain(np.ones(SIZE - 1)) + drift, constraints.T], [constraints, corner]])


def judged(A, P=None):
    with closing(System(Comm(), A, P or A, A.createVecLeft())) as system:
        return is_hermitian(system)


@parallel
@pytest.mark.parametrize("speed", [0, 1e-3])
def test_penalties_and_units_change_no_verdict(speed):
    for penalty in (0, 1e-14, 1e-8, 1, 1e30):
        for unit in (1e-10, 1, 1e10):
            units = sp.diags(np.repeat([unit, 1.0], [SIZE, SIZE // 2]))
            S = units @ flow(speed, penalty) @ units
            assert judged(to_mat(S)) == (speed == 0), (penalty, unit)


@parallel
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_one_row_that_was_zeroed_without_its_column_shows(unit):
    S = (unit * chain(np.ones(SIZE - 1))).tolil()
    S[7] = sp.eye(1, SIZE, 7)
    assert not judged(to_mat(S))


@parallel
@pytest.mark.parametrize("speed", [0, 1e-2])
def test_a_matrix_without_entries_is_judged_by_its_products(speed):
    for penalty in (1e-14, 1e30):
        P = to_mat(flow(speed, penalty))
        assert judged(Counted(P).as_mat(), P) == (speed == 0)
