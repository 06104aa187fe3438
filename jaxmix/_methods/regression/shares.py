"""How much of the data each component holds, and whether that makes it real."""

import numpy as np

from jaxmix._methods import evidence
from jaxmix._methods.base import is_weakly_observed
from jaxmix._methods.evidence import Evidence, Reading
from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.regression.chart import free_coefficients
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import log_joint, log_terms, log_weights, some
from jaxmix._methods.regression.model import Model, spread_slots
from jaxmix._model.arrays import Array, dot, namespace, update
from jaxmix._model.table import Rows, Table


def overall_weights(layout: Layout, flat: Array, table: Table) -> Array:
    """The weights, averaged over the rows."""
    xp = namespace(flat)
    if not layout.parameters["weight"].is_predicted:
        return xp.exp(log_weights(layout, flat, flat)[..., 0])
    parts = (
        dot(xp.exp(log_weights(layout, flat, r.design)), r.weights[:, None]) for r in table.observed
    )
    return sum(parts) / table.n_obs[:, None]


def weight_slopes(model: Model, flat: Array) -> Array:
    """The derivatives of `overall_weights` in x, as (fits, weights, coordinates)."""
    xp, layout, parts = namespace(flat), model.layout, []
    parameter, k = layout.parameters["weight"], layout.n_weights
    for rows in model.table.observed:
        weight = xp.exp(log_weights(layout, flat, rows.design))
        columns = some(rows.design, parameter.columns) * rows.weights[:, None]
        columns = columns if parameter.is_predicted else columns.sum(-1, keepdims=True)
        bend = weight[:, :, None] * (np.eye(k, dtype=flat.dtype)[..., None] - weight[:, None])
        parts.append(bend.reshape(len(flat), k * k, -1) @ columns.mT)
    slopes = sum(parts[1:], parts[0]).reshape(len(flat), k, -1) / model.table.n_obs[:, None, None]
    return slopes @ model.chart.jacobian(flat)[..., : slopes.shape[-1]].mT


def own_coefficients(layout: Layout) -> np.ndarray:
    """How many coefficients each component's location has to itself, and at least one."""
    counts, is_own = np.ones(layout.k, dtype=int), free_coefficients(layout)[1]
    for member, places in layout.groups:
        for first in (layout.parameters[name] for name in estimated(member)[:1]):
            counts[list(places)] = first.part(is_own)[first.entries(places)].sum(-1).clip(1)
    return counts


def weigh(model: Model, x: Array) -> Evidence:
    """The evidence for the components at x."""
    layout, flat, xp = model.layout, model.chart.coefficients(x), namespace(x)
    (slot, _, component), counts = layout.places, own_coefficients(layout)
    is_spread = np.isin(slot, [s for own in spread_slots(layout) for s in own])
    free = np.isin(np.arange(layout.k), component[is_spread & free_coefficients(layout)[0]])

    def joint(flat: Array, rows: Rows) -> tuple[Array, Array]:
        weight = xp.exp(log_weights(layout, flat, rows.design))
        return weight, log_terms(layout, flat, rows, model.reach)

    def judge(fits: tuple[Array, Array, Table]) -> Evidence:
        return evidence.weigh_by(Reading(joint, free, counts, layout.family.support), *fits)

    weight = overall_weights(layout, flat, model.table)
    is_ample = weight.min(-1) > counts.max() * evidence.ample_weight(model.table)
    if model.penalty is not None or any(b.held for b in layout.space.blocks if b.simplex):
        is_ample = is_ample & False  # a weight is then no guide to its component's share
    return update(~is_ample, judge, (flat, weight, model.table), evidence.ample(weight))


def is_mostly_censored(model: Model, x: Array) -> Array:
    """Whether a component is inferred almost wholly from survivors, beyond a failure or two."""
    layout, flat = model.layout, model.chart.coefficients(x)
    failures = survivors = namespace(x).zeros((), x.dtype)
    for rows in model.table.observed:
        share = log_sum_and_shares(log_joint(layout, flat, rows, model.reach))[1][:, : layout.k]
        lasted = rows.weights * (rows.upper is not None and rows.upper == np.inf)
        survivors = survivors + dot(share, lasted[:, None])
        failures = failures + dot(share, (rows.weights - lasted)[:, None])
    return is_weakly_observed(failures, survivors)
