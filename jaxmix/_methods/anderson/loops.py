"""Loops over rows and classes, in NumPy or in JAX.

A CPU takes the rows in blocks that fit in its cache. An accelerator takes them all at once.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._methods.anderson.data import Rows
from jaxmix._model.arrays import Array, Result, Tree, namespace, take
from jaxmix._model.sharding import varying

_BLOCK = 1024  # rows, whose terms and scores then stay in cache
_NUMPY_BLOCK = 4096  # longer, since each of NumPy's operations costs more to start


def sum_rows(function: Callable[[Array, Array, Array], Result], rows: Rows) -> Result:
    """`function(x, labels, weights)`, which must be a sum over the rows."""
    count = len(rows.x)
    if namespace(*rows) is np and count > _NUMPY_BLOCK:
        parts = (slice(start, start + _NUMPY_BLOCK) for start in range(0, count, _NUMPY_BLOCK))
        return functools.reduce(add, (function(*take(rows, part)) for part in parts))
    if namespace(*rows) is np or count <= _BLOCK or count % _BLOCK:
        return function(*rows)

    def in_blocks(*columns: Array) -> Result:
        blocks = [a.reshape(-1, _BLOCK, *a.shape[1:]) for a in columns]
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *take(blocks, 0)))
        return lax.scan(
            lambda total, block: (add(total, function(*block)), None), varying(zero), blocks
        )[0]

    return lax.platform_dependent(*rows, cpu=in_blocks, default=function)


def map_rows(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, which must treat each row by itself."""
    if namespace(x) is np or len(x) <= _BLOCK:
        return function(x)

    def in_blocks(x: Array) -> Array:
        """Outside a loop, XLA would build the matrix again for each of its uses."""
        return lax.map(lambda row: function(row[None])[0], x, batch_size=_BLOCK)

    return lax.platform_dependent(x, cpu=in_blocks, default=function)


def add(first: Tree, second: Tree) -> Tree:
    """The sum of two trees."""
    return jax.tree.map(operator.add, first, second)


def scan(
    xp: ModuleType, step: Callable[[Tree, Array], tuple[Tree, Result]], state: Tree, items: Array
) -> tuple[Tree, Result]:
    """`jax.lax.scan`, or the same in NumPy."""
    if xp is jnp:
        return lax.scan(step, varying(state), items)
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return state, jax.tree.map(lambda *leaves: np.array(leaves), *results)


def by_class_pairs(xp: ModuleType, block: Callable[[Any, Any], Result], count: int) -> Result:
    """Matrices made of `block(s, t)` for each pair of `count` classes; it equals `block(t, s)`."""
    if count == 1:
        return block(0, 0)
    pairs, places = symmetric_layout(count)

    def tile(blocks: Array) -> Array:
        *leading, height, width = blocks.shape[1:]
        grid = xp.moveaxis(blocks[places], (0, 1), (-4, -2))
        return grid.reshape(*leading, count * height, count * width)

    return jax.tree.map(tile, scan(xp, lambda _, pair: (None, block(*pair)), None, pairs)[1])


def symmetric_layout(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs i <= j, and a symmetric matrix of each one's place among them."""
    pairs = np.stack(np.triu_indices(count), 1)
    places = np.zeros((count, count), dtype=int)
    places[*pairs.T] = places[*pairs.T[::-1]] = np.arange(len(pairs))
    return pairs, places
