"""Anderson's L*, the exact profile likelihood, and their curvature by matrix products.

Both come from one function of the coefficients, the proportions θ, and shares ν:

    Σ_labelled z_s + Σ_compound log Σ_s θ_s exp(z_s) - Σ_all log Σ_s ν_s exp(z_s) - n log n

L* takes ν = n*/n, and the profile takes the ν that minimises it. Arrays of scores z have a row
for each class. The constant n log n is left out until a value is reported.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.implicit import attach
from jaxmix._engine.newton import Local, by_autodiff, newton
from jaxmix._methods.anderson.data import Rows, clean
from jaxmix._methods.anderson.design import sum_rows
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import as_float, capped_exp, epsilon

# Log proportions, coefficients and log shares; and a term that does not depend on the rows.
Point = tuple[Array, Array, Array]
Model = Callable[[Array], tuple[Point, Array]]


def scores(coef: Array, z: Array) -> Array:
    """The log ratio of each class to the last, for each row of terms."""
    return jnp.concatenate([coef @ z.T, jnp.zeros((1, len(z)), z.dtype)])


def raw_scores(params: Params, x: Array) -> Array:
    """`scores` from the public parameters, for terms without the constant."""
    return scores(params["coef"], x) + jnp.append(params["intercept"], 0.0)[:, None]


def log_posterior(logits: Array) -> Array:
    """Normalise over the classes."""
    return jax.nn.log_softmax(logits, axis=0)


def scaled_odds(prior: Array, z: Array) -> tuple[Array, Array]:
    """prior * exp(z - top), and top. As a factor, a prior of zero keeps its true derivative."""
    top = lax.stop_gradient(jnp.where(prior > 0, z, -jnp.inf).max(0))
    return prior * capped_exp(z - top), top


def value(point: Point, rows: Rows) -> Array:
    """The function above."""
    log_weight, coef, log_share = point
    own = _own_scores(scores(coef, rows.x), log_weight, rows.labels)
    everyone = scores(coef, rows.x) + log_share[:, None]
    return rows.weights @ (jax.nn.logsumexp(own, 0) - jax.nn.logsumexp(everyone, 0))


def objective(model: Model, rows: Rows) -> Callable[[Array], Array]:
    """`value` in the coordinates of `model`."""

    def total(x: Array) -> Array:
        point, rest = model(x)
        return value(point, rows) + rest

    return total


def curvature(model: Model, rows: Rows) -> Callable[[Array], Local]:
    """`by_autodiff(objective(model, rows))`, in one pass and with one Gram matrix per class pair.

    The pass gives a quadratic expansion in the point; only `model` is differentiated.
    """

    def local(x: Array) -> Local:
        here, _ = model(x)
        level, slopes, gram, mixed = sum_rows(lambda *block: _expansion(here, Rows(*block)), rows)

        def expansion(y: Array) -> Array:
            point, rest = model(y)
            moves = jax.tree.map(jnp.subtract, point, here)
            coef = moves[1]
            offsets = jnp.stack([move[:-1] - move[-1] for move in moves[::2]])
            linear = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
            bend = coef.ravel() @ gram @ coef.ravel()
            bend += 2 * jnp.einsum("os,ostj,tj", offsets, mixed, coef)
            bend += jnp.einsum("os,ost,ot", offsets, mixed[..., 0], offsets)
            return level + linear + bend / 2 + rest

        return by_autodiff(expansion)(x)

    return local


def _own_scores(z: Array, log_weight: Array, labels: Array) -> Array:
    """Scores weighted by what each row's sample says of its class."""
    known = jnp.where(labels == np.arange(len(z))[:, None], 0.0, -jnp.inf)
    return z + jnp.where(labels < 0, log_weight[:, None], known)


def _expansion(point: Point, rows: Rows) -> tuple[Array, Point, Array, Array]:
    """The value, the gradient, the Hessian in the coefficients, and its rows for θ and ν."""
    (log_weight, coef, log_share), (z, labels, weights) = point, rows
    count, width = coef.shape
    logits = scores(coef, z)
    logits = jnp.stack([_own_scores(logits, log_weight, labels), logits + log_share[:, None]])
    top = lax.stop_gradient(logits.max(1))
    odds = jnp.exp(logits - top[:, None])
    totals = odds.sum(1)
    level = weights @ (top[0] - top[1] + jnp.log(totals[0] / totals[1]))
    own, pooled = posteriors = odds / totals[:, None]
    slopes = own @ (weights * (labels < 0)), ((own - pooled)[:-1] * weights) @ z, -pooled @ weights

    def blocks(pair: Array) -> tuple[Array, Array]:
        s, t = pair
        bends = posteriors[:, s] * ((s == t) - posteriors[:, t]) * weights * np.array([[1], [-1]])
        return (z.T * bends.sum(0)) @ z, bends @ z

    pairs = np.stack(np.triu_indices(count), 1)
    where = np.zeros((count, count), dtype=int)
    where[*pairs.T] = where[*pairs.T[::-1]] = np.arange(len(pairs))
    if count == 1:
        gram, mixed = blocks(pairs[0])
        return level, slopes, gram, mixed[:, None, None]
    gram, mixed = lax.map(blocks, pairs)
    gram = gram[where].transpose(0, 2, 1, 3).reshape(count * width, -1)
    return level, slopes, gram, mixed[where].transpose(2, 0, 1, 3)


@jax.jit(static_argnames="exact")
def public_loglik(params: Params, rows: Rows, exact: bool) -> Array:
    """Log L*, or the exact profile log-likelihood, at the public parameters."""
    params = jax.tree.map(as_float, params)
    weight = params["weight"]
    (x, labels, weights), valid = clean(rows, len(weight))
    z, n = raw_scores(params, x), weights.sum()
    prior = jnp.where(labels < 0, weight[:, None], labels == np.arange(len(z))[:, None])
    log_share = jnp.log(prior @ weights / n)

    def denominator(log_share: Array, z: Array = z, weights: Array = weights) -> Array:
        return weights @ jax.nn.logsumexp(z + log_share[:, None], 0)

    if exact:

        def shares(logits: Array) -> Array:
            return jax.nn.log_softmax(jnp.append(logits, 0.0))

        start, *frozen = lax.stop_gradient((log_share[:-1] - log_share[-1], z, weights))
        best = newton(by_autodiff(lambda u: denominator(shares(u), *frozen)), start).x
        # Equal scores leave the shares free; the faint spring keeps the derivative finite.
        slope = jax.grad(lambda u: denominator(shares(u)))
        log_share = shares(attach(lambda u: slope(u) - 8 * epsilon() * n * (u - best), best))

    odds, top = scaled_odds(prior, z)
    numerator = top + jnp.log(odds.sum(0))
    total = weights @ numerator - denominator(log_share) - n * jnp.log(n)
    return jnp.where(valid, total, jnp.nan)
