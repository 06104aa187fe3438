"""The derivatives of `likelihood.value` in one pass, with a Gram matrix for each class pair."""

from typing import NamedTuple, Self

import numpy as np

from jaxmix._methods.anderson.algebra import weighted_square
from jaxmix._methods.anderson.data import Rows
from jaxmix._methods.anderson.likelihood import Point, logits_at
from jaxmix._methods.anderson.loops import by_class_pairs, sum_rows
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, constant, namespace

_SIGNS = (-1, 1)  # in the information, of a row's own posterior and of the pooled one


class Expansion(NamedTuple):
    """A value, its gradient in each part of a `Point`, and its information.

    Only differences between classes bend the function, so the information has a row for each log
    proportion and each log share but the last. Its columns are the flattened coefficients.
    """

    value: Array
    by_weight: Array
    by_coef: Array
    by_share: Array
    weight_rows: Array
    coef_rows: Array
    share_rows: Array

    def penalised(self, design: Design, penalty: Array, coef: Array) -> Self:
        """The expansion less `penalty * design.ridge(coef)`."""
        xp, k = namespace(design.variances), len(design.sizes)
        bend = xp.kron(np.eye(k - 1) - 1 / k, xp.diag(2 * penalty * design.variances))
        return self._replace(
            value=self.value - penalty * design.ridge(coef),
            by_coef=self.by_coef - coef.reshape(self.by_coef.shape) @ bend,
            coef_rows=self.coef_rows + bend,
        )


def own_block(rows: Array) -> Array:
    """The information among the log proportions, or the log shares: each moves an intercept."""
    return rows[..., :: rows.shape[-1] // rows.shape[-2]]


def expand(point: Point, rows: Rows) -> Expansion:
    """The expansion of `likelihood.value` at a point."""
    xp, (*leading, count, _) = namespace(point.coef, rows.x), point.coef.shape

    def of_block(z: Array, labels: Array, weights: Array) -> Expansion:
        logits = xp.stack(logits_at(point, z, labels))
        top = constant(logits.max(-2))
        odds = xp.exp(logits - top[..., None, :])
        totals = odds.sum(-2)
        own, pooled = posteriors = odds / totals[..., None, :]
        signs = np.reshape(_SIGNS, (2, *[1] * len(leading), 1))

        def blocks(s: int, t: int) -> tuple[Array, Array]:
            bends = posteriors[..., s, :] * ((s == t) - posteriors[..., t, :]) * weights * signs
            return weighted_square(z, bends.sum(0)), (bends @ z)[..., None, :]

        coef_rows, (weight_rows, share_rows) = by_class_pairs(xp, blocks, count)
        return Expansion(
            value=(top[0] - top[1] + xp.log(totals[0] / totals[1])) @ weights,
            by_weight=own @ (weights * (labels < 0)),
            by_coef=(((own - pooled)[..., :-1, :] * weights) @ z).reshape(*leading, -1),
            by_share=-(pooled @ weights),
            weight_rows=weight_rows,
            coef_rows=coef_rows,
            share_rows=share_rows,
        )

    return sum_rows(of_block, rows)
