"""The estimate at the best end of a search: its covariance, its derivatives and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.covariance import FLAT_STDERR, assess, first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.implicit import attach
from jaxmix._methods.custom.ascent import coordinates
from jaxmix._methods.custom.chart import Chart, both_ways, chart_at, widest_link
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.search import Found
from jaxmix._model.arrays import Array, diagonal, namespace, take
from jaxmix._model.status import Status

_LEVEL, _STEEP = 2e-3, 0.25  # falls in log-likelihood: none to speak of, and an unmistakable one
_NEAR, _FAR = 0.5, 4.0  # units along an axis at which each is looked for
_SHRUNK = 1e-3  # times the estimates of separated data, which then separate nothing
_LEAK = 1e-3  # a flat axis moves other parameters by up to this share of their error
_WIDEST = 30.0  # standard errors in a unit of the profile's chart, as in a sample of a thousand


class Extras(NamedTuple):
    """How the search went, and the chart in which profiles and sandwiches are worked out."""

    n_starts: Array
    n_best: Array
    n_unbounded: Array
    margin: Array
    links: Array
    axes: Array
    rival: Array  # the next best peak, in that chart


def conclude(stack: Stack, found: Found, n_obs: Array, differentiable: bool) -> Estimate:
    """Stacked estimates. In the measured chart, no threshold of `assess` depends on units."""
    links, xp = found.best.links, namespace(found.best.links)
    owner, steady = xp.arange(len(links)), stack.steady()
    chart = chart_at(steady, owner, links)
    if differentiable:
        links = _with_derivatives(stack, chart)
    here = stack.local(owner, links, chart.axes)
    params, jacobian = stack.natural(links, chart.axes)

    is_flat = ~(diagonal(here.information) > FLAT_STDERR**-2)
    is_leak = abs(jacobian) < _LEAK * abs(jacobian).max(-1, keepdims=True)
    jacobian = xp.where(is_flat[:, None] & is_leak, 0.0, jacobian)
    # The peak lies at infinity along an axis on which the likelihood falls only one way.
    place = xp.where(_is_one_sided(steady, owner, chart), np.inf, 0.0)
    cov, status, doubtful = assess(jacobian, place, here)
    status = first_status(
        (~found.is_valid, Status.INVALID_DATA),
        (found.best.unbounded, Status.UNBOUNDED),
        (~found.best.converged, Status.NOT_CONVERGED),
        otherwise=status,
    )
    doubtful |= (jacobian == 0).all(-1) & stack.model.space.varies  # rounded to its bound

    wider = xp.where(is_flat, 1.0, xp.clip(1 / widest_link(stack, chart.axes), 1.0, _WIDEST))
    axes, rival = chart.axes * wider[..., None], coordinates(chart, found.rival) / wider
    counts = found.n_starts, found.n_best, found.n_unbounded
    extras = Extras(*counts, found.margin, chart.centre, axes, rival)
    loglik = xp.where(status == Status.UNBOUNDED.value, np.inf, here.value)
    space = stack.model.space
    return report(space, params, cov, loglik, status, n_obs, doubtful=doubtful, extras=extras)


def conclude_held(stack: Stack, n_obs: Array) -> Estimate:
    """Stacked estimates of a model that has nothing to estimate."""
    xp, sets, space = namespace(n_obs), len(n_obs), stack.model.space
    one, size = xp.ones(sets, int), space.varies.size
    links, axes = xp.zeros((sets, 0)), xp.zeros((sets, 0, 0))
    loglik = stack.values(xp.arange(sets), links[:, None])[:, 0]
    status = first_status((~xp.isfinite(loglik), Status.INVALID_DATA))
    params = {k: xp.zeros((sets, *v.shape)) + xp.asarray(v) for k, v in stack.model.held.items()}
    extras = Extras(one, one, 0 * one, np.inf * one, links, axes, links)
    return report(space, params, xp.zeros((sets, size, size)), loglik, status, n_obs, extras=extras)


def _with_derivatives(stack: Stack, chart: Chart) -> Array:
    """The links of the only data set, as a function of whatever the likelihood depends on."""
    problem = take(stack.problems, 0)
    score = jax.grad(lambda x: stack.model.loglik(chart.links(x[None])[0], problem))
    return chart.links(attach(score, jnp.zeros_like(chart.centre[0]))[None])


def _is_one_sided(stack: Stack, owner: Array, chart: Chart) -> Array:
    """For each axis, whether the likelihood is level one way and falls the other."""
    xp, top = namespace(chart.axes), chart.value[:, None, None]
    near, far = (top - both_ways(stack, owner, chart.centre, k * chart.axes) for k in (_NEAR, _FAR))
    along_axes = ((abs(near) < _LEVEL) & ~(far < _STEEP)[:, ::-1]).any(1)
    # Completely separated data are level in a narrow cone, which holds the estimate's own ray.
    outward = (1 - _SHRUNK) * chart.centre[:, None] + xp.zeros_like(chart.axes)
    falls = top - both_ways(stack, owner, chart.centre, outward)
    return along_axes | ((abs(falls[:, 0]) < _LEVEL) & (falls[:, 1] > _STEEP))
