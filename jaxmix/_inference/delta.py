"""Wald intervals and the delta method."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.estimator import Estimate
from jaxmix._model.constraints import REAL, Bounds, Params, Space, constrain, unconstrain


class Interval(NamedTuple):
    """An estimate with its standard error and confidence limits."""

    value: Any
    stderr: Any
    lower: Any
    upper: Any


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is {level!r}; it must lie between 0 and 1, such as 0.95")


def critical_value(level: float) -> float:
    """The normal deviate of a two-sided interval."""
    return float(ndtri(0.5 + level / 2))


def to_link(value: Array, stderr: Array, bounds: Bounds) -> tuple[Array, Array]:
    """A value and its standard error on the unconstrained scale."""
    return jax.jvp(lambda x: unconstrain(x, bounds), (value,), (stderr,))


def limits(value: Array, stderr: Array, bounds: Bounds, level: float) -> tuple[Array, Array]:
    """Limits that are symmetric on the unconstrained scale, and so stay within `bounds`."""
    link, spread = to_link(value, stderr, bounds)
    reach = critical_value(level) * spread
    certain = (stderr == 0) | (jnp.isinf(link) & jnp.isfinite(stderr))
    lower, upper = (jnp.where(certain, value, constrain(link + r, bounds)) for r in (-reach, reach))
    return lower, upper


def wald(space: Space, estimate: Estimate, level: float) -> Params:
    """Wald intervals for every parameter; NaN where there is no standard error."""

    def intervals(params: Params, stderr: Params) -> Params:
        return {
            b.name: jnp.stack(limits(params[b.name], stderr[b.name], b.bounds, level), -1)
            for b in space.blocks
        }

    return evaluate(intervals, estimate.params, estimate.stderr)


def propagate(
    function: Callable[[Params], Any],
    params: Params,
    cov: Array,
    level: float,
    bounds: Bounds = REAL,
) -> Interval:
    """The delta method. The error is NaN where the function uses a parameter that has none."""
    flat, unflatten = ravel_pytree(params)

    def twice(flat: Array) -> tuple[Array, Array]:
        value = jnp.asarray(function(unflatten(flat)), dtype=flat.dtype)
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(flat)
    variance = ((jacobian @ jnp.nan_to_num(cov)) * jacobian).sum(-1)
    lost = ((jacobian != 0) & jnp.isnan(jnp.diag(cov))).any(-1) | jnp.isnan(variance)
    positive = variance > 0
    stderr = jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1.0)), 0.0)
    stderr = jnp.where(lost | jnp.isnan(value), jnp.nan, stderr)
    return Interval(value, stderr, *limits(value, stderr, bounds, level))
