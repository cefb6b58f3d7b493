import os
from pathlib import Path

import jax
import pytest

# The tests spend their time compiling, not computing. The benchmarks check answers at full optimisation.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
os.environ.setdefault("MPLBACKEND", "Agg")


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
