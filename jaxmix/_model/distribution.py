"""A finite mixture as a distribution: pure functions of a family and its parameters.

One more weight than components means a last, point-mass component: zero inflation for a count
family, and a cured fraction, which never fails, for a continuous one. Parameters and rows may
share leading axes, and may be NumPy's or JAX's.
"""

import jax
import numpy as np

from jaxmix._model.arrays import Array, constant, dot, namespace, softmax
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family, defines
from jaxmix._model.families.tails import into_support, spread_over
from jaxmix._model.kernels import LogProbs, Side, family_terms, for_each, side_terms
from jaxmix._model.numerics import LOG_ZERO, capped_exp, find_root
from jaxmix._model.table import Rows, Table


def components(params: Params) -> Params:
    """The family's own parameters."""
    return {name: value for name, value in params.items() if name != "weight"}


def has_point_mass(params: Params) -> bool:
    """Whether the last weight belongs to a point mass."""
    return any(np.shape(value)[-1] < np.shape(params["weight"])[-1] for value in params.values())


def holds_point_mass(family: Family, lower: Array, upper: Array | None) -> Array:
    """Which intervals (lower, upper], or exact values, the point mass could have given."""
    upper = lower if upper is None else upper
    if not family.discrete:
        return upper == np.inf
    return ((lower < 0) & (upper >= 0)) | ((lower == 0) & (upper == 0))


def row_terms(family: Family, params: Params, rows: Rows, reach: int, order: int) -> LogProbs:
    """`family_terms` with any point mass added, and with what the labels exclude ruled out."""
    terms = family_terms(family, params, rows, reach, order)
    if has_point_mass(params):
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
    xp, passed = namespace(x, params["weight"]), (x >= 0) & family.discrete
    held = {"at": (x == 0) & family.discrete, "below": passed, "above": ~passed}[side]
    inside, x = into_support(family, x) if side == "at" else (None, x)
    terms = side_terms(family, params, side, [x], reach, order)
    if inside is not None and (xp is not np or not inside.all()):
        inside = inside[..., None, :]
        first, second = jax.tree.map(lambda a: xp.where(inside, a, 0.0), terms[1:])
        terms = LogProbs(xp.where(inside, terms.value, LOG_ZERO), first, second)
    return _with_point_mass(terms, held) if has_point_mass(params) else terms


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
        low = 0.0 if has_point_mass(params) else low
        bottom, top = xp.full(p.shape, low - 0.5), min(high, reach or 2.0**50) + 0.5
        x = xp.round(find_root(lambda x: excess(xp.floor(x)) + 1e-14, bottom, top))
        x = xp.where(x == 0, 0.0, x)  # and not -0.0
    else:
        u = find_root(lambda u: excess(spread_over(family, u)), xp.full(p.shape, -80.0), 80.0)
        x = spread_over(family, u)
        if has_point_mass(params):
            x = xp.where(p >= 1 - params["weight"][-1], np.inf, x)
    x = xp.where(p == 0, low, xp.where(p == 1, xp.maximum(high, x), x))
    return xp.where((p >= 0) & (p <= 1), x, np.nan)


def mean_variance(family: Family, params: Params) -> tuple[Array, Array]:
    """The mean and the variance of one whole mixture."""
    weight = params["weight"]
    xp, (means, variances) = namespace(weight), for_each(_moments, family, components(params))
    if has_point_mass(params):
        if not family.discrete:
            return xp.asarray(np.inf), xp.asarray(np.inf)
        means, variances = xp.append(means, 0.0), xp.append(variances, 0.0)
    endless = xp.isinf(means)  # such a component counts only if it has some weight
    means, variances = xp.where(endless, 0.0, means), xp.where(endless, 0.0, variances)
    beyond = xp.where((endless & (weight > 0)).any(), np.inf, 0.0)
    mean = weight @ means
    return mean + beyond, weight @ (variances + (means - mean) ** 2) + beyond


def mean_and_sd(family: Family, params: Params) -> tuple[Array, Array]:
    """For `for_each`. A family without them gives its first parameter, and zero."""
    mean = params[next(iter(family.constraints))]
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


def _with_point_mass(terms: LogProbs, held: Array) -> LogProbs:
    """One more component, which is certain where `held` and has no parameters."""
    xp = namespace(terms.value)
    zeros = xp.zeros_like(terms.value[..., :1, :])
    value = xp.concatenate([terms.value, xp.where(held[..., None, :], zeros, LOG_ZERO)], -2)
    first, second = jax.tree.map(lambda a: xp.concatenate([a, zeros], -2), terms[1:])
    return LogProbs(value, first, second)
