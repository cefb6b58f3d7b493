import os
from pathlib import Path

import jax
import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which is not part of the project."""
    folder = os.environ.get("ANGLEJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data: set ANGLEJAX_DATA to its folder")
    return Path(folder)


@pytest.fixture
def x64():
    """Float64 for pure functions, which follow their input's dtype."""
    with jax.enable_x64(True):
        yield
