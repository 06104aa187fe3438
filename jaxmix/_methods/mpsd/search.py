"""The exact search over splits.

A group's maximised log-likelihood is convex in its size and its sum, so the best split is into
runs of the sorted distinct values. A run is a range [start, stop) of their positions.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxmix._engine.progress import checkpoint
from jaxmix._methods.mpsd.series import estimate_groups, terms
from jaxmix._model.arrays import Array, namespace, repeat
from jaxmix._model.families.series import Series

Gain: TypeAlias = Callable[[Array, Array], Array]  # of runs, from their starts and their stops
_State: TypeAlias = tuple[Array, Array, int]  # totals, origins, and the steps taken


def best_cuts(family: Series, values: Array, counts: Array, k: int) -> tuple[Array, Array]:
    """The top value of each run but the last, and the profile over the place of the last cut.

    The distinct `values` rise, and any padding, with a count of zero, follows them. Entry i of
    the profile is the best log-likelihood with a last cut after `values[i]`, less the maximum.
    """
    xp = namespace(values, counts)
    used, places = xp.count_nonzero(counts), xp.arange(values.size)
    gain = _run_gain(family, values, counts, used)
    starts, stops = xp.append(0 * places, places), xp.append(places, 0 * places + used)
    best, last = gain(starts, stops).reshape(2, -1)

    def add_run(state: _State) -> _State:
        best, origins, runs = state
        best, latest = _add_run(gain, best)
        return best, xp.concatenate([latest[None], origins[:-1]]), runs + 1

    origins = xp.zeros((k - 2, places.size), places.dtype)  # of the inner runs, the last first
    if k > 2:
        best, origins, _ = repeat(xp, lambda state: state[2] < k - 2, add_run, (best, origins, 0))
    profile = best + last
    cuts = xp.argmax(profile)[None]
    falls = xp.where(places == cuts, 0.0, xp.minimum(profile - profile.max(), 0.0))
    for layer in origins:
        cuts = xp.append(layer[cuts[0]], cuts)
    return values[cuts - 1], falls[1:]


def count_runs(width: int, k: int) -> int:
    """About how many runs the search tries, for so many distinct values."""
    return 2 * width * (1 + (k - 2) * (width - 1).bit_length())


def _run_gain(family: Series, values: Array, counts: Array, used: Array) -> Gain:
    """What a run gains in log-likelihood from a parameter of its own, over the pooled one.

    The textbook form, sum log g - size log f, cancels badly for huge counts. Here `log_prob`
    gives the gain at the run's first value, and the rest is linear in the distance from it.
    """
    xp = namespace(values, counts)
    sizes, sums = (xp.append(0.0, xp.cumsum(a)) for a in (counts, counts * (values - values[0])))
    pooled = terms(family, estimate_groups(family, values[0] + sums[-1] / sizes[-1]).theta, values)
    pooled_log_g = pooled.log_g.ravel()[0]

    def gain(start: Array, stop: Array) -> Array:
        stop = xp.minimum(stop, used)
        size, first = sizes[stop] - sizes[start], values[start]
        mean = xp.clip(values[0] + (sums[stop] - sums[start]) / size, first, values[stop - 1])
        fit = estimate_groups(family, mean)
        own = terms(family, fit.theta, first)
        at_first = xp.where(fit.certain, 0.0, own.log_prob) - pooled.log_prob[start]
        value = size * (at_first + (mean - first) * (own.log_g - pooled_log_g))
        return xp.where((start < stop) & ~xp.isnan(value), value, -np.inf)

    return gain


def _add_run(gain: Gain, best: Array) -> tuple[Array, Array]:
    """One step of the dynamic programme: for each stop, the best total and its last run's start.

    That start never falls as the stop rises. So the stops are solved by halving: each pass takes
    those midway between solved ones, and tries only the starts between their neighbours' starts.
    """
    xp, passes = namespace(best), (best.size - 1).bit_length()
    places = xp.arange(2**passes)

    def halve(state: _State) -> _State:
        checkpoint()
        totals, origins, level = state
        half = places.size >> (level + 1)
        middle = places - places % (2 * half) + half
        lowest, highest = origins[middle - half], xp.append(origins, best.size)[middle + half]
        owner = xp.searchsorted(lowest, places, side="right") - 1
        starts = xp.minimum(xp.append(places, highest), best.size - 1)
        stops = xp.append(middle[owner], middle)
        scores = best[starts] + gain(starts, stops)
        # Sort, because XLA may round a score differently each time, so none need equal the maximum.
        order = xp.lexsort((-scores, stops))
        winner, solved = order[xp.searchsorted(stops[order], middle)], places == middle
        totals = xp.where(solved, scores[winner], totals)
        return totals, xp.where(solved, starts[winner], origins), level + 1

    first = xp.full(places.size, -np.inf, best.dtype), xp.minimum(places, 1) * best.size, 0
    totals, origins, _ = repeat(xp, lambda state: state[2] < passes, halve, first)
    return totals[: best.size], origins[: best.size]
