"""The ladder and the renewal, on made-up costs."""

import math

import pytest

from rbpc._policy.ladder import Costs, Ladder, Rung
from rbpc._policy.renewal import Renewal, stale_rate

DIGITS = 8


def ladder_with(build, apply=9):
    """A sweep that costs 3 for an iteration, and a factorisation."""
    ladder = Ladder(Rung("sweep", Costs(2, build=1), rate=2), overhead=1)
    ladder.offer(Rung("factor", Costs(apply, 0, build), rate=0.1, strong=True, exact=True))
    return ladder


def solve(ladder, **rates):
    """The work of one solve, where each rung takes so many iterations for a digit."""
    ladder.begin(DIGITS, None)
    total = 0
    while True:
        rung = ladder.best()
        total += 0 if rung.built else rung.costs.build
        ladder.move(rung)
        rate, wanted, steps, finished = rates.get(rung.name, 0.1), ladder.digits, 0, False
        while not finished:
            steps += 1
            work, finished = steps * (1 + rung.costs.apply), steps >= rate * wanted
            if steps >= 3 and ladder.is_outrun(steps / rate, work):
                break
        ladder.record(min(steps / rate, wanted), work, 0, finished)
        total += work
        if finished:
            return total


@pytest.mark.parametrize("build", [10, 300, 3000, 10000])
def test_wherever_a_sequence_ends_a_set_up_has_cost_little(build):
    ladder, alone, total = ladder_with(build), 3 * 10 * DIGITS, 0
    for count in range(1, 120):
        total += solve(ladder, sweep=10)
        assert count < 20 or total <= 1.5 * count * alone
    assert ladder.current.name == "factor"


def test_a_cheap_set_up_is_made_within_the_first_solve():
    assert solve(ladder_with(300), sweep=100) < 400


def test_a_rung_that_saves_nothing_or_is_too_large_is_never_set_up():
    for ladder in (ladder_with(100, apply=60), ladder_with(math.inf)):
        assert {solve(ladder, sweep=2) for _ in range(100)} == {48}


@pytest.mark.parametrize("before", [0, 30])
@pytest.mark.parametrize("odd", ["slow", "breakdown"])
def test_one_odd_system_leaves_no_trace(before, odd):
    ladder = ladder_with(1000, apply=200)
    for _ in range(before):
        solve(ladder, sweep=2)
    if odd == "slow":
        solve(ladder, sweep=1e6)
    else:
        ladder.begin(DIGITS, None)
        ladder.fail()
        ladder.move(ladder.best())
    assert ladder.current.name == "factor"
    work = [solve(ladder, sweep=2) for _ in range(45)]
    assert set(work[12:]) == {48}
    assert not ladder.climbed, "the factorisation has been let go"


def test_a_weak_rung_that_is_on_course_is_not_cut_short_near_its_end():
    ladder = Ladder(Rung("sweep", Costs(2, build=1), rate=2), overhead=1)
    ladder.offer(Rung("multigrid", Costs(11, 0, 300), rate=1.3, strong=True))
    solve(ladder, sweep=1e6, multigrid=1.3)
    assert ladder.current.name == "multigrid"
    work = [solve(ladder, sweep=2.5, multigrid=1.3) for _ in range(20)]
    assert set(work[8:]) == {60}


def test_trials_of_a_rung_that_keeps_losing_cost_little():
    ladder = ladder_with(1000, apply=200)
    work = [solve(ladder, sweep=1e6) for _ in range(200)]
    assert 201 * 199 < sum(work[1:]) < 1.05 * 201 * 199


def test_with_every_rung_broken_it_stays_and_can_forgive():
    ladder = ladder_with(1000)
    ladder.begin(DIGITS, None)
    for _ in range(2):
        ladder.fail()
        ladder.move(ladder.best())
    assert ladder.current.name == "factor"
    ladder.forgive()
    assert [rung.record for rung in ladder.rungs.values()] == [None, None]


def test_a_set_up_is_kept_until_its_age_has_cost_a_renewal():
    renewal = Renewal(price=100)
    renewal.record(9, DIGITS, 90, fresh=True)
    for iterations in (11, 13, 15, 17):
        assert not renewal.is_due(DIGITS, change=1.1, step=10)
        renewal.record(iterations, DIGITS, 10 * iterations, fresh=False)
    assert renewal.is_due(DIGITS, change=1.1, step=10)
    renewal.renewed()
    assert not renewal.is_due(DIGITS, change=1.1, step=10)
    assert renewal.is_due(DIGITS, change=100, step=10)
    assert renewal.is_spent(30, 2, 300) and not renewal.is_spent(5, 2, 50)


def test_a_set_up_that_does_not_age_is_kept():
    renewal = Renewal(price=200)
    renewal.record(1, DIGITS, 10, fresh=True)
    for iterations in [3, 5, 4] * 20:
        renewal.record(iterations, DIGITS, 10 * iterations, fresh=False)
    assert not renewal.is_due(DIGITS, change=2, step=10)


def test_keeping_is_tried_ever_more_seldom_where_it_is_futile():
    renewal, tries = Renewal(price=100), []
    for matrix in range(40):
        if not renewal.is_due(DIGITS, change=1, step=10):
            tries.append(matrix)
            renewal.record(50, DIGITS, 500, fresh=False)
        renewal.renewed()
    assert tries == [0, 1, 3, 7, 15, 23, 31, 39]


def test_an_old_set_up_is_never_expected_to_beat_a_fresh_one():
    assert 2 <= stale_rate(2, 1) < stale_rate(2, 10) < stale_rate(2, math.inf) < math.inf
