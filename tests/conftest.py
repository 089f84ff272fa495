import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings


def _quick_flags():
    """Compiling is most of the tests' time, and their problems are too small to need good code.

    XLA reads its flags once, when it starts, so another process asks it which options it knows.
    """
    script = (
        "from dglasso_jax._support.compilation import quick_options\n"
        "print(*(f'--{name}={value}'.lower() for name, value in quick_options(False).items()))"
    )
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = _quick_flags()
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Workers and subprocesses share their compilations, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled kernel maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def public_data():
    if "DGLASSO_DATA" not in os.environ:
        pytest.skip("the public data sets are not here; set DGLASSO_DATA to their folder")
    return Path(os.environ["DGLASSO_DATA"])
