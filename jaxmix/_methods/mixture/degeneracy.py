"""Fits that maximise the likelihood and yet describe nothing."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._methods.base import is_weakly_observed
from jaxmix._methods.mixture.chart import Chart
from jaxmix._model.constraints import Params, Space
from jaxmix._model.distribution import components, log_components, membership
from jaxmix._model.families.base import Family
from jaxmix._model.table import Table

# A small sample from one component can look like two of equal spread with sharp weights, but in
# simulations it seldom gains more than this from them.
_CHANCE_GAIN = 3.5


def are_merged(space: Space, links: Array) -> Array:
    """Whether two components coincide; `links` has a row per parameter, in chart units."""
    k = space.blocks[-1].shape[0]
    distance = jnp.abs(links[:, :, None] - links[:, None]).max(0)
    return ((distance < 0.03) & ~np.eye(k, dtype=bool)).any()


def is_one_component(chart: Chart, loglik: Array, table: Table, reach: int) -> Array:
    """Whether `loglik` is hardly above that of the one component at the chart's origin.

    Labels, held values and a point mass set components apart by themselves.
    """
    space, labelled = chart.space, any(rows and rows.labels is not None for rows in table)
    is_plain = space.blocks[0].shape == space.blocks[-1].shape != (1,)
    if labelled or not is_plain or any(block.held for block in space.blocks):
        return jnp.array(False)
    for rows, sign in zip(table, (1, 1, -1), strict=True):
        if rows is not None:
            terms = log_components(chart.family, chart.centre, rows, reach)
            loglik -= sign * jnp.where(rows.weights > 0, terms, 0.0) @ rows.weights
    return loglik < _CHANCE_GAIN


def count_on_edge(family: Family, space: Space, table: Table) -> Array:
    """How many lifetimes equal the least that could be seen, where a component could shrink.

    A density that is highest at its lower end needs no spread to do so. A time of zero counts as
    infinitely many.
    """
    rows, free = table.exact, space.blocks[-1].is_free
    if rows is None or not family._closed or space.blocks[0].shape == (1,):
        return jnp.zeros(())
    low = family.support[0]
    edge = low if table.windows is None else jnp.maximum(table.windows.lower.min(), low)
    on_edge = (rows.lower == edge) & (rows.weights > 0)
    if rows.labels is None:
        on_edge &= free.any()
    else:
        own = rows.labels == np.arange(free.size)[:, None]
        anchored = (own & (rows.lower > edge) & (rows.weights > 0)).any(1)
        on_edge &= ((free & ~anchored)[:, None] & (own | (rows.labels < 0))).any(0)
    return jnp.where(on_edge, jnp.where(edge == low, jnp.inf, rows.weights), 0.0).sum()


def is_mostly_censored(family: Family, params: Params, table: Table, reach: int) -> Array:
    """Whether a component is inferred almost wholly from survivors, beyond a failure or two."""
    k = len(next(iter(components(params).values())))
    if table.ranges is None or len(params["weight"]) < 2:
        return jnp.array(False)
    mass = membership(family, params, table.ranges, reach)[:k] * table.ranges.weights
    survivors = (mass * (table.ranges.upper == jnp.inf)).sum(1)
    failures = mass.sum(1) - survivors
    if table.exact is not None:
        failures += membership(family, params, table.exact, 0)[:k] @ table.exact.weights
    return is_weakly_observed(failures, survivors)
