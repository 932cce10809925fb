import os

# Virtual devices for the sharding tests. Most of the suite's time is compilation, which is quicker unoptimised.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=3 --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
os.environ["MPLBACKEND"] = "agg"

import jax  # noqa: E402
import pytest  # noqa: E402

import jaxsurv as js  # noqa: E402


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
