import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real scenes, objects and recordings. Tests that take it skip without it."""
    folder = os.environ.get("TRACE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TRACE_TEST_DATA does not name a folder")
    return Path(folder)
