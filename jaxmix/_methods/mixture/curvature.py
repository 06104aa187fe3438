"""The gradient and Hessian of a mixture log-likelihood, in one pass over the rows.

Automatic differentiation gives each component's own derivatives, and Louis's (1982) identity
combines them, so the cost does not grow with a pass per parameter. Arrays have a first axis of
lanes, and derivatives are in component coordinates (see `chart`).
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._engine.newton import Local
from jaxmix._model.arrays import Array, constant, dot, namespace, update
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import log_terms, row_terms
from jaxmix._model.families.base import Family
from jaxmix._model.kernels import LogProbs, pairs
from jaxmix._model.table import Rows

# The pass by moments has a sum for each pair of components, and a cost that few rows do not repay.
_MOST_COMPONENTS, _LEAST_ROWS = 6, 64
# It loses digits as the square of a component's fall in log density over the range of the rows.
_LARGEST_FALL = 2e4


def rows_pass(family: Family, params: Params, rows: Rows, reach: int) -> Local:
    """The log-likelihood of weighted rows, with its derivatives."""
    return louis(params["weight"], row_terms(family, params, rows, reach, 2), rows.weights)


def louis(weight: Array, terms: LogProbs, frequencies: Array) -> Local:
    """Σ frequency * log Σ weight * exp(term), with its derivatives."""
    xp, count, k = namespace(terms.value), len(terms.first), weight.shape[-1]
    each, share = _posterior(terms.value + _log(weight)[..., None], xp.log)
    first, second = terms.first, terms.second
    # Where a component is impossible, its derivatives may not be finite.
    possible = share > 0
    if xp is jnp or not possible.all():
        first, second = jax.tree.map(lambda a: xp.where(possible, a, 0.0), (first, second))
    scores = xp.concatenate([share, *(share * slope for slope in first)], -2)
    weighted = scores * frequencies[:, None]
    gradient, mass = weighted.sum(-1), weighted[:, :k]
    squares = [dot(weighted[:, (a + 1) * k : (a + 2) * k], first[b]) for a, b in pairs(count)]
    own = [square + dot(mass, bend) for square, bend in zip(squares, second, strict=True)]
    information = weighted @ scores.mT - _within(xp.concatenate([gradient, *own], -1), count, k)
    scale = xp.concatenate([gradient[:, :k], *squares[:count]], -1)
    return Local(dot(each, frequencies), gradient, information, scale)


def has_pass_by_moments(family: Family, k: int, rows: Rows) -> bool:
    """Whether `pass_by_moments` applies, and is the quicker once compiled."""
    is_exact, is_long = rows.upper is None, rows.lower.shape[-1] >= _LEAST_ROWS
    return bool(family._degree) and is_exact and is_long and k <= _MOST_COMPONENTS


def pass_by_moments(family: Family, params: Params, rows: Rows, span: Array) -> Local:
    """`rows_pass` in JAX by sufficient statistics, for derivatives that are polynomials in x.

    A weighted sum of a polynomial over the rows equals a sum over a few nodes whose weights
    match the rows' moments. So the rows meet only the membership probabilities, and automatic
    differentiation runs on the nodes alone. `span` is the least and the greatest x. The general
    pass takes over in any lane where this one would lose precision.
    """
    count, k = 2 * (family._degree or 0) + 1, params["weight"].shape[-1]
    middle, half = span.mean(-1, keepdims=True), (span[:, 1:] - span[:, :1]) / 2
    spots = np.cos(np.pi * np.arange(count) / (count - 1))
    nodes = row_terms(family, params, Rows(middle + half * spots, None, None, None), 0, 2)

    log_weight, held = lax.optimization_barrier((_log(params["weight"]), params))
    terms = log_terms(family, held, rows, 0) + log_weight[..., None]
    each, share = _posterior(terms, functools.partial(_log_between, top=k))
    couples = list(itertools.combinations(range(k), 2))
    masses = [share[:, j] for j in range(k)] + [share[:, i] * share[:, j] for i, j in couples]
    t = (rows.lower - middle) / jnp.where(half > 0, half, 1.0)
    powers = jnp.stack([rows.weights * t**m for m in range(count)], 1)
    moments = jnp.stack([jnp.einsum("lpn,ln->lp", powers, mass) for mass in masses], 1)
    at_nodes = dot(moments[:, :, None], np.linalg.inv(np.vander(spots, increasing=True)).T)

    # Over the rows, -share_i share_j between two components, and share (1 - share) within one.
    own, place = at_nodes[:, :k], np.zeros((k, k), dtype=int)
    for position, (i, j) in enumerate(couples):
        place[i, j] = place[j, i] = k + position
    overlap = at_nodes[:, place] * (1 - np.eye(k))[:, :, None]
    coupling = overlap - np.eye(k)[:, :, None] * overlap.sum(2, keepdims=True)
    score = jnp.stack([jnp.ones_like(own), *nodes.first], 1)
    between = dot(score[:, :, :, None, None] * score[:, None, None], coupling[:, None, :, None])
    gradient, scale = (dot(own[:, None], a).reshape(len(own), -1) for a in (score, score**2))
    bends = jnp.concatenate([0 * gradient, *(dot(own, bend) for bend in nodes.second)], -1)
    bends = _within(bends, len(nodes.first), k)
    quick = Local(
        dot(each, rows.weights), gradient, between.reshape(bends.shape) - bends, abs(scale)
    )

    heights = nodes.value[:, : params[next(iter(family.constraints))].shape[-1]]
    precise = heights.max((1, 2)) - heights.min((1, 2)) < _LARGEST_FALL
    return update(~precise, lambda _: rows_pass(family, params, rows, 0), None, quick)


def _log(weight: Array) -> Array:
    """Kept finite, so that a weight which has underflowed leaves the other derivatives usable."""
    xp = namespace(weight)
    return xp.log(xp.maximum(weight, xp.finfo(weight.dtype).tiny))


def _posterior(terms: Array, log: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over components, and each component's share of it."""
    xp, parts = namespace(terms), [terms[:, j] for j in range(terms.shape[1])]
    if len(parts) == 2 and xp is jnp:  # one exponential serves both
        gap = parts[0] - parts[1]
        leads = gap > 0
        ratio = xp.exp(xp.where(leads, -gap, gap))
        large = 1 / (1 + ratio)
        share = [xp.where(is_top, large, ratio * large) for is_top in (leads, ~leads)]
        return xp.where(leads, *parts) + log(1 + ratio), xp.stack(share, 1)
    top = constant(functools.reduce(xp.maximum, parts))
    ratios = xp.exp(terms - top[:, None])
    total = functools.reduce(xp.add, [ratios[:, j] for j in range(len(parts))])
    return top + log(total), ratios * (1 / total)[:, None]


def _log_between(x: Array, top: int) -> Array:
    """log(x) for 1 <= x <= top by the arctanh series, which vectorises where log does not."""
    if top == 1:
        return x - 1
    centre = math.sqrt(top)
    s = (x - centre) / (x + centre)
    terms = math.ceil(-17 / math.log((centre - 1) / (centre + 1)))  # s^(2 terms) < exp(-34)
    series: Any = 0.0
    for odd in range(2 * terms - 1, 0, -2):
        series = series * (s * s) + 2 / odd
    return s * series + math.log(centre)


def _within(sums: Array, count: int, k: int) -> Array:
    """The matrix that joins each component's coordinates to its own, from the distinct entries."""
    place, is_own = _own_places(count, k)
    return namespace(sums).where(is_own, sums[:, place], 0.0)


@functools.cache
def _own_places(count: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries run through the log weight with each coordinate, and then through `pairs`."""
    entry = np.zeros((count + 1, count + 1), dtype=int)
    entry[0] = entry[:, 0] = np.arange(count + 1)
    for position, (a, b) in enumerate(pairs(count), count + 1):
        entry[a + 1, b + 1] = entry[b + 1, a + 1] = position
    place = np.kron(entry * k, np.ones((k, k), dtype=int)) + np.tile(np.arange(k), count + 1)
    return place, np.tile(np.eye(k, dtype=bool), (count + 1, count + 1))
