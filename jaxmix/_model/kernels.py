"""A family's own functions and their derivatives, for JAX arrays and for NumPy arrays.

A family is written in JAX, and these are the only programs that a small fit compiles. NumPy
arrays reach them in tiles of one fixed shape, so that each is compiled once, whatever the
number of components, the options or the size of the sample.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._model.arrays import Array, Result, join, namespace, take
from jaxmix._model.constraints import Params, link_slope
from jaxmix._model.families.base import Family, is_portable
from jaxmix._model.families.tails import log_interval, log_tail
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.table import Rows, Survivors

# A *strip* is one component at a run of rows. A call takes a *tile* of strips, and works through
# as many groups of them as are in use. So a small job wastes little on padding, even for a dear
# family, and a large one little on calls.
STRIP, _GROUP = 32, 32
_TILE_OUTPUT = 2**16  # numbers; clearing them costs about as much as a call
_SUMMED = 2**16  # counts in a group at most, where each strip sums a family's probabilities
_FEW_STRIPS = 2**12  # on more than these, a density is worth a program without derivatives

# A value may fall at x (for a measurement, the density), at or below x, above x, or between two.
Side = Literal["at", "below", "above", "between"]


class LogProbs(NamedTuple):
    """The log probability of each row given each component, as (..., components, rows).

    The derivatives are in the links of the family's parameters; the second ones follow `pairs`.
    """

    value: Array
    first: tuple[Array, ...]
    second: tuple[Array, ...]


class _Kernel(NamedTuple):
    """What one compiled program is for."""

    family: Family
    side: Side
    reach: int
    order: int
    by_row: bool = False  # whether the parameters have a last axis of rows, or of one for all

    @property
    def width(self) -> int:
        """The values of each parameter in a strip."""
        return STRIP if self.by_row else 1

    @property
    def arrays(self) -> int:
        """How many arrays its `LogProbs` has."""
        count = len(self.family.constraints)
        return 1 + count * (self.order > 0) + len(pairs(count)) * (self.order > 1)


@functools.cache
def pairs(count: int) -> list[tuple[int, int]]:
    """The distinct second derivatives in `count` parameters, the unmixed ones first."""
    return [*((i, i) for i in range(count)), *itertools.combinations(range(count), 2)]


def side_of(rows: Rows) -> tuple[Side, list[Array]]:
    """The side of which rows tell, with its ends."""
    if rows.upper is None or isinstance(rows, Survivors):
        return "at" if rows.upper is None else "above", [rows.lower]
    return "between", [rows.lower, rows.upper]


def family_terms(family: Family, params: Params, rows: Rows, reach: int, order: int) -> LogProbs:
    """`side_terms` for rows of any kind."""
    return side_terms(family, params, *side_of(rows), reach, order)


def side_terms(
    family: Family,
    params: Params,
    side: Side,
    ends: list[Array],
    reach: int,
    order: int,
    by_row: bool = False,
) -> LogProbs:
    """`LogProbs` with derivatives up to `order`, for parameters of shape (..., components).

    If they are `by_row`, each has a further axis: of rows, or of one value for all the rows.
    """
    values, count = [params[name] for name in family.constraints], len(family.constraints)
    kernel = _Kernel(family, side, 0 if side == "at" else reach, order, by_row)
    xp = namespace(*values, *ends)
    if xp is np and side == "at" and order == 0 and is_portable(family):
        columns = {n: params[n] if by_row else params[n][..., None] for n in family.constraints}
        found = [np.maximum(family.log_prob(columns, xp.expand_dims(ends[0], -2)), LOG_ZERO)]
    elif xp is np:
        found = list(_in_tiles(kernel, values, list(map(np.asarray, ends))))
    else:
        own = 1 + by_row
        leading = np.broadcast_shapes(*(v.shape[:-own] for v in values), ends[0].shape[:-1])
        function: Callable[..., Any] = functools.partial(_derivatives, kernel)
        for _ in leading:
            function = jax.vmap(function)
        values = [jnp.broadcast_to(v, (*leading, *v.shape[-own:])) for v in values]
        found = function(values, [jnp.broadcast_to(e, (*leading, e.shape[-1])) for e in ends])
    return LogProbs(found[0], tuple(found[1 : 1 + count]), tuple(found[1 + count :]))


def for_each(
    function: Callable[[Family, Any], Result], family: Family, inputs: object, tile: int = 256
) -> Result:
    """A JAX function of a family that treats the entries of a first axis one by one."""
    leaves = jax.tree.leaves(inputs)
    if namespace(*leaves) is jnp or is_portable(family):
        return function(family, inputs)
    count, program = len(leaves[0]), _jitted(function)
    places = np.arange(tile * -(-count // tile)).reshape(-1, tile) % count
    results = [program(family, take(inputs, place)) for place in places]
    return take(join(jax.tree.map(np.asarray, results)), slice(count))


@functools.cache
def _jitted(function: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(function, static_argnums=0)


def _derivatives(kernel: _Kernel, values: list[jax.Array], ends: list[jax.Array]) -> list[Array]:
    """The arrays of `LogProbs`, in a list, for one set of components and one set of rows."""
    family, side, reach, order, by_row = kernel
    if by_row and (side == "between" or (side != "at" and family.discrete)):  # these sum over rows

        def one_row(values: list[jax.Array], ends: list[jax.Array]) -> list[Array]:
            found = _derivatives(kernel._replace(by_row=False), values, [e[None] for e in ends])
            return [array[:, 0] for array in found]

        values = [jnp.broadcast_to(v, (len(v), len(ends[0]))) for v in values]
        return jax.vmap(one_row, (1, 0), 1)(values, ends)

    def log_probability(values: list[jax.Array]) -> Array:
        named = zip(family.constraints, values, strict=True)
        columns = {name: value if by_row else value[:, None] for name, value in named}
        if side == "at":
            return family.log_prob(columns, ends[0])
        if side == "between":
            return log_interval(family, columns, ends[0], ends[1], reach)
        return log_tail(family, columns, ends[0], reach, upper=side == "above")

    def along(direction: Array, function: Callable[[Any], Any], values: list[jax.Array]) -> Any:
        ranges = enumerate(zip(values, family.constraints.values(), strict=True))
        tangents = [direction[i] * link_slope(value, bounds) for i, (value, bounds) in ranges]
        return jax.jvp(function, (values,), (tangents,))

    def twice(one: Array, other: Array) -> tuple[Array, tuple[Array, Array]]:
        inner = functools.partial(along, one, log_probability)
        (value, first), (_, second) = along(other, inner, values)
        return value, (first, second)

    values = [jnp.asarray(value, dtype=float) for value in values]
    axes = np.eye(len(values), dtype=jax.dtypes.canonicalize_dtype(float))
    if order == 0 or not values:
        value, found = log_probability(values), []
    elif order == 1:
        value, first = jax.vmap(lambda d: along(d, log_probability, values), 0, (None, 0))(axes)
        found = list(first)
    else:
        value, (first, second) = jax.vmap(twice, 0, (None, 0))(*axes[np.array(pairs(len(axes))).T])
        found = [*first[: len(axes)], *second]
    shape = len(values[0]) if values else 1, len(ends[0])
    return [jnp.broadcast_to(a, shape) for a in (jnp.maximum(value, LOG_ZERO), *found)]


@functools.partial(jax.jit, static_argnums=0)
def _tile(kernel: _Kernel, groups: jax.Array, used: int) -> jax.Array:
    """`_derivatives` for groups of strips; a strip is its parameters, then its rows' ends."""
    count = len(kernel.family.constraints) * kernel.width
    each = (1, STRIP) if kernel.by_row else (1,)

    def one(strip: jax.Array) -> list[Array]:
        values, ends = (
            list(strip[:count].reshape(-1, *each)),
            list(strip[count:].reshape(-1, STRIP)),
        )
        return [found[0] for found in _derivatives(kernel, values, ends)]

    def fill(i: jax.Array, found: jax.Array) -> jax.Array:
        group = lax.dynamic_index_in_dim(groups, i, keepdims=False, allow_negative_indices=False)
        new = jnp.stack(jax.vmap(one)(group))
        return lax.dynamic_update_index_in_dim(found, new, i, 1, allow_negative_indices=False)

    blank = jnp.zeros((kernel.arrays, *groups.shape[:2], STRIP))
    return lax.fori_loop(0, used, fill, blank)


def _in_tiles(kernel: _Kernel, values: list[np.ndarray], ends: list[np.ndarray]) -> np.ndarray:
    """The arrays of `LogProbs`, stacked, from calls of one fixed shape."""
    *leading, n = ends[0].shape
    values = [value if kernel.by_row else value[..., None] for value in values]
    shape = (*np.broadcast_shapes(*(v.shape[:-1] for v in values), (*leading, 1)), -(-n // STRIP))
    count, needed = math.prod(shape), kernel.arrays
    widths = [kernel.width] * len(values) + [STRIP] * len(ends)
    if kernel.side == "at" and count <= _FEW_STRIPS:
        kernel = kernel._replace(order=2)  # a fit has compiled that, and it gives the value too
    group = max(1, min(_GROUP, _SUMMED // max(kernel.reach * kernel.width, 1)))
    groups = max(1, _TILE_OUTPUT // (kernel.arrays * _GROUP * STRIP))
    size = groups * group
    tiles = np.empty((max(1, -(-count // size)), groups, group, sum(widths)))
    strips = tiles.reshape(-1, tiles.shape[-1])
    filled = strips[:count].reshape(*shape, tiles.shape[-1])
    first = 0
    for array, width in zip([*values, *(end[..., None, :] for end in ends)], widths, strict=True):
        if array.shape[-1] > 1 and n % STRIP:
            array = array[..., np.arange(shape[-1] * STRIP) % n]
        runs = (1, 1) if array.shape[-1] == 1 else (shape[-1], STRIP)
        filled[..., first : first + width] = array.reshape(*array.shape[:-1], *runs) if n else 0.0
        first += width
    strips[count : count + -count % group] = strips[:1]
    # Calls are asynchronous, so all are sent before any result is awaited.
    used = [min(size, count - i * size) for i in range(len(tiles))]
    sent = [_tile(kernel, tile, -(-last // group)) for tile, last in zip(tiles, used, strict=True)]
    found = [
        np.asarray(tile).reshape(-1, size, STRIP)[:needed, :last]
        for tile, last in zip(sent, used, strict=True)
    ]
    return join(found, 1).reshape(needed, *shape[:-1], shape[-1] * STRIP)[..., :n]
