"""Wald intervals and the delta method."""

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.estimator import Estimate
from jaxmix._model.arrays import Array, diagonal, dot, is_traced, namespace
from jaxmix._model.columns import Column
from jaxmix._model.constraints import (
    REAL,
    Bounds,
    Params,
    Space,
    constrain,
    link_slope,
    unconstrain,
)
from jaxmix._model.digits import with_limits

_MOST_LINES = 40  # a longer band prints as arrays, which NumPy abridges


class Interval(NamedTuple):
    """An estimate with its standard error and confidence limits."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array

    def __repr__(self) -> str:
        if is_traced(self) or not 0 < np.size(self.value) <= _MOST_LINES:
            return f"Interval({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"
        lines, shape = lines_of(self), np.shape(self.value)
        if len(shape) > 1:
            lines = [f"{list(i)}  {line}" for i, line in zip(np.ndindex(shape), lines, strict=True)]
        return "\n".join(lines)


def lines_of(interval: Interval) -> list[str]:
    """Each estimate of a concrete interval, with its error and its limits."""
    return list(map(with_limits, *(a.ravel() for a in np.broadcast_arrays(*interval))))


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is {level!r}; it must lie between 0 and 1, such as 0.95")


def critical_value(level: float) -> float:
    """The normal deviate of a two-sided interval."""
    return float(ndtri(0.5 + level / 2))


def to_link(value: Array, stderr: Array, bounds: Bounds) -> tuple[Array, Array]:
    """A value and its standard error on the unconstrained scale."""
    return unconstrain(value, bounds), stderr / link_slope(value, bounds)


def limits(value: Array, stderr: Array, bounds: Bounds, level: float) -> tuple[Array, Array]:
    """Limits that are symmetric on the unconstrained scale, and so stay within `bounds`."""
    xp, (link, spread) = namespace(value, stderr), to_link(value, stderr, bounds)
    reach = critical_value(level) * spread
    certain = (stderr == 0) | (xp.isinf(link) & xp.isfinite(stderr))
    lower, upper = (xp.where(certain, value, constrain(link + r, bounds)) for r in (-reach, reach))
    return lower, upper


def wald(space: Space, estimate: Estimate, level: float) -> Params:
    """Wald intervals for every parameter; NaN where there is no standard error."""

    def intervals(params: Params, stderr: Params) -> Params:
        stack = namespace(*params.values()).stack
        return {
            b.name: stack(limits(params[b.name], stderr[b.name], b.bounds, level), -1)
            for b in space.blocks
        }

    return evaluate(intervals, estimate.params, estimate.stderr)


def propagate(
    function: Callable[[Params], Column], params: Params, cov: Array, level: float
) -> Interval:
    """The delta method for any JAX function."""
    flat, unflatten = ravel_pytree(params)

    def twice(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = jnp.asarray(function(unflatten(flat)), dtype=flat.dtype)
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(flat)
    if not is_traced((jacobian, value, cov)):
        jacobian, value = np.asarray(jacobian), np.asarray(value)
    return linearised(value, jacobian, cov, level, REAL)


def linearised(value: Array, jacobian: Array, cov: Array, level: float, bounds: Bounds) -> Interval:
    """The delta method. The error is NaN where the value uses a parameter that has none."""
    xp = namespace(value, jacobian, cov)
    variance = dot(jacobian @ xp.nan_to_num(cov), jacobian)
    lost = ((jacobian != 0) & xp.isnan(diagonal(cov))).any(-1) | xp.isnan(variance)
    positive = variance > 0
    stderr = xp.where(positive, xp.sqrt(xp.where(positive, variance, 1.0)), 0.0)
    stderr = xp.where(lost | xp.isnan(value), np.nan, stderr)
    return Interval(value, stderr, *limits(value, stderr, bounds, level))
