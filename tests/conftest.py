import gc
import os
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import rbpc


@pytest.fixture(scope="module")
def case1():
    return rbpc.gallery.case1(10)


@pytest.fixture(scope="module")
def blocks():
    return rbpc.gallery.thermal_block(8)


@pytest.fixture
def basis(case1):
    """Three vectors for ``case1``: too few for a guess to pass."""
    return rbpc.from_samples(case1, [[0.0], [0.5], [1.0]])


@pytest.fixture
def data():
    """The folder of public test problems."""
    if not os.environ.get("RBPC_TEST_DATA"):
        pytest.skip("RBPC_TEST_DATA does not name the folder of public test problems")
    return Path(os.environ["RBPC_TEST_DATA"])


def pytest_collection_finish():
    """Spare each gc.collect() the imported modules, which take it a tenth of a second or more."""
    gc.freeze()


def pytest_runtest_setup(item):
    """Debian's Python has no mpi-pytest to leave out the tests for other numbers of ranks."""
    if mark := item.get_closest_marker("parallel"):
        ranks = np.ravel(mark.args[0])
        if MPI.COMM_WORLD.size not in ranks:
            pytest.skip(f"needs {ranks} ranks")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Fail at once where one rank has failed, since the others may be waiting for it."""
    report = (yield).get_result()
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nrank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}\n"
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(message, flush=True)
        MPI.COMM_WORLD.Abort(1)
