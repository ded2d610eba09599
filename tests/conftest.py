import importlib.util
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import voltpursuit.federates.opendss  # noqa: F401  before any test loads OpenDSS by itself

# Tests run side by side, each with processes of its own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and acceptance scenarios beside the project."""
    if not (SHARED / "scenarios").is_dir():
        pytest.skip("../shared, with the public feeders and scenarios, is absent")
    return SHARED


@pytest.fixture(scope="session")
def program():
    """Finds a system program by name, or skips the test."""

    def find(name):
        return shutil.which(name) or pytest.skip(f"the program {name} is not installed")

    return find


@pytest.fixture(scope="session")
def gridlabd():
    """Skips the test where the extra is not installed, as on Linux on ARM."""
    if importlib.util.find_spec("gridlabd") is None:
        pytest.skip("the gridlabd extra is not installed")
