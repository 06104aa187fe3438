"""Section 6: how the threshold rule deals each population's counts among the groups."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._methods.mpsd.groups import thresholds
from jaxmix._model.families.series import Series
from jaxmix._model.families.tails import log_density, log_tails
from jaxmix._model.numerics import as_float, epsilon

_CELLS = 256


def ranked_thresholds(family: Series, theta: Array) -> tuple[Array, Array]:
    """The populations' order by mean, and the thresholds between them in that order."""
    theta = family._interior(theta)
    order = jnp.argsort(family.mean(family._named(theta)))
    return order, thresholds(family, theta[order], as_float(family.support[0]))


def moments(family: Series, reach: int, theta: Array, sizes: Array) -> tuple[Array, Array]:
    """The mean and the variance of each group's size, equations (15) and (19)."""
    order, b = ranked_thresholds(family, theta)
    # A count equal to b, to within rounding, goes either way with probability one half.
    slack = jnp.minimum(epsilon() ** 0.7 * (1 + b), 0.25)
    points = jnp.floor(jnp.append(b - slack, b + slack))
    columns = family._named(family._interior(theta)[:, None])
    below = jnp.exp(log_tails(family, columns, points, reach)[0]).reshape(theta.size, 2, -1)
    chances = _chances(below.mean(1))[:, jnp.argsort(order)]
    unknown = ((reach > 0) & (b >= reach)) | (jnp.diff(theta[order]) == 0)
    chances = jnp.where(unknown.any(), jnp.nan, chances)
    return sizes @ chances, sizes @ (chances * (1 - chances))


def overlap(family: Series, theta: Array, b: Array, sizes: Array) -> Array:
    """The largest share of a population that is misassigned, or by which its size is biased."""
    below = jax.vmap(lambda theta: _rough_cdf(family, theta, b))(theta)
    strays = sizes[:, None] * _chances(below) * (1 - np.eye(theta.size))
    gained, lost = strays.sum(0), strays.sum(1)
    return (jnp.maximum(lost, gained - lost) / sizes).max()


def _chances(below: Array) -> Array:
    """From each population's CDF at the thresholds, its chance of landing in each group."""
    return jnp.diff(below, axis=1, prepend=0.0, append=1.0)


def _rough_cdf(family: Series, theta: Array, x: Array) -> Array:
    """P(X <= x) at a cost that does not grow with the counts.

    The cells cover twelve deviations each side of the mean. They are single counts if that is
    enough, and otherwise widen from the lower end, where a skewed family has its peak.
    """
    params, (low, high) = family._named(theta), family.support
    mean, width = family.mean(params), 12 * jnp.sqrt(jnp.abs(family.variance(params)))
    first = jnp.maximum(jnp.floor(mean - width), low)
    span, steps = jnp.minimum(mean + width, high + 1) - first, np.arange(_CELLS + 1.0)
    edges = jnp.floor(
        jnp.maximum(steps, jnp.minimum(span * (steps / _CELLS) ** 3, 1.25**steps - 1))
    )
    middles = first + jnp.floor((edges[:-1] + edges[1:] - 1) / 2)
    total = jnp.cumsum(jnp.exp(log_density(family, params, middles)) * jnp.diff(edges))
    return jnp.interp(jnp.floor(x) + 1 - first, edges, jnp.append(0.0, total / total[-1]))
