"""What a peak of L* says: classes not told apart, separation, a proportion on its boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from jaxmix._engine.covariance import first_status
from jaxmix._engine.newton import tolerance
from jaxmix._methods.anderson.design import Design, sum_rows
from jaxmix._methods.anderson.likelihood import scores
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status

_VAGUE_LOGIT = 4.0  # the standard error of a proportion's logit
_EDGE = 0.05
_WEAK_SLOPE = 8.0  # a slope's standard error, over the length of all the slopes


class Verdict(NamedTuple):
    """A status, and which estimates it concerns."""

    status: Array
    doubtful: Array  # the flattened parameters that have no usable standard error
    confused: Array  # the classes whose proportions are not identified
    infinite: Array  # the slopes that have no finite estimate


def diagnose(
    design: Design, weight: Array, coef: Array, weight_variance: Array, coef_variance: Array
) -> Verdict:
    """Judge an optimum from the variances of its proportions and standardised coefficients."""
    length = 1 + (coef**2 * design.variances).sum()
    relative = (jnp.abs(coef_variance) * design.variances / length)[:, 1:]
    # An ascent towards infinity ends where the curvature is about as small as its tolerance.
    infinite = ~(relative < min(1e4, 1e-4 / tolerance()))
    weak = ~(relative < _WEAK_SLOPE**2)

    estimated = design.n_compound > 0
    stderr = jnp.sqrt(jnp.abs(weight_variance))
    vague = estimated & ~(stderr < _VAGUE_LOGIT * weight * (1 - weight))
    edge = jnp.minimum(weight, 1 - weight) < _EDGE
    confused = estimated & (_not_told_apart(design, coef) | ~(stderr < 10))
    status = first_status(
        (confused.any(), Status.NOT_IDENTIFIED),
        (infinite.any(), Status.SEPARATED),
        ((vague & edge).any(), Status.BOUNDARY),
        (vague.any() | weak.any(), Status.WEAKLY_IDENTIFIED),
    )
    slopes = jnp.full(weak.size + len(coef), weak.any() | infinite.any())
    doubtful = jnp.concatenate([slopes, vague]) | confused.any()
    return Verdict(status, doubtful, confused, infinite)


def separations(design: Design) -> Array:
    """Hotelling's statistic for each pair of labelled samples."""
    cov = (design.within + jnp.diag(100 * epsilon() * design.variances))[1:, 1:]
    means = design.means[:, 1:]
    products = means @ jnp.linalg.solve(cov, means.T)
    distances = jnp.diag(products) + jnp.diag(products)[:, None] - 2 * products
    return jnp.abs(distances) / (1 / design.sizes + 1 / design.sizes[:, None])


def are_alike(design: Design, statistics: Array) -> Array:
    """The classes that do not differ from some other one at the 5% level."""
    others = ~np.eye(len(statistics), dtype=bool)
    return ((statistics < chdtri(len(design.gram) - 1, 0.05)) & others).any(1)


def _not_told_apart(design: Design, coef: Array) -> Array:
    """Only the labelled rows can tell classes apart: by their means, or by the fitted ratio."""
    log_sizes = jnp.log(design.sizes)

    def losses(z: Array, labels: Array, weights: Array) -> Array:
        logits = scores(coef, z) + log_sizes[:, None]
        members = labels == np.arange(len(logits))[:, None]
        return (members * weights) @ jax.nn.softplus(logits - (members * logits).sum(0)).T

    blind = design.sizes[:, None] * jax.nn.softplus(log_sizes - log_sizes[:, None])
    gain = blind - sum_rows(losses, design.rows)
    return are_alike(design, jnp.fmax(separations(design), 2 * (gain + gain.T)))
