import pytest

import rbpc


@pytest.fixture(scope="package")
def case1():
    return rbpc.gallery.case1(10)


@pytest.fixture(scope="package")
def blocks():
    return rbpc.gallery.thermal_block(8)


@pytest.fixture
def basis(case1):
    """Three vectors for ``case1``: too few for a guess to pass."""
    return rbpc.from_samples(case1, [[0.0], [0.5], [1.0]])
