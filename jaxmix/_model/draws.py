"""Random values from a mixture's components, by their quantiles, on the host."""

import math

import numpy as np

from jaxmix._model.arrays import take
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import mean_and_sd, terms_anywhere
from jaxmix._model.families.base import Family, defines, has_mass_at_zero
from jaxmix._model.families.counts import RowBinomial
from jaxmix._model.families.mixed import by_group
from jaxmix._model.families.series import Series
from jaxmix._model.families.tails import MAX_REACH, spread_over
from jaxmix._model.kernels import STRIP, for_each, side_terms
from jaxmix._model.numerics import find_root

# A power series has nothing below its mean by so many standard deviations and so many counts.
_EMPTY_SDS, _EMPTY_COUNTS = 12, 40
_MOST_COUNTS = 16 * MAX_REACH
_NEARLY_ONE = 1 - 1e-12  # a sum of many probabilities may come no closer
_AT_ONCE = 2**20  # probabilities that are held in memory


def draw(family: Family, params: Params, source: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The quantile `p[i]` of the component `source[i]`."""
    values = np.full(p.shape, 0.0 if has_mass_at_zero(family) else math.inf)
    for member, places, own in by_group(family, params):
        for i, j in enumerate(places):
            if (chosen := source == j).any():
                values[chosen] = quantiles(member, take(own, i), p[chosen])
    return values


def quantiles(family: Family, params: Params, p: np.ndarray) -> np.ndarray:
    """Quantiles of one component; its parameters are numbers, or have an entry for each p."""
    if defines(family, "_quantile"):
        return family._quantile(params, p)
    by_row = any(map(np.ndim, params.values()))
    params = {name: np.asarray(params[name], dtype=float)[None] for name in family.constraints}
    if family.discrete:
        return (_row_count_quantiles if by_row else _count_quantiles)(family, params, p)

    def excess(u: np.ndarray) -> np.ndarray:
        x = spread_over(family, u)
        return np.exp(side_terms(family, params, "below", [x], 0, 0, by_row).value[0]) - p

    return np.asarray(spread_over(family, find_root(excess, np.full(p.shape, -80.0), 80.0)))


def _count_quantiles(family: Family, params: Params, p: np.ndarray) -> np.ndarray:
    """From the probabilities of ever more counts, until they hold the largest p."""
    first, size = _first_counts(family, params), 256
    while size <= _MOST_COUNTS:
        counts = first + np.arange(size, dtype=float)
        total = np.cumsum(np.exp(terms_anywhere(family, params, "at", [counts], 0, 0).value[0]))
        if total[-1] >= min(p.max(initial=0.0), _NEARLY_ONE):
            return counts[np.searchsorted(total, np.minimum(p, total[-1]))]
        size *= 8
    raise ValueError(f"{family!r} spreads over too many counts to draw from")


def _row_count_quantiles(family: Family, params: Params, p: np.ndarray) -> np.ndarray:
    """Each row goes through its own counts, in ever longer runs, until it has used up its p."""
    params = {name: value.T for name, value in params.items()}
    found = _first_counts(family, take(params, np.s_[:, 0]))
    left, rows, size = np.minimum(p, _NEARLY_ONE), np.arange(p.size), STRIP
    while rows.size:
        if size > _MOST_COUNTS:
            raise ValueError(f"{family!r} spreads over too many counts to draw from")
        for part in np.array_split(rows, min(rows.size, 1 + rows.size * size // _AT_ONCE)):
            counts = found[part, None] + np.arange(size)
            logs = terms_anywhere(family, take(params, part), "at", [counts], 0, 0).value[:, 0]
            total = np.cumsum(np.exp(logs), -1)
            found[part] += (total < left[part, None]).sum(-1)
            left[part] -= total[:, -1]
        rows, size = rows[left[rows] > 0], 2 * size
    return found


def _first_counts(family: Family, params: Params) -> np.ndarray:
    """For each entry of the parameters, a count below which there is no probability."""
    first = np.full(len(next(iter(params.values()), [0])), float(family.support[0]))
    if isinstance(family, Series | RowBinomial) and defines(family, "variance"):
        mean, sd = for_each(mean_and_sd, family, params)
        first = np.fmax(first, np.floor(mean - _EMPTY_SDS * sd - _EMPTY_COUNTS))
    return first
