"""Section 6: how the threshold rule deals each population's counts among the groups."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._methods.mpsd.likelihood import thresholds
from jaxmix._methods.mpsd.series import Population, terms
from jaxmix._model.arrays import Array, compiled, dot, namespace
from jaxmix._model.families.series import Series
from jaxmix._model.families.tails import into_support, log_tails
from jaxmix._model.numerics import as_float, epsilon

# A rough CDF sums so many cells, over so many deviations each side of the mean: enough for a
# geometric tail. No cell is wider than the one before by more than the last factor.
_CELLS, _DEVIATIONS, _WIDENING = 256, 12, 1.25


@compiled(0)
def ranked_thresholds(family: Series, theta: jax.Array) -> tuple[Array, Array]:
    """The populations' order by mean, and the thresholds between them in that order."""
    theta = family._interior(theta)
    order = jnp.argsort(family.mean(family._named(theta)))
    return order, thresholds(family, theta[order], as_float(family.support[0]))


@compiled(0, 1)
def moments(family: Series, reach: int, theta: jax.Array, sizes: Array) -> tuple[Array, Array]:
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


def overlap(family: Series, theta: Array, fitted: Population, b: Array, sizes: Array) -> Array:
    """The largest share of a population that is misassigned, or by which its size is biased."""
    below = _rough_cdf(family, theta, fitted, b)
    strays = sizes[:, None] * _chances(below) * (1 - np.eye(theta.size))
    gained, lost = strays.sum(0), strays.sum(1)
    return (namespace(lost).maximum(lost, gained - lost) / sizes).max()


def _chances(below: Array) -> Array:
    """From each population's CDF at the thresholds, its chance of landing in each group."""
    return namespace(below).diff(below, axis=1, prepend=0.0, append=1.0)


def _rough_cdf(family: Series, theta: Array, fitted: Population, x: Array) -> Array:
    """P(X <= x) as (populations, points), at a cost that does not grow with the counts.

    The cells are single counts if that is enough, and otherwise widen from the lower end, where
    a skewed family has its peak.
    """
    xp, (low, high), steps = namespace(theta), family.support, np.arange(_CELLS + 1.0)
    mean, reach = fitted.mean[:, None], _DEVIATIONS * xp.sqrt(abs(fitted.variance[:, None]))
    first = xp.maximum(xp.floor(mean - reach), low)
    span = xp.minimum(mean + reach, high + 1) - first
    edges = xp.minimum(span * (steps / _CELLS) ** 3, _WIDENING**steps - 1)
    edges = xp.floor(xp.maximum(steps, edges))
    starts, widths = edges[:, :-1], xp.diff(edges)
    inside, middles = into_support(family, first + starts + xp.floor((widths - 1) / 2))
    heights = xp.where(inside, xp.exp(terms(family, theta[:, None], middles).log_prob), 0.0)
    covered = xp.clip((xp.floor(x) + 1 - first)[..., None] - starts[:, None], 0, widths[:, None])
    return dot(covered, heights[:, None]) / dot(widths, heights)[:, None]
