"""The best parameter for a group of counts, and the thresholds between populations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmix._model.families.base import check_family
from jaxmix._model.families.series import Series, ZeroTruncated
from jaxmix._model.families.settings import sealed
from jaxmix._model.numerics import epsilon


class GroupFit(NamedTuple):
    """The maximum-likelihood fit to groups of counts, which depends on their means alone."""

    theta: Array  # a little inside its range where `certain`, so that its logs are finite
    pinned: Array  # whether the maximum is on the boundary of the parameter's range
    certain: Array  # whether it gives one count, an end of the support, probability one


def check_series(family: Any) -> Series:
    """A sealed copy of `family`, if it is a modified power series with one free parameter."""
    base = family.family if isinstance(check_family(family), ZeroTruncated) else family
    if not isinstance(base, Series):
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
    low, high = family.support
    slack = epsilon() ** 0.4 * (1 + mean)
    inward = jnp.where(mean <= low, 2 * slack, jnp.where(mean >= high, -2 * slack, 0.0))
    theta = family.inverse_mean(mean + inward)
    reached = jnp.abs(family.mean(family._named(theta)) - mean - inward) < slack
    theta = jnp.where(reached, theta, lax.stop_gradient(theta))
    return GroupFit(theta, (inward != 0) | ~reached, (inward != 0) & reached)


def thresholds(family: Series, theta: Array, near: Array) -> Array:
    """The count b at which each population and the next are equally likely.

    It is measured from any possible count `near`; for huge counts, a close one is more accurate.
    """
    pairs = jnp.stack([theta[:-1], theta[1:]])
    odds, rise = (
        a[1] - a[0] for a in (family.log_prob(family._named(pairs), near), family.log_g(pairs))
    )
    return near - odds / jnp.where(rise == 0, 1.0, rise)
