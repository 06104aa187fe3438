"""Whether a component is real, and whether the data resolve it: one rule for every method.

With a free spread the likelihood has no maximum, since a component can shrink onto any value.
Short of that, a narrow component gains from any rows that lie close by chance. The tightest
chance clump in a sample gains about the log of the number of places that a component so narrow
could occupy, which is the log of the ratio of widths. A narrow component is real if it gains
clearly more, and its ties count only as far as the data's resolution allows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.constraints import Params, Space
from jaxmix._model.distribution import components, membership
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import log_interval
from jaxmix._model.table import Rows, Table

# Chance can make a tall peak only of a component that is narrow, as a share of the others' width,
# and rests on few distinct values or observations. No other has to justify itself.
_NARROW, _FEW_VALUES = 0.25, 2.8
_VERY_NARROW, _FEW_ROWS = 0.05, 12.0
_ONE_VALUE = 1.001  # so few distinct values that the spread is on its way to zero
_TWO_VALUES = 2.05  # a spread this close to the data's resolution is not measured by them

_BEYOND_CHANCE = 3.0  # log odds of 20 to 1
FAR_BEYOND_CHANCE = 8.0  # log odds of 3000 to 1, which leave room for a family that fits roughly

# In simulations, Hessian errors hold once every weight is this many of them from zero.
_STDERRS_FROM_ZERO = 5.0
# A small group fails that test by its size alone. It is plainly separate if doubt about
# membership adds little to the binomial variance of its weight, if five rows give its spread, and
# if it gains more than the chance clumps in the tails of simulated samples do.
_VARIANCE_INFLATION, _LEAST_ROWS, _PLAIN_GAIN = 1.7, 4.5, 15.0


class Evidence(NamedTuple):
    """What the data say for the components of one peak."""

    gain: Array  # what each adds to the log-likelihood of the others, beyond chance; inf if large
    discount: Array  # how much of the peak's height is owed to chance and to ties
    spike: Array  # whether a component rests on one value, or is no more than a chance clump
    coarse: Array  # whether a spread is too small for the data's resolution to measure


def collapsible(family: Family, space: Space) -> np.ndarray:
    """Which components could shrink onto one point: those whose spread is estimated."""
    spread = space.blocks[-1]
    possible = not family.discrete and len(family.constraints) > 1
    return spread.is_free & possible


def weigh(family: Family, space: Space, params: Params, table: Table, reach: int) -> Evidence:
    """The evidence at `params`. The table's exact rows must be sorted, with ties merged."""
    weight, no = params["weight"], jnp.array(False)
    ample = Evidence(jnp.full(weight.size, jnp.inf, float), jnp.zeros(()), no, no)
    if weight.size == 1:
        return ample
    # Gains cost more than a pass of the search, and only small or suspect components need them.
    n_obs = sum(rows.weights.sum() for rows in (table.exact, table.ranges) if rows is not None)
    has_small = weight.min() * n_obs < _VARIANCE_INFLATION * _STDERRS_FROM_ZERO**2
    rows, free = table.exact, collapsible(family, space)
    if rows is None or not free.any():
        gain = lax.cond(has_small, lambda: _gains(family, params, table, reach), lambda: ample.gain)
        return ample._replace(gain=gain)

    k = free.size
    share = membership(family, params, rows, reach)[:k] * (rows.weights > 0)
    counts = share * jnp.maximum(rows.weights, 1.0)
    n_rows = counts.sum(1) + 1e-30
    n_values = jnp.minimum(n_rows**2 / ((counts**2).sum(1) + 1e-30), n_rows)
    heights = jnp.where(share > 0, _log_heights(family, params, rows, table.windows, reach), 0.0)
    log_ratio = _log_width_ratio(family, heights, counts, rows)
    on_few_values = (n_values < _FEW_VALUES) & (log_ratio < np.log(_NARROW))
    on_few_rows = (n_rows < _FEW_ROWS) & (log_ratio < np.log(_VERY_NARROW))
    present = free & (n_rows > 0.5)
    suspect = present & (on_few_values | on_few_rows)
    if rows.labels is not None:  # two labelled values bound a component's likelihood
        suspect &= ((rows.labels == np.arange(k)[:, None]) & (rows.weights > 0)).sum(1) < 2

    def judge() -> Evidence:
        # A repeat of a value shows only that it fell in the same cell of the data's resolution.
        repeats = (counts - share) * jnp.maximum(heights + _log_resolution(rows), 0.0)
        chance = jnp.where(free, repeats.sum(1) + jnp.maximum(-log_ratio, 0.0), 0.0)
        gain = _gains(family, params, table, reach) - jnp.pad(chance, (0, weight.size - k))
        discount = jnp.where(suspect, chance + _BEYOND_CHANCE, 0.0).sum()
        spike = suspect & ((n_values < _ONE_VALUE) | ~(gain[:k] > _BEYOND_CHANCE))
        return Evidence(gain, discount, spike.any(), no)

    evidence = lax.cond(has_small | suspect.any(), judge, lambda: ample)
    return evidence._replace(coarse=(present & (n_values < _TWO_VALUES)).any())


def is_unresolved(space: Space, params: Params, cov: Array, n_obs: Array, gain: Any) -> Array:
    """Whether some component is neither sharply estimated nor a plainly separate group.

    `gain` is each component's, as in `Evidence`.
    """
    weight, variance = params["weight"], space.unflatten(jnp.diag(cov))["weight"]
    sharp = weight**2 >= _STDERRS_FROM_ZERO**2 * variance
    separate = variance * n_obs < _VARIANCE_INFLATION * weight * (1 - weight)
    separate &= (weight * n_obs > _LEAST_ROWS) & (gain > _PLAIN_GAIN)
    return ~(sharp | separate).all()


def _gains(family: Family, params: Params, table: Table, reach: int) -> Array:
    """How far the log-likelihood falls if each component gives its weight to the others."""
    weight = params["weight"]

    def log_rest(shares: Array) -> Array:
        """log(1 - shares), summed from the other components so that it keeps its digits."""
        return jnp.log(((1 - np.eye(weight.size)[:, :, None]) * shares).sum(1) + 1e-30)

    gains = jnp.zeros(weight.size)
    for rows, sign in zip(table, (1, 1, -1), strict=True):
        if rows is not None:
            shares = membership(family, params, rows, reach)
            gains += sign * (log_rest(weight[:, None]) - log_rest(shares)) @ rows.weights
    return gains


def _log_heights(
    family: Family, params: Params, rows: Rows, windows: Rows | None, reach: int
) -> Array:
    """Each component's log density at the rows, given that they could be seen at all."""
    heights = family.log_prob(components(params), rows.lower)
    if windows is None:
        return heights
    start, stop = windows.lower.min(keepdims=True), windows.upper.max(keepdims=True)
    return heights - log_interval(family, components(params), start, stop, reach)


def _log_width_ratio(family: Family, heights: Array, counts: Array, rows: Rows) -> Array:
    """Each width over the others'. A width is one over the typical density, of log x for lives."""
    if family.support[0] == 0:
        heights += jnp.log(rows.lower)
    n_rows = counts.sum(1) + 1e-30
    log_width = -jnp.where(counts > 0, counts * heights, 0.0).sum(1) / n_rows
    others = (1 - np.eye(len(counts))) * n_rows
    ratio = log_width - (others * log_width).sum(1) / (others.sum(1) + 1e-30)
    return jnp.where(others.sum(1) > 0.5, ratio, 0.0)


def _log_resolution(rows: Rows) -> Array:
    """The mean log gap between distinct values: for rounded data, about the step."""
    gaps = jnp.diff(rows.lower)
    used = (gaps > 0) & (rows.weights[1:] > 0)
    return jnp.log(jnp.where(used, gaps, 1.0)).sum() / jnp.maximum(used.sum(), 1)
