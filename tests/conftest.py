import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public strain and noise curves, which are not part of the project."""
    folder = Path(os.environ.get("ROQ_BURST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "psd").is_dir():
        pytest.skip("needs public strain and noise curves: set ROQ_BURST_DATA to their folder")
    return folder
