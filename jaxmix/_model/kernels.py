"""A family's own functions and their derivatives, for JAX arrays and for NumPy arrays.

A family is written in JAX, and these are the only programs that a small fit compiles. NumPy
arrays reach them in tiles of one fixed shape, so that each is compiled once, whatever the
number of components, the options or the size of the sample.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._model.arrays import Array, Result, Tree, join, namespace, take
from jaxmix._model.constraints import Params, link_slope
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import log_interval, log_survival
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.table import Rows, Survivors

# A tile holds so many strips, each of one component at a run of rows. A call then costs about as
# much as its arithmetic for the cheapest family, and little is wasted on padding for the dearest.
_STRIPS, STRIP = 64, 32
_SUMMED = 2**16  # counts in a tile at most, where each strip sums a family's probabilities
_FEW_TILES = 64  # on more than these, a density is worth a program without derivatives


class LogProbs(NamedTuple):
    """The log probability of each row given each component, as (..., components, rows).

    The derivatives are in the links of the family's parameters; the second ones follow `pairs`.
    """

    value: Array
    first: tuple[Array, ...]
    second: tuple[Array, ...]


def pairs(count: int) -> list[tuple[int, int]]:
    """The distinct second derivatives in `count` parameters, the unmixed ones first."""
    return [*((i, i) for i in range(count)), *itertools.combinations(range(count), 2)]


def family_terms(family: Family, params: Params, rows: Rows, reach: int, order: int) -> LogProbs:
    """`LogProbs` with derivatives up to `order`, for parameters of shape (..., components)."""
    values, count = [params[name] for name in family.constraints], len(family.constraints)
    ends = type(rows)(rows.lower, None if isinstance(rows, Survivors) else rows.upper, None, None)
    if namespace(*values, *ends) is np:
        needed = 1 + count * (order > 0) + len(pairs(count)) * (order > 1)
        found = _in_tiles(family, reach, order, values, ends, needed)
    else:
        leading = np.broadcast_shapes(values[0].shape[:-1], rows.lower.shape[:-1])
        function: Callable[..., Any] = functools.partial(_derivatives, family, reach, order)
        for _ in leading:
            function = jax.vmap(function)
        spread = functools.partial(_with_leading, leading)
        found = function(*jax.tree.map(spread, (values, ends)))
    return LogProbs(found[0], tuple(found[1 : 1 + count]), tuple(found[1 + count :]))


def for_each(
    function: Callable[[Family, Tree], Result], family: Family, inputs: Tree, tile: int = 256
) -> Result:
    """A JAX function of a family that treats the entries of a first axis one by one."""
    leaves = jax.tree.leaves(inputs)
    if namespace(*leaves) is jnp:
        return function(family, inputs)
    count, program = len(leaves[0]), _jitted(function)
    places = np.arange(tile * -(-count // tile)).reshape(-1, tile) % count
    results = [program(family, take(inputs, place)) for place in places]
    return take(join(jax.tree.map(np.asarray, results)), slice(count))


@functools.cache
def _jitted(function: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(function, static_argnums=0)


def _with_leading(leading: tuple[int, ...], array: Array) -> Array:
    return jnp.broadcast_to(array, (*leading, array.shape[-1]))


def _derivatives(
    family: Family, reach: int, order: int, values: list[Array], rows: Rows
) -> list[Array]:
    """The arrays of `LogProbs`, in a list, for one set of components and one set of rows."""

    def log_probability(values: list[Array]) -> Array:
        columns = {name: v[:, None] for name, v in zip(family.constraints, values, strict=True)}
        if isinstance(rows, Survivors):
            return log_survival(family, columns, rows.lower, reach)
        if rows.upper is None:
            return family.log_prob(columns, rows.lower)
        return log_interval(family, columns, rows.lower, rows.upper, reach)

    def along(direction: Array, function: Callable[[Any], Any], values: list[Array]) -> Any:
        ranges = enumerate(zip(values, family.constraints.values(), strict=True))
        tangents = [direction[i] * link_slope(value, bounds) for i, (value, bounds) in ranges]
        return jax.jvp(function, (values,), (tangents,))

    def twice(one: Array, other: Array) -> tuple[Array, tuple[Array, Array]]:
        inner = functools.partial(along, one, log_probability)
        (value, first), (_, second) = along(other, inner, values)
        return value, (first, second)

    values = [jnp.asarray(value, dtype=float) for value in values]
    axes = np.eye(len(values), dtype=values[0].dtype)
    if order == 0:
        value, found = log_probability(values), []
    elif order == 1:
        value, first = jax.vmap(lambda d: along(d, log_probability, values), 0, (None, 0))(axes)
        found = list(first)
    else:
        value, (first, second) = jax.vmap(twice, 0, (None, 0))(*axes[np.array(pairs(len(axes))).T])
        found = [*first[: len(axes)], *second]
    shape = len(values[0]), len(rows.lower)
    return [jnp.broadcast_to(a, shape) for a in (jnp.maximum(value, LOG_ZERO), *found)]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _tile(family: Family, reach: int, order: int, kind: type[Rows], strips: jax.Array) -> jax.Array:
    """`_derivatives` for strips, each of which is its parameters followed by its rows' ends."""
    count = len(family.constraints)

    def one(strip: jax.Array) -> jax.Array:
        lower, *upper = strip[count:].reshape(-1, STRIP)
        rows = kind(lower, upper[0] if upper else None, None, None)
        return jnp.concatenate(_derivatives(family, reach, order, list(strip[:count, None]), rows))

    return jax.vmap(one, 0, 1)(strips)


def _in_tiles(
    family: Family, reach: int, order: int, values: list[np.ndarray], rows: Rows, needed: int
) -> np.ndarray:
    """The first `needed` arrays of `LogProbs`, stacked, from calls of one fixed shape."""
    ends = [end for end in (rows.lower, rows.upper) if end is not None]
    *leading, n = ends[0].shape
    shape = (*np.broadcast_shapes(values[0].shape, (*leading, 1)), -(-n // STRIP))
    if n % STRIP:
        ends = [end[..., np.arange(shape[-1] * STRIP) % n] for end in ends]
    if rows.upper is None and type(rows) is Rows:
        reach = 0
        # A fit has compiled the density's derivatives, and that program gives its value too.
        order = 2 if math.prod(shape) <= _FEW_TILES * _STRIPS else order
    size, count = max(1, min(_STRIPS, _SUMMED // max(reach, 1))), math.prod(shape)
    tiles = np.empty((-(-count // size), size, len(values) + STRIP * len(ends)))
    strips = tiles.reshape(-1, tiles.shape[-1])
    filled = strips[:count].reshape(*shape, tiles.shape[-1])
    for i, value in enumerate(values):
        filled[..., i] = value[..., None]
    for i, end in enumerate(ends):
        first = len(values) + i * STRIP
        filled[..., first : first + STRIP] = end.reshape(*leading, 1, shape[-1], STRIP)
    strips[count:] = strips[:1]
    found = np.empty((needed, *tiles.shape[:2], STRIP))
    for i, tile in enumerate(tiles):
        found[:, i] = np.asarray(_tile(family, reach, order, type(rows), tile))[:needed]
    found = found.reshape(needed, len(strips), STRIP)[:, :count]
    return found.reshape(needed, *shape[:-1], shape[-1] * STRIP)[..., :n]
