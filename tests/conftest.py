import jax
import pytest


@pytest.fixture
def x64():
    """Run a test that applies JAX transformations in float64."""
    with jax.enable_x64(True):
        yield
