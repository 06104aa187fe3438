"""A mixture's likelihood for profiles and the curvature check, with nothing new to compile."""

import functools

import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.curvature import log_weights, louis, row_scores
from jaxmix._methods.mixture.likelihood import BLOCK, Model
from jaxmix._model.arrays import Array, namespace, take
from jaxmix._model.constraints import Params
from jaxmix._model.curves import LogCurve
from jaxmix._model.distribution import curve_terms, row_terms
from jaxmix._model.table import Table


class MixtureSurface:
    """The `Surface` of stacked models; `route` takes the passes over long tables."""

    def __init__(self, model: Model, peaks: np.ndarray, route: Route) -> None:
        self._model, self.peaks, self.evaluations = model, peaks, model.evaluations
        self._is_long = any(rows.lower.shape[-1] > BLOCK for rows, _ in model.table.signed)
        objective = model.objective_in_blocks(route) if self._is_long else model.objective(Route())
        self.local, self.link = objective.local, Partial(_link, model.chart)

    def value(self, x: Array, owner: Array) -> Array:
        if self._is_long:
            return self.local(x, owner).value
        return side_by_side(Model.value, self._model, (owner, x), Route(), self.evaluations)

    def params(self, x: Array, owner: Array) -> Params:
        return take(self._model.chart, owner).constrain(x)

    def slopes(self, x: Array, owner: Array) -> Array:
        chart = take(self._model.chart, owner)
        params = chart.constrain(x)
        slopes, weight = chart.slopes(params), params["weight"]
        others = weight[:, None] * (1 - np.eye(weight.shape[-1]))
        others /= others.sum(-1, keepdims=True)
        slopes["weight"] = slopes["weight"] - slopes["weight"] @ others.mT
        return chart.space.flatten(slopes).mT

    def curve(self, x: Array, owner: Array, curve: LogCurve, at: Array) -> Local:
        chart = take(self._model.chart, owner)
        params, parts = chart.constrain(x), []
        for side, sign, points in curve.parts(at[:, None]):
            terms = curve_terms(chart.family, params, side, points, curve.reach, 2)
            parts.append(louis(params["weight"], terms, np.full((len(x), 1), float(sign))))
        return chart.pull_back(params, functools.reduce(Local.plus, parts))

    def influence(self, rows: Table) -> Array:
        """The derivative of the only fit's flattened parameters in the weight of each row.

        Every part of `rows` has every row, with a weight only in the parts where it belongs.
        """
        chart, x, total = self._model.chart, self.peaks[:, 0], np.zeros(1)
        params = chart.constrain(x)
        for part, sign in rows.signed:
            terms = row_terms(chart.family, params, part, self._model.reach, 2)
            total = total + sign * np.where(
                part.weights > 0, row_scores(params["weight"], terms)[1], 0
            )
        inverse = inverse_information(self.local(x, np.zeros(1, dtype=int)))
        slopes = chart.space.flatten(chart.natural_slopes(params)).mT
        return (slopes @ inverse @ chart.jacobian(params)[0] @ total)[0]


def _link(charts: Chart, x: Array, owner: Array, index: Array) -> Local:
    """A link is a component coordinate; but a weight's is its log less that of the others' sum."""
    xp, chart = namespace(x), take(charts, owner)
    space, params = chart.space, chart.constrain(x)
    weight, width = params["weight"], space["weight"].shape[0]
    size = width * len(space.blocks)
    places = {b.name: i * width + np.arange(b.shape[0]) for i, b in enumerate(space.blocks)}
    chosen = xp.asarray(space.flatten(places))[index][:, None] == np.arange(size)
    is_weight = chosen[:, :width].any(-1)
    others = (weight * (is_weight[:, None] & ~chosen[:, :width])) @ np.eye(width, size)
    total = xp.where(is_weight, others.sum(-1), 1.0)
    shares = others / total[:, None]
    links = space.flatten(space.link(params) | {"weight": log_weights(weight)})
    value = links[np.arange(len(x)), index] - xp.log(total)
    bend = shares[:, None] * (np.eye(size) - shares[..., None])
    return chart.pull_back(params, Local(value, chosen - shares, bend, 0 * shares))
