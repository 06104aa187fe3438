"""The penalty chosen by cross-validation.

Each labelled row is left out of a ridge logistic fit to the labelled rows, by one Newton step
from the whole fit. So there are no folds to draw, and the order of the rows has no effect.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.newton import newton
from jaxmix._methods.anderson import likelihood
from jaxmix._methods.anderson.design import Design, sum_rows

PENALTIES = np.logspace(3, -2, 16)


def choose_penalty(design: Design) -> Array:
    """The member of PENALTIES with the highest leave-one-out log-likelihood."""
    count, width = len(design.sizes) - 1, len(design.gram)
    rows = design.rows._replace(weights=design.rows.weights * (design.rows.labels >= 0))
    log_share = jnp.log(design.sizes / design.sizes.sum())

    def attempt(start: Array, penalty: Array) -> tuple[Array, Array]:
        def model(x: Array) -> tuple[likelihood.Point, Array]:
            coef = x.reshape(count, width)
            return (log_share, coef, log_share), -penalty * design.ridge(coef)

        peak = newton(likelihood.curvature(model, rows), start, damping=1e-3)
        cov = jnp.linalg.inv(peak.local.information).reshape(count, width, count, width)

        def left_out(z: Array, labels: Array, weights: Array) -> Array:
            logits = likelihood.scores(peak.x.reshape(count, width), z) + log_share[:, None]
            members = labels == np.arange(count + 1)[:, None]
            fitted = jnp.exp(likelihood.log_posterior(logits))[:-1].T
            part = jnp.minimum(weights, 1.0)[:, None, None]  # one of a row's repeats
            by_class = lax.map(lambda block: jnp.einsum("ni,itj,nj->nt", z, block, z), cov)
            leverage = part * by_class.transpose(1, 0, 2)
            bend = fitted[:, :, None] * (np.eye(count) - fitted[:, None, :])
            pull = leverage @ (fitted - members[:-1].T)[:, :, None]
            move = jnp.linalg.solve(np.eye(count) - leverage @ bend, pull)[:, :, 0]
            return (members * likelihood.log_posterior(logits.at[:-1].add(move.T))).sum(0) @ weights

        return peak.x, sum_rows(left_out, rows)

    penalties = jnp.asarray(PENALTIES)
    _, values = lax.scan(attempt, jnp.zeros(count * width), penalties)
    return penalties[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))]
