"""The exact profile likelihood as a smooth function, with no inner minimisation.

Any logistic model P_s(x) divides the pooled rows into k distributions, f_s = P_s / Σ P_s, whose
log ratios have its slopes. The shares ν_s = Σ P_s / n are then the ones that the profile would
choose, so the model's own intercepts serve as coordinates in place of the log ratios'.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.newton import Local
from jaxmix._methods.anderson import likelihood
from jaxmix._methods.anderson.algebra import (
    against_last,
    bordered,
    combine,
    log_share_bend,
    log_share_slopes,
    log_softmax,
    weighted_square,
)
from jaxmix._methods.anderson.chart import Chart
from jaxmix._methods.anderson.curvature import expand, own_block
from jaxmix._methods.anderson.data import Rows
from jaxmix._methods.anderson.likelihood import Point, scores
from jaxmix._methods.anderson.loops import by_class_pairs, sum_rows
from jaxmix._methods.anderson.standardised import Design, shift_intercepts
from jaxmix._model.arrays import Array, dot, namespace, softmax
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import LOG_ZERO

_LEAST_HELD = 1e-12  # a held proportion stays this far inside its range, so its log is finite
_LEAST_WEIGHT = 1e-30  # stands for an estimate that has underflowed to zero


class Profile(NamedTuple):
    """The profile less the penalty and the chart's gauge. Points may have leading axes."""

    chart: Chart
    penalty: Array
    held: np.ndarray  # a value for each proportion, or NaN if it is free

    def locate(self, params: Params) -> Array:
        """The coordinates of an optimum, where the shares are n*/n."""
        xp, design = namespace(params["weight"]), self.chart.design
        log_weight = xp.log(xp.maximum(params["weight"], _LEAST_WEIGHT))
        coef = shift_intercepts(design.coefficients(params), design.log_totals(log_weight))
        return self.chart.pack(log_weight, coef)

    def point(self, x: Array) -> Point:
        """The proportions, the coefficients of the log ratios, and the shares."""
        log_weight, coef = self.chart.unpack(x)
        log_share = model_shares(self.chart.design, coef)
        return Point(self._hold(log_weight)[0], shift_intercepts(coef, -log_share), log_share)

    def params(self, x: Array) -> Params:
        """The parameters for the raw features."""
        point = self.point(x)
        return self.chart.design.params(point.log_weight, point.coef)

    def value(self, x: Array) -> Array:
        """The function itself."""
        design, point = self.chart.design, self.point(x)
        cost = self.penalty * design.ridge(point.coef) + self.chart.gauge(x)
        return sum_rows(lambda *rows: likelihood.value(point, Rows(*rows)), design.rows) - cost

    def local(self, x: Array) -> Local:
        """`value` with its derivatives.

        In the model's own coefficients it is the function of `likelihood` with θ / ν for the
        proportions and 1 for the shares, less Σ n_s log ν_s.
        """
        xp, design = namespace(x), self.chart.design
        log_weight, coef = self.chart.unpack(x)
        (log_weight, among_free), log_share = self._hold(log_weight), model_shares(design, coef)
        found = expand(Point(log_weight - log_share, coef, 0 * log_share), design.rows)
        found = found.penalised(design, self.penalty, coef)

        by_share, is_free = -(found.by_weight + design.sizes), np.isnan(self.held)
        share_slopes, share_bend = model_share_derivatives(design, coef, log_share, by_share)
        weight_slopes = is_free[..., None] * log_share_slopes(among_free)
        weight_bend = dot(is_free, found.by_weight)[..., None, None] * log_share_bend(among_free)

        # The logits and the coefficients both move log θ / ν.
        by_logit, by_coef = against_last(weight_slopes), -against_last(share_slopes)
        own = own_block(found.weight_rows)
        rows = found.weight_rows + own @ by_coef
        information = bordered(
            by_logit.mT @ own @ by_logit + weight_bend,
            by_logit.mT @ rows,
            found.coef_rows - share_bend + by_coef.mT @ rows + found.weight_rows.mT @ by_coef,
        )
        slope = found.by_coef + combine(by_share, share_slopes)
        gradient = xp.concatenate([combine(found.by_weight, weight_slopes), slope], -1)
        value = found.value - dot(design.sizes, log_share)
        return self.chart.pinned(x, self.chart.pull_back(x, value, gradient, information))

    def _hold(self, log_weight: Array) -> tuple[Array, Array]:
        """The log proportions with the held ones in place, and how the free ones share the rest."""
        xp, is_free = namespace(log_weight), np.isnan(self.held)
        held = np.clip(np.nan_to_num(self.held), _LEAST_HELD, 1 - _LEAST_HELD)
        rest = np.maximum(1 - np.where(is_free, 0.0, held).sum(-1, keepdims=True), _LEAST_HELD)
        shared = log_softmax(xp.where(is_free, log_weight, LOG_ZERO))
        return xp.where(is_free, np.log(rest) + shared, np.log(held)), xp.exp(shared)


def model_shares(design: Design, coef: Array) -> Array:
    """log ν for the coefficients of a logistic model."""
    totals = sum_rows(lambda z, _, weights: softmax(scores(coef, z), -2) @ weights, design.rows)
    return namespace(totals).log(totals / design.n_obs)


def model_share_derivatives(
    design: Design, coef: Array, log_share: Array, factors: Array
) -> tuple[Array, Array]:
    """The Jacobian of log ν in the flattened coefficients, and the Hessian of factors · log ν."""
    xp = namespace(coef)
    totals = design.n_obs * xp.exp(log_share)
    rates = (factors / totals)[..., None]

    def sums(z: Array, _: Array, weights: Array) -> tuple[Array, Array]:
        chance = softmax(scores(coef, z), -2)
        lean = chance * (rates - (rates * chance).sum(-2, keepdims=True))

        def blocks(s: int, t: int) -> tuple[Array, Array]:
            first, other = chance[..., s, :], (s == t) - chance[..., t, :]
            bends = lean[..., s, :] * other - first * lean[..., t, :]
            return (first * other * weights)[..., None, :] @ z, weighted_square(z, bends * weights)

        return by_class_pairs(xp, blocks, coef.shape[-2])

    slopes, bend = sum_rows(sums, design.rows)
    slopes = xp.concatenate([slopes, -slopes.sum(-2, keepdims=True)], -2) / totals[..., None]
    return slopes, bend - weighted_square(slopes, factors)
