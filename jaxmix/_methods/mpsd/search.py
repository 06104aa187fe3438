"""The exact search over splits.

A group's maximised log-likelihood is convex in its size and its sum, so the best split is into
runs of the sorted distinct values. A run is a range [start, stop) of their positions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix._methods.mpsd.groups import estimate_groups
from jaxmix._model.families.series import Series

Gain = Callable[[Array, Array], Array]


def best_cuts(family: Series, values: Array, counts: Array, k: int) -> tuple[Array, Array]:
    """The top value of each run but the last, and the profile over the place of the last cut.

    The distinct `values` rise, and any padding, with a count of zero, follows them. Entry i of
    the profile is the best log-likelihood with a last cut after `values[i]`, less the maximum.
    """
    used = jnp.count_nonzero(counts)
    gain = jax.vmap(_run_gain(family, values, counts, used))
    places = jnp.arange(values.size)
    starts, stops = jnp.append(0 * places, places), jnp.append(places, 0 * places + used)
    best, last = gain(starts, stops).reshape(2, -1)
    if k > 2:
        best, origins = lax.scan(lambda best, _: _add_run(gain, best), best, length=k - 2)
    profile = best + last
    cuts = jnp.argmax(profile)[None]
    falls = jnp.where(places == cuts, 0.0, jnp.minimum(profile - profile.max(), 0.0))
    for layer in reversed(range(k - 2)):
        cuts = jnp.append(origins[layer, cuts[0]], cuts)
    return values[cuts - 1], falls[1:]


def _run_gain(family: Series, values: Array, counts: Array, used: Array) -> Gain:
    """What a run gains in log-likelihood from a parameter of its own, over the pooled one.

    The textbook form, sum log g - size log f, cancels badly for huge counts. Here `log_prob`
    gives the gain at the run's first value, and the rest is linear in the distance from it.
    """
    sizes, sums = (jnp.append(0.0, jnp.cumsum(a)) for a in (counts, counts * (values - values[0])))
    pooled = estimate_groups(family, values[0] + sums[-1] / sizes[-1]).theta
    base = family.log_prob(family._named(pooled), values)

    def gain(start: Array, stop: Array) -> Array:
        stop = jnp.minimum(stop, used)
        size, first = sizes[stop] - sizes[start], values[start]
        mean = jnp.clip(values[0] + (sums[stop] - sums[start]) / size, first, values[stop - 1])
        theta, _, certain = estimate_groups(family, mean)
        own = jnp.where(certain, 0.0, family.log_prob(family._named(theta), first))
        tilt = (mean - first) * (family.log_g(theta) - family.log_g(pooled))
        value = size * (own - base[start] + tilt)
        return jnp.where((start < stop) & ~jnp.isnan(value), value, -jnp.inf)

    return gain


def _add_run(gain: Gain, best: Array) -> tuple[Array, Array]:
    """One step of the dynamic programme: for each stop, the best total and its last run's start.

    That start never falls as the stop rises. So the stops are solved by halving: each pass takes
    those midway between solved ones, and tries only the starts between their neighbours' starts.
    """
    passes = (best.size - 1).bit_length()
    places = jnp.arange(2**passes)

    def halve(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, origins = state
        half = places.size >> (level + 1)
        middle = places - places % (2 * half) + half
        owner = jnp.searchsorted(origins[middle - half], places, side="right") - 1
        starts = jnp.minimum(jnp.append(places, origins[middle + half]), best.size - 1)
        stops = jnp.append(middle[owner], middle)
        scores = best[starts] + gain(starts, stops)
        # Sort, because XLA may round a score differently each time, so none need equal the maximum.
        stops, losses, starts = lax.sort((stops, -scores, starts), num_keys=3)
        first = jnp.searchsorted(stops, middle)
        return totals.at[middle].set(-losses[first]), origins.at[middle].set(starts[first])

    origins = jnp.full(places.size + 1, best.size, places.dtype).at[0].set(0)
    totals, origins = lax.fori_loop(0, passes, halve, (jnp.full(places.size, -jnp.inf), origins))
    return totals[: best.size], origins[: best.size]
