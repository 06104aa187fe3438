"""A regression's likelihood for profiles and the curvature check, with nothing new to compile."""

import functools

import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.regression import sketch
from jaxmix._methods.regression.chart import Chart
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.likelihood import row_derivatives
from jaxmix._methods.regression.model import Model, local_of_rows
from jaxmix._model.arrays import Array, namespace, softmax, take
from jaxmix._model.constraints import Params, link_slope
from jaxmix._model.curves import LogCurve
from jaxmix._model.numerics import smallest
from jaxmix._model.table import Rows, Survivors, Table


class RegressionSurface:
    """The `Surface` of stacked models, whose parameters are those of the chart `reported`."""

    def __init__(self, model: Model, reported: Chart, peaks: np.ndarray, route: Route) -> None:
        self._model, self._reported = model, reported
        self.peaks, self.evaluations = peaks, model.evaluations
        self._is_long = sketch.is_long(model.layout, model.table)
        objective = model.objective_in_blocks(route) if self._is_long else model.objective(Route())
        self.local, self.link = objective.local, Partial(_link, reported)

    def value(self, x: Array, owner: Array) -> Array:
        if self._is_long:
            return self.local(x, owner).value
        return side_by_side(Model.value, self._model, (owner, x), Route(), self.evaluations)

    def params(self, x: Array, owner: Array) -> Params:
        return take(self._reported, owner).constrain(x)

    def slopes(self, x: Array, owner: Array) -> Array:
        chart = take(self._reported, owner)
        flat = chart.coefficients(x)
        return _links(chart.layout, flat)[1] @ chart.jacobian(flat).mT

    def curve(self, x: Array, owner: Array, curve: LogCurve, at: Array) -> Local:
        chart, parts, one = take(self._reported, owner), [], np.ones((len(x), 1))
        for side, sign, point in curve.parts(at[:, None]):
            lower, upper = {"at": (point, None), "below": (-np.inf * one, point)}.get(
                side, (point, np.inf * one)
            )
            rows = (Survivors if side == "above" else Rows)(
                lower, upper, sign * one, None, one[:, None]
            )
            parts.append(local_of_rows(curve.reach, rows, chart, x))
        return functools.reduce(Local.plus, parts)

    def influence(self, rows: Table) -> Array:
        """The derivative of the only fit's flattened parameters in the weight of each row.

        Every part of `rows` has every row, with a weight only in the parts where it belongs.
        """
        model, x, total = self._model, self.peaks[:, 0], np.zeros(1)
        flat, (slot, column, _) = model.chart.coefficients(x), model.layout.places
        for part, sign in rows.signed:
            scores = row_derivatives(model.layout, flat, part, model.reach).gradient
            total = total + sign * np.where(part.weights > 0, scores, 0)
        inverse = inverse_information(self.local(x, np.zeros(1, dtype=int)))
        layout, outer = self._reported.layout, self._reported.coefficients(x)
        slopes = layout.space.flatten(
            layout.slopes(layout.params(outer), self._reported.jacobian(outer))
        )
        response = slopes.mT @ inverse @ model.chart.jacobian(flat)
        return (response @ (total[:, slot] * part.design[:, column]))[0]


def _links(layout: Layout, flat: Array) -> tuple[Array, Array]:
    """The links of the flattened parameters, and their slopes in the coefficients."""
    xp, space, params = namespace(flat), layout.space, layout.params(flat)
    unit = xp.broadcast_to(np.eye(flat.shape[-1]), (len(flat), *flat.shape[-1:] * 2))
    links, slopes = {}, {}
    for parameter in layout.parameters.values():
        for c, key in enumerate(parameter.keys):
            link, slope = parameter.part(flat)[..., c], parameter.part(unit)[..., c]
            if key == "weight":  # its logit is its own less the log of the others' sum
                others = xp.where(np.eye(link.shape[-1], dtype=bool), -1e30, link[:, None])
                shares = softmax(others)
                link = link - (shares * (others - xp.log(shares + smallest()))).sum(-1)
                slope = slope - slope @ shares.mT
            elif not parameter.is_predicted and set(parameter.bounds) != {space[key].bounds}:
                link = space.link(params)[key]
                slope = (
                    layout.slopes(params, unit)[key]
                    / link_slope(params[key], space[key].bounds)[:, None]
                )
            links[key], slopes[key] = link, slope
    return space.flatten(links), space.flatten(slopes).mT


def _link(charts: Chart, x: Array, owner: Array, index: Array) -> Local:
    xp, chart, lanes = namespace(x), take(charts, owner), np.arange(len(x))
    flat = chart.coefficients(x)
    value, gradient = (part[lanes, index] for part in _links(chart.layout, flat))
    shares = xp.maximum(-gradient, 0.0)  # of the other weights, for a weight's logit
    bend = shares[:, None] * (np.eye(flat.shape[-1]) - shares[..., None])
    return chart.pull_back(flat, Local(value, gradient, bend, 0 * bend))
