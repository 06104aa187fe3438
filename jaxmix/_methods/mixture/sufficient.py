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
from jaxmix._methods.mixture.curvature import log_weights, own_blocks, posterior
from jaxmix._model.arrays import Array, dot, product
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import components, log_terms, row_terms
from jaxmix._model.families.base import Family
from jaxmix._model.table import Rows

# The pass has a sum for each pair of components, and a cost that few rows do not repay.
_MOST_COMPONENTS, _LEAST_ROWS = 6, 64


def applies(family: Family, k: int, rows: Rows) -> bool:
    """Whether `moments_pass` can serve, and is the quicker once it is compiled."""
    is_exact, is_long = rows.upper is None, rows.lower.shape[-1] >= _LEAST_ROWS
    return bool(family._degree) and is_exact and is_long and k <= _MOST_COMPONENTS


def moments_pass(family: Family, params: Params, rows: Rows) -> Local:
    """`curvature.rows_pass`, in JAX and with no derivatives of its own."""
    degree, (lanes, k) = family._degree or 0, params["weight"].shape
    couples = np.array(list(itertools.combinations(range(k), 2)), dtype=int).reshape(-1, 2)
    centre, width = _frames(family, params, couples)
    value, moments = _moments(family, params, rows, couples, centre, width)

    spots = np.linspace(-1, 1, 2 * degree + 1)
    nodes = (centre[..., None] + width[..., None] * spots).reshape(lanes, -1)
    terms = row_terms(family, params, Rows(nodes, None, None, None), 0, 2)
    scores = [jnp.ones_like(terms.value), *terms.first]
    scores, bends = (
        [a.reshape(lanes, k, -1, spots.size) for a in b] for b in (scores, terms.second)
    )
    # Squares of scores need every node, and the rest only every other one.
    fine = moments @ _node_weights(spots)
    coarse = moments[:, :k, : degree + 1] @ _node_weights(spots[::2])

    def own(a: Array) -> Array:
        return jnp.stack([a[:, j, j] for j in range(k)], 1)

    gradient = jnp.concatenate([dot(own(a)[..., ::2], coarse) for a in scores], 1)
    scale = jnp.concatenate([dot(own(a) ** 2, fine[:, :k]) for a in scores], 1)
    sums = jnp.concatenate([0 * gradient, *(dot(own(a)[..., ::2], coarse) for a in bends)], 1)
    information = -own_blocks(sums, len(terms.first), k)
    if k > 1:  # doubt between two components costs the square of the difference of their scores
        signs = (np.eye(k)[couples[:, 0]] - np.eye(k)[couples[:, 1]]).T[..., None]
        gaps = jnp.concatenate([a[:, :, k:] * signs for a in scores], 1)
        gaps = gaps.reshape(lanes, gradient.shape[1], -1)
        information -= product(gaps * fine[:, k:].reshape(lanes, 1, -1), gaps.mT)
    return Local(value, gradient, information, abs(scale))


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
) -> tuple[Array, Array]:
    """The log-likelihood, and the moments of each share and of each couple's product."""
    k, count = params["weight"].shape[-1], 2 * (family._degree or 0) + 1
    # The barrier stops XLA from working these out again at every row.
    lanewise = log_weights(params["weight"]), params, centre, 1 / width
    log_weight, params, centre, inverse = lax.optimization_barrier(lanewise)
    terms = log_terms(family, params, rows, 0) + log_weight[..., None]
    each, share = posterior(terms, functools.partial(_log_between, top=k))
    masses = [*(share[:, j] for j in range(k)), *(share[:, i] * share[:, j] for i, j in couples)]
    sums = []
    for j, mass in enumerate(masses):
        t = (rows.lower - centre[:, j, None]) * inverse[:, j, None]
        parts = [mass * t**power for power in range(count)] + [each] * (j == 0)
        sums.append(jnp.einsum("lpn,ln->lp", jnp.stack(parts, 1), rows.weights))
    return sums[0][:, count], jnp.stack([found[:, :count] for found in sums], 1)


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
