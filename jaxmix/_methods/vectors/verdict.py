"""From the end of a search to estimates, errors and a status, for stacked data sets."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.implicit import attach
from jaxmix._engine.newton import CONFIDENT, Local, Peak, begin, tolerance
from jaxmix._engine.route import Route
from jaxmix._methods.evidence import are_weights_unresolved
from jaxmix._methods.mixture.degeneracy import CHANCE_GAIN, COINCIDENT
from jaxmix._methods.mixture.ranking import Standing
from jaxmix._methods.mixture.verdict import CLOSE_RIVAL
from jaxmix._methods.vectors import curvature, em, shares
from jaxmix._methods.vectors.curvature import Chart
from jaxmix._methods.vectors.em import Model
from jaxmix._methods.vectors.inputs import Inputs
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.likelihood import loglik, marginals
from jaxmix._methods.vectors.search import margin
from jaxmix._methods.vectors.table import Table
from jaxmix._model.arrays import Array, constant, diagonal, namespace, select, take
from jaxmix._model.status import Status

MAX_ENTRIES = 2500  # of a point; a Hessian of this size takes seconds to factor, and 50 MB
# A Hessian costs tens of EM's steps, so EM goes nearly all the way first.
_POLISHED, _POLISHING_CYCLES = 1e-9, 30
_COSTLY, _COSTLY_GAIN = 1e8, 1e-6  # past so many products a pass, a last step is taken unchecked
_NEWTON_PASSES = 60
_AMPLE_STARTS = 16


class Extras(NamedTuple):
    """What the search saw, as for a plain mixture."""

    n_starts: Array
    n_best: Array
    movable: Array
    margin: Array
    needle: Array
    spike_lead: Array


def has_errors(model: Model) -> bool:
    """Whether a model is small enough for a Hessian, and is fitted by maximum likelihood."""
    return model.layout.k * model.layout.width <= MAX_ENTRIES and not model.ridge


def conclude(
    model: Model, inputs: Inputs, standing: Standing, alone: Array, ordered: Array, route: Route
) -> Estimate:
    """The estimates at the best peak of `standing`. `alone` is one component's log-likelihood."""
    layout, frozen, best = model.layout, constant(model), standing.best
    xp, owner = namespace(alone), np.arange(len(alone))
    movable = _movable(layout, frozen.table) & ordered
    point = best.peak.x.reshape(-1, layout.k, layout.width)
    order = _by_first_mean(point, movable)
    point = xp.take_along_axis(point, order[..., None], 1)
    goals = {"patience": _POLISHING_CYCLES} if has_errors(model) else {}
    end = em.begin(point, owner, _POLISHED, done=best.evidence.spike, **goals)
    end = em.ascend(frozen, end, route)
    is_spike, lead = best.evidence.spike | end.has_collapsed, standing.spike.height - best.height
    needle = standing.is_outdone | best.evidence.coarse
    extras = Extras(standing.n_starts, standing.n_best, movable, margin(standing), needle, lead)
    failures = (~inputs.valid, Status.INVALID_DATA), (is_spike, Status.UNBOUNDED)
    (shift, unit), n_obs = inputs.units(layout), model.table.n_obs
    if not has_errors(model):
        params = layout.named(
            select(inputs.valid, shift + unit * _unknown_slopes(end.point, model), np.nan)
        )
        is_level = end.rise < _COSTLY_GAIN + 1e3 * tolerance()
        status = first_status(
            *failures,
            (~(is_level | end.converged), Status.NOT_CONVERGED),
            otherwise=Status.NO_STDERR,
        )
        value = select(
            inputs.valid, loglik(layout, end.point, model.table) - inputs.log_stretch, np.nan
        )
        stderr = jax.tree.map(lambda a: np.nan * constant(a), params)
        return Estimate(params, stderr, xp.zeros((len(owner), 0, 0)), value, status, n_obs, extras)

    chart = Chart.about(layout, end.point)
    peak = _newton(model, chart, is_spike)
    point = chart.point(peak.x)
    cov, status, doubtful = assess(jacobian(chart, point, unit), peak.x, peak.local)
    value = peak.local.value + xp.where(peak.gain < _COSTLY_GAIN, peak.gain, 0.0)
    gain = xp.take_along_axis(best.evidence.gain, order, 1)
    variance = layout.space.unflatten(constant(diagonal(cov)))["weight"]
    least_rows = 2 * (shares.n_coefficients(layout) - 1)
    unresolved = are_weights_unresolved(constant(point[..., 0]), variance, n_obs, gain, least_rows)
    unresolved |= needle | (extras.margin < CLOSE_RIVAL)
    # Among so many peaks that none is reached twice, there are surely others as high.
    unresolved |= (standing.n_best < 2) & (standing.n_starts > _AMPLE_STARTS)
    if model.table.seen is not None:
        unresolved |= frozen.each(shares.is_blind, (owner, constant(point)), Route())
    chance = CHANCE_GAIN + shares.chance_over_one(layout, constant(point[..., 0] * n_obs[:, None]))
    unresolved |= (layout.k > 1) & movable.all(-1) & (value - alone < chance)
    is_ok, merged = status == Status.OK.value, _are_merged(layout, constant(point))
    status = first_status(
        *failures,
        (~peak.converged, Status.NOT_CONVERGED),
        (~is_ok & merged, Status.MERGED),
        (is_ok & unresolved, Status.UNRESOLVED),
        otherwise=status,
    )
    params, value = layout.named(shift + unit * point), value - inputs.log_stretch
    doubtful |= merged[:, None]
    return report(layout.space, params, cov, value, status, n_obs, doubtful=doubtful, extras=extras)


def jacobian(chart: Chart, point: Array, unit: Array) -> Array:
    """That of the flattened parameters, in the user's units, in a chart's coordinates."""
    slopes = chart.jacobian(point[..., 0]) * unit[:, None]
    return chart.layout.space.flatten(chart.layout.named(slopes)).mT


def _newton(model: Model, chart: Chart, is_spike: Array) -> Peak:
    """The peak near each chart's origin, with derivatives in the data if they are traced."""
    layout, xp, frozen = model.layout, namespace(chart.origin), constant(model)
    work = model.table.size * layout.k * layout.width
    goals = {"owner": np.arange(len(is_spike)), "patience": xp.where(is_spike, 0, _NEWTON_PASSES)}
    goals["tolerance"] = max(tolerance(), _COSTLY_GAIN * (work * layout.k * layout.width > _COSTLY))
    start = begin(xp.zeros((len(is_spike), layout.n_params)), CONFIDENT, **goals)
    objective = Objective(Partial(_local, chart, frozen.table), work // layout.d // 4 + 1)
    peak = climb(objective, start, Route())
    if xp is np:
        return peak
    slopes = jax.grad(lambda x: loglik(layout, chart.point(x[None]), model.table)[0])
    x = attach(slopes, peak.x[0])[None]
    return peak._replace(x=x, local=curvature.local(chart, model.table, x), gain=0 * peak.gain)


def _local(chart: Chart, table: Table, x: Array, owner: Array) -> Local:
    return curvature.local(
        *((chart, table) if len(table.x) == 1 else take((chart, table), owner)), x
    )


def _unknown_slopes(point: Array, model: Model) -> Array:
    """A point whose derivatives in the data are NaN, and not a false zero."""
    if namespace(point) is np:
        return point
    return _without_slopes(point, model.table.x.sum() + model.table.weights.sum())


@jax.custom_jvp
def _without_slopes(point: Array, data: Array) -> Array:
    return point


_without_slopes.defjvps(None, lambda tangent, point, *_: np.nan * tangent * (1 + 0 * point))


def _movable(layout: Layout, table: Table) -> Array:
    """The components that no label ties to their place."""
    if table.labels is None:
        return namespace(table.x).ones((len(table.x), layout.k), dtype=bool)
    named = table.labels[:, None] == np.arange(layout.k)[:, None, None]
    return ~(named & (table.weights[:, None] > 0)).any((2, 3))


def _by_first_mean(point: Array, movable: Array) -> Array:
    """The order that sorts the movable components among their own places."""
    by = functools.partial(namespace(point).argsort, axis=-1, stable=True)
    ranked = by(namespace(point).where(movable, point[..., 1], np.inf))
    return namespace(point).take_along_axis(ranked, by(by(~movable)), -1)


def _are_merged(layout: Layout, point: Array) -> Array:
    """Whether two components coincide."""
    xp, (_, mean, covariance) = namespace(point), layout.unpack(point)
    whitener = marginals(layout, point, None).whitener.swapaxes(1, 2)
    shifts = whitener @ (mean[:, None] - mean[:, :, None])[..., None]
    changes = whitener @ (covariance[:, None] - covariance[:, :, None]) @ whitener.mT
    apart = xp.maximum(xp.abs(shifts).max((3, 4)), xp.abs(changes).max((3, 4)) / 2)
    return ((apart < COINCIDENT) & ~np.eye(layout.k, dtype=bool)).any((1, 2))
