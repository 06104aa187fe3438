"""The penalised L* in a chart's coordinates: the function that a fit climbs."""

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
    weighted_square,
)
from jaxmix._methods.anderson.chart import Chart, local_of
from jaxmix._methods.anderson.curvature import expand, own_block
from jaxmix._model.arrays import Array, namespace


class LStar(NamedTuple):
    """L* less the penalty and the chart's gauge. Points may have leading axes."""

    chart: Chart
    penalty: Array

    def point(self, x: Array) -> likelihood.Point:
        """The proportions and the coefficients, with the shares n*/n."""
        log_weight, coef = self.chart.unpack(x)
        return likelihood.Point(log_weight, coef, self.chart.design.log_totals(log_weight))

    def value(self, x: Array) -> Array:
        """The function itself."""
        design, point = self.chart.design, self.point(x)
        cost = self.penalty * design.ridge(point.coef) + self.chart.gauge(x)
        return likelihood.value(point, design.rows) - cost

    def local(self, x: Array) -> Local:
        """`value` with its derivatives."""
        return self._derivatives(x)[0]

    def saddle(self, x: Array, held: Array) -> Local:
        """`local` with more coordinates after x, which move the shares' logits unless `held`.

        With the shares held at n*/n the curvature is that of L*. With them free the peak is a
        saddle, and the block for x in the inverse information belongs to the exact profile.
        """
        xp, (local, between, among) = namespace(x), self._derivatives(x)
        between = xp.where(held, 0.0, self.chart.carry(x, between))
        among = xp.where(held, np.eye(among.shape[-1]), among)
        gradient = xp.concatenate([local.gradient, 0 * among[..., 0]], -1)  # none at a peak
        return local_of(local.value, gradient, bordered(local.information, between.mT, among))

    def _derivatives(self, x: Array) -> tuple[Local, Array, Array]:
        """Also the information of the shares' logits: with the natural coordinates, and alone."""
        xp, design, point = namespace(x), self.chart.design, self.point(x)
        found = expand(point, design.rows).penalised(design, self.penalty, point.coef)
        weight, share = xp.exp(point.log_weight), xp.exp(point.log_share)

        # The shares sum to one, which takes the mean out of their gradient and adds curvature.
        total = found.by_share.sum(-1, keepdims=True)
        by_share = found.by_share - total * share
        among = own_block(found.share_rows) + total[..., None] * log_share_bend(share)

        # A log share follows its log proportion by the part of that class that is in the compound.
        part = weight * design.n_compound / (design.sizes + weight * design.n_compound)
        slopes = log_share_slopes(weight)
        follows = against_last(part[..., None] * slopes)
        by_weight = found.by_weight + part * by_share
        bends = by_weight.sum(-1, keepdims=True) * weight - part * (1 - part) * by_share

        shared = among @ follows
        information = bordered(
            own_block(found.weight_rows) + weighted_square(slopes, bends) + follows.mT @ shared,
            found.weight_rows + follows.mT @ found.share_rows,
            found.coef_rows,
        )
        gradient = xp.concatenate([combine(by_weight, slopes), found.by_coef], -1)
        local = self.chart.pinned(x, self.chart.pull_back(x, found.value, gradient, information))
        return local, xp.concatenate([shared, found.share_rows], -1), among
