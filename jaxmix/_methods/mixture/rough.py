"""Rough parameters from the moments of shares of the rows."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxmix._methods.mixture.points import Points, moments, ranks, winsorised
from jaxmix._model.arrays import Array, namespace
from jaxmix._model.constraints import REAL, Params, constrain
from jaxmix._model.families.base import Family, defines
from jaxmix._model.families.heavy import HeavyTailed
from jaxmix._model.kernels import for_each

# A family without `start` is tried at so many points, on so many quantiles of each component.
_CANDIDATES, _QUANTILES = 256, 16


def whole_fit(family: Family, points: Points) -> Params:
    """Rough parameters of one component that covers all the data."""
    mean, variance = _whole_moments(family, points)
    # A hundredth more variance keeps tied data off a family's boundary.
    return matching(family, points.x, points.weights, mean, 1.01 * variance)


def from_shares(family: Family, points: Points, shares: Array) -> Params:
    """Parameters for shares (lanes, components, rows). One with no rows is as wide as the data."""
    xp, x = namespace(shares), points.x[:, None]
    weights = (shares + 1e-14) * points.weights[:, None]
    mass = weights.sum(-1)
    blur = None if points.blur is None else points.blur[:, None]
    mean, variance = moments(winsorised(family, x, weights), blur, weights)
    variance += 1e-12 * _whole_moments(family, points)[1][:, None]
    params = matching(family, x, weights, mean, variance)
    # No component starts with less than a quarter of a row.
    mass = xp.maximum(mass, 0.25 * mass.sum(-1, keepdims=True) / x.shape[-1])
    return {"weight": mass / mass.sum(-1, keepdims=True), **params}


def _whole_moments(family: Family, points: Points) -> tuple[Array, Array]:
    if not isinstance(family, HeavyTailed):
        return points.mean, points.sd**2
    x = winsorised(family, points.x, points.weights)
    mean, variance = moments(x, points.blur, points.weights)
    return mean, namespace(x).where(variance > 0, variance, points.sd**2)


def matching(family: Family, x: Array, weights: Array, mean: Array, variance: Array) -> Params:
    """The family's parameters for each mean and variance, which are those of weighted rows."""
    if defines(family, "start"):
        found = for_each(_start, family, (mean.ravel(), variance.ravel()))
    else:
        xp, rank = (
            namespace(weights),
            ranks(weights) + weights / (2 * weights.sum(-1, keepdims=True)),
        )
        levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        places = xp.stack([(rank < level).sum(-1) for level in levels], -1)
        values = xp.take_along_axis(x, places, -1).reshape(-1, _QUANTILES)
        found = for_each(_best_candidate, family, (mean.ravel(), variance.ravel(), values), 16)
    return {name: found[name].reshape(mean.shape) for name in family.constraints}


def _start(family: Family, moments: tuple[jax.Array, jax.Array]) -> Params:
    mean, variance = moments
    found = family.start(mean, variance)
    return {name: value + 0 * mean for name, value in found.items()}


def _best_candidate(family: Family, summary: tuple[jax.Array, jax.Array, jax.Array]) -> Params:
    """Try a cloud of points on the scales that a parameter is likely to have."""
    mean, sd, values = summary[0][:, None], jnp.sqrt(summary[1])[:, None], summary[2]
    rng, size, candidates = np.random.default_rng(0), jnp.abs(mean) + 1e-3 * sd, {}
    for name, bounds in family.constraints.items():
        z = ndtri((rng.permutation(_CANDIDATES) + 0.5) / _CANDIDATES)
        choice = rng.integers(4, size=_CANDIDATES)
        if bounds == REAL:
            u = jnp.where(choice < 3, mean + sd * z / 2, jnp.log(size) + z)
        else:
            scales = [jnp.log(sd), jnp.log(size), -jnp.log(size)]
            u = z + jnp.select([choice == i for i in range(3)], scales, 0.0)
        candidates[name] = constrain(u, bounds)
    fits = family.log_prob(jax.tree.map(lambda a: a[..., None], candidates), values[:, None])
    best = jnp.argmax(jnp.where(jnp.isfinite(fits), fits, -1e20).sum(-1), -1)[:, None]
    return {name: jnp.take_along_axis(a, best, -1)[:, 0] for name, a in candidates.items()}
