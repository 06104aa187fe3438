"""A quicker pass for the normal and the exponential, by sufficient statistics.

Their derivatives are polynomials in x. A weighted sum of a polynomial over the rows equals a sum
over a few nodes whose weights match the rows' moments. So the rows meet only the membership
probabilities, and automatic differentiation runs on the nodes alone. The moments are taken about
each component's own mean, so that a narrow or distant one costs no precision.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._engine.newton import Local
from jaxmix._methods.mixture.curvature import log_weights, own_blocks
from jaxmix._model.arrays import Array, dot, product
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import components, log_terms, row_terms
from jaxmix._model.families.base import Family, degree_of
from jaxmix._model.kernels import family_terms
from jaxmix._model.table import Rows

# The pass has a sum for each pair of components, and a cost that few rows do not repay.
_MOST_COMPONENTS, _LEAST_ROWS = 6, 64
_LARGEST_EXPONENT = 700.0  # in float64


def applies(family: Family, k: int, rows: Rows) -> bool:
    """Whether `moments_pass` can serve, and is the quicker once it is compiled."""
    is_exact, is_long = rows.upper is None, rows.lower.shape[-1] >= _LEAST_ROWS
    return bool(degree_of(family)) and is_exact and is_long and k <= _MOST_COMPONENTS


def moments_pass(family: Family, params: Params, rows: Rows) -> Local:
    """`curvature.rows_pass`, in JAX and with no derivatives of its own."""
    degree, (lanes, k) = degree_of(family), params["weight"].shape
    couples = np.array(list(itertools.combinations(range(k), 2)), dtype=int).reshape(-1, 2)
    centre, width = _frames(family, params, couples)
    value, moments = _moments(family, params, rows, couples, centre, width)

    # Each component at its own nodes, as a mixture of one.
    spots, own = np.linspace(-1, 1, degree + 1), components(params)
    count = next(iter(own.values())).shape[-1]
    nodes = Rows(centre[:, :count, None] + width[:, :count, None] * spots, None, None, None)
    terms = family_terms(family, {name: a[..., None] for name, a in own.items()}, nodes, 0, 2)
    masses = jnp.stack(moments[:count], 1) @ _node_weights(spots)

    def totals(derivative: Array) -> Array:
        """Over the rows, for each component and then any point mass."""
        return jnp.pad(dot(derivative[:, :, 0], masses), ((0, 0), (0, k - count)))

    mass = jnp.stack([found[:, 0] for found in moments[:k]], 1)
    bends = list(map(totals, terms.second))
    gradient = jnp.concatenate([mass, *map(totals, terms.first)], 1)
    scale = jnp.abs(jnp.concatenate([mass, *bends[: len(own)]], 1))
    information = -own_blocks(jnp.concatenate([0 * gradient, *bends], 1), len(own), k)
    if k > 1:  # doubt between two components costs the square of the difference of their scores
        spots = np.linspace(-1, 1, 2 * degree + 1)
        x = (centre[:, k:, None] + width[:, k:, None] * spots).reshape(lanes, -1)
        terms = row_terms(family, params, Rows(x, None, None, None), 0, 1)
        signs = (np.eye(k)[couples[:, 0]] - np.eye(k)[couples[:, 1]]).T.repeat(spots.size, 1)
        gaps = jnp.concatenate([a * signs for a in (jnp.ones_like(terms.value), *terms.first)], 1)
        overlaps = (jnp.stack(moments[k:], 1) @ _node_weights(spots)).reshape(lanes, 1, -1)
        information -= product(gaps * overlaps, gaps.mT)
    return Local(value, gradient, information, scale)


def _frames(family: Family, params: Params, couples: np.ndarray) -> tuple[Array, Array]:
    """A centre and a width for each component, and for each couple those of the narrower."""
    own, k = components(params), params["weight"].shape[-1]
    mean, sd = family.mean(own), jnp.sqrt(family.variance(own))
    # A point mass holds no exact row, so any frame serves it.
    mean, sd = (jnp.pad(a, ((0, 0), (0, k - a.shape[1])), "edge") for a in (mean, sd))
    first, second = couples.T
    is_first = sd[:, first] < sd[:, second]
    centre, width = (
        jnp.concatenate([a, jnp.where(is_first, a[:, first], a[:, second])], 1) for a in (mean, sd)
    )
    # Rounded so that the outer nodes are exact, even if the data lie far from zero.
    width = lax.optimization_barrier(abs(centre) + width) - abs(centre)
    return centre, jnp.where(width > 0, width, sd.max(1, keepdims=True))


def _moments(
    family: Family, params: Params, rows: Rows, couples: np.ndarray, centre: Array, width: Array
) -> tuple[Array, list[Array]]:
    """The log-likelihood, and the moments of each share and of each couple's product."""
    k, degree = params["weight"].shape[-1], degree_of(family)
    terms = log_terms(family, params, rows, 0) + log_weights(params["weight"])[..., None]
    each, shares = _posterior([terms[:, j] for j in range(k)])
    sums = []
    for j, mass in enumerate([*shares, *(shares[a] * shares[b] for a, b in couples)]):
        t = (rows.lower - centre[:, j, None]) * (1 / width[:, j, None])
        parts = [mass * t**power for power in range(degree * (1 + (j >= k)) + 1)]
        parts += [each] * (j == 0)
        sums.append(jnp.einsum("lpn,ln->lp", jnp.stack(parts, 1), rows.weights))
    return sums[0][:, -1], [sums[0][:, :-1], *sums[1:]]


def _posterior(terms: list[Array]) -> tuple[Array, list[Array]]:
    """The log of the sum of exp(terms), and each one's share of it."""
    top = functools.reduce(jnp.maximum, terms)
    if len(terms) == 2:  # one exponential serves both, and is kept from overflowing
        gap = terms[1] - terms[0]
        odds = jnp.exp(jnp.minimum(gap, _LARGEST_EXPONENT))
        first = 1 / (1 + odds)
        shares: list[Array] = [first, odds * first]
        return top - _log_between(2 * jnp.maximum(*shares), 2) + math.log(2), shares
    ratios = [jnp.exp(term - top) for term in terms]
    total = functools.reduce(jnp.add, ratios)
    return top + _log_between(total, len(terms)), [ratio * (1 / total) for ratio in ratios]


def _node_weights(spots: np.ndarray) -> np.ndarray:
    """The matrix that takes moments to the weights of nodes that have them."""
    return np.linalg.inv(np.vander(spots, increasing=True))


def _log_between(x: Array, top: int) -> Array:
    """log(x) for 1 <= x <= top by the arctanh series, which vectorises where log does not."""
    if top == 1:
        return x - 1
    centre = math.sqrt(top)
    s = (x - centre) / (x + centre)
    terms = math.ceil(-17 / math.log((centre - 1) / (centre + 1)))  # s^(2 terms) < exp(-34)
    series: Array = jnp.zeros_like(s)
    for odd in range(2 * terms - 1, 0, -2):
        series = series * (s * s) + 2 / odd
    return s * series + math.log(centre)
