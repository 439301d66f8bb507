"""Settings and fixtures for every test."""

import os
import sys
from pathlib import Path

# Test workers already fill the cores. These must be set before the libraries load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if sys.platform == "win32":  # These send POSIX signals, and start MPI ranks.
    collect_ignore = ["slurm", "vmc/parallel/test_ranks.py", "vmc/run/running/test_processes.py"]


@pytest.fixture(scope="session", params=["numpy", "torch", "jax"])
def backend(request):
    return request.param


def pytest_runtest_setup(item):
    """JAX's compiled code fills a worker's memory maps, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    may_grow = "jax" in sys.modules and item.get_closest_marker("slow") and maps.exists()
    if may_grow and maps.read_bytes().count(b"\n") > 8_000:
        sys.modules["jax"].clear_caches()


_FAST_ON_JAX = (
    "tests/backend",
    "tests/reference",
    "tests/network",
    "tests/vmc/states/test_transforms",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """JAX compiles each case. Beyond its core, its cases are left to the slow tests."""
    for item in items:
        if "jax" in item.name.partition("[")[2] and not item.nodeid.startswith(_FAST_ON_JAX):
            item.add_marker(pytest.mark.slow)
