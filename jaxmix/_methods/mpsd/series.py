"""All that a split asks of its family, for NumPy arrays and for JAX's.

A family is written in JAX, so these few small programs are what a small split compiles. NumPy
arrays reach them in tiles of one shape, whatever the data and the number of populations.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._model.arrays import Array, Result, constant, namespace, update
from jaxmix._model.families.base import Family, check_family
from jaxmix._model.families.series import Series, ZeroTruncated
from jaxmix._model.families.settings import sealed
from jaxmix._model.kernels import for_each
from jaxmix._model.numerics import epsilon


class GroupFit(NamedTuple):
    """The maximum-likelihood fit to groups of counts, which depends on their means alone."""

    theta: Array  # a little inside its range where `certain`, so that its logs are finite
    pinned: Array  # whether the maximum is on the boundary of the parameter's range
    certain: Array  # whether it gives one count, an end of the support, probability one


class Terms(NamedTuple):
    """The log probability of a count, and log g: the only way in which theta tilts it."""

    log_prob: Array
    log_g: Array


class Population(NamedTuple):
    """A population with a fitted parameter."""

    mean: Array
    variance: Array
    information: Array  # of one count


def check_series(family: Family) -> Series:
    """A sealed copy of `family`, if it is a modified power series with one free parameter."""
    family = check_family(family)
    base = family.family if isinstance(family, ZeroTruncated) else family
    if not (isinstance(family, Series) and isinstance(base, Series)):
        raise ValueError(
            f"{family!r} is not a modified power series; use a count family such as Poisson(), "
            "define one with PowerSeries, or fit the mixture with jaxmix.fit"
        )
    if len(family.constraints) > 1:
        raise ValueError(
            f"{family!r} is a modified power series only with one free parameter; give it a "
            f"value for {list(family.constraints)[-1]}, or estimate that with jaxmix.fit"
        )
    return sealed(family)


def estimate_groups(family: Series, mean: Array) -> GroupFit:
    """Solve the likelihood equation (4), which equates the family's mean with the group's."""
    return _elementwise(_estimate, family, mean)


def terms(family: Series, theta: Array, x: Array) -> Terms:
    """`Terms` for parameters and counts that broadcast together."""
    return _elementwise(_terms, family, theta, x)


def describe(family: Series, theta: Array) -> Population:
    """The population with each parameter."""
    return _elementwise(_describe, family, theta)


def reported(family: Series, fit: GroupFit, mean: Array) -> Array:
    """The fitted parameters, at the very end of their range where they are `certain`."""
    limit = functools.partial(_elementwise, _limit, family)
    return update(fit.certain, limit, constant(mean), fit.theta)


def _elementwise(function: Callable[..., Result], family: Series, *arrays: Array) -> Result:
    if namespace(*arrays) is jnp:
        return function(family, tuple(map(jnp.asarray, arrays)))
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    size = math.prod(shape)
    flat = tuple(np.broadcast_to(a, shape).ravel() if size else np.ones(1) for a in arrays)
    return jax.tree.map(lambda a: a[:size].reshape(shape), for_each(function, family, flat))


def _estimate(family: Series, inputs: tuple[jax.Array]) -> GroupFit:
    (mean,), (low, high) = inputs, family.support
    slack = epsilon() ** 0.4 * (1 + mean)  # a user's mean may keep only half of its digits
    inward = jnp.where(mean <= low, 2 * slack, jnp.where(mean >= high, -2 * slack, 0.0))
    theta = family.inverse_mean(mean + inward)
    reached = jnp.abs(family.mean(family._named(theta)) - mean - inward) < slack
    theta = jnp.where(reached, theta, lax.stop_gradient(theta))
    return GroupFit(theta, (inward != 0) | ~reached, (inward != 0) & reached)


def _terms(family: Series, inputs: tuple[jax.Array, jax.Array]) -> Terms:
    theta, x = inputs
    return Terms(family.log_prob(family._named(theta), x), family.log_g(theta))


def _describe(family: Series, inputs: tuple[jax.Array]) -> Population:
    (theta,) = inputs
    params = family._named(theta)
    return Population(family.mean(params), family.variance(params), family._information(theta))


def _limit(family: Series, inputs: tuple[jax.Array]) -> Array:
    return family.inverse_mean(*inputs)
