"""How well two normals fit a sample: the log-likelihood and chi-square, with their derivatives.

The parameters are in standard units. Values accept leading axes, and derivatives one pair.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmix._methods.cohen.equations import RUNGS, Ladder, gradients, hessian
from jaxmix._methods.cohen.standard import Standard
from jaxmix._methods.complete import special_functions
from jaxmix._model.arrays import Array, dot, join, namespace, portable
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import mix
from jaxmix._model.numerics import HALF_LOG_2PI, LOG_ZERO, capped_exp, epsilon, log_ndtr, smallest
from jaxmix._model.table import Rows

END_COUNT = 5  # Cohen pools the end bins until each holds this many observations
_OPEN_END = 1e3  # deviations that stand for infinity, since no probability lies beyond them


class Slopes(NamedTuple):
    """The derivatives of a criterion, in the coordinates of `equations`."""

    gradient: Array
    hessian: Array
    by_weight: Array  # of the gradient in each row's weight, as (coordinates, rows)


@portable()
def loglik(params: Params, data: Standard) -> Array:
    """The log-likelihood, in the data's own units."""
    table = data.table
    parts = (dot(mix(params["weight"], _log_terms(params, r)), r.weights) for r in table.observed)
    exact = 0.0 if table.exact is None else table.exact.weights.sum()
    return sum(parts, -exact * namespace(data.scale).log(data.scale))


@portable()
def loglik_slopes(params: Params, data: Standard) -> Slopes:
    """The derivatives of the log-likelihood."""
    xp, weight = namespace(data.scale), params["weight"]

    def relative_ladder(rows: Rows) -> Ladder:
        terms = _log_terms(params, rows)
        log_total = mix(weight, terms)
        value = capped_exp(terms - log_total)
        if rows.upper is None:
            return _density_ladder(value, _deviations(params, rows.lower), params["sd"])
        return _bin_ladder(value, params, rows, log_total)

    ladder = join([relative_ladder(rows) for rows in data.table.observed], -1)
    scores = gradients(weight, ladder)
    outer = xp.matmul(scores * data.weights, scores.T)
    return Slopes(dot(scores, data.weights), hessian(weight, ladder, data.weights) - outer, scores)


@portable()
def expected_counts(params: Params, data: Standard) -> Array:
    """The expected count in each bin."""
    return data.weights.sum() * (params["weight"][..., None] * _chances(params, data.bins)).sum(-2)


@portable()
def chi_square(expected: Array, observed: Array) -> Array:
    """Pearson's statistic, with the end bins pooled."""
    observed, expected = _pooled(observed, observed), _pooled(expected, observed)
    floored = namespace(expected).maximum(expected, _least_expected())
    return ((observed - expected) ** 2 / floored).sum(-1)


@portable()
def chi_square_slopes(params: Params, data: Standard) -> Slopes:
    """The derivatives of minus half of chi-square, which is on the scale of a log-likelihood."""
    xp, weight, counts = namespace(data.scale), params["weight"], data.weights
    n_obs, cell = counts.sum(), xp.clip(np.arange(counts.size), *_end_bins(counts))
    ladder = _bin_ladder(_chances(params, data.bins), params, data.bins, 0.0)
    expected = _pooled(expected_counts(params, data), counts)
    expected = xp.where(expected > _least_expected(), expected, np.inf)
    ratio = _pooled(counts, counts) / expected
    growth = n_obs * _pooled(gradients(weight, ladder), counts)  # of each cell's expected count
    pull, by_count = (ratio**2 - 1) / 2, growth * (ratio / expected)
    curvature = n_obs * hessian(weight, ladder, pull[cell]) - (by_count * ratio) @ growth.T
    by_total = -dot(growth, ratio**2 + 1) / (2 * n_obs)
    return Slopes(dot(growth, pull), curvature, by_count[:, cell] + by_total[:, None])


def count_cells(counts: Array) -> Array:
    """How many cells are left when the end bins are pooled."""
    first, last = _end_bins(counts)
    return last - first + 1


def _end_bins(counts: Array) -> tuple[Array, Array]:
    """The innermost bin of the pool at each end; one and the same if the pools meet."""
    xp = namespace(counts)
    below = xp.cumsum(counts)
    last = xp.maximum((below[-1] - below + counts >= END_COUNT).sum() - 1, 0)
    return xp.minimum((below < END_COUNT).sum(), last), last


def _pooled(values: Array, counts: Array) -> Array:
    """Values by bin, with those of each end's pool summed into its innermost bin."""
    xp, (first, last), place = namespace(values, counts), _end_bins(counts), np.arange(counts.size)
    pooled = xp.where((place >= first) & (place <= last), values, 0.0)
    for end, beyond in ((first, place < first), (last, place > last)):
        pooled += xp.where(place == end, xp.where(beyond, values, 0.0).sum(-1, keepdims=True), 0.0)
    return pooled


def _least_expected() -> float:
    """A floor on an expected count, which keeps chi-square and its derivatives finite."""
    return epsilon() ** 1.5


def _deviations(params: Params, x: Array) -> Array:
    """x in each component's own standard units, as (..., components, rows)."""
    return (x - params["mean"][..., None]) * (1 / params["sd"][..., None])


def _bin_ends(params: Params, bins: Rows) -> Array:
    """`_deviations` of the lower ends and of the upper ends, on a first axis."""
    xp = namespace(params["mean"], bins.lower)
    ends = xp.stack([bins.lower, bins.upper]).reshape(2, *[1] * params["mean"].ndim, -1)
    is_open = xp.isinf(ends)
    z = _deviations(params, xp.where(is_open, 0.0, ends))
    return xp.where(is_open, xp.where(ends > 0, _OPEN_END, -_OPEN_END), z)


def _lower_tails(params: Params, bins: Rows) -> Array:
    """`_bin_ends`, mirrored where they lie above the mean, since small tails keep their digits."""
    z = _bin_ends(params, bins)
    return namespace(z).where(z[0] > 0, -z[::-1], z)


def _chances(params: Params, bins: Rows) -> Array:
    """The probability of each bin given each component."""
    z = _lower_tails(params, bins)
    below, through = special_functions(z).erfc(-z / math.sqrt(2)) / 2
    return through - below


def _log_terms(params: Params, rows: Rows) -> Array:
    """The log probability of each row given each component."""
    xp = namespace(params["mean"], rows.lower)
    if rows.upper is None:
        z = _deviations(params, rows.lower)
        value = -0.5 * z * z - (xp.log(params["sd"][..., None]) + HALF_LOG_2PI)
        return xp.maximum(value, LOG_ZERO)
    z = _lower_tails(params, rows)
    tails = special.log_ndtr(z) if isinstance(z, np.ndarray) else log_ndtr(z)
    below, through = xp.maximum(tails, LOG_ZERO)
    kept = -xp.expm1(xp.where(below < through, below - through, 0.0))
    return through + xp.log(xp.where(kept < smallest(), smallest(), kept))


def _density_ladder(density: Array, z: Array, sd: Array) -> Ladder:
    """The ladder of any multiple of the density, by the recurrence of Hermite's polynomials."""
    precision = 1 / sd[:, None]
    ladder = [density, density * z * precision]
    for j in range(1, RUNGS - 1):
        ladder.append((z * ladder[j] - j * precision * ladder[j - 1]) * precision)
    return ladder


def _bin_ladder(value: Array, params: Params, bins: Rows, log_unit: Array | float) -> Ladder:
    """The ladder of the bins' probabilities over exp(`log_unit`), whose first rung is `value`."""
    xp, z, sd = namespace(value), _bin_ends(params, bins), params["sd"]
    density = capped_exp(-0.5 * z * z - HALF_LOG_2PI - log_unit) / sd[:, None]
    matters = xp.isfinite(xp.stack([bins.lower, bins.upper])) & (bins.lower < bins.upper)
    rungs = _density_ladder(xp.where(matters[:, None], density, 0.0), z, sd)
    return [value, *(lower - upper for lower, upper in rungs[:-1])]
