"""Fits that maximise the likelihood and yet describe nothing. Arrays have a first axis of fits."""

import numpy as np

from jaxmix._methods.base import is_weakly_observed
from jaxmix._methods.mixture.chart import Chart, is_location
from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.points import Points
from jaxmix._model.arrays import Array, dot, namespace
from jaxmix._model.constraints import Params, Space, unconstrain
from jaxmix._model.distribution import membership
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.kernels import family_terms
from jaxmix._model.table import Rows, Table

# A small sample from one component can look like two of equal spread with sharp weights, but in
# simulations it seldom gains more than this from them.
CHANCE_GAIN = 3.5
COINCIDENT = 0.03  # in chart units, where an ascent along the ridge between two components stops
_SAME_BOUNDARY = 10.0  # walks to one boundary end nearer than this, and to opposite ones farther


def coincide(links: Array, is_loose: Array) -> Array:
    """For each two components, whether their links agree or are loose on the same boundary."""
    both = is_loose[:, None] & is_loose[:, :, None]
    slack = namespace(links, both).where(both, _SAME_BOUNDARY, COINCIDENT)
    return abs(links[:, None] - links[:, :, None]) < slack


def are_merged(chart: Chart, params: Params, is_loose: Params, sd: Array) -> Array:
    """Whether two components coincide, for data whose spread is `sd`."""
    family, xp, alike = chart.family, namespace(sd), []
    for name, bounds in family.constraints.items():
        links = unconstrain(params[name], bounds)
        links = links / sd[:, None] if is_location(family, chart.space[name]) else links
        alike.append(coincide(links, is_loose[name]))
    return (xp.stack(alike).all(0) & ~np.eye(links.shape[-1], dtype=bool)).any((1, 2))


def could_be_one(family: Family, space: Space, table: Table) -> bool:
    """Whether only the data set the components apart: no label, held value or point mass."""
    is_plain = space["weight"].shape == space[spread_of(family)].shape != (1,)
    return is_plain and not (table.is_labelled or any(block.held for block in space.blocks))


def one_component(model: Model, centre: Params) -> Array:
    """The log-likelihood of the one component `centre`."""
    xp = namespace(model.chart.unit)
    total = xp.zeros(len(model.chart.unit))
    params = {name: value[:, None] for name, value in centre.items()}
    for rows, sign in model.table.signed:
        terms = family_terms(model.chart.family, params, rows, model.reach, 0).value[:, 0]
        total = total + sign * dot(xp.where(rows.weights > 0, terms, 0.0), rows.weights)
    return total


def one_component_by_moments(family: Family, points: Points, centre: Params) -> Array:
    """The same where the log density is at most quadratic, so that two rows stand for all."""
    xp, params = namespace(points.mean), {name: value[:, None] for name, value in centre.items()}
    rows = Rows(xp.stack([points.mean - points.sd, points.mean + points.sd], -1), None, None, None)
    return family_terms(family, params, rows, 0, 0).value.mean((1, 2)) * points.weights.sum(-1)


def count_on_edge(family: Family, space: Space, table: Table) -> Array:
    """How many lifetimes equal the least that could be seen, where a component could shrink.

    A density that is highest at its lower end needs no spread to do so. A time of zero counts as
    infinitely many.
    """
    rows, free = table.exact, space[spread_of(family)].is_free
    if rows is None or not family._closed or space["weight"].shape == (1,):
        return np.zeros(1)
    xp, edge = namespace(rows.lower), family.support[0]
    if table.windows is not None:
        edge = xp.maximum(table.windows.lower.min(-1, keepdims=True), edge)
    on_edge = (rows.lower == edge) & (rows.weights > 0)
    if rows.labels is None:
        on_edge &= free.any()
    else:
        labels = rows.labels[:, None]
        own = labels == np.arange(free.size)[:, None]
        anchored = (own & ((rows.lower > edge) & (rows.weights > 0))[:, None]).any(-1)
        on_edge &= ((free & ~anchored)[..., None] & (own | (labels < 0))).any(1)
    counts = xp.where(edge == family.support[0], np.inf, rows.weights)
    return xp.where(on_edge, counts, 0.0).sum(-1)


def is_mostly_censored(model: Model, params: Params) -> Array:
    """Whether a component is inferred almost wholly from survivors, beyond a failure or two."""
    family, (exact, ranges, _) = model.chart.family, model.table
    assert ranges is not None
    k = params[spread_of(family)].shape[-1]
    mass = membership(family, params, ranges, model.reach)[:, :k] * ranges.weights[:, None]
    survivors = (mass * (ranges.upper == np.inf)[:, None]).sum(-1)
    failures = mass.sum(-1) - survivors
    if exact is not None:
        failures += dot(membership(family, params, exact, 0)[:, :k], exact.weights[:, None])
    return is_weakly_observed(failures, survivors)
