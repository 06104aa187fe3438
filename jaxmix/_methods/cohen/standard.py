"""A sample in standard units, with its moments."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmix._methods.cohen.algebra import Moments
from jaxmix._model.arrays import Array, constant, dot, namespace
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import epsilon
from jaxmix._model.table import Rows, Table


class Standard(NamedTuple):
    """A table less `centre` and over `scale`, neither of which has a derivative."""

    table: Table
    weights: Array  # of every row, the exact ones first
    nu: Moments
    on_mean: Array  # each row's influence: the derivative of the mean in its weight
    on_central: Array  # the same for the central moments, as (orders, rows)
    centre: Array
    scale: Array

    @property
    def bins(self) -> Rows:
        """The rows of a grouped sample."""
        assert self.table.ranges is not None
        return self.table.ranges

    def restore(self, params: Params) -> Params:
        """Parameters in the data's own units."""
        mean, sd = self.centre + self.scale * params["mean"], self.scale * params["sd"]
        return {"weight": params["weight"], "mean": mean, "sd": sd}


def standardize(table: Table, sheppard: bool | Array) -> Standard:
    """Centre and scale a table. With `sheppard`, its moments are corrected for grouping."""
    xp, parts = namespace(*jax.tree.leaves(table)), table.observed
    x, width = (xp.concatenate(column) for column in zip(*map(_middles, parts), strict=True))
    weights = xp.concatenate([rows.weights for rows in parts])
    n_obs = weights.sum()
    fixed, share = constant((xp.where(weights > 0, x, 0.0), weights / n_obs))
    centre = share @ fixed
    deviation = xp.where(share > 0, fixed - centre, 0.0)
    reach = abs(deviation).max()
    scale = reach * xp.sqrt(share @ (deviation / reach) ** 2)

    def shrink(values: Array) -> Array:
        return (values - centre) / scale

    x = _within_reach(shrink(x), weights)
    mean = dot(x, weights) / n_obs
    x = x - mean
    powers = _powers(x, xp.where(sheppard, width / scale, 0.0))
    central = dot(powers, weights) / n_obs
    # A row also moves the mean, about which the moments are taken.
    shift = np.arange(2, 7) * xp.append(0.0, central[:-1])
    on_central = (powers - central[:, None] - shift[:, None] * x) / n_obs

    exact, ranges = table.exact, table.ranges
    if exact is not None:
        exact = exact._replace(lower=_within_reach(shrink(exact.lower), exact.weights))
    if ranges is not None:
        ranges = ranges._replace(lower=shrink(ranges.lower), upper=shrink(ranges.upper))
    table, nu = Table(exact, ranges, None), Moments(mean, *central)
    return Standard(table, weights, nu, x / n_obs, on_central, centre, scale)


def _within_reach(x: Array, weights: Array) -> Array:
    """A row of no weight may lie anywhere, so it is moved if its powers could overflow."""
    return namespace(x).where((weights > 0) | (abs(x) < 1 / epsilon() ** 0.2), x, 0.0)


def _powers(x: Array, width: Array) -> Array:
    """The powers of x from the second to the sixth, with Sheppard's corrections."""
    square, h = x * x, width * width
    powers = [
        square - h / 12,
        (square - h / 4) * x,
        (square - h / 2) * square + 7 / 240 * h * h,
        ((square - 5 / 6 * h) * square + 7 / 48 * h * h) * x,
        ((square - 5 / 4 * h) * square + 7 / 16 * h * h) * square - 31 / 1344 * h * h * h,
    ]
    return namespace(x).stack(powers)


def _middles(rows: Rows) -> tuple[Array, Array]:
    """The midpoint and the width of each row; zero for the open ones, which have no weight."""
    xp = namespace(rows.lower)
    if rows.upper is None:
        return rows.lower, xp.zeros_like(rows.lower)
    closed = xp.isfinite(rows.lower) & xp.isfinite(rows.upper)
    lower, upper = xp.where(closed, rows.lower, 0.0), xp.where(closed, rows.upper, 0.0)
    return (lower + upper) / 2, upper - lower
