"""Whether each component is real: the rule of `evidence`, in several columns.

A component that is thin in one direction is like a narrow line in a regression on the other
columns. Its plane has a coefficient for each column, and chance can choose them all.
"""

import numpy as np

from jaxmix._methods import evidence
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.vectors.em import Model, collapsed
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.likelihood import inverse_root, posterior_at
from jaxmix._methods.vectors.table import Table, summed
from jaxmix._model.arrays import Array, dot, namespace

_CHANCE_PER_PARAMETER = 1.0  # twice what a needless parameter gains, since a search chooses them
# Tied components may part in any direction, and one is always lumpy by chance. In simulations of
# 2 to 20 columns, about one sample in a hundred gained more than this for each column.
_CHANCE_PER_DIRECTION = 2.0
_LEAST_SPARE_ROWS = 4.0  # keeps the correction finite; so thin a component is judged as a suspect
_FEWEST_CELLS = 3.0  # for a mean and a spread


def chance_of_shape(layout: Layout) -> float:
    """What a needless component gains from its parameters beyond the two of one column."""
    return _CHANCE_PER_PARAMETER * max(layout.n_own - 2, 0)


def chance_over_one(layout: Layout, n_rows: Array) -> Array:
    """What needless components gain over one normal, given the rows of each.

    A covariance from few rows flatters them the more, as in Hurvich and Tsai's (1989) AIC.
    """
    xp, flat = namespace(n_rows), n_coefficients(layout) + 2

    def flattery(rows: Array) -> Array:
        return rows / xp.maximum(rows - flat, _LEAST_SPARE_ROWS)

    each = chance_of_shape(layout)
    if layout.covariance == "tied" and layout.d > 1:
        each = _CHANCE_PER_DIRECTION * layout.d
    return each * (flattery(n_rows).sum(-1) - flattery(n_rows.sum(-1)))


def is_blind(model: Model, point: Array) -> Array:
    """Whether some component has hardly a row in which some column was seen."""

    def sums(part: Table) -> Array:
        counts = dot(posterior_at(model.layout, point, part)[1], part.weights[:, :, None])
        return counts.mT @ part.seen

    return summed(sums, model.table, point, model.layout.d).min((1, 2)) < _FEWEST_CELLS


def n_coefficients(layout: Layout) -> int:
    """The rows through which a component can be made flat."""
    return layout.d if layout.covariance == "full" else 1


def is_ample(model: Model, owner: Array, point: Array) -> Array:
    """Whether every component has too many rows for `weigh` to doubt it, if none has collapsed."""
    ties = model.table.weights.max((-2, -1)).clip(1.0)[owner]
    rows = point[..., 0].min(-1) * model.table.n_obs[owner]
    return rows > evidence.SMALL_GROUP * ties * max(n_coefficients(model.layout) / 4, 1)


def weigh(model: Model, point: Array, value: Array, resolution: Array) -> Evidence:
    """The evidence for the components at a point, whose log-likelihood is `value`."""
    layout, xp, is_flat = model.layout, namespace(point), collapsed(model, point)
    weight, mean, covariance = layout.unpack(point)
    # A tie shows only that rows fell in one cell, so no density across it may exceed the cell's.
    blur = is_flat[..., None] * resolution[:, None] ** 2 / (2 * np.pi)
    covariance = covariance + blur[..., None] * np.eye(layout.d, dtype=point.dtype)
    point = layout.pack(weight, mean, covariance)

    def sums(part: Table) -> tuple[Array, ...]:
        each, shares = posterior_at(layout, point, part)
        weights = part.weights[:, :, None]
        counts = shares * xp.where(weights > 0, xp.maximum(weights, 1.0), 0.0)
        falls = evidence.log_rest(weight[:, None, :, None]) - evidence.log_rest(shares)
        labels = -1 + 0 * weights if part.labels is None else part.labels[:, :, None]
        named = (labels == np.arange(layout.k)[:, None]) & (weights > 0)
        parts = dot(each, part.weights), counts.sum(-1), dot(counts, counts), dot(falls, weights)
        return tuple(a.sum(1) for a in (*parts, named.sum(-1)))

    blurred, n_rows, squares, gain, n_named = summed(sums, model.table, point, layout.d)
    n_values, count = xp.minimum(n_rows**2 / (squares + 1e-30), n_rows), n_coefficients(layout)
    log_ratios = _log_width_ratios(weight, covariance)
    # The planes of m thin directions have m (d - m + 1) coefficients; these are its differences.
    coefficients = count - 2 * np.arange(layout.d) if count > 1 else np.ones(layout.d)
    chance = dot(xp.maximum(-log_ratios, 0.0), coefficients.astype(point.dtype))
    suspect = evidence.is_suspect(n_values, n_rows, log_ratios[..., 0], count) & (n_named <= count)
    chance += chance_of_shape(layout)
    suspect &= ~evidence.is_beyond_doubt(gain, chance, n_values, count)
    found = evidence.judged(gain, chance, suspect | is_flat, is_flat)
    ties = xp.where(is_flat.any(-1), xp.nan_to_num(value - blurred, nan=np.inf), 0.0)
    is_coarse = xp.any(evidence.is_coarse(n_values, count), -1) & (layout.covariance != "tied")
    return found._replace(discount=found.discount + ties, coarse=is_coarse)


def _log_width_ratios(weight: Array, covariance: Array) -> Array:
    """Each component's widths over those of the others together, the thinnest first."""
    xp, (lanes, k, d, _) = namespace(weight), covariance.shape
    others = (1 - np.eye(k, dtype=weight.dtype)) * weight[:, None] + 1e-30
    others = others / others.sum(-1, keepdims=True)
    whitener = inverse_root((others @ covariance.reshape(lanes, k, -1)).reshape(lanes, k, d, d))
    ratios = xp.linalg.eigvalsh(xp.nan_to_num(whitener @ covariance @ whitener.mT))
    return 0.5 * xp.log(xp.maximum(ratios, 1e-30))
