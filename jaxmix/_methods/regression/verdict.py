"""From the end of a search to estimates, errors and a status, for stacked regressions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmix._engine.covariance import FLAT_STDERR, assess, first_status, inverse_information
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Peak, tolerance
from jaxmix._engine.route import Route
from jaxmix._methods.evidence import are_weights_unresolved
from jaxmix._methods.mixture.degeneracy import CHANCE_GAIN, coincide
from jaxmix._methods.mixture.ranking import POSSIBLE, Standing
from jaxmix._methods.mixture.verdict import CLOSE_RIVAL, EMPTY
from jaxmix._methods.regression import order, shares
from jaxmix._methods.regression.chart import Charts, coordinates_of
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import links, log_joint
from jaxmix._methods.regression.model import Model
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace, select, update
from jaxmix._model.constraints import Params
from jaxmix._model.status import Status

_CHANCE_PER_SLOPE = 1.0  # a needless component gains about half of this from each of its slopes
_VANISHED = 1e-6  # a spread so small a share of the data's range, and still shrinking, is lost
_ENDLESS = 8.0  # a flat slope that moves some row's link so far is on its way to infinity


class Extras(NamedTuple):
    """What the search saw; the first seven are as for a plain mixture."""

    n_starts: Array
    n_best: Array
    movable: Array
    rivals: Array
    margin: Array
    needle: Array
    spike_lead: Array
    shares: Array  # the weights, averaged over the rows
    coefficients: Array  # those of the user's columns, flat


def conclude(
    model: Model,
    charts: Charts,
    standing: Standing,
    peak: Peak,
    held: Params,
    ordered: Array,
    valid: Array,
) -> Estimate:
    """The estimates at `peak`, the best of `standing`."""
    layout, best, frozen, x = model.layout, standing.best, constant(model), constant(peak.x)
    xp, space, n_obs = namespace(x), layout.space, model.table.n_obs
    inner = frozen.chart.coefficients(x)
    movable = order.movable(layout, constant(held), frozen.table) & ordered
    places = order.at_the_centre(layout, inner, movable)
    flat = charts.outer.coefficients(peak.x)
    jacobian = layout.relabelled(charts.outer.jacobian(flat), places)
    flat = layout.relabelled(flat, places)
    params = layout.params(flat)
    params |= {key: xp.where(space[key].is_free, params[key], given) for key, given in held.items()}
    cov, status, doubtful = assess(
        space.flatten(layout.slopes(params, jacobian)).mT, peak.x, peak.local
    )

    is_ok = status == Status.OK.value
    is_flat = (status == Status.SINGULAR.value) | (status == Status.BOUNDARY.value)
    inverse = inverse_information(constant(peak.local))
    weight = shares.overall_weights(layout, inner, frozen.table)
    slopes = shares.weight_slopes(frozen, inner)
    is_loose = space.unflatten(doubtful & (status == Status.BOUNDARY.value)[:, None])
    in_units = layout.relabelled(inner, places) / constant(charts.unit)
    merged = is_flat & _are_merged(layout, in_units, is_loose)
    degenerate = merged | (weight.min(-1) < EMPTY)
    only_spikes = best.evidence.spike | ((standing.spike.height > -np.inf) & degenerate)
    only_spikes |= update(~peak.converged, lambda a: _fits_exactly(*a), (frozen, x), is_ok & False)
    endless = update(
        is_flat & ~degenerate,
        lambda a: _has_endless_slope(*a),
        (frozen, x, inverse, constant(charts.unit)),
        is_flat & False,
    )

    needle = standing.is_outdone | best.evidence.coarse
    gain = select(standing.margin < CLOSE_RIVAL, 0.0, best.evidence.gain)
    n_slopes = shares.own_coefficients(layout).max() - 1
    unresolved = needle | are_weights_unresolved(
        weight, dot(slopes @ inverse, slopes), n_obs, gain, n_slopes
    )
    if len(layout.groups) == 1 < layout.k == layout.n_weights:  # the origin is then one component
        gained = best.peak.local.value - _each(Model.value, frozen, 0 * x)
        unresolved |= movable.all(-1) & (gained < CHANCE_GAIN + _CHANCE_PER_SLOPE * n_slopes)
    has_survivors = model.table.ranges is not None and layout.n_weights > 1
    is_censored = has_survivors and _each(shares.is_mostly_censored, frozen, x)
    status = first_status(
        (~valid, Status.INVALID_DATA),
        (~(peak.local.value > POSSIBLE), Status.NOT_CONVERGED),
        (only_spikes, Status.UNBOUNDED),
        (~peak.converged, Status.NOT_CONVERGED),
        (merged, Status.MERGED),
        (endless, Status.SEPARATED),
        (is_ok & is_censored, Status.WEAKLY_IDENTIFIED),
        (is_ok & unresolved, Status.UNRESOLVED),
        otherwise=status,
    )
    loglik, lead = peak.local.value, standing.spike.height - best.peak.local.value
    extras = Extras(
        n_starts=standing.n_starts,
        n_best=standing.n_best,
        movable=movable,
        rivals=standing.rivals,
        margin=standing.margin,
        needle=needle,
        spike_lead=lead,
        shares=xp.take_along_axis(weight, places, -1),
        coefficients=flat,
    )
    if model.penalty is not None:
        prior = model.prior(peak.x)
        pull = constant(model.penalty[:, None] * prior.gradient)
        loglik = loglik - model.penalty * prior.value
    doubtful = doubtful | merged[:, None]
    estimate = report(space, params, cov, loglik, status, n_obs, doubtful=doubtful, extras=extras)
    if model.penalty is None:
        return estimate
    biased = (dot(pull, dot(inverse, pull[:, None])) > 1) & (estimate.status == Status.OK.value)
    return estimate._replace(
        status=first_status((biased, Status.MISSPECIFIED), otherwise=estimate.status)
    )


def _each(function: Callable[[Model, Array], Array], model: Model, x: Array) -> Array:
    return side_by_side(function, model, (np.arange(len(x)), x), Route(), model.evaluations)


def _are_merged(layout: Layout, coefficients: Array, is_loose: Params) -> Array:
    """Whether two components of one family coincide in every row."""
    merged: Array = np.zeros(1, dtype=bool)
    for member, places in layout.groups:
        names = estimated(member)
        alike: Array = ~np.eye(len(places), dtype=bool)[None] & bool(names)
        for parameter in (layout.parameters[name] for name in names):
            own = np.s_[:, parameter.entries(places)]
            # One endless slope loosens every coefficient of its parameter, and so shows nothing.
            loose = is_loose[parameter.keys[0]][own] & (not parameter.is_predicted)
            alike = alike & coincide(parameter.part(coefficients)[own], loose[..., None]).all(-1)
        merged = merged | alike.any((1, 2))
    return merged


def _has_endless_slope(model: Model, x: Array, inverse: Array, unit: Array) -> Array:
    """Whether the likelihood is flat along a slope, and some row's link has grown without end."""
    xp, layout, variance = namespace(x), model.layout, diagonal(inverse)
    is_flat = ~((variance > 0) & (variance < min(FLAT_STDERR**2, 0.01 / tolerance())))
    slopes = model.chart.coefficients(x) / unit * (layout.places[1] > 0)
    spans = [
        xp.abs(links(parameter, slopes, rows.design) * (rows.weights[:, None] > 0)).max((1, 2))
        for parameter in layout.parameters.values()
        for rows in model.table.observed
    ]
    is_slope = coordinates_of(layout, layout.places[1] > 0)
    return (is_flat & is_slope).any(-1) & (xp.stack(spans).max(0) > _ENDLESS)


def _fits_exactly(model: Model, x: Array) -> Array:
    """Whether some row's density shows that a spread has all but vanished."""
    xp, rows = namespace(x), model.table.exact
    if rows is None or not model.spreads.any():
        return xp.zeros(len(x), dtype=bool)
    joint = log_joint(model.layout, model.chart.coefficients(x), rows, model.reach).max(1)
    extent = xp.abs(rows.lower)
    if model.layout.family.support[0] < 0:  # elsewhere widths go with the values
        extent = xp.ptp(rows.lower, axis=-1, keepdims=True)
    return ((rows.weights > 0) & (joint + xp.log(_VANISHED * extent) > 0)).any(-1)
