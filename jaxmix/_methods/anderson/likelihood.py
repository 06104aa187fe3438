"""Anderson's L* and the exact profile likelihood, as pure functions.

Both come from one function of the coefficients, the proportions θ, and shares ν:

    Σ_labelled z_s + Σ_compound log Σ_s θ_s exp(z_s) - Σ_all log Σ_s ν_s exp(z_s) - n log n

L* takes ν = n*/n, and the profile takes the ν that minimises it. Arrays of scores z have a row
for each class. The constant n log n is left out until a value is reported.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmix._engine.implicit import attach
from jaxmix._engine.newton import Local, newton
from jaxmix._methods.anderson.algebra import log_share_bend, log_shares, log_sum_exp
from jaxmix._methods.anderson.chart import local_of
from jaxmix._methods.anderson.data import Rows, clean
from jaxmix._methods.anderson.features import Terms
from jaxmix._model.arrays import Array, constant, namespace, portable, softmax
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import capped_exp, epsilon

_SPRING = 8  # roundings a row: keeps the derivative finite when equal scores leave ν free


class Point(NamedTuple):
    """The arguments of the function above, which may have leading axes."""

    log_weight: Array
    coef: Array
    log_share: Array


def value(point: Point, rows: Rows) -> Array:
    """The function above."""
    own, pooled = logits_at(point, rows.x, rows.labels)
    return (log_sum_exp(own, -2) - log_sum_exp(pooled, -2)) @ rows.weights


def logits_at(point: Point, z: Array, labels: Array) -> tuple[Array, Array]:
    """The log odds of each row's class: given its sample, and among all the rows."""
    ratios = scores(point.coef, z)
    xp = namespace(ratios, point.log_weight)
    known = xp.where(labels == np.arange(ratios.shape[-2])[:, None], 0.0, -np.inf)
    prior = xp.where(labels < 0, point.log_weight[..., None], known)
    return ratios + prior, ratios + point.log_share[..., None]


def scores(coef: Array, z: Array) -> Array:
    """The log ratio of each class to the last, for each row of terms."""
    xp, ratios = namespace(coef, z), coef @ z.T
    return xp.concatenate([ratios, xp.zeros_like(ratios[..., :1, :])], -2)


@portable(2)
def public_loglik(params: Params, rows: Rows, exact: bool) -> Array:
    """Log L*, or the exact profile log-likelihood, at the public parameters."""
    xp = namespace(rows.x)
    weight = xp.asarray(params["weight"], dtype=float)
    (x, labels, weights), valid = clean(rows, len(weight))
    z, n = _raw_scores(params, x), weights.sum()
    prior = xp.where(labels < 0, weight[:, None], labels == np.arange(len(z))[:, None])
    log_share = xp.log(prior @ weights / n)
    if exact:
        log_share = _profiled_shares(log_share, z, weights)
    odds, top = _scaled_odds(prior, z)
    each = top + xp.log(odds.sum(0)) - log_sum_exp(z + log_share[:, None], 0)
    return xp.where(valid, weights @ each - n * xp.log(n), np.nan)


@portable(0)
def posterior(terms: Terms, params: Params, x: Array, prior: Array | None) -> Array:
    """The probability of each class for rows of features; the default prior is the compound's."""
    xp = namespace(x)
    weight = xp.asarray(params["weight"] if prior is None else prior, dtype=float)
    z = _raw_scores(params, terms.expand(xp.asarray(x, dtype=float))[:, 1:])
    odds, _ = _scaled_odds(weight[:, None], z)
    return (odds / odds.sum(0)).T


def _raw_scores(params: Params, x: Array) -> Array:
    """`scores` from the public parameters, for terms without the constant."""
    return scores(params["coef"], x) + namespace(x).append(params["intercept"], 0.0)[:, None]


def _scaled_odds(prior: Array, z: Array) -> tuple[Array, Array]:
    """prior * exp(z - top), and top. As a factor, a prior of zero keeps its true derivative."""
    top = constant(namespace(z).where(prior > 0, z, -np.inf).max(0))
    return prior * capped_exp(z - top), top


def _profiled_shares(start: Array, z: Array, weights: Array) -> Array:
    """The log of the ν that minimises the function above, which maximises its last sum."""
    xp, n = namespace(z), weights.sum()

    def last_sum(logits: Array, z: Array, weights: Array) -> Local:
        log_share = log_shares(logits)
        pooled, share, n = z + log_share[:, None], xp.exp(log_share), weights.sum()
        chance = softmax(pooled, 0)[:-1]
        spread = xp.diag(chance @ weights) - (chance * weights) @ chance.T
        gradient, information = (
            chance @ weights - n * share[:-1],
            n * log_share_bend(share) - spread,
        )
        return local_of(weights @ log_sum_exp(pooled, 0), gradient, information)

    frozen = constant((z, weights))
    best = newton(lambda u: last_sum(u, *frozen), constant(start[:-1] - start[-1])).x
    if xp is np:
        return log_shares(best)
    slope = jax.grad(lambda u: last_sum(u, z, weights).value)
    spring = _SPRING * epsilon() * n
    return log_shares(attach(lambda u: slope(u) - spring * (u - best), xp.asarray(best)))
