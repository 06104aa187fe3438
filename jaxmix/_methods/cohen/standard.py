"""A sample in standard units: its moments, and how well a pair of normals fits it."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._methods.cohen.algebra import Moments
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import table_loglik
from jaxmix._model.families.continuous import Normal
from jaxmix._model.numerics import epsilon
from jaxmix._model.table import Rows, Table, merge_traced

END_COUNT = 5  # Cohen pools the end bins until each holds this many observations


class Standard(NamedTuple):
    """A table less `centre` and over `scale`, neither of which has a derivative.

    `powers` has a column for each row, exact rows first, whose weighted mean is the first six
    moments about zero.
    """

    table: Table
    powers: Array
    centre: Array
    scale: Array

    @property
    def weights(self) -> Array:
        """The weight of each row, exact rows first."""
        return jnp.concatenate([rows.weights for rows in self.table if rows is not None])

    @property
    def raw(self) -> Array:
        """The first six moments about zero."""
        return (self.powers * self.weights).sum(1) / self.weights.sum()

    @property
    def merged(self) -> Table:
        """The table with its exact rows sorted and their ties merged, even under a trace."""
        table = lax.stop_gradient(self.table)
        return table._replace(exact=table.exact and merge_traced(table.exact))

    def reweighted(self, weights: Array) -> Self:
        """The same rows with other weights."""
        exact, ranges, _ = self.table
        cut = 0 if exact is None else exact.weights.size
        exact = exact and exact._replace(weights=weights[:cut])
        ranges = ranges and ranges._replace(weights=weights[cut:])
        return self._replace(table=Table(exact, ranges, None))

    @jax.jit
    def loglik(self, params: Params) -> Array:
        """The log-likelihood in the data's own units, of parameters in standard units."""
        exact = 0.0 if self.table.exact is None else self.table.exact.weights.sum()
        return table_loglik(Normal(), params, self.table, 0) - exact * jnp.log(self.scale)

    @jax.jit
    def expected(self, params: Params) -> Array:
        """The expected count in each bin."""
        bins: Any = self.table.ranges
        ends = jnp.stack([bins.lower, bins.upper])[..., None]
        z = (jnp.where(jnp.isinf(ends), 0.0, ends) - params["mean"]) / params["sd"]
        z = jnp.where(jnp.isinf(ends), 1e3 * jnp.sign(ends), z)
        side = jnp.where(z[0] > 0, 1.0, -1.0)  # a bin is the difference of its smaller tails
        tails = lax.erfc(side * z / math.sqrt(2)) / 2
        return bins.weights.sum() * (side * (tails[0] - tails[1]) * params["weight"]).sum(1)

    @jax.jit
    def chi_square(self, expected: Array) -> Array:
        """Pearson's statistic, with the end bins pooled."""
        cell = jnp.clip(jnp.arange(expected.size), *end_cells(self.weights, jnp))
        observed, expected = jnp.zeros((2, cell.size)).at[:, cell].add([self.weights, expected])
        return ((observed - expected) ** 2 / jnp.maximum(expected, epsilon() ** 1.5)).sum()

    def restore(self, params: Params) -> Params:
        """Parameters in the data's own units."""
        mean, sd = self.centre + self.scale * params["mean"], self.scale * params["sd"]
        return {"weight": params["weight"], "mean": mean, "sd": sd}


def standardize(table: Table, sheppard: Any) -> Standard:
    """Centre and scale a table. With `sheppard`, its powers are corrected for grouping."""
    parts = [rows for rows in table if rows is not None]
    x, width = (jnp.concatenate(column) for column in zip(*map(_middles, parts), strict=True))
    weights = jnp.concatenate([rows.weights for rows in parts])
    fixed, share = lax.stop_gradient((jnp.where(weights > 0, x, 0.0), weights / weights.sum()))
    centre = share @ fixed
    deviation = jnp.where(share > 0, fixed - centre, 0.0)
    reach = jnp.abs(deviation).max()
    scale = reach * jnp.sqrt(share @ (deviation / reach) ** 2)

    def shrink(rows: Rows) -> Rows:
        lower, upper = jax.tree.map(lambda end: (end - centre) / scale, rows[:2])
        return rows._replace(lower=lower, upper=upper)

    # A row of no weight may lie anywhere, even where its powers overflow.
    x = (x - centre) / scale
    x = jnp.where((weights > 0) | (jnp.abs(x) < 1 / epsilon() ** 0.2), x, 0.0)
    h = jnp.where(sheppard, width / scale, 0.0) ** 2
    powers = [
        x,
        x**2 - h / 12,
        x**3 - x * h / 4,
        x**4 - x**2 * h / 2 + 7 * h**2 / 240,
        x**5 - 5 * x**3 * h / 6 + 7 * x * h**2 / 48,
        x**6 - 5 * x**4 * h / 4 + 7 * x**2 * h**2 / 16 - 31 * h**3 / 1344,
    ]
    table = Table(*(rows and shrink(rows) for rows in table))
    return Standard(table, jnp.stack(powers), centre, scale)


@jax.jit
def central(raw: Array) -> Moments:
    """Central moments from the moments about zero."""
    order = np.arange(7)
    choose = np.array([[math.comb(k, j) for j in order] for k in order[2:]], dtype=float)
    shifts = jnp.stack([(-raw[0]) ** int(k) for k in order])
    lag = np.maximum(order[2:, None] - order, 0)
    return Moments(raw[0], *(choose * shifts[lag] * jnp.append(1.0, raw)).sum(1))


def end_cells(counts: Any, xp: Any) -> tuple[Any, Any]:
    """The innermost bin of the pool at each end."""
    below = xp.cumsum(counts)
    return (below < END_COUNT).sum(), (below[-1] - below + counts >= END_COUNT).sum() - 1


def _middles(rows: Rows) -> tuple[Array, Array]:
    """The midpoint and the width of each row; zero for the open ones, which have no weight."""
    if rows.upper is None:
        return rows.lower, jnp.zeros_like(rows.lower)
    closed = jnp.isfinite(rows.lower) & jnp.isfinite(rows.upper)
    lower, upper = jnp.where(closed, rows.lower, 0.0), jnp.where(closed, rows.upper, 0.0)
    return (lower + upper) / 2, upper - lower
