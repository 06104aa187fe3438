"""A finite mixture as a distribution: pure functions of a family and its parameters.

One more weight than components means a last, point-mass component: zero inflation, or a cured
fraction, which never fails. Parameters and rows may share leading axes, and may be NumPy's or
JAX's.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxmix._model.arrays import Array, constant, dot, join, namespace, softmax
from jaxmix._model.constraints import Params, link_slope
from jaxmix._model.families.base import Family, defines, has_mass_at_zero
from jaxmix._model.families.mixed import Mixed, by_group, count_components
from jaxmix._model.families.tails import into_support, spread_over
from jaxmix._model.kernels import LogProbs, Side, for_each, side_of, side_terms
from jaxmix._model.numerics import LOG_ZERO, capped_exp, find_root
from jaxmix._model.table import Rows, Table


def components(params: Params) -> Params:
    """The family's own parameters."""
    return {name: value for name, value in params.items() if name != "weight"}


def has_point_mass(family: Family, params: Params) -> bool:
    """Whether the last weight belongs to a point mass."""
    return count_components(family, params) < np.shape(params["weight"])[-1]


def is_cured(family: Family, params: Params) -> bool:
    """Whether the last weight belongs to a fraction that never fails."""
    return has_point_mass(family, params) and not has_mass_at_zero(family)


def holds_point_mass(family: Family, lower: Array, upper: Array | None) -> Array:
    """Which intervals (lower, upper], or exact values, the point mass could have given."""
    upper = lower if upper is None else upper
    if not has_mass_at_zero(family):
        return upper == np.inf
    return ((lower < 0) & (upper >= 0)) | ((lower == 0) & (upper == 0))


def row_terms(family: Family, params: Params, rows: Rows, reach: int, order: int) -> LogProbs:
    """`family_terms` with any point mass added, and with what the labels exclude ruled out."""
    terms = _components_terms(family, params, *side_of(rows), reach, order)
    return with_mass_and_labels(family, terms, rows, has_point_mass(family, params))


def with_mass_and_labels(family: Family, terms: LogProbs, rows: Rows, has_mass: bool) -> LogProbs:
    """The second half of `row_terms`."""
    if has_mass:
        terms = _with_point_mass(terms, holds_point_mass(family, rows.lower, rows.upper))
    if rows.labels is None:
        return terms
    labels, value = rows.labels[..., None, :], terms.value
    allowed = (labels < 0) | (labels == np.arange(value.shape[-2])[:, None])
    return terms._replace(value=namespace(value).where(allowed, value, LOG_ZERO))


def curve_terms(
    family: Family, params: Params, side: Side, x: Array, reach: int, order: int
) -> LogProbs:
    """The same for one side of any points x, inside the support or not."""
    passed = (x >= 0) & has_mass_at_zero(family)
    held = {"at": passed & (x == 0), "below": passed, "above": ~passed}[side]
    function = _components_terms if isinstance(family, Mixed) else terms_anywhere
    terms = function(family, params, side, [x], reach, order)
    return _with_point_mass(terms, held) if has_point_mass(family, params) else terms


def terms_anywhere(
    family: Family,
    params: Params,
    side: Side,
    ends: list[Array],
    reach: int,
    order: int,
    *,
    by_row: bool = False,
    beside_zeros: bool = False,
) -> LogProbs:
    """`side_terms` for values that may have no density."""
    if side != "at":
        return side_terms(family, params, side, ends, reach, order, by_row)
    inside, x = into_support(family, ends[0])
    inside = (inside & (ends[0] != 0) if beside_zeros else inside)[..., None, :]
    terms = side_terms(family, params, side, [x], reach, order, by_row)
    if (xp := namespace(terms.value)) is np and inside.all():
        return terms
    first, second = jax.tree.map(lambda a: xp.where(inside, a, 0.0), terms[1:])
    return LogProbs(xp.where(inside, terms.value, LOG_ZERO), first, second)


def log_terms(family: Family, params: Params, rows: Rows, reach: int) -> Array:
    """The log probability of each row given each component, as (..., components, rows)."""
    return row_terms(family, params, rows, reach, 0).value


def mix(weight: Array, terms: Array) -> Array:
    """log sum_j weight_j exp(terms_j), with a correct derivative at a weight of zero too."""
    xp, weight = namespace(weight, terms), weight[..., None]
    top = constant(terms + xp.log(weight)).max(-2)
    return top + xp.log((weight * capped_exp(terms - top[..., None, :])).sum(-2))


def table_loglik(family: Family, params: Params, table: Table, reach: int) -> Array:
    """The mixture log-likelihood; impossible data give a value below LOG_ZERO / 2."""
    first, *rest = (
        sign * dot(rows.weights, mix(params["weight"], log_terms(family, params, rows, reach)))
        for rows, sign in table.signed
    )
    return sum(rest, first)


def posterior(weight: Array, terms: Array) -> Array:
    """The probability of each component given each row, from `log_terms`."""
    return softmax(terms + namespace(weight).log(weight)[..., None], -2)


def membership(family: Family, params: Params, rows: Rows, reach: int) -> Array:
    """The probability of each component given each row, as (..., components, rows)."""
    return posterior(params["weight"], log_terms(family, params, rows, reach))


def log_curve(family: Family, params: Params, side: Side, x: Array, reach: int) -> Array:
    """The log of the mixture's density at x, or of its probability on one side of x."""
    return mix(params["weight"], curve_terms(family, params, side, x, reach, 0).value)


def quantile(family: Family, params: Params, p: Array, reach: int) -> Array:
    """The smallest x with P(X <= x) >= p; infinite where the cured fraction lies."""
    xp, is_low = namespace(p, params["weight"]), p < 0.5

    def excess(x: Array) -> Array:
        """By the smaller tail, which keeps its digits."""
        below = xp.exp(log_curve(family, params, "below", x, reach))
        above = xp.exp(log_curve(family, params, "above", x, reach))
        return xp.where(is_low, below - p, 1 - p - above)

    low, high = family.support
    if family.discrete:
        low = 0.0 if has_point_mass(family, params) else low
        bottom, top = xp.full(p.shape, low - 0.5), min(high, reach or 2.0**50) + 0.5
        x = xp.round(find_root(lambda x: excess(xp.floor(x)) + 1e-14, bottom, top))
        x = xp.where(x == 0, 0.0, x)  # and not -0.0
    else:
        u = find_root(lambda u: excess(spread_over(family, u)), xp.full(p.shape, -80.0), 80.0)
        x = spread_over(family, u)
        if is_cured(family, params):
            x = xp.where(p >= 1 - params["weight"][-1], np.inf, x)
        elif has_point_mass(family, params):
            beyond = -excess(0 * p)
            x = xp.where((beyond <= 0) & (beyond > -params["weight"][-1]), 0.0, x)
    x = xp.where(p == 0, low, xp.where(p == 1, xp.maximum(high, x), x))
    return xp.where((p >= 0) & (p <= 1), x, np.nan)


def mean_variance(family: Family, params: Params) -> tuple[Array, Array]:
    """The mean and the variance of one whole mixture."""
    weight = params["weight"]
    xp, (means, variances) = namespace(weight), each_component(_moments, family, params)
    if is_cured(family, params):
        return xp.asarray(np.inf), xp.asarray(np.inf)
    if has_point_mass(family, params):
        means, variances = xp.append(means, 0.0), xp.append(variances, 0.0)
    endless = xp.isinf(means)  # such a component counts only if it has some weight
    means, variances = xp.where(endless, 0.0, means), xp.where(endless, 0.0, variances)
    beyond = xp.where((endless & (weight > 0)).any(), np.inf, 0.0)
    mean = weight @ means
    return mean + beyond, weight @ (variances + (means - mean) ** 2) + beyond


def each_component(
    function: Callable[[Family, Params], tuple[Array, Array]], family: Family, params: Params
) -> tuple[Array, ...]:
    """Two numbers for each component, from `for_each` on its own family and parameters."""
    xp, leading = namespace(params["weight"]), params["weight"].shape[:-1]
    order, parts = list[int](), []
    for member, places, own in by_group(family, params):
        shape, flat = (*leading, len(places)), jax.tree.map(lambda a: a.ravel(), own)
        found = for_each(function, member, flat) if own else function(member, own)
        parts.append([a.reshape(shape) if own else xp.full(shape, a) for a in found])
        order += places
    return tuple(xp.take(a, np.argsort(order), -1) for a in join(parts, -1))


def mean_and_sd(family: Family, params: Params) -> tuple[Array, Array]:
    """For `for_each`. A family without them gives its first parameter, and zero."""
    mean = next((params[name] for name in family.constraints), np.zeros(()))
    xp = namespace(mean)
    sd = xp.zeros_like(mean)
    try:
        mean = family.mean(params) + sd
        sd += xp.sqrt(family.variance(params)) if defines(family, "variance") else 0.0
    except NotImplementedError:
        pass
    return mean, sd


def _moments(family: Family, params: Params) -> tuple[Array, Array]:
    return family.mean(params), family.variance(params)


def _components_terms(
    family: Family, params: Params, side: Side, ends: list[Array], reach: int, order: int
) -> LogProbs:
    """`side_terms`, also for a `Mixed` family, which has first derivatives only."""
    if not isinstance(family, Mixed):
        return side_terms(family, params, side, ends, reach, order)
    xp, places, parts = namespace(params["weight"], *ends), list[int](), []
    for member, own_places, own in by_group(family, params):
        terms = terms_anywhere(
            member, own, side, ends, reach, order, beside_zeros=family._zero_mass
        )
        shape = (*params["weight"].shape[:-1], len(own_places), terms.value.shape[-1])
        slopes = dict.fromkeys(family.constraints if order else (), xp.zeros(shape))
        for (name, bounds), first in zip(member.constraints.items(), terms.first, strict=False):
            wide = link_slope(own[name], family.constraints[name]) / link_slope(own[name], bounds)
            slopes[name] = first * wide[..., None]
        parts.append(LogProbs(xp.broadcast_to(terms.value, shape), tuple(slopes.values()), ()))
        places += own_places
    return jax.tree.map(lambda a: a[..., np.argsort(places), :], join(parts, -2))


def _with_point_mass(terms: LogProbs, held: Array) -> LogProbs:
    """One more component, which is certain where `held` and has no parameters."""
    xp = namespace(terms.value)
    zeros = xp.zeros_like(terms.value[..., :1, :])
    value = xp.concatenate([terms.value, xp.where(held[..., None, :], zeros, LOG_ZERO)], -2)
    first, second = jax.tree.map(lambda a: xp.concatenate([a, zeros], -2), terms[1:])
    return LogProbs(value, first, second)
