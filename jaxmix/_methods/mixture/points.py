"""The data as the starts see them: one value for each row, in order."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmix._model.arrays import Array, dot, join, namespace
from jaxmix._model.distribution import holds_point_mass
from jaxmix._model.families.base import Family
from jaxmix._model.families.heavy import HeavyTailed
from jaxmix._model.table import Rows, Survivors, Table

_WILD = 0.1  # of the weight at each end; the rest of even a Cauchy lies within about three scales


class Points(NamedTuple):
    """A typical value for each row of stacked tables, sorted."""

    x: Array
    weights: Array
    labels: Array | None
    blur: Array | None  # the variance within each interval; None for exact values
    on_point_mass: Array  # whether the row could come from a point mass
    mean: Array
    sd: Array


class Seen(NamedTuple):
    """Sorted values to compare with a fitted density."""

    x: Array
    weights: Array
    chance: Array | None  # that a unit with this value would not have been censored first
    sd: Array


def points_of(family: Family, table: Table) -> Points:
    """The points of stacked tables."""
    parts, first = table.observed, table.observed[0]
    xp, (x, weights, labels), blur = namespace(first.lower), (first.lower, *first[2:4]), None
    held = join([holds_point_mass(family, rows.lower, rows.upper) for rows in parts], -1)
    if table.ranges is not None:
        closed = [Rows(r.lower, r.lower if r.upper is None else r.upper, *r[2:]) for r in parts]
        lower, upper, weights, labels, _ = join(closed, -1)
        x, blur = impute(family, lower, upper, weights)
    if table.ranges is not None or labels is not None:  # other rows are in order already
        x, weights, labels, blur, held = _sorted(x, weights, labels, blur, held)
    mean, variance = moments(x, blur, weights)
    sd = xp.sqrt(xp.where(variance > 0, variance, xp.where(mean == 0, 1.0, mean**2)))
    return Points(x, weights, labels, blur, held, mean, sd)


def seen_in(table: Table, points: Points) -> Seen:
    """The points; or, beside survivors, whose values are only guessed, the failures alone."""
    failures, survivors = table.exact, table.ranges
    if failures is None or not isinstance(survivors, Survivors):
        return Seen(points.x, points.weights, None, points.sd)
    xp = namespace(points.x)
    x, weights = failures.lower, failures.weights
    if failures.labels is not None:
        x, weights = _sorted(x, weights)
    # The Kaplan-Meier estimate of the censoring times, read at each failure.
    times = xp.concatenate([x, survivors.lower], -1)
    order = xp.argsort(times, axis=-1, stable=True)
    units = xp.take_along_axis(xp.concatenate([weights, survivors.weights], -1), order, -1)
    at_risk = units.sum(-1, keepdims=True) - xp.cumsum(units, -1) + units
    staying = 1 - xp.where((order >= x.shape[-1]) & (units > 0), units / at_risk, 0.0)
    places = xp.argsort(order, axis=-1)[..., : x.shape[-1]]
    return Seen(x, weights, xp.take_along_axis(xp.cumprod(staying, -1), places, -1), points.sd)


def ranks(weights: Array) -> Array:
    """The share of the weight that lies below the middle of each row."""
    total = namespace(weights).cumsum(weights, -1)
    return (total - weights / 2) / (total[..., -1:] + 1e-30)


def moments(x: Array, blur: Array | None, weights: Array) -> tuple[Array, Array]:
    """The mean and the variance of weighted points."""
    total = weights.sum(-1)
    mean = dot(x, weights) / total
    squares = (x - mean[..., None]) ** 2
    return mean, dot(squares if blur is None else squares + blur, weights) / total


def winsorised(family: Family, x: Array, weights: Array) -> Array:
    """Sorted values with their ends pulled in, if a few could otherwise decide every moment."""
    if not isinstance(family, HeavyTailed):
        return x
    xp, rank = namespace(x, weights), ranks(weights)
    reach = weights / (2 * weights.sum(-1, keepdims=True))  # of a row, either side of its rank
    is_inner = (weights > 0) & (xp.abs(rank - 0.5) - reach < 0.5 - _WILD)
    low = xp.where(is_inner, x, np.inf).min(-1, keepdims=True)
    high = xp.where(is_inner, x, -np.inf).max(-1, keepdims=True)
    return xp.where(low < high, xp.clip(x, low, high), x)


def _sorted(x: Array, *columns: Array | None) -> tuple[Array, ...]:
    xp = namespace(x)
    order = xp.argsort(x, axis=-1, stable=True)
    return jax.tree.map(lambda column: xp.take_along_axis(column, order, -1), (x, *columns))


def impute(family: Family, lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    """A typical value for each interval, and its variance."""
    xp, (low, high) = namespace(lower), family.support
    start = xp.floor(lower) + 1 if family.discrete else lower
    start, stop = xp.where(lower == upper, lower, xp.maximum(start, low)), xp.minimum(upper, high)
    has_start, has_stop = xp.isfinite(start), xp.isfinite(stop)
    start = xp.where(has_start, start, xp.where(has_stop, stop, 0.0))
    stop = xp.where(has_stop, stop, start)
    middle, known = (start + stop) / 2, weights * (has_start | has_stop)
    share = known / (known.sum(-1, keepdims=True) + 1e-30)
    mean = dot(middle, share)[..., None]
    # An open interval is taken to reach the data's spread beyond its end, or half its age.
    beyond = xp.sqrt(dot((middle - mean) ** 2, share))[..., None]
    if np.isfinite(low):
        beyond = xp.maximum(beyond, (middle - low) / 2)
    x = xp.where(has_start, middle + beyond, xp.where(has_stop, middle - beyond, mean))
    closed = has_start & has_stop
    return xp.where(closed, middle, x), xp.where(closed, (stop - start) ** 2 / 12, beyond**2)
