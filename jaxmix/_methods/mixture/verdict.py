"""From the end of a search to estimates, errors and a status, for stacked fits."""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.newton import Peak
from jaxmix._methods import evidence
from jaxmix._methods.mixture import degeneracy, order
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.penalty import is_overbearing, log_prior
from jaxmix._methods.mixture.ranking import POSSIBLE, Standing
from jaxmix._methods.mixture.tables import Tables
from jaxmix._model.arrays import Array, constant, select, update
from jaxmix._model.constraints import Params
from jaxmix._model.status import Status

CLOSE_RIVAL = 2.0  # a peak this little below the best lies inside its 95% confidence region
EMPTY = 1e-8  # a weight that an ascent has given up


class Extras(NamedTuple):
    """What the search saw."""

    n_starts: Array
    n_best: Array
    movable: Array  # which components are listed by their means
    rivals: Array  # the next highest peaks, in the chart's coordinates
    margin: Array  # of the best peak over the next
    needle: Array  # whether a component on one or two values fits best
    spike_lead: Array  # of the tallest rejected spike over the fit


def conclude(
    tables: Tables, standing: Standing, model: Model, peak: Peak, valid: Array, ordered: Array
) -> Estimate:
    """The estimates at `peak`, the best of `standing` as it stands on the whole `model`."""
    chart, sketch, best = model.chart, tables.model, standing.best
    family, space, unordered = chart.family, chart.space, chart.constrain(peak.x)
    fixed = constant(unordered)
    movable = order.movable(family, space, sketch.chart.held, sketch.table) & ordered
    places = order.by_mean(family, fixed, movable)
    params, n_obs = order.reordered(unordered, places), model.table.n_obs
    jacobian = space.flatten(order.reordered(chart.natural_slopes(unordered), places)).mT
    cov, status, doubtful = assess(jacobian, peak.x, peak.local)

    is_ok = status == Status.OK.value
    is_flat = (status == Status.SINGULAR.value) | (status == Status.BOUNDARY.value)
    is_loose = space.unflatten(doubtful & (status == Status.BOUNDARY.value)[:, None])
    merged = update(
        is_flat,
        lambda fits: degeneracy.are_merged(*fits),
        (sketch.chart, constant(params), is_loose, tables.points.sd),
        is_flat,
    )
    degenerate = merged | (fixed["weight"].min(-1) < EMPTY)
    only_spikes = best.evidence.spike | ((standing.spike.height > -np.inf) & degenerate)
    # One lifetime on a truncation limit is common, and matters only if the ascent follows it.
    on_edge = degeneracy.count_on_edge(family, space, model.table) > peak.converged

    needle = standing.is_outdone | best.evidence.coarse
    gain = order.reordered({"gain": best.evidence.gain}, places)["gain"]
    gain = select(standing.margin < CLOSE_RIVAL, 0.0, gain)  # another peak does without it
    unresolved = needle | evidence.is_unresolved(space, params, cov, n_obs, gain)
    if degeneracy.could_be_one(family, space, sketch.table):
        unresolved |= best.peak.local.value - tables.one_component < degeneracy.CHANCE_GAIN
    status = first_status(
        (~valid, Status.INVALID_DATA),
        (~(peak.local.value > POSSIBLE), Status.NOT_CONVERGED),
        (only_spikes | on_edge, Status.UNBOUNDED),
        (~peak.converged, Status.NOT_CONVERGED),
        (merged, Status.MERGED),
        (is_ok & _is_mostly_censored(tables, fixed), Status.WEAKLY_IDENTIFIED),
        (is_ok & unresolved, Status.UNRESOLVED),
        otherwise=status,
    )
    lead = standing.spike.height - best.peak.local.value
    seen = standing.n_starts, standing.n_best, movable, standing.rivals, standing.margin
    doubtful, extras = doubtful | merged[:, None], Extras(*seen, needle, lead)
    estimate = report(
        space, params, cov, peak.local.value, status, n_obs, doubtful=doubtful, extras=extras
    )
    return estimate if model.penalty is None else _without_penalty(chart, estimate, model.penalty)


def _is_mostly_censored(tables: Tables, params: Params) -> Array | bool:
    fits, k = params["weight"].shape
    if tables.model.table.ranges is None or k == 1:
        return False
    return tables.each(degeneracy.is_mostly_censored, tables.model, np.arange(fits), params)


def _without_penalty(chart: Chart, estimate: Estimate, strength: Array) -> Estimate:
    """The estimate with its plain log-likelihood, flagged if the data resist the penalty."""
    fit = chart.family, chart.space, estimate.params
    biased = is_overbearing(*fit, estimate.cov, strength[:, None]) & (
        estimate.status == Status.OK.value
    )
    return estimate._replace(
        loglik=estimate.loglik - strength * log_prior(*fit).value,
        status=first_status((biased, Status.MISSPECIFIED), otherwise=estimate.status),
    )
