"""Measuring the rounding error of a likelihood, and keeping an ascent out of it.

Many formulas cancel near a limit, as the negative binomial's does when it nears the Poisson. An
ascent that went on would climb their noise, to heights that the likelihood never has.
"""

from jaxmix._engine.newton import Local
from jaxmix._methods.custom.chart import both_ways
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.links import is_bounded
from jaxmix._model.arrays import Array, namespace, update
from jaxmix._model.numerics import epsilon

_ROUNDINGS = 64  # a sound log-likelihood is uncertain by so many units in its last place
_PROBE = 1e-4  # of a chart's unit: so short a step that only rounding bends the likelihood
_LEAST_PROBE = 8  # units in the last place of a log or logit, since loud noise shrinks a chart
_UNEVEN = (0.0, 1.0, 1.3, 1.7, 2.3)  # multiples of the probe, which then round differently
_SUSPECT = 0.5  # a slope plus a curvature, where those of a regular peak make about one
_CLEAR = 30.0  # a slope is followed only if it is so many times the noise


def usual_noise(value: Array) -> Array:
    """The rounding error of a log-likelihood in which nothing cancels."""
    return _ROUNDINGS * epsilon() * (namespace(value).abs(value) + 1)


def noise_at(stack: Stack, wanted: Array, owner: Array, links: Array, direction: Array) -> Array:
    """The scatter of the log-likelihood along a direction where it is wanted, and else zero."""
    xp = namespace(links)

    def measure(job: tuple[Array, Array, Array]) -> Array:
        owner, links, direction = job
        least = _LEAST_PROBE * epsilon() * (xp.abs(links) + 1) * is_bounded(stack.model.space)
        probe = xp.copysign(xp.maximum(_PROBE * xp.abs(direction), least), direction)
        steps = xp.asarray(_UNEVEN)[:, None] * probe[:, None]
        means = both_ways(stack, owner, links, steps).mean(1)
        return means.max(1) - means.min(1)

    noise = update(wanted, measure, (owner, links, direction), xp.zeros_like(links[:, 0]))
    return xp.where(xp.isfinite(noise), noise, 0.0)


def clear_local(stack: Stack, owner: Array, links: Array, axes: Array) -> Local:
    """`Stack.local`, with a peak in every direction whose slope is lost in the noise."""
    xp, here = namespace(links), stack.local(owner, links, axes)
    curvature, turn = xp.linalg.eigh(xp.where(xp.isfinite(here.information), here.information, 0))
    slopes = (here.gradient[:, None] @ turn)[:, 0]
    signal = abs(slopes) + abs(curvature)
    is_suspect = signal < _SUSPECT
    direction = (is_suspect[:, None] @ turn.mT @ axes)[:, 0]
    noise = noise_at(stack, is_suspect.any(-1), owner, links, direction)
    lost = turn * (is_suspect & (signal < _CLEAR * noise[:, None]))[:, None]
    gradient = here.gradient - (lost @ slopes[..., None])[..., 0]
    return here._replace(gradient=gradient, information=here.information + lost @ lost.mT)
