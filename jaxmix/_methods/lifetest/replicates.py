"""New life tests of very many units, drawn as frequency tables."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmix._methods.bulk import uniforms
from jaxmix._model.constraints import Params
from jaxmix._model.sample import Sample

_ALL_FAILED = 50.0  # mean lives, after which the share that survives is below rounding


def bulk_test(
    params: Params, n: int, cutoff: float, stop_at: int | None, rng: np.random.Generator
) -> Sample:
    """A test of n units that ends at failure number `stop_at`, or else at `cutoff`."""
    weight, rate = np.asarray(params["weight"]), 1 / np.asarray(params["mean"])
    # The share of the population that fails before the last failure is a uniform order statistic.
    share = np.inf if stop_at is None else rng.beta(stop_at, n - stop_at + 1)
    by_count = stop_at is not None and share < weight[rate > 0].sum()
    end = _time_of(share, weight, rate) if by_count else cutoff
    failing = -np.expm1(-rate * end)
    chances = weight * failing
    parts: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = []  # times, types and frequencies
    if stop_at is not None and by_count:
        counts, survivors = rng.multinomial(stop_at - 1, chances / chances.sum()), n - stop_at
        density = weight * rate * np.exp(-rate * end)
        parts.append(([end], [rng.choice(2, p=density / density.sum())], [1]))
    else:
        counts = rng.multinomial(n, np.append(chances, max(1 - chances.sum(), 0)))[:2]
        survivors = n - counts.sum()
    for kind in np.flatnonzero(counts):
        levels, weights = uniforms(counts[kind], rng)
        times = np.minimum(-np.log1p(-levels * failing[kind]) / rate[kind], end)
        parts.append((times, np.full(times.size, kind), weights))
    time, labels, weights = map(
        np.concatenate, zip(*parts, ([end], [-1], [survivors]), strict=True)
    )
    return Sample.censored(time, labels >= 0, weights=weights, labels=labels)


def _time_of(share: float, weight: np.ndarray, rate: np.ndarray) -> float:
    """The time by which `share` of the population has failed."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    def excess(log_time: float) -> float:
        return weight @ -np.expm1(-rate * np.exp(log_time)) - share

    # By the first of these times too few have failed, and by the second all that ever will.
    first, second = share / rate.max() / 2, _ALL_FAILED / rate[rate > 0].min()
    return float(np.exp(brentq(excess, np.log(first), np.log(second))))
