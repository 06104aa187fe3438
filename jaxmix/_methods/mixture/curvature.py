"""The gradient and Hessian of a mixture log-likelihood, in one pass over the data.

Automatic differentiation gives each component's own derivatives, and Louis's (1982) identity
combines them, so the cost does not grow with a pass per parameter. Derivatives here are in
component coordinates: row 0 is each log weight, and the other rows are the family's parameters
on their unconstrained scales.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.newton import Local
from jaxmix._model.constraints import Params, constrain
from jaxmix._model.distribution import complete, log_components
from jaxmix._model.families.base import Family
from jaxmix._model.table import Rows, Table

# Log weights, with shape (components,), and links, with shape (parameters, components).
Pass = Callable[[Array, Array], Local]

_BLOCK = 2048  # rows at a time: small enough to stay in cache
_FAST_COMPONENTS = 6  # with more, the fast path's sum for each pair of components costs more
_FAST_ROWS = 128  # with fewer rows the fast path saves nothing
# The fast path loses digits as the fourth power of (range of the data) / (width of a component).
_FAST_RANGE = 2e4


def table_pass(family: Family, table: Table, reach: int, atom: bool, fast: bool) -> Pass:
    """The pass over a whole table. The `fast` path has no derivatives of its own."""
    passes = [
        (_blockwise(family, rows, reach, atom, fast), sign)
        for rows, sign in zip(table, (1, 1, -1), strict=True)
        if rows is not None
    ]

    def total(log_weight: Array, links: Array) -> Local:
        parts = []
        for one, sign in passes:
            part = one(log_weight, links)
            if sign < 0:  # a window divides the likelihood
                part = Local(-part.value, -part.gradient, -part.information, 0 * part.scale)
            parts.append(part)
        return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)

    return total


def _blockwise(family: Family, rows: Rows, reach: int, atom: bool, fast: bool) -> Pass:
    def build(rows: Rows) -> Pass:
        general = _general_pass(family, rows, reach, atom)
        suits = family._degree and rows.upper is None and rows.weights.size >= _FAST_ROWS
        return _fast_pass(family, rows, atom, general) if fast and suits else general

    size = rows.weights.size
    if size <= _BLOCK:
        return build(rows)
    extra = -size % _BLOCK
    if extra:
        padded = jax.tree.map(lambda a: jnp.pad(a, (0, extra), "edge"), rows)
        rows = padded._replace(weights=jnp.pad(rows.weights, (0, extra)))
    blocks = jax.tree.map(lambda a: a.reshape(-1, _BLOCK), rows)

    def total(log_weight: Array, links: Array) -> Local:
        parts = lax.map(lambda block: build(block)(log_weight, links), blocks)
        return jax.tree.map(lambda a: a.sum(0), parts)

    return total


def _general_pass(family: Family, rows: Rows, reach: int, atom: bool) -> Pass:
    def local(log_weight: Array, links: Array) -> Local:
        terms, score, second = _jets(family, links, rows, reach, atom)
        each, share = _posterior(complete(family, terms, rows, atom) + log_weight[:, None], jnp.log)
        # Where a component is impossible, its derivatives may not be finite.
        score, second = jnp.where(share > 0, score, 0.0), jnp.where(share > 0, second, 0.0)
        weighted = (share * score).reshape(-1, share.shape[1])
        squares = (share * score * score[:, None]) @ rows.weights
        bends = (share * second) @ rows.weights
        between = (weighted * rows.weights) @ weighted.T
        information = between - _block_diagonal(squares + _pad_weight(bends))
        return Local(each @ rows.weights, weighted @ rows.weights, information, _diagonal(squares))

    return local


def _fast_pass(family: Family, rows: Rows, atom: bool, general: Pass) -> Pass:
    """The pass by sufficient statistics, for derivatives that are polynomials in x.

    A weighted sum of a polynomial over the data equals a sum over a few nodes whose weights
    match the data's moments. So the data meet only the membership probabilities, and automatic
    differentiation runs on the nodes alone.
    """
    count = 2 * (family._degree or 0) + 1
    low, high = rows.lower.min(), rows.lower.max()
    middle, half = (high + low) / 2, (high - low) / 2
    t = (rows.lower - middle) / jnp.where(half > 0, half, 1.0)
    powers = jnp.stack([rows.weights * t**m for m in range(count)])
    spots = np.cos(np.pi * np.arange(count) / (count - 1))
    to_nodes = np.linalg.inv(np.vander(spots, increasing=True))
    nodes = Rows(middle + half * spots, None, None, None)

    def by_moments(log_weight: Array, links: Array) -> Local:
        k = log_weight.size
        columns, offset = lax.optimization_barrier((_columns(family, links), log_weight[:, None]))
        terms = complete(family, family.log_prob(columns, rows.lower), rows, atom)
        each, share = _posterior(terms + offset, lambda total: _log_between(total, k))
        pairs = list(itertools.combinations(range(k), 2))
        masses = [share[j] for j in range(k)] + [share[i] * share[j] for i, j in pairs]
        moments = jnp.stack([powers @ mass for mass in masses])
        at_nodes = (moments[:, :, None] * to_nodes).sum(1)
        own, index = at_nodes[:k], np.zeros((k, k), dtype=int)
        for position, (i, j) in enumerate(pairs):
            index[i, j] = index[j, i] = k + position
        overlap = at_nodes[index] * (1 - np.eye(k))[:, :, None]
        coupling = overlap - np.eye(k)[:, :, None] * overlap.sum(1)[:, None]

        _, score, second = _jets(family, links, nodes, 0, atom)
        between = (score[:, :, None, None] * score * coupling[:, None]).sum(-1)
        bends = _block_diagonal(_pad_weight((own * second).sum(-1)))
        gradient, scale = (own * score).sum(-1).ravel(), (own * score**2).sum(-1).ravel()
        information = between.reshape(bends.shape) - bends
        return Local(each @ rows.weights, gradient, information, jnp.abs(scale))

    def local(log_weight: Array, links: Array) -> Local:
        if log_weight.size > _FAST_COMPONENTS:
            return general(log_weight, links)
        heights = family.log_prob(_columns(family, links), nodes.lower)
        precise = heights.max() - heights.min() < _FAST_RANGE
        return lax.cond(precise, by_moments, general, log_weight, links)

    return local


def _columns(family: Family, links: Array) -> Params:
    pairs = enumerate(family.constraints.items())
    return {name: constrain(links[i][:, None], bounds) for i, (name, bounds) in pairs}


def _jets(
    family: Family, links: Array, rows: Rows, reach: int, atom: bool
) -> tuple[Array, Array, Array]:
    """Each component's log probability of each row, and its first and second derivatives.

    The first derivatives start with that of the log weight, which is one.
    """

    def terms(shift: Array) -> Array:
        return log_components(family, _columns(family, links + shift[:, None]), rows, reach)

    def derivative(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def along(shift: Array, direction: Array) -> Any:
            return jax.jvp(function, (shift,), (direction,))

        axes = jnp.eye(len(links), dtype=links.dtype)
        return lambda shift: jax.vmap(along, (None, 0), (None, 0))(shift, axes)

    (value, score), (_, second) = derivative(derivative(terms))(jnp.zeros(len(links), links.dtype))
    if atom:
        score = jnp.pad(score, ((0, 0), (0, 1), (0, 0)))
        second = jnp.pad(second, ((0, 0), (0, 0), (0, 1), (0, 0)))
    return value, jnp.concatenate([jnp.ones_like(score[:1]), score]), second


def _posterior(terms: Array, log: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The log of the sum of exp(terms) over components, and each component's share of it."""
    if len(terms) == 2:  # one exponential serves both
        gap = terms[0] - terms[1]
        first = gap > 0
        ratio = jnp.exp(jnp.where(first, -gap, gap))
        large = 1 / (1 + ratio)
        share = jnp.where(first == np.array([[True], [False]]), large, ratio * large)
        return jnp.where(first, terms[0], terms[1]) + log(1 + ratio), share
    top = terms[0]
    for row in terms[1:]:
        top = jnp.maximum(top, row)
    top = lax.stop_gradient(top)
    ratios = jnp.exp(terms - top)
    total = sum(ratios[1:], ratios[0])
    return top + log(total), ratios / total


def _log_between(x: Array, top: int) -> Array:
    """log(x) for 1 <= x <= top by the arctanh series, which vectorises where log does not."""
    if not 1 < top <= 8:
        return jnp.log(x)
    centre = math.sqrt(top)
    s = (x - centre) / (x + centre)
    terms = math.ceil(-17 / math.log((centre - 1) / (centre + 1)))
    series: Any = 0.0
    for odd in range(2 * terms - 1, 0, -2):
        series = series * (s * s) + 2 / odd
    return s * series + math.log(centre)


def _pad_weight(second: Array) -> Array:
    """Second derivatives with a row and a column of zeros for the log weight."""
    return jnp.pad(second, ((1, 0), (1, 0), (0, 0)))


def _block_diagonal(blocks: Array) -> Array:
    """The matrix whose entry ((a, j), (b, j)) is blocks[a, b, j]."""
    size, _, k = blocks.shape
    spread = blocks.transpose(0, 2, 1)[..., None] * np.eye(k)[:, None]
    return spread.reshape(size * k, size * k)


def _diagonal(blocks: Array) -> Array:
    return (blocks * np.eye(len(blocks))[:, :, None]).sum(1).ravel()
