"""Keeping the caller's JAX modes from changing results."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


@contextlib.contextmanager
def usual_arithmetic() -> Iterator[None]:
    """Broadcast and mix types as NumPy does, and multiply matrices at full precision.

    The caller may have forbidden the first in JAX, and a GPU rounds float32 factors to ten bits.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def in_numpy(value: Any) -> Any:
    """A concrete JAX array in NumPy; anything else as it is.

    A pickled JAX array opens in the reader's precision, which by default is float32.
    """
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return np.asarray(value)[()] if concrete else value
