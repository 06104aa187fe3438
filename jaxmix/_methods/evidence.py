"""Whether a component is real, and whether the data resolve it: one rule for every method.

With a free spread the likelihood has no maximum, since a component can shrink onto any value.
Short of that, a narrow component gains from any rows that lie close by chance. The tightest
chance clump in a sample gains about the log of the number of places that a component so narrow
could occupy, which is the log of the ratio of widths. A narrow component is real if it gains
clearly more, and its ties count only as far as the data's resolution allows.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._model.arrays import Array, diagonal, dot, namespace, update
from jaxmix._model.constraints import Params, Space, link_slope
from jaxmix._model.distribution import log_terms, membership, posterior
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.kernels import family_terms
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
_SMALL_GROUP = _VARIANCE_INFLATION * _STDERRS_FROM_ZERO**2  # rows, below which that can decide


class Evidence(NamedTuple):
    """What the data say for the components of one peak."""

    gain: Array  # what each adds to the log-likelihood of the others, beyond chance; inf if large
    discount: Array  # how much of the peak's height is owed to chance and to ties
    spike: Array  # whether a component rests on one value, or is no more than a chance clump
    coarse: Array  # whether a spread is too small for the data's resolution to measure


class _Components(NamedTuple):
    """How the exact rows fall to each component of the family."""

    share: Array
    counts: Array
    heights: Array  # the log density at each row, given that it could be seen at all
    n_values: Array  # the effective number of distinct values
    log_ratio: Array  # of its width to the others'
    suspect: Array


def collapsible(family: Family, space: Space) -> np.ndarray:
    """Which components could shrink onto one point: those whose spread is estimated."""
    possible = not family.discrete and len(family.constraints) > 1
    return space[spread_of(family)].is_free & possible


def ample_weight(table: Table) -> Array:
    """A weight above which `weigh` finds no fault, if each is its component's share of the rows."""
    rows: Array | float = _SMALL_GROUP if table.windows is None else np.inf
    if table.exact is not None:  # in the worst case it has the heaviest ties, and every interval
        rows *= table.exact.weights.max(-1).clip(1.0)
        rows += 0.0 if table.ranges is None else table.ranges.weights.sum(-1)
    return rows / table.n_obs


def ample(weight: Array) -> Evidence:
    """The evidence for components that are beyond doubt."""
    xp = namespace(weight)
    no = xp.zeros(weight.shape[:-1], dtype=bool)
    return Evidence(xp.full_like(weight, np.inf), xp.zeros_like(no, weight.dtype), no, no)


def weigh(family: Family, space: Space, params: Params, table: Table, reach: int) -> Evidence:
    """The evidence at `params`, for one table or a stack.

    The exact rows must be sorted, with ties merged.
    """
    weight, rows, free = params["weight"], table.exact, collapsible(family, space)
    xp, k = namespace(weight), free.size
    usual = ample(weight)
    if weight.shape[-1] == 1:
        return usual
    # Gains cost more than a pass of the search, and only small or suspect components need them.
    has_small = weight.min(-1) * table.n_obs < _SMALL_GROUP
    if rows is None or not free.any():
        gain = update(has_small, lambda a: _gains(family, *a, reach), (params, table), usual.gain)
        return usual._replace(gain=gain)

    terms = log_terms(family, params, rows, reach)
    share = posterior(weight, terms)[..., :k, :] * (rows.weights > 0)[..., None, :]
    counts = share * xp.maximum(rows.weights, 1.0)[..., None, :]
    n_rows = counts.sum(-1) + 1e-30
    n_values = xp.minimum(n_rows**2 / (dot(counts, counts) + 1e-30), n_rows)
    heights = xp.where(share > 0, terms[..., :k, :] - _log_seen(family, params, table, reach), 0.0)
    log_ratio = _log_width_ratio(family, heights, counts, rows)
    on_few_values = (n_values < _FEW_VALUES) & (log_ratio < np.log(_NARROW))
    on_few_rows = (n_rows < _FEW_ROWS) & (log_ratio < np.log(_VERY_NARROW))
    present = free & (n_rows > 0.5)
    suspect = present & (on_few_values | on_few_rows)
    if rows.labels is not None:  # two labelled values bound a component's likelihood
        named = rows.labels[..., None, :] == np.arange(k)[:, None]
        suspect &= (named & (rows.weights > 0)[..., None, :]).sum(-1) < 2

    def judge(inputs: tuple[Params, Table, _Components]) -> Evidence:
        params, table, own = inputs
        # A repeat of a value shows only that it fell in the same cell of the data's resolution.
        in_cell = xp.maximum(own.heights + _log_resolution(table)[..., None, None], 0.0)
        chance = dot(own.counts - own.share, in_cell) + xp.maximum(-own.log_ratio, 0.0)
        chance = xp.where(free, chance, 0.0)
        gain = _gains(family, params, table, reach)
        gain = xp.concatenate([gain[..., :k] - chance, gain[..., k:]], -1)
        discount = xp.where(own.suspect, chance + _BEYOND_CHANCE, 0.0).sum(-1)
        spike = own.suspect & ((own.n_values < _ONE_VALUE) | ~(gain[..., :k] > _BEYOND_CHANCE))
        return Evidence(gain, discount, spike.any(-1), xp.zeros_like(discount, bool))

    own = _Components(share, counts, heights, n_values, log_ratio, suspect)
    evidence = update(has_small | suspect.any(-1), judge, (params, table, own), usual)
    return evidence._replace(coarse=(present & (n_values < _TWO_VALUES)).any(-1))


def is_unresolved(
    space: Space, params: Params, cov: Array, n_obs: Array, gain: Array | float
) -> Array:
    """Whether some component is neither sharply estimated nor a plainly separate group.

    `gain` is each component's, as in `Evidence`.
    """
    weight, variance = params["weight"], space.unflatten(diagonal(cov))["weight"]
    n_obs = namespace(n_obs).asarray(n_obs)[..., None]
    sharp = weight**2 >= _STDERRS_FROM_ZERO**2 * variance
    separate = variance * n_obs < _VARIANCE_INFLATION * weight * (1 - weight)
    separate &= (weight * n_obs > _LEAST_ROWS) & (gain > _PLAIN_GAIN)
    return ~(sharp | separate).all(-1)


def _gains(family: Family, params: Params, table: Table, reach: int) -> Array:
    """How far the log-likelihood falls if each component gives its weight to the others."""
    weight = params["weight"]
    xp, others = namespace(weight), 1 - np.eye(weight.shape[-1], dtype=weight.dtype)

    def log_rest(shares: Array) -> Array:
        """log(1 - shares), summed from the other components so that it keeps its digits."""
        return xp.log(others @ shares + 1e-30)

    gains = xp.zeros_like(weight)
    for rows, sign in table.signed:
        falls = log_rest(weight[..., None]) - log_rest(membership(family, params, rows, reach))
        gains = gains + sign * dot(falls, rows.weights[..., None, :])
    return gains


def _log_seen(family: Family, params: Params, table: Table, reach: int) -> Array | float:
    """The log of each component's chance to fall in any window."""
    if table.windows is None:
        return 0.0
    start, stop = table.windows.lower.min(-1), table.windows.upper.max(-1)
    widest = Rows(start[..., None], stop[..., None], None, None)
    return family_terms(family, params, widest, reach, 0).value


def _log_width_ratio(family: Family, heights: Array, counts: Array, rows: Rows) -> Array:
    """Each width over the others'.

    A width is one over the typical density: of log x for lives, and of logit x for proportions.
    """
    xp = namespace(heights)
    if family.support[0] == 0:
        stretch = xp.log(link_slope(rows.lower, family.support))
        heights = xp.where(counts > 0, heights + stretch[..., None, :], 0.0)
    n_rows = counts.sum(-1) + 1e-30
    log_width = -dot(counts, heights) / n_rows
    others = (1 - np.eye(n_rows.shape[-1])) * n_rows[..., None, :]
    ratio = log_width - dot(others, log_width[..., None, :]) / (others.sum(-1) + 1e-30)
    return xp.where(others.sum(-1) > 0.5, ratio, 0.0)


def _log_resolution(table: Table) -> Array:
    """The mean log gap between distinct exact values: for rounded data, about the step."""
    assert table.exact is not None
    xp, x = namespace(table.exact.lower), table.exact.lower
    gaps = x[..., 1:] - x[..., :-1]
    used = (gaps > 0) & (table.exact.weights[..., 1:] > 0)
    return xp.log(xp.where(used, gaps, 1.0)).sum(-1) / xp.maximum(used.sum(-1), 1)
