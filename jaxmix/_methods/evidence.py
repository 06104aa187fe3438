"""Whether a component is real, and whether the data resolve it: one rule for every method.

With a free spread the likelihood has no maximum, since a component can shrink onto any value.
Short of that, a narrow component gains from any rows that lie close by chance. The tightest
chance clump in a sample gains about the log of the number of places that a component so narrow
could occupy, which is the log of the ratio of widths, once for each coefficient of its location. A
narrow component is real if it gains clearly more, and its ties count only as far as the data's
resolution allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._model.arrays import Array, diagonal, dot, namespace, softmax, update
from jaxmix._model.constraints import Bounds, Params, Space, link_slope
from jaxmix._model.distribution import log_terms
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.kernels import family_terms
from jaxmix._model.table import Rows, Table

# Chance can make a tall peak only of a component that is narrow, as a share of the others' width,
# and rests on few distinct values or observations. No other has to justify itself.
_NARROW, _FEW_VALUES = 0.25, 2.8
_VERY_NARROW, _FEW_ROWS = 0.05, 12.0
_ROWS_PER_SLOPE = 4.0  # more, since each slope lets a narrow component bend to further rows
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
SMALL_GROUP = _VARIANCE_INFLATION * _STDERRS_FROM_ZERO**2  # rows, below which that can decide


class Evidence(NamedTuple):
    """What the data say for the components of one peak."""

    gain: Array  # what each adds to the log-likelihood of the others, beyond chance; inf if large
    discount: Array  # how much of the peak's height is owed to chance and to ties
    spike: Array  # whether a component rests on one value, or is no more than a chance clump
    coarse: Array  # whether a spread is too small for the data's resolution to measure


class Reading(NamedTuple):
    """What the rule needs to know of a model."""

    # From a point and rows: the weights, for each row or for all, and `log_terms`.
    joint: Callable[[Any, Rows], tuple[Array, Array]]
    free: np.ndarray  # as from `collapsible`
    n_coefficients: np.ndarray | int  # that each component's location has to itself
    support: Bounds  # which sets the scale on which widths are compared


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
    rows: Array | float = SMALL_GROUP if table.windows is None else np.inf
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

    def joint(params: Params, rows: Rows) -> tuple[Array, Array]:
        return params["weight"][..., None], log_terms(family, params, rows, reach)

    reading = Reading(joint, collapsible(family, space), 1, family.support)
    seen = _log_seen(family, params, table, reach) if reading.free.any() else 0.0
    return weigh_by(reading, params, params["weight"], table, seen)


def weigh_by(
    reading: Reading, point: Any, weight: Array, table: Table, log_seen: Array | float = 0.0
) -> Evidence:
    """The same for any mixture, at a `point` where its overall weights are `weight`."""
    rows, free, n_coefficients = table.exact, reading.free, reading.n_coefficients
    xp, k = namespace(weight), free.size
    usual = ample(weight)
    if weight.shape[-1] == 1:
        return usual
    # Gains cost more than a pass of the search, and only small or suspect components need them.
    has_small = weight.min(-1) * table.n_obs < SMALL_GROUP
    if rows is None or not free.any():
        gain = update(has_small, lambda a: _gains(reading, *a), (point, table), usual.gain)
        return usual._replace(gain=gain)

    row_weight, terms = reading.joint(point, rows)
    share = softmax(terms + xp.log(row_weight), -2)[..., :k, :] * (rows.weights > 0)[..., None, :]
    counts = share * xp.maximum(rows.weights, 1.0)[..., None, :]
    n_rows = counts.sum(-1) + 1e-30
    n_values = xp.minimum(n_rows**2 / (dot(counts, counts) + 1e-30), n_rows)
    heights = xp.where(share > 0, terms[..., :k, :] - log_seen, 0.0)
    log_ratio = _log_width_ratio(reading.support, heights, counts, rows)
    present = free & (n_rows > 0.5)
    suspect = present & is_suspect(n_values, n_rows, log_ratio, n_coefficients)
    if rows.labels is not None:  # more labelled values than coefficients bound its likelihood
        named = rows.labels[..., None, :] == np.arange(k)[:, None]
        suspect &= (named & (rows.weights > 0)[..., None, :]).sum(-1) <= n_coefficients

    def judge(inputs: tuple[Any, Table, _Components]) -> Evidence:
        point, table, own = inputs
        # A repeat of a value shows only that it fell in the same cell of the data's resolution.
        in_cell = xp.maximum(own.heights + _log_resolution(table)[..., None, None], 0.0)
        chance = dot(own.counts - own.share, in_cell)
        chance += n_coefficients * xp.maximum(-own.log_ratio, 0.0)
        chance = xp.where(free, chance, 0.0)
        gain = _gains(reading, point, table)
        is_exact = own.n_values - (n_coefficients - 1) < _ONE_VALUE
        is_clear = is_beyond_doubt(gain[..., :k], chance, own.n_values, n_coefficients)
        suspect = own.suspect & ~(is_clear & (n_coefficients > 1))
        found = judged(gain[..., :k], chance, suspect, is_exact)
        return found._replace(gain=xp.concatenate([found.gain, gain[..., k:]], -1))

    own = _Components(share, counts, heights, n_values, log_ratio, suspect)
    evidence = update(has_small | suspect.any(-1), judge, (point, table, own), usual)
    return evidence._replace(coarse=(present & is_coarse(n_values, n_coefficients)).any(-1))


def is_suspect(n_values: Array, n_rows: Array, log_ratio: Array, n_coefficients: Any) -> Array:
    """Whether a component is narrow enough, and on few enough rows, to be the work of chance."""
    on_few_values = (n_values < _FEW_VALUES * n_coefficients) & (log_ratio < np.log(_NARROW))
    few_rows = _FEW_ROWS + _ROWS_PER_SLOPE * (n_coefficients - 1)
    return on_few_values | ((n_rows < few_rows) & (log_ratio < np.log(_VERY_NARROW)))


def is_beyond_doubt(gain: Array, chance: Array, n_values: Array, n_coefficients: Any) -> Array:
    """Whether a suspect is cleared of its handicap, which is large if it has several coefficients.

    A real group that bore it would lose to itself with a few stray rows added.
    """
    return (n_values >= n_coefficients + 2) & (gain > 2 * chance + FAR_BEYOND_CHANCE)


def is_coarse(n_values: Array, n_coefficients: Any) -> Array:
    """Whether a component has too few distinct values to measure its spread."""
    return n_values - (n_coefficients - 1) < _TWO_VALUES


def judged(gain: Array, chance: Array, suspect: Array, is_exact: Array) -> Evidence:
    """The evidence, from what each component adds to the log-likelihood and what chance would."""
    xp, gain = namespace(gain), gain - chance
    discount = xp.where(suspect, chance + _BEYOND_CHANCE, 0.0).sum(-1)
    spike = suspect & (is_exact | ~(gain > _BEYOND_CHANCE))
    return Evidence(gain, discount, xp.any(spike, -1), xp.zeros_like(discount, bool))


def log_rest(shares: Array) -> Array:
    """log(1 - shares), summed from the other components so that it keeps its digits."""
    others = 1 - np.eye(shares.shape[-2], dtype=shares.dtype)
    return namespace(shares).log(others @ shares + 1e-30)


def is_unresolved(
    space: Space, params: Params, cov: Array, n_obs: Array, gain: Array | float
) -> Array:
    """Whether some component is neither sharply estimated nor a plainly separate group.

    `gain` is each component's, as in `Evidence`.
    """
    weight, variance = params["weight"], space.unflatten(diagonal(cov))["weight"]
    return are_weights_unresolved(weight, variance, n_obs, gain)


def are_weights_unresolved(
    weight: Array, variance: Array, n_obs: Array, gain: Array | float, least_rows: Array | float = 0
) -> Array:
    """The same from the weights' variances, where a small group needs `least_rows` more."""
    n_obs = namespace(n_obs).asarray(n_obs)[..., None]
    sharp = weight**2 >= _STDERRS_FROM_ZERO**2 * variance
    separate = variance * n_obs < _VARIANCE_INFLATION * weight * (1 - weight)
    separate &= (weight * n_obs > _LEAST_ROWS + least_rows) & (gain > _PLAIN_GAIN)
    return ~(sharp | separate).all(-1)


def _gains(reading: Reading, point: Any, table: Table) -> Array:
    """How far the log-likelihood falls if each component gives its weight to the others."""
    xp = namespace(*jax.tree.leaves(point))
    gains: Any = 0.0
    for rows, sign in table.signed:
        weight, terms = reading.joint(point, rows)
        falls = log_rest(weight) - log_rest(softmax(terms + xp.log(weight), -2))
        gains = gains + sign * dot(falls, rows.weights[..., None, :])
    return gains


def _log_seen(family: Family, params: Params, table: Table, reach: int) -> Array | float:
    """The log of each component's chance to fall in any window."""
    if table.windows is None:
        return 0.0
    start, stop = table.windows.lower.min(-1), table.windows.upper.max(-1)
    widest = Rows(start[..., None], stop[..., None], None, None)
    return family_terms(family, params, widest, reach, 0).value


def _log_width_ratio(support: Bounds, heights: Array, counts: Array, rows: Rows) -> Array:
    """Each width over the others'.

    A width is one over the typical density: of log x for lives, and of logit x for proportions.
    """
    xp = namespace(heights)
    if support[0] == 0:
        stretch = xp.log(link_slope(rows.lower, support))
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
    x = x if table.exact.design is None else xp.sort(x, -1)
    gaps = x[..., 1:] - x[..., :-1]
    used = (gaps > 0) & ((table.exact.weights[..., 1:] > 0) | (table.exact.design is not None))
    return xp.log(xp.where(used, gaps, 1.0)).sum(-1) / xp.maximum(used.sum(-1), 1)
