"""A mixture's likelihood for profiles and the curvature check, with nothing new to compile."""

import numpy as np

from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.mixture.curvature import louis
from jaxmix._methods.mixture.likelihood import BLOCK, Model
from jaxmix._model.arrays import Array, take
from jaxmix._model.constraints import Params
from jaxmix._model.curves import LogCurve
from jaxmix._model.distribution import curve_terms
from jaxmix._model.kernels import LogProbs, pairs
from jaxmix._model.numerics import LOG_ZERO


class MixtureSurface:
    """The `Surface` of stacked models; `route` takes the passes over long tables."""

    def __init__(self, model: Model, peaks: np.ndarray, route: Route) -> None:
        self._model, self.peaks, self.evaluations = model, peaks, model.evaluations
        self._is_long = any(rows.lower.shape[-1] > BLOCK for rows, _ in model.table.signed)
        objective = model.objective_in_blocks(route) if self._is_long else model.objective(Route())
        self._local = objective.local

    def value(self, x: Array, owner: Array) -> Array:
        if self._is_long:
            return self.local(x, owner).value
        return side_by_side(Model.value, self._model, (owner, x), Route(), self.evaluations)

    def local(self, x: Array, owner: Array) -> Local:
        lanes = np.arange(len(x))
        return side_by_side(
            lambda lane, x: self._local(x, lane), owner, (lanes, x), Route(), self.evaluations
        )

    def params(self, x: Array, owner: Array) -> Params:
        return take(self._model.chart, owner).constrain(x)

    def slopes(self, x: Array, owner: Array) -> Array:
        chart = take(self._model.chart, owner)
        params = chart.constrain(x)
        slopes, weight = chart.slopes(params), params["weight"]
        others = weight[:, None] * (1 - np.eye(weight.shape[-1]))
        slopes["weight"] = (
            slopes["weight"] - slopes["weight"] @ (others / others.sum(-1, keepdims=True)).mT
        )
        return chart.space.flatten(slopes).mT

    def link(self, x: Array, owner: Array, index: Array) -> Local:
        chart = take(self._model.chart, owner)
        space, params = chart.space, chart.constrain(x)
        weight, lanes = params["weight"], np.arange(len(x))
        width = weight.shape[-1]
        places = {b.name: i * width + np.arange(b.shape[0]) for i, b in enumerate(space.blocks)}
        chosen = space.flatten(places)[index][:, None] == np.arange(width * len(space.blocks))
        # A link is a component coordinate. But a weight's is its log less that of the others'
        # sum, which is the log-likelihood of a row that only they could give.
        zero = np.zeros((len(x), width, 1))
        count = len(chart.family.constraints)
        row = LogProbs(
            LOG_ZERO * chosen[:, :width, None], (zero,) * count, (zero,) * len(pairs(count))
        )
        rest = louis(weight, row, -1.0 * chosen[:, :width].any(-1, keepdims=True))
        links = space.link(params) | {"weight": np.log(weight)}
        value = space.flatten(links)[lanes, index] + rest.value
        inner = Local(value, chosen + rest.gradient, rest.information, 0 * rest.scale)
        return chart.pull_back(params, inner)

    def curve(self, x: Array, owner: Array, curve: LogCurve, at: Array) -> Local:
        chart = take(self._model.chart, owner)
        params, total = chart.constrain(x), None
        for side, sign, points in curve.parts(at[:, None]):
            terms = curve_terms(chart.family, params, side, points, curve.reach, 2)
            part = louis(params["weight"], terms, np.full((len(x), 1), float(sign)))
            total = part if total is None else total.plus(part)
        assert total is not None
        return chart.pull_back(params, total)
