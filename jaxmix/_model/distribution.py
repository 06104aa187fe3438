"""A finite mixture as a distribution: pure functions of a family and its parameters.

One more weight than components means a last, point-mass component: zero inflation for a count
family, and a cured fraction, which never fails, for a continuous one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import (
    log_density,
    log_interval,
    log_tails,
    quantiles,
    spread_over,
)
from jaxmix._model.numerics import LOG_ZERO, capped_exp, find_root
from jaxmix._model.table import Rows, Table


def components(params: Params) -> Params:
    """The family's own parameters, as columns that broadcast against rows of data."""
    return {name: value[:, None] for name, value in params.items() if name != "weight"}


def has_atom(params: Params) -> bool:
    """Whether the last weight belongs to a point mass."""
    return any(np.shape(value)[-1] < np.shape(params["weight"])[-1] for value in params.values())


def atom_location(family: Family) -> float:
    """Where the family's point mass sits."""
    return 0.0 if family.discrete else math.inf


def holds_atom(family: Family, rows: Rows) -> Array:
    """Which rows could have come from the point mass."""
    atom = atom_location(family)
    return rows.lower == atom if rows.upper is None else (rows.lower < atom) & (rows.upper >= atom)


def log_components(family: Family, columns: Params, rows: Rows, reach: int) -> Array:
    """The log density or probability of each row under each of the family's components."""
    if rows.upper is None:
        return family.log_prob(columns, rows.lower)
    return log_interval(family, columns, rows.lower, rows.upper, reach)


def complete(family: Family, terms: Array, rows: Rows, atom: bool) -> Array:
    """Add the point mass to `log_components`, and rule out what the labels exclude."""
    if atom:
        terms = jnp.concatenate([terms, jnp.where(holds_atom(family, rows), 0.0, LOG_ZERO)[None]])
    if rows.labels is not None:
        allowed = (rows.labels < 0) | (rows.labels == np.arange(len(terms))[:, None])
        terms = jnp.where(allowed, terms, LOG_ZERO)
    return terms


def log_terms(family: Family, params: Params, rows: Rows, reach: int) -> Array:
    """The log probability of each row given each component, with shape (components, rows)."""
    terms = log_components(family, components(params), rows, reach)
    return complete(family, jnp.maximum(terms, LOG_ZERO), rows, has_atom(params))


def mix(weight: Array, terms: Array) -> Array:
    """log sum_j weight_j exp(terms_j), with a correct derivative at a weight of zero too."""
    top = lax.stop_gradient(terms + jnp.log(weight)[:, None]).max(0)
    total = (weight[:, None] * capped_exp(terms - top)).sum(0)
    return top + jnp.log(total)


def table_loglik(family: Family, params: Params, table: Table, reach: int) -> Array:
    """The mixture log-likelihood; impossible data give a value below LOG_ZERO / 2."""
    total = jnp.zeros(())
    for rows, sign in zip(table, (1, 1, -1), strict=True):
        if rows is not None:
            each = mix(params["weight"], log_terms(family, params, rows, reach))
            total += sign * (rows.weights * each).sum()
    return total


def membership(family: Family, params: Params, rows: Rows, reach: int) -> Array:
    """The probability of each component given each row, with shape (components, rows)."""
    terms = log_terms(family, params, rows, reach)
    return jax.nn.softmax(terms + jnp.log(params["weight"])[:, None], axis=0)


def log_pdf(family: Family, params: Params, x: Array) -> Array:
    """The log density, or log probability, at any x."""
    terms = jnp.maximum(log_density(family, components(params), x), LOG_ZERO)
    rows = Rows(jnp.where(jnp.isinf(x), -1.0, x), None, None, None)
    return mix(params["weight"], complete(family, terms, rows, has_atom(params)))


def log_cdf_sf(family: Family, params: Params, x: Array, reach: int) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x)."""
    cdf, sf = log_tails(family, components(params), x, reach)
    if has_atom(params):
        passed = (x >= 0) & family.discrete
        cdf = jnp.concatenate([cdf, jnp.where(passed, 0.0, LOG_ZERO)[None]])
        sf = jnp.concatenate([sf, jnp.where(passed, LOG_ZERO, 0.0)[None]])
    return mix(params["weight"], cdf), mix(params["weight"], sf)


def quantile(family: Family, params: Params, p: Array, reach: int) -> Array:
    """The smallest x with P(X <= x) >= p; infinite where the cured fraction lies."""

    def excess(x: Array) -> Array:
        cdf, sf = log_cdf_sf(family, params, x, reach)
        return jnp.where(p < 0.5, jnp.exp(cdf) - p, 1 - p - jnp.exp(sf))

    low, high = family.support
    if family.discrete:
        low = 0.0 if has_atom(params) else low
        bottom, top = jnp.full(p.shape, low - 0.5), min(high, reach or 2.0**50) + 0.5
        x = jnp.round(find_root(lambda x: excess(jnp.floor(x)) + 1e-14, bottom, top))
    else:
        u = find_root(lambda u: excess(spread_over(family, u)), jnp.full(p.shape, -80.0), 80.0)
        x = spread_over(family, u)
        if has_atom(params):
            x = jnp.where(p >= 1 - params["weight"][-1], jnp.inf, x)
    x = jnp.where(p == 0, low, jnp.where(p == 1, jnp.maximum(high, x), x))
    return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)


def mean_variance(family: Family, params: Params) -> tuple[Array, Array]:
    """The mean and the variance of the whole mixture."""
    own = {name: value for name, value in params.items() if name != "weight"}
    means, variances = family.mean(own), family.variance(own)
    if has_atom(params):
        if not family.discrete:
            return jnp.asarray(jnp.inf), jnp.asarray(jnp.inf)
        means, variances = jnp.append(means, 0.0), jnp.append(variances, 0.0)
    endless = jnp.isinf(means)  # such a component counts only if it has some weight
    means, variances = jnp.where(endless, 0.0, means), jnp.where(endless, 0.0, variances)
    beyond = jnp.where((endless & (params["weight"] > 0)).any(), jnp.inf, 0.0)
    mean = params["weight"] @ means
    return mean + beyond, params["weight"] @ (variances + (means - mean) ** 2) + beyond


def draw(family: Family, params: Params, source: np.ndarray, p: np.ndarray) -> np.ndarray:
    """On the host, the quantile `p[i]` of the component `source[i]`."""
    values = np.full(p.shape, atom_location(family))
    own: dict[str, Any] = {name: value for name, value in params.items() if name != "weight"}
    for j in range(len(params["weight"]) - has_atom(params)):
        chosen = source == j
        if chosen.any():
            values[chosen] = quantiles(family, {n: v[j] for n, v in own.items()}, p[chosen])
    return values
