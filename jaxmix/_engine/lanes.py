"""Running one compiled estimator over stacked data sets, on one device or several."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmix._engine import compiler
from jaxmix._engine.estimator import Estimate, Estimator

# Data sets per call, at most, and the numbers that a call may hold, by strategy.
_LANES = {"loop": (128, 2**18), "wide": (4096, 2**24)}


def strategy_for(devices: Sequence[Any] | None) -> str:
    """A CPU loops, so that no fit waits for a slower one; an accelerator maps wide."""
    return "loop" if (devices or jax.devices())[0].platform == "cpu" else "wide"


def solve_group(
    estimator: Estimator, inputs: Any, devices: Sequence[Any] | None = None, many: bool = False
) -> Estimate:
    """NumPy estimates for stacked inputs.

    Every call is padded to a fixed number of lanes, and the loop skips the unused ones, so on
    a CPU single fits and small batches share one compiled program. If `many` fits are to come,
    a slower compilation buys a faster program.
    """
    leaves = jax.tree.leaves(inputs)
    count, strategy = len(leaves[0]), strategy_for(devices)
    most, room = _LANES[strategy]
    lanes = min(most, max(1, room // sum(leaf[0].size for leaf in leaves)))
    shards = len(devices) if devices else 1
    if strategy == "wide":
        lanes = min(lanes, 1 << (-(-count // shards) - 1).bit_length())
    program = _program(strategy, tuple(devices) if devices else None, many and estimator.is_small)
    parts = []
    for start in range(0, count, lanes * shards):
        used = min(lanes * shards, count - start)
        # Deal the data sets to the devices in turn, so that all of them have work.
        slots = np.arange(used) % shards * lanes + np.arange(used) // shards
        fill = functools.partial(_fill, start=start, slots=slots, size=lanes * shards)
        loads = np.bincount(np.arange(used) % shards, minlength=shards)
        parts.append((program(estimator, jax.tree.map(fill, inputs), loads), slots))
    taken = [jax.tree.map(functools.partial(_take, slots=slots), part) for part, slots in parts]
    return jax.tree.map(lambda *a: np.concatenate(a), *taken)


def _fill(leaf: np.ndarray, start: int, slots: np.ndarray, size: int) -> np.ndarray:
    chunk = leaf[start : start + slots.size]
    if slots.size == size and (np.diff(slots) == 1).all():
        return chunk
    source = np.zeros(size, dtype=int)
    source[slots] = np.arange(slots.size)
    return chunk[source]


def _take(leaf: Array, slots: np.ndarray) -> np.ndarray:
    return np.asarray(leaf)[slots]


@jax.jit
def _solve_one(estimator: Estimator, inputs: Any) -> Estimate:
    return estimator.solve(inputs, False)


def _loop(estimator: Estimator, inputs: Any, loads: Array) -> Estimate:
    lanes = len(jax.tree.leaves(inputs)[0])

    def solve(i: Any) -> Estimate:
        one = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, keepdims=False), inputs)
        return _solve_one(estimator, one)

    def fit(i: Array, results: Estimate) -> Estimate:
        return jax.tree.map(
            lambda a, new: lax.dynamic_update_index_in_dim(a, new, i, 0), results, solve(i)
        )

    shapes = jax.eval_shape(solve, 0)
    empty = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, loads[0], fit, empty)


def _wide(estimator: Estimator, inputs: Any, loads: Array) -> Estimate:
    return jax.vmap(_solve_one, in_axes=(None, 0))(estimator, inputs)


@functools.cache
def _program(
    strategy: str, devices: tuple[Any, ...] | None, one_kernel: bool
) -> Callable[..., Estimate]:
    body: Callable[..., Estimate] = _loop if strategy == "loop" else _wide
    if one_kernel and strategy == "loop":
        body = functools.partial(compiler.as_one_kernel, body)
    if devices:
        split = PartitionSpec("batch")
        # With check_vma on, JAX would sum across devices any gradient taken at a common start.
        body = jax.shard_map(
            body,
            mesh=Mesh(np.array(devices), ("batch",)),
            in_specs=(PartitionSpec(), split, split),
            out_specs=split,
            check_vma=False,
        )
    options = compiler.options(one_kernel) if strategy == "loop" else {}
    return jax.jit(body, compiler_options=options)
