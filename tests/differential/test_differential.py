"""Drawn programs solve drawn sequences with rbpc and without, and rbpc must keep its promise.

RBPC_TEST_SOLVES and RBPC_TEST_SEED make this run longer, or another one. `__main__.py` is the
better way to do so: it goes on past a breach on any number of ranks, and tallies the kinds.
"""

import os

import pytest
from differential.cases import CASES_IN_A_SEED, draw, report, sweep
from differential.formats import FORMATS
from differential.methods import AVAILABLE, LEFT_OUT, METHODS, TYPES
from differential.programs import HOSTS, VARYING
from differential.runs import WORLD
from differential.sequences import COMPLEX, ODD

# The solves of a batch end well within a test's time-out, so that only a hang reaches that.
# It needs fewer cases than are set aside for it.
BATCH, CASES = 500, 100
SOLVES = int(os.environ.get("RBPC_TEST_SOLVES", 4500 // WORLD.size**2))
FIRST = CASES_IN_A_SEED * int(os.environ.get("RBPC_TEST_SEED", 0))
# Breaches that are known and not yet mended, by the number of their case.
OPEN = {
    309: "after noise, a kept factorisation and an own test, it backs off from a slow drift",
    2413: "QMRCGS gives NaN in the solve after a failure on two unknowns",
}
OPEN = OPEN if COMPLEX and WORLD.size == 1 else {}


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("batch", range(-(-SOLVES // BATCH)))
def test_rbpc_keeps_its_promise(batch):
    first = FIRST + CASES * (3 * batch + WORLD.size - 1)
    reports = {n: report(n, found) for n, found in sweep(first, BATCH) if found.breaches}
    assert reports.keys() <= OPEN.keys(), "\n".join(reports.values())
    if reports:
        pytest.xfail("; ".join(OPEN[number] for number in reports))


def test_every_type_of_ksp_is_drawn_or_is_left_out_for_a_reason():
    assert TYPES - {*METHODS, *LEFT_OUT} == set()


def test_the_draws_reach_every_choice():
    sequences, programs = zip(*map(draw, range(3000)), strict=True)
    assert {p.method for p in programs} == set(AVAILABLE)
    assert {(p.host, p.form) for p in programs} == {(h, f) for h in HOSTS for f in FORMATS}
    assert {p.smoother for p in programs if p.host == "RBKSP default"} > set(VARYING)
    assert {p.host for p in programs if p.mode is None and p.max_it < 100} == set(HOSTS)
    assert {s.changes[s.recovers_from - 1] for s in sequences if s.recovers_from} == set(ODD)
