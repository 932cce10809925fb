"""Settings that every test shares. They go in the environment, so that subprocesses and notebooks have them too."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Virtual devices for the sharding tests. Most of the suite's time is compilation, which is quicker unoptimised.
_XLA_FLAGS = ["--xla_force_host_platform_device_count=3", "--xla_backend_optimization_level=0"]


def _prepare_environment():
    if version("jaxlib").startswith("0.10."):
        _XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")  # quicker too, but XLA aborts on a flag that it lacks
    os.environ["XLA_FLAGS"] = " ".join([*_XLA_FLAGS, os.environ.get("XLA_FLAGS", "")])
    os.environ["JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS"] = "0"  # they take a twentieth of the time
    os.environ["MPLBACKEND"] = "agg"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
    # All processes of a run share their compiled programs, but not with the user's own work.
    os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxsurv-tests-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for name in ("JAXSURV_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        os.environ.pop(name, None)


if "PYTEST_XDIST_WORKER" not in os.environ:  # workers inherit it
    _prepare_environment()

import jax  # noqa: E402
import pytest  # noqa: E402

import jaxsurv as js  # noqa: E402


def pytest_configure(config):
    # Tracing leaves millions of live objects, which the collector would otherwise walk again and again.
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Thousands of live executables would exhaust the memory maps that Linux allows a process.
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 25_000:
                jax.clear_caches()


@pytest.fixture
def gbsg():
    return js.datasets.load("gbsg")


@pytest.fixture
def veteran():
    return js.datasets.load("veteran")


@pytest.fixture
def gehan():
    return js.datasets.load("gehan")
