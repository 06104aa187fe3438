"""The classification likelihood, in which each count belongs wholly to one population."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import by_autodiff
from jaxmix._methods.mpsd.series import GroupFit, estimate_groups, terms
from jaxmix._model.arrays import Array, namespace
from jaxmix._model.constraints import Params, Space
from jaxmix._model.distribution import log_terms
from jaxmix._model.families.base import Family
from jaxmix._model.families.series import Series
from jaxmix._model.table import Table


class Groups(NamedTuple):
    """Counts divided into groups, from the lowest to the highest."""

    shares: Array  # the weight that each row gives to each group
    sizes: Array
    means: Array
    least: Array  # each group's lowest value
    cuts: Array  # the highest value of each group but the last


def classified(family: Family, params: Params, table: Table, reach: int) -> Array:
    """The log-likelihood with each row in the population that makes it likeliest."""
    assert table.exact is not None
    each = log_terms(family, params, table.exact, reach)
    # The derivative of max() is NaN if XLA rounds the terms differently when it recomputes them.
    return namespace(each).take_along_axis(each, each.argmax(0)[None], 0)[0] @ table.exact.weights


def maximum(family: Series, fit: GroupFit, groups: Groups, x: Array) -> Array:
    """The log-likelihood of groups of the counts x, each at its own best parameter."""
    each = terms(family, fit.theta[:, None], x).log_prob
    return (groups.shares * namespace(each).where(fit.certain[:, None], 0.0, each)).sum()


def given_groups(family: Series, space: Space, groups: Groups) -> Likelihood:
    """The likelihood given the split, with a multinomial term for the weights, in pure JAX."""
    sizes, least = groups.sizes, groups.least
    held = {"weight": sizes / sizes.sum()}
    pooled = estimate_groups(family, held["weight"] @ groups.means).theta
    origin = space.unconstrain(held | family._named(jnp.full(sizes.shape, pooled)))

    def constrain(x: Array) -> Params:
        return space.constrain(origin + x, held)

    def unconstrain(params: Params) -> Array:
        inside = family._named(family._interior(family._theta(params)))
        return space.unconstrain(params | inside) - origin

    def value(x: Array) -> Array:
        params = constrain(x)
        own = terms(family, family._theta(params), least)
        tilt = (groups.means - least) * own.log_g
        return sizes @ (jnp.log(params["weight"]) + own.log_prob + tilt)

    return Likelihood(value, by_autodiff(value), constrain, unconstrain)


def thresholds(family: Series, theta: Array, near: Array) -> Array:
    """The count b at which each population and the next are equally likely.

    It is measured from any possible count `near`; for huge counts, a close one is more accurate.
    """
    xp = namespace(theta, near)
    odds, rise = (a[1] - a[0] for a in terms(family, xp.stack([theta[:-1], theta[1:]]), near))
    return near - odds / xp.where(rise == 0, 1.0, rise)
