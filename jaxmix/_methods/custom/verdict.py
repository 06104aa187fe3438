"""The estimate at the best end of a search: its covariance, its derivatives and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.implicit import attach
from jaxmix._methods.custom.chart import Chart, both_ways, chart_at, widest_link
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.noise import noise_at, usual_noise
from jaxmix._methods.custom.search import Found
from jaxmix._model.arrays import Array, diagonal, namespace, take
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status

_LEVEL, _STEEP = 2e-3, 0.25  # falls in log-likelihood: none to speak of, and an unmistakable one
_HALF_WAY, _FAR = 0.5, 4.0  # units along an axis at which each is looked for
_NEAR = 0.25  # units within which a regular peak is a parabola
_FLAT = 8.0**-2  # a curvature below this is one that `assess` calls weak
_MISMATCH = 0.25  # between derivatives and differences; a skewed peak stays well within it
_ROUNDINGS = 8  # units in the last place by which a difference of log-likelihoods may be off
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
    noisy_side: Array  # for each axis, the sign of a way that holds nothing but noise; or zero


def conclude(stack: Stack, found: Found, n_obs: Array, differentiable: bool) -> Estimate:
    """Stacked estimates. In the measured chart, no threshold of `assess` depends on units."""
    links, xp = found.best.links, namespace(found.best.links)
    owner, steady = xp.arange(len(links)), stack.steady()
    chart = chart_at(steady, owner, links)
    if differentiable:
        links = _with_derivatives(stack, chart)
    here = stack.local(owner, links, chart.axes)
    params, jacobian = stack.natural(links, chart.axes)

    is_flat, side = ~(diagonal(here.information) > _FLAT), _open_side(steady, owner, chart)
    # The peak lies at infinity on an open axis, whose curvature shows only where the search ended.
    is_open = (side != 0) | (is_flat & _is_on_a_ray(steady, owner, chart))
    is_flat |= is_open
    is_leak = xp.abs(jacobian) < _LEAK * xp.abs(jacobian).max(-1, keepdims=True)
    jacobian = xp.where(is_flat[:, None] & is_leak, 0.0, jacobian)
    information = xp.where(is_open[:, None] | is_open[..., None], 0.0, here.information)
    place = xp.where(is_open, np.inf, 0.0)  # `assess` calls a far and flat axis a boundary
    cov, status, doubtful = assess(jacobian, place, here._replace(information=information))
    is_false = (~is_flat & _belies(steady, owner, chart, diagonal(here.information))).any(-1)
    status = first_status(
        (~found.is_valid, Status.INVALID_DATA),
        (found.best.unbounded, Status.UNBOUNDED),
        (~found.best.converged | is_false, Status.NOT_CONVERGED),
        otherwise=status,
    )
    doubtful |= (jacobian == 0).all(-1) & stack.model.space.varies  # rounded to its bound

    wider = xp.where(is_flat, 1.0, xp.clip(1 / widest_link(stack, chart.axes), 1.0, _WIDEST))
    axes, rival = chart.axes * wider[..., None], chart.coordinates(found.rival) / wider
    outward = (side[:, None] @ chart.axes)[:, 0]
    noise = noise_at(steady, xp.any(side, -1), owner, chart.centre, outward)
    is_noisy = (noise > usual_noise(chart.value))[:, None] & (widest_link(stack, chart.axes) > 1)
    counts = found.n_starts, found.n_best, found.n_unbounded
    extras = Extras(*counts, found.margin, chart.centre, axes, rival, side * is_noisy)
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
    extras = Extras(one, one, 0 * one, np.inf * one, links, axes, links, links)
    return report(space, params, xp.zeros((sets, size, size)), loglik, status, n_obs, extras=extras)


def _with_derivatives(stack: Stack, chart: Chart) -> Array:
    """The links of the only data set, as a function of whatever the likelihood depends on."""
    problem = take(stack.problems, 0)
    score = jax.grad(lambda x: stack.model.loglik(chart.links(x[None])[0], problem))
    return chart.links(attach(score, jnp.zeros_like(chart.centre[0]))[None])


def _belies(stack: Stack, owner: Array, chart: Chart, curvature: Array) -> Array:
    """For each axis, whether the values nearby deny that this is a peak of that curvature.

    Derivatives can be false: after an underflow or a `stop_gradient`, at a kink, or in noise.
    """
    xp = namespace(curvature)
    falls = chart.value[:, None, None] - both_ways(stack, owner, chart.centre, _NEAR * chart.axes)
    noise = _ROUNDINGS * epsilon() * xp.abs(chart.value[:, None])
    bends = xp.abs(falls.sum(1) - curvature * _NEAR**2) > _MISMATCH * _NEAR**2 + noise
    return bends | (xp.abs(falls[:, 0] - falls[:, 1]) > _MISMATCH * _NEAR + noise)


def _open_side(stack: Stack, owner: Array, chart: Chart) -> Array:
    """For each axis, the sign of the way that never falls, if the other does; or else zero."""
    xp, top = namespace(chart.axes), chart.value[:, None, None]
    # More than one log or logit beyond where the ascent stopped, there may be only noise.
    short = xp.minimum(_HALF_WAY, 1 / widest_link(stack, chart.axes))[..., None]
    near, far = (top - both_ways(stack, owner, chart.centre, k * chart.axes) for k in (short, _FAR))
    is_open = (near < _LEVEL) & ~(far < _STEEP)[:, ::-1]
    is_forward = is_open[:, 0] & ~(is_open[:, 1] & (near[:, 1] < near[:, 0]))
    return xp.where(is_forward, 1.0, xp.where(is_open[:, 1], -1.0, 0.0))


def _is_on_a_ray(stack: Stack, owner: Array, chart: Chart) -> Array:
    """Completely separated data are level in a narrow cone, which holds the estimate's own ray."""
    xp = namespace(chart.axes)
    outward = (1 - _SHRUNK) * chart.centre[:, None] + xp.zeros_like(chart.axes)
    falls = chart.value[:, None, None] - both_ways(stack, owner, chart.centre, outward)
    return (xp.abs(falls[:, 0]) < _LEVEL) & (falls[:, 1] > _STEEP)
