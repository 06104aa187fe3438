import gc
import os

import jax
import pytest

from jaxmix._engine import route

# The suite's time is nearly all compilation, so it trades run speed for compile speed.
_flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")])
# Tracing makes many short-lived objects, and each full collection walks all of JAX's caches.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no core is left with one of them at the end."""
    slow = ("manual", "transforms", "doubt", "devices", "families", "maximize", "results")
    items.sort(key=lambda item: not item.path.stem.endswith(slow))


@pytest.fixture(autouse=True)
def no_history():
    """Keep the calls of earlier tests from choosing the route of a later one."""
    route._history.cache_clear()


@pytest.fixture
def x64():
    """Run a test that applies JAX transformations in float64."""
    with jax.enable_x64(True):
        yield
