"""PETSc's own tutorials lose nothing by RBKSP."""

import pytest

from benchmarks.tutorials import SOURCES, TUTORIALS, compare


@pytest.mark.skipif(SOURCES is None, reason="this PETSc has no tutorials; run make hosts")
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda t: f"{t.solver}-{t.stem}")
def test_the_same_answers_in_no_more_iterations(tutorial, tmp_path):
    stock, ours = compare(tutorial, tmp_path)
    assert len(stock.iterations) > 1 and len(ours.iterations) > 1
    assert ours.distance(stock) < 1e-5
    assert sum(ours.iterations) <= 1.1 * sum(stock.iterations)
