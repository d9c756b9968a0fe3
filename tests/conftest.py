import os
from pathlib import Path

import pytest
from mpi4py import MPI


@pytest.fixture
def data():
    """The folder of public test problems."""
    if not os.environ.get("RBPC_TEST_DATA"):
        pytest.skip("RBPC_TEST_DATA does not name the folder of public test problems")
    return Path(os.environ["RBPC_TEST_DATA"])


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Fail at once where one rank has failed, since the others may be waiting for it."""
    report = (yield).get_result()
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nrank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}\n"
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(message, flush=True)
        MPI.COMM_WORLD.Abort(1)
