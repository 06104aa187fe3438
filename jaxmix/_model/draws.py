"""Random values from a mixture's components, by their quantiles, on the host."""

import math

import numpy as np

from jaxmix._model.constraints import Params
from jaxmix._model.distribution import components, has_point_mass, mean_and_sd
from jaxmix._model.families.base import Family, defines
from jaxmix._model.families.series import Series
from jaxmix._model.families.tails import MAX_REACH, into_support, spread_over
from jaxmix._model.kernels import for_each, side_terms
from jaxmix._model.numerics import find_root

# A power series has nothing below its mean by so many standard deviations and so many counts.
_EMPTY_SDS, _EMPTY_COUNTS = 12, 40


def draw(family: Family, params: Params, source: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The quantile `p[i]` of the component `source[i]`."""
    values, own = np.full(p.shape, 0.0 if family.discrete else math.inf), components(params)
    for j in range(len(params["weight"]) - has_point_mass(params)):
        chosen = source == j
        if chosen.any():
            values[chosen] = quantiles(family, {n: v[j] for n, v in own.items()}, p[chosen])
    return values


def quantiles(family: Family, params: Params, p: np.ndarray) -> np.ndarray:
    """Quantiles of one component."""
    if defines(family, "_quantile"):
        return family._quantile(params, p)
    params = {name: np.full(1, params[name], dtype=float) for name in family.constraints}
    if family.discrete:
        return _count_quantiles(family, params, p)

    def excess(u: np.ndarray) -> np.ndarray:
        return (
            np.exp(side_terms(family, params, "below", [spread_over(family, u)], 0, 0).value[0]) - p
        )

    return np.asarray(spread_over(family, find_root(excess, np.full(p.shape, -80.0), 80.0)))


def _count_quantiles(family: Family, params: Params, p: np.ndarray) -> np.ndarray:
    """From the probabilities of ever more counts, until they hold the largest p."""
    first, size = family.support[0], 256
    if isinstance(family, Series) and defines(family, "variance"):
        [mean], [sd] = for_each(mean_and_sd, family, params)
        first = np.fmax(first, np.floor(mean - _EMPTY_SDS * sd - _EMPTY_COUNTS))
    while size <= 16 * MAX_REACH:
        counts = first + np.arange(size, dtype=float)
        inside, safe = into_support(family, counts)
        logs = side_terms(family, params, "at", [safe], 0, 0).value[0]
        total = np.cumsum(np.where(inside, np.exp(logs), 0.0))
        if total[-1] >= min(p.max(initial=0.0), 1 - 1e-12):
            return counts[np.searchsorted(total, np.minimum(p, total[-1]))]
        size *= 8
    raise ValueError(f"{family!r} spreads over too many counts to draw from")
