import numpy as np
import pytest

from rbpc._policy.budget import Budget

WHOLE, DIGITS = 100.0, 8


def tried(budget, shares, cost=8.0):
    """Whether the basis is used in each solve, if its guess would give that share of the digits."""
    used = []
    for share in shares:
        used.append(budget.open)
        budget.spend(cost * budget.open)
        share *= budget.open
        budget.settle(WHOLE * (1 - share), share, DIGITS * share)
    return np.array(used)


def test_guesses_that_pay_are_always_used():
    assert tried(Budget(), [0, 0.1, 0.2, *[0.4] * 200]).all()


@pytest.mark.parametrize("share", [0.0, 0.05])
def test_guesses_that_do_not_pay_are_seldom_tried(share):
    assert 0.05 < tried(Budget(), [share] * 500, cost=20)[100:].mean() < 0.13


@pytest.mark.parametrize("useless", range(200, 218))
def test_the_basis_is_back_within_twenty_solves(useless):
    tried(budget := Budget(), [1.0] * 50 + [0.0] * useless)
    assert tried(budget, [0.3] * 60)[19:].all()


def test_settling_tells_what_was_spent():
    (budget := Budget()).spend(3)
    assert (budget.settle(WHOLE), budget.settle(WHOLE)) == (3, 0)
