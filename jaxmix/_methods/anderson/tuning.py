"""The penalty chosen by cross-validation.

Each labelled row is left out of a ridge logistic fit to the labelled rows, by one Newton step
from the whole fit. So there are no folds to draw, and the order of the rows has no effect.
"""

import numpy as np

from jaxmix._engine.newton import Local, newton
from jaxmix._methods.anderson.algebra import log_softmax, solve
from jaxmix._methods.anderson.chart import local_of
from jaxmix._methods.anderson.curvature import expand
from jaxmix._methods.anderson.likelihood import Point, scores
from jaxmix._methods.anderson.loops import scan, sum_rows
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, dot, namespace, softmax

PENALTIES = tuple(np.logspace(3, -2, 16))  # falling, so that each fit starts from the one before
_DAMPING = 1e-3  # light, since that start is near and the function is concave


def choose_penalty(design: Design) -> Array:
    """The member of PENALTIES with the highest leave-one-out log-likelihood."""
    xp, count, width = namespace(design.gram), len(design.sizes) - 1, len(design.gram)
    rows = design.rows._replace(weights=design.rows.weights * (design.rows.labels >= 0))
    log_share = xp.log(design.sizes / design.sizes.sum())

    def attempt(start: Array, penalty: Array) -> tuple[Array, Array]:
        def local(x: Array) -> Local:
            coef = x.reshape(count, width)
            found = expand(Point(log_share, coef, log_share), rows).penalised(design, penalty, coef)
            return local_of(found.value, found.by_coef, found.coef_rows)

        peak = newton(local, start, _DAMPING)
        cov = solve(peak.local.information, np.eye(count * width)).reshape(count, width, -1)

        def left_out(z: Array, labels: Array, weights: Array) -> Array:
            def variances(_: None, block: Array) -> tuple[None, Array]:
                return None, dot((z @ block).reshape(-1, count, width), z[:, None])

            logits = scores(peak.x.reshape(count, width), z) + log_share[:, None]
            members = labels == np.arange(count + 1)[:, None]
            fitted = softmax(logits, 0)[:-1].T
            part = xp.minimum(weights, 1.0)[:, None, None]  # one of a row's repeats
            leverage = part * scan(xp, variances, None, cov)[1].transpose(1, 0, 2)
            bend = fitted[:, :, None] * (np.eye(count) - fitted[:, None, :])
            pull = leverage @ (fitted - members[:-1].T)[:, :, None]
            move = solve(np.eye(count) - leverage @ bend, pull)[:, :, 0]
            moved = xp.concatenate([logits[:-1] + move.T, logits[-1:]])
            return (members * log_softmax(moved, 0)).sum(0) @ weights

        return peak.x, sum_rows(left_out, rows)

    penalties = xp.asarray(PENALTIES)
    _, values = scan(xp, attempt, xp.zeros(count * width), penalties)
    return penalties[xp.nan_to_num(values, nan=-np.inf).argmax()]
