import os
import threading
from pathlib import Path

import arviz  # noqa: F401 (see below)
import jax
import matplotlib as mpl
import matplotlib.font_manager
import pytest
from hypothesis import settings

from tests import tables
from tsbart_jax import _native
from tsbart_jax._running import disk

# ArviZ writes a stamp at its first import of the day, and Matplotlib lists the fonts at its first
# ever. Workers would race for those files, but they start only after this file is imported.
mpl.use("Agg")
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Workers, child processes and later runs share what was compiled. The package's own cache also
# spares the tracing, but any edit to the package outdates it. JAX's is keyed by the program itself,
# so it outlasts most edits, and it serves the tests' own programs too. Delete the folder at will.
CACHE = Path(__file__).parents[1] / ".test_cache"
os.environ.setdefault("TSBART_JAX_CACHE", str(CACHE / "package"))
jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
JAX_HAS_A_CACHE, STORE, _LAST = disk.jax_has_a_cache, disk.store, threading.local()


def _note(event, **_):
    if event.endswith("compile_requests_use_cache"):
        _LAST.was_loaded = False
    elif event.endswith("cache_hits"):
        _LAST.was_loaded = True


def _store_if_compiled(path, program):
    """XLA cannot write out again a program that it has loaded, as it does from JAX's cache."""
    if not getattr(_LAST, "was_loaded", False):
        STORE(path, program)


jax.monitoring.register_event_listener(_note)
disk.jax_has_a_cache, disk.store = lambda: False, _store_if_compiled
disk.MOST_BYTES *= 8


if "KERNEL_FOLDER" in os.environ:  # `make test-sanitized` has its own builds
    _native._places = lambda name: [Path(os.environ["KERNEL_FOLDER"], name).resolve()]


def pytest_configure(config):
    """Set here, because pyproject.toml would import the package before its shapes are checked."""
    config.addinivalue_line("filterwarnings", "error::tsbart_jax.DataWarning")
    # Most tests run short chains on purpose.
    config.addinivalue_line("filterwarnings", "ignore::tsbart_jax.SamplingWarning")


@pytest.fixture(scope="session")
def regressor():
    return tables.fitted("regressor")


@pytest.fixture(scope="session")
def classifier():
    return tables.fitted("classifier")


@pytest.fixture(scope="session")
def survival():
    return tables.fitted("survival")


@pytest.fixture(params=["regressor", "classifier", "survival"])
def kind(request):
    return request.param


@pytest.fixture
def model(request, kind):
    return request.getfixturevalue(kind)
