"""Fits that maximise the likelihood and yet describe nothing."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._methods.base import is_weakly_observed
from jaxmix._model.constraints import Params, Space
from jaxmix._model.distribution import components, membership
from jaxmix._model.families.base import Family
from jaxmix._model.table import Table

# A spike is narrower than this share of the other components, and rests on fewer than this many
# (distinct values, observations).
_NARROW, _FEW_VALUES = 0.25, 2.8
_VERY_NARROW, _FEW_POINTS = 0.05, 12.0


def collapsible(family: Family, space: Space) -> np.ndarray:
    """Which components could shrink onto one point: those whose spread is estimated."""
    spread = space.blocks[-1]
    possible = not family.discrete and len(family.constraints) > 1
    return spread.is_free & possible


def has_spike(family: Family, space: Space, params: Params, table: Table) -> Array:
    """Whether a component rests on one value, or is narrow and rests on few."""
    rows, suspects = table.exact, collapsible(family, space)
    if rows is None or not suspects.any():
        return jnp.array(False)
    k = suspects.size
    share = membership(family, params, rows, 0)[:k]
    counts = share * jnp.where(rows.weights > 0, jnp.maximum(rows.weights, 1.0), 0.0)
    points = counts.sum(1) + 1e-30
    values = points**2 / ((counts**2).sum(1) + 1e-30)
    # A component's width is one over its typical density; for lifetimes, that of log x.
    height = family.log_prob(components(params), rows.lower)
    if family.support[0] == 0:
        height += jnp.log(rows.lower)
    log_width = -jnp.where(counts > 0, counts * height, 0.0).sum(1) / points
    others = (1 - np.eye(k)) * points
    ratio = jnp.exp(log_width - (others * log_width).sum(1) / (others.sum(1) + 1e-30))
    ratio = jnp.where(others.sum(1) > 0.5, ratio, 1.0)
    few = (jnp.minimum(values, points) < _FEW_VALUES) & (ratio < _NARROW)
    few |= (points < _FEW_POINTS) & (ratio < _VERY_NARROW)
    if rows.labels is not None:  # two labelled values bound a component's likelihood
        few &= ((rows.labels == np.arange(k)[:, None]) & (rows.weights > 0)).sum(1) < 2
    return (few & (points > 0.5) & suspects).any()


def are_merged(space: Space, links: Array) -> Array:
    """Whether two components coincide; `links` has a row per parameter, in chart units."""
    k = space.blocks[-1].shape[0]
    distance = jnp.abs(links[:, :, None] - links[:, None]).max(0)
    return ((distance < 0.03) & ~np.eye(k, dtype=bool)).any()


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
