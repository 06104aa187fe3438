"""Lindsay's (1983) bound on what any other mixture of a family could gain over a fit.

The log-likelihood is concave in the mixing distribution. So no mixture, of any number of
components, gains more than the steepest slope towards one new component.
"""

import numpy as np

from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.rough import matching
from jaxmix._model.arrays import Array, dot, namespace
from jaxmix._model.distribution import log_terms, mix
from jaxmix._model.families.base import defines, spread_of
from jaxmix._model.families.series import Series, ZeroTruncated
from jaxmix._model.kernels import family_terms

TRIALS = 8  # components that are tried between each count and the next
_LARGEST_LOG = 50.0  # of odds, so that they stay finite in float32
_MOST_COUNTS = 128  # distinct ones, since the cost grows as their square


def is_bounded(model: Model) -> bool:
    """Whether the bound holds and is cheap: for few plain counts from a power series."""
    family, space, (rows, ranges, windows) = model.chart.family, model.chart.space, model.table
    if rows is None or not (ranges is windows is rows.labels is model.penalty is None):
        return False
    whole = family.family if isinstance(family, ZeroTruncated) else family
    is_simple = isinstance(whole, Series) and len(family.constraints) == 1
    is_simple &= defines(family, "start")  # which gives the component of each mean
    has_point_mass = space["weight"].shape != space[spread_of(family)].shape
    return is_simple and not has_point_mass and model.table.width <= _MOST_COUNTS


def headroom(model: Model, x: Array) -> Array:
    """The bound at x, as far as a grid of components shows it."""
    xp, family, rows = namespace(x), model.chart.family, model.table.exact
    assert rows is not None
    params, counts = model.chart.constrain(x), rows.lower
    each = mix(params["weight"], log_terms(family, params, rows, model.reach))
    steps = np.arange(TRIALS, dtype=x.dtype) / TRIALS
    gaps = xp.diff(counts, append=counts[:, -1:])
    means = (counts[..., None] + gaps[..., None] * steps).reshape(len(x), -1)
    trials = matching(family, counts, rows.weights, means, means)
    terms = family_terms(family, trials, rows, model.reach, 2).value  # the order already compiled
    odds = xp.exp(xp.minimum(terms - each[:, None], _LARGEST_LOG))
    return dot(odds - 1, rows.weights[:, None]).max(-1)
