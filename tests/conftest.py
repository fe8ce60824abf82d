import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def pytest_configure(config):
    # A script's background job ignores Ctrl-C, and so would the programs that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if config.getoption("numprocesses", None):  # The workers fill the cores, and BLAS's idle threads would spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public strain and noise curves, which are not part of the project."""
    folder = Path(os.environ.get("ROQ_BURST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "psd").is_dir():
        pytest.skip("needs public strain and noise curves: set ROQ_BURST_DATA to their folder")
    return folder
