"""The data as the starts see them: one value for each row, in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._model.distribution import holds_atom
from jaxmix._model.families.base import Family
from jaxmix._model.table import Table


class Points(NamedTuple):
    """A typical value for each row of a table, sorted."""

    x: Any
    weights: Any
    labels: Any
    blur: Any  # the variance within each interval; None for exact values
    atom: Any  # whether the row could come from a point mass


class Guide(NamedTuple):
    """`Points`, with their ranks and moments."""

    x: Array
    weights: Array
    labels: Array | None
    blur: Array | None
    atom: Array
    rank: Array  # the share of the weight below the row's middle
    mean: Array
    sd: Array


def sort_points(family: Family, table: Table, xp: Any) -> Points | None:
    """The points of stacked tables in NumPy, or of one in JAX; None if its rows will serve."""
    parts = [rows for rows in table[:2] if rows is not None]
    if table.ranges is None and parts[0].labels is None:
        return None

    def join(*columns: Any) -> Any:
        return xp.concatenate(columns, -1)

    atom = join(*(holds_atom(family, rows) for rows in parts))
    closed = [rows._replace(upper=rows.lower) if rows.upper is None else rows for rows in parts]
    lower, upper, weights, labels = jax.tree.map(join, *closed)
    x, blur = (lower, None) if table.ranges is None else _impute(family, lower, upper, weights, xp)
    order = xp.argsort(x, axis=-1, stable=True)
    points = Points(x, weights, labels, blur, atom)
    return jax.tree.map(lambda column: xp.take_along_axis(column, order, -1), points)


def make_guide(family: Family, table: Table, points: Points | None) -> Guide:
    """The guide to one table."""
    if points is None:
        assert table.exact is not None
        x, _, weights, _ = table.exact
        points = Points(x, weights, None, None, holds_atom(family, table.exact))
    x, weights, _, blur, _ = points
    total = weights.sum()
    mean = x @ weights / total
    variance = ((x - mean) ** 2 + (0.0 if blur is None else blur)) @ weights / total
    sd = jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(mean == 0, 1.0, mean**2)))
    return Guide(*points, (running_sum(weights) - weights / 2) / total, mean, sd)


def running_sum(x: Array) -> Array:
    """A cumulative sum by a plain loop, which is quicker than XLA's own on a CPU."""
    return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), x.dtype), x)[1]


def _impute(family: Family, lower: Any, upper: Any, weights: Any, xp: Any) -> tuple[Any, Any]:
    """A typical value for each interval, and its variance."""
    low, high = family.support
    start = xp.floor(lower) + 1 if family.discrete else lower
    start, stop = xp.where(lower == upper, lower, xp.maximum(start, low)), xp.minimum(upper, high)
    has_start, has_stop = xp.isfinite(start), xp.isfinite(stop)
    start = xp.where(has_start, start, xp.where(has_stop, stop, 0.0))
    stop = xp.where(has_stop, stop, start)
    x, known = (start + stop) / 2, weights * (has_start | has_stop)
    share = known / (known.sum(-1, keepdims=True) + 1e-30)
    mean = (x * share).sum(-1, keepdims=True)
    beyond = xp.sqrt(((x - mean) ** 2 * share).sum(-1, keepdims=True))
    if np.isfinite(low):
        beyond = xp.maximum(beyond, (x - low) / 2)
    x = xp.where(has_start | has_stop, x + beyond * has_start - beyond * has_stop, mean)
    closed = has_start & has_stop
    return xp.where(closed, (start + stop) / 2, x), xp.where(
        closed, (stop - start) ** 2 / 12, beyond**2
    )
