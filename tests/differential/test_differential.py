"""Drawn programs solve drawn sequences with rbpc and without, and rbpc must keep its promise.

RBPC_TEST_SOLVES=100000 makes a long run of at least so many solves, and RBPC_TEST_SEED another one.
"""

import os
from collections import Counter

import pytest
from differential.programs import draw_program
from differential.promise import compare
from differential.sequences import LENGTH, draw_sequence
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
HOSTS = ["RBIPC", "auto", "RBKSP"]
# A batch ends well within a test's time-out, so that only a hang reaches that.
EXAMPLES = 50
LONG = "RBPC_TEST_SOLVES" in os.environ
SOLVES = int(os.environ.get("RBPC_TEST_SOLVES", 6000 // WORLD.size**2))
FIRST = 1000 * (3 * int(os.environ.get("RBPC_TEST_SEED", 0)) + WORLD.size)
BATCHES = range(FIRST, FIRST + -(-SOLVES // (len(HOSTS) * EXAMPLES * LENGTH)))


@pytest.fixture(scope="module")
def solves(pytestconfig):
    yield (counts := Counter())
    if LONG and WORLD.rank == 0:
        with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\n{counts.total()} solves with rbpc on {WORLD.size} ranks: {dict(counts)}")


@st.composite
def examples(draw, host):
    """A sequence and a program, with a byte for each choice.

    Drawn one by one, most examples would be Hypothesis's small variations of an earlier one.
    """
    choices = iter(draw(st.binary(min_size=LENGTH + 20, max_size=LENGTH + 20)))

    def one_of(*values):
        return values[next(choices) % len(values)]

    sequence = draw_sequence(one_of)
    return sequence, draw_program(one_of, host, sequence)


def first_breach(sequence, program, solves):
    for index, breaches in enumerate(compare(sequence, program)):
        solves[program.host] += 1
        if found := [breach for theirs in WORLD.allgather(breaches) for breach in theirs]:
            return f"solve {index}: {found[0]}"
    return None


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("batch", BATCHES)
def test_rbpc_is_never_wronger_than_the_stock_solver(host, batch, solves):
    # Hypothesis consults the clock, so rank 0 alone draws and shrinks, and the others follow.
    if WORLD.rank > 0:
        while example := WORLD.bcast(None):
            first_breach(*example, solves)
        return

    @seed(f"{host} {batch}")
    @settings(
        max_examples=EXAMPLES,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate] if LONG else [Phase.generate, Phase.shrink],
        report_multiple_bugs=False,
    )
    @given(examples(host))
    def check(example):
        breach = first_breach(*WORLD.bcast(example), solves)
        assert breach is None, repr(example)

    check()
    WORLD.bcast(None)
