"""Coordinates of order one, for a likelihood whose units nobody has stated.

The axes are those of the curvature, which undoes correlations such as that of an intercept with
the slope on a year. The unit of each is measured: it is the distance at which the likelihood has
bent away from its tangent. At a regular peak that is one standard error, and far from it a good
part of the way. Unlike the curvature itself, it stays finite on a plateau or a straight slope.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.newton import Local
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.links import is_bounded
from jaxmix._model.arrays import Array, diagonal, namespace, repeat, update
from jaxmix._model.numerics import epsilon

_LEAST_BEND, _BEND, _MOST_BEND = 0.25, 0.5, 1.0  # a parabola falls by 0.5 in one standard error
_MOST_TRIALS = 30  # enough to cross thirty decades and then close on a wall
_LONGEST_STRIDE = 1e4  # the factor between two trials
_WALL = 1.01  # a bracket this narrow holds a jump, such as the edge of where log_prob is defined
_LOG_RANGE = 50.0  # a log or logit that changes nothing over so many units does not matter
_REAL_RANGE = 1e18  # nor does any other parameter, over so many times its size
FAINT = 0.1  # a slope or a curvature in these units, where a regular peak's curvature is one
_ROUNDINGS = 16  # a number is uncertain by so many units in its last place


class Chart(NamedTuple):
    """For each job, the links at x are `centre + x @ axes`."""

    centre: Array
    axes: Array
    value: Array  # of the log-likelihood at the centre
    is_spike: Array  # whether it bends within the rounding error of some parameter
    is_level: Array  # whether it has next to no curvature along some axis

    def links(self, x: Array) -> Array:
        """The links at one point of each chart."""
        return self.centre + (x[:, None] @ self.axes)[:, 0]

    def coordinates(self, links: Array) -> Array:
        """The inverse of `links`. Each link is first put in its own unit, to keep its digits."""
        xp = namespace(self.axes)
        unit = xp.abs(self.axes).max(1)
        axes = self.axes / unit[:, None]
        inverse = xp.linalg.pinv(xp.where(xp.isfinite(axes), axes, 0.0))
        return (((links - self.centre) / unit)[:, None] @ inverse)[:, 0]


class _Bracket(NamedTuple):
    trial: Array
    short: Array  # the longest distance that bent too little
    long: Array  # the shortest that bent too much
    done: Array


def chart_at(stack: Stack, owner: Array, centre: Array) -> Chart:
    """Measure each link's own unit, then turn to the axes of the curvature and measure those."""
    xp, bounded = namespace(centre), is_bounded(stack.model.space)
    size = xp.where(bounded, 1.0, xp.maximum(xp.abs(centre), 1.0))
    plain = size[..., None] * xp.eye(bounded.size)
    here = stack.local(owner, centre, plain)
    room = xp.where(bounded, _LOG_RANGE + xp.abs(centre), _REAL_RANGE)
    first = xp.fmin(_by_curvature(here.gradient, diagonal(here.information)), 1.0)
    units = _measure(stack, owner, centre, plain, here, first, room)

    scaled = here.information * units[..., None] * units[:, None]
    curvature, turn = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    turn = turn.mT * units[:, None]
    axes, slopes = turn * size[:, None], (turn @ here.gradient[..., None])[..., 0]
    # An axis that is longer than this would magnify the rounding error of a flat direction.
    farthest = xp.minimum(epsilon() ** -0.45, (room[:, None] / xp.abs(turn)).min(-1))
    first = xp.fmin(_by_curvature(slopes, curvature), farthest)
    lengths = _measure(stack, owner, centre, axes, here._replace(gradient=slopes), first, farthest)
    is_spike = (units * size < _ROUNDINGS * epsilon() * xp.abs(centre)).any(-1)
    is_level = (xp.abs(curvature) * lengths**2 < FAINT).any(-1)
    return Chart(centre, lengths[..., None] * axes, here.value, is_spike, is_level)


def both_ways(stack: Stack, owner: Array, centre: Array, steps: Array) -> Array:
    """The log-likelihood after each step and after its opposite, as (jobs, 2, steps)."""
    points = centre[:, None] + namespace(steps).concatenate([steps, -steps], 1)
    return stack.values(owner, points).reshape(len(owner), 2, -1)


def widest_link(stack: Stack, axes: Array) -> Array:
    """For each axis, the most that one unit of it moves any log or logit."""
    return (abs(axes) * is_bounded(stack.model.space)).max(-1)


def _by_curvature(slope: Array, curvature: Array) -> Array:
    """The unit of a parabola."""
    xp = namespace(slope)
    return xp.abs(curvature) ** -0.5 + xp.abs(slope / curvature) / 2


def _measure(
    stack: Stack,
    owner: Array,
    centre: Array,
    axes: Array,
    here: Local,
    first: Array,
    farthest: Array,
) -> Array:
    """The distance along each axis at which the likelihood bends; one if it never does."""
    xp = namespace(centre)

    def narrow(job: tuple) -> _Bracket:
        owner, centre, axes, value, slopes, farthest, old, count = job
        changes = (
            both_ways(stack, owner, centre, old.trial[..., None] * axes) - value[:, None, None]
        )
        rise = old.trial * slopes
        bend = xp.abs(changes - xp.stack([rise, -rise], 1)).max(1)
        # On a slope, a bend counts once it is comparable with the rise.
        bend /= 1 + xp.abs(rise) / 2 + _ROUNDINGS**2 * epsilon() * xp.abs(value[:, None])
        bend = xp.where(xp.isnan(bend), np.inf, bend)
        short = xp.where(bend <= _MOST_BEND, old.trial, old.short)
        long = xp.where(bend > _MOST_BEND, old.trial, old.long)
        # A parabola's stride at first, and bolder ones if that was not enough.
        stride = xp.clip(
            (_BEND / bend) ** (count[:, None] / 2), 1 / _LONGEST_STRIDE, _LONGEST_STRIDE
        )
        is_bracketed = (short > 0) & (long < np.inf)
        trial = xp.where(is_bracketed, xp.sqrt(short) * xp.sqrt(long), old.trial * stride)
        found = ((bend >= _LEAST_BEND) & (bend <= _MOST_BEND)) | (long < _WALL * short)
        is_straight = ~found & (short >= farthest)
        trial = xp.where(found, short, xp.where(is_straight, 1.0, xp.minimum(trial, farthest)))
        new = _Bracket(trial, short, long, found | is_straight)
        return _Bracket(*(xp.where(old.done, a, b) for a, b in zip(old, new, strict=True)))

    def step(state: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
        bracket, count = state
        job = owner, centre, axes, here.value, here.gradient, farthest, bracket, count
        return update(~bracket.done.all(-1), narrow, job, bracket), count + 1

    zero = xp.zeros_like(first)
    hopeless = ~xp.isfinite(here.value[:, None] + here.gradient)
    bracket = _Bracket(xp.where(hopeless | ~(first > 0), 1.0, first), zero, zero + np.inf, hopeless)
    state = bracket, zero[:, 0] + 1
    return repeat(xp, lambda s: ~s[0].done.all() & (s[1][0] <= _MOST_TRIALS), step, state)[0].trial
