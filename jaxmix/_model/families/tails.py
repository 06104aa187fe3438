"""Tail and interval probabilities for any family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.arrays import is_traced, namespace
from jaxmix._model.constraints import Params, constrain
from jaxmix._model.families.base import Family, defines
from jaxmix._model.numerics import LOG_ZERO, as_float, epsilon, log1mexp, smallest

# Count families without a closed CDF sum their probabilities; these bound the length of the sum.
MAX_REACH = 2**20
TRACED_REACH = 1024


def needs_sum(family: Family) -> bool:
    """Whether the family's tails come from summing its probabilities."""
    members = getattr(family, "members", [family])
    return family.discrete and not all(defines(member, "log_cdf") for member in members)


def find_reach(family: Family, ends: object) -> int:
    """A round bound on the finite interval ends in the pytree `ends`; 0 if none is needed."""
    if not (needs_sum(family) and jax.tree.leaves(ends)):
        return 0
    if is_traced(ends):
        return TRACED_REACH
    top = max(np.max(a, where=np.isfinite(a), initial=0) for a in jax.tree.leaves(ends))
    top = min(top, family.support[1])
    if top >= MAX_REACH:
        raise ValueError(
            f"{family!r} sums its probabilities up to {top:.15g}, beyond the limit of "
            f"{MAX_REACH}; use Poisson, or a continuous family, for counts this large"
        )
    return max(64, 1 << int(top).bit_length())


def into_support(family: Family, x: Any) -> tuple[Any, Any]:
    """Whether each x has a density, and x with a harmless value where it has none."""
    (low, high), xp = family.support, namespace(x)
    closed = family.discrete or family._closed
    inside = (x >= low) & (x <= high) if closed else (x > low) & (x < high)
    inside &= xp.isfinite(x) & ((x == xp.floor(x)) if family.discrete else True)
    return inside, xp.where(inside, x, _inner_point(family))


def log_density(family: Family, params: Params, x: Array) -> Array:
    """`log_prob` for any x: LOG_ZERO outside the support."""
    inside, x = into_support(family, x)
    return jnp.where(inside, family.log_prob(params, x), LOG_ZERO)


def log_tail(family: Family, params: Params, x: Array, reach: int, *, upper: bool) -> Array:
    """One of `log_tails` alone, whose derivatives are much quicker to compile."""
    if family.discrete:
        return log_tails(family, params, x, reach)[upper]
    below, above = x <= family.support[0], x >= family.support[1]
    inner = jnp.where(below | above, _inner_point(family), x)
    value = (family.log_sf if upper else family.log_cdf)(params, inner)
    certain, impossible = (below, above) if upper else (above, below)
    return jnp.where(certain, 0.0, jnp.where(impossible, LOG_ZERO, value))


def log_tails(family: Family, params: Params, x: Array, reach: int) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x) for any x of one axis; `params` broadcast against it."""
    low, high = family.support
    below, above = (x < low if family.discrete else x <= low), x >= high
    inner = jnp.where(below | above, _inner_point(family), x)
    if needs_sum(family):
        cdf, sf = _summed_tails(family, params, inner, reach)
    else:
        cdf, sf = family._log_tails(params, jnp.floor(inner) if family.discrete else inner)
    cdf = jnp.where(below, LOG_ZERO, jnp.where(above, 0.0, cdf))
    sf = jnp.where(below, 0.0, jnp.where(above, LOG_ZERO, sf))
    return jnp.maximum(cdf, LOG_ZERO), jnp.maximum(sf, LOG_ZERO)


def log_interval(family: Family, params: Params, lower: Array, upper: Array, reach: int) -> Array:
    """log P(lower < X <= upper), from whichever tail is the smaller."""
    n = lower.shape[0]
    cdf, sf = log_tails(family, params, jnp.concatenate([lower, upper]), reach)
    left = cdf[..., n:] < sf[..., :n]
    whole = jnp.where(left, cdf[..., n:], sf[..., :n])
    return whole + log1mexp(jnp.where(left, cdf[..., :n], sf[..., n:]) - whole)


def spread_over(family: Family, u: Any) -> Any:
    """Map (-80, 80) onto every magnitude of a continuous support, for bisection."""
    unbounded = np.isinf(family.support).all()
    return 1e-15 * namespace(u).sinh(u) if unbounded else constrain(u, family.support)


def _inner_point(family: Family) -> float:
    return float(family.support[0] if family.discrete else constrain(0.0, family.support))


def _summed_tails(family: Family, params: Params, x: Array, reach: int) -> tuple[Array, Array]:
    """Tails from a table of probabilities. A small upper tail is summed by itself."""
    low = family.support[0]
    counts = np.arange(low - 1, min(3 * reach, family.support[1]) + 3)
    logs = log_density(family, params, as_float(counts))
    table = jnp.exp(logs)
    index = jnp.clip(jnp.floor(x) - low + 1, 1, counts.size - 3).astype(int)
    axis = table.ndim - 1
    cdf = lax.cumsum(table, axis)[..., index]
    rest = lax.cumsum(table, axis, reverse=True)[..., index + 1]
    complete = table[..., -1:] < 1e-14 * rest
    sf = jnp.where(complete & (rest < 0.5) | (cdf > 1 - 4096 * epsilon()), rest, 1 - cdf)

    # A tail that underflows is very nearly the geometric series of its first two terms.
    first, second = (logs[..., index + np.array(steps)] for steps in ([[0], [1]], [[-1], [2]]))
    far = first - log1mexp(jnp.minimum(second - first, -1e-6))
    tails = jnp.stack([cdf, sf], -2)
    tails = jnp.where(tails < smallest(), far, jnp.log(jnp.maximum(tails, smallest())))
    return tails[..., 0, :], tails[..., 1, :]
