"""The gradient and Hessian of a mixture log-likelihood, in one pass over the rows.

Automatic differentiation gives each component's own derivatives, and Louis's (1982) identity
combines them, so the cost does not grow with a pass per parameter. Arrays have a first axis of
lanes, and derivatives are in component coordinates (see `chart`).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.newton import Local
from jaxmix._model.arrays import Array, constant, dot, namespace, remembered
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import row_terms
from jaxmix._model.families.base import Family, degree_of
from jaxmix._model.kernels import LogProbs, pairs
from jaxmix._model.table import Rows


def rows_pass(family: Family, params: Params, rows: Rows, reach: int) -> Local:
    """The log-likelihood of weighted rows, with its derivatives."""
    terms = row_terms(family, params, rows, reach, 2)
    return louis(
        params["weight"], terms, rows.weights, bool(degree_of(family)) and rows.upper is None
    )


def louis(weight: Array, terms: LogProbs, frequencies: Array, is_concave: bool = False) -> Local:
    """Σ frequency * log Σ weight * exp(term), with its derivatives.

    The scale is the information that labelled rows would give: from the second derivatives if
    each term `is_concave` in each link, and otherwise, more roughly, from the squared scores.
    """
    xp, count, k = namespace(terms.value), len(terms.first), weight.shape[-1]
    (each, first, second), scores = row_scores(weight, terms)
    weighted = scores * frequencies[:, None]
    gradient, mass = weighted.sum(-1), weighted[:, :k]
    squares = [dot(weighted[:, (a + 1) * k : (a + 2) * k], first[b]) for a, b in pairs(count)]
    bends = [dot(mass, bend) for bend in second]
    own = [square + bend for square, bend in zip(squares, bends, strict=True)]
    information = weighted @ scores.mT - own_blocks(xp.concatenate([gradient, *own], -1), count, k)
    scale = xp.abs(
        xp.concatenate([gradient[:, :k], *(bends if is_concave else squares)[:count]], -1)
    )
    return Local(dot(each, frequencies), gradient, information, scale)


def row_scores(weight: Array, terms: LogProbs) -> tuple[LogProbs, Array]:
    """The mixture's log probability of each row, beside its components' derivatives; its scores."""
    xp, first, second = namespace(terms.value), terms.first, terms.second
    each, share = log_sum_and_shares(terms.value + log_weights(weight)[..., None])
    # Where a component is impossible, its derivatives may not be finite.
    possible = share > 0
    if xp is jnp or not possible.all():
        first, second = jax.tree.map(lambda a: xp.where(possible, a, 0.0), (first, second))
    scores = xp.concatenate([share, *(share * slope for slope in first)], -2)
    return LogProbs(each, first, second), scores


def log_weights(weight: Array) -> Array:
    """The logs, kept finite so that a weight which underflows spoils no derivative."""
    xp = namespace(weight)
    return xp.log(xp.maximum(weight, xp.finfo(weight.dtype).tiny))


def log_sum_and_shares(terms: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over components, and each component's share of it."""
    xp, parts = namespace(terms), [terms[:, j] for j in range(terms.shape[1])]
    if len(parts) == 2 and xp is jnp:  # one exponential serves both
        gap = parts[0] - parts[1]
        leads = gap > 0
        ratio = xp.exp(xp.where(leads, -gap, gap))
        large = 1 / (1 + ratio)
        share = [xp.where(is_top, large, ratio * large) for is_top in (leads, ~leads)]
        return xp.where(leads, *parts) + xp.log1p(ratio), xp.stack(share, 1)
    top = constant(functools.reduce(xp.maximum, parts))
    ratios = xp.exp(terms - top[:, None])
    total = functools.reduce(xp.add, [ratios[:, j] for j in range(len(parts))])
    return top + xp.log(total), ratios * (1 / total)[:, None]


def own_blocks(sums: Array, count: int, k: int) -> Array:
    """The matrix that joins each component's coordinates to its own, from the distinct entries."""
    places = _own_places(count, k)
    return namespace(sums).where(places >= 0, sums[:, places.clip(0)], 0.0)


@remembered
def _own_places(count: int, k: int) -> np.ndarray:
    """The entries run through the log weight with each coordinate, and then through `pairs`."""
    entry = np.zeros((count + 1, count + 1), dtype=int)
    entry[0] = entry[:, 0] = np.arange(count + 1)
    for position, (a, b) in enumerate(pairs(count), count + 1):
        entry[a + 1, b + 1] = entry[b + 1, a + 1] = position
    place = np.kron(entry * k, np.ones((k, k), dtype=int)) + np.tile(np.arange(k), count + 1)
    return np.where(np.tile(np.eye(k, dtype=bool), (count + 1, count + 1)), place, -1)
