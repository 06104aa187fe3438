"""One ascent: short legs of the engine's climb, each in a chart made where it sets out."""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.newton import CAUTIOUS, Local, Peak, begin, tolerance
from jaxmix._engine.route import Route
from jaxmix._methods.custom.chart import FAINT, Chart, chart_at, widest_link
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.links import is_bounded
from jaxmix._methods.custom.noise import clear_local, noise_at, usual_noise
from jaxmix._model.arrays import Array, namespace, repeat, select, take, update
from jaxmix._model.numerics import epsilon

_PASSES = 15  # in one leg: enough to finish near a peak, and few enough that the units still hold
_MOST_LEGS = 50  # Newton descends an exponential by one unit a pass, from 700 at most
_SETTLED = 1e-5  # a leg that gains less has found nothing that the one before it missed
_DOUBT = 3.0  # an end ranks lower by so many times its noise, since an ascent seeks out luck
_TOO_NOISY = 0.05  # noise that could move a peak by a third of its standard error
_DIGITS = 0.8  # a parameter has escaped once it has moved by this share of a number's digits
_LOOKOUTS = 16  # on the way back from a plateau, which is seldom over 30 logarithms deep
_WORTH_A_RETURN = 1e-4  # less may be the noise of a formula that cancels out there


class End(NamedTuple):
    """Where each ascent stopped."""

    links: Array
    value: Array  # minus infinity if the start had no finite value or derivatives
    converged: Array
    unbounded: Array
    is_level: Array  # on a plateau or a ridge


class _State(NamedTuple):
    end: End
    axes: Array
    done: Array


def ascend(stack: Stack, owner: Array, starts: Array, home: Array) -> tuple[End, Array]:
    """The end of each ascent, and the axes of its chart: at the end if it converged, else first.

    `home` holds the links of the user's start, which show the way back from a plateau.
    """
    xp, no = namespace(starts), owner < 0

    def step(counted: tuple[_State, Array]) -> tuple[_State, Array]:
        state, legs = counted
        state = update(~state.done, lambda job: _leg(stack, *job, home), (owner, state), state)
        return state, legs + 1

    blank = xp.zeros_like(starts)
    nowhere = End(starts, blank[:, 0] - np.inf, no, no, no)
    counted = _State(nowhere, blank[:, None] * blank[..., None], no), xp.zeros((), int)
    (end, axes, _), _ = repeat(xp, lambda c: ~c[0].done.all() & (c[1] < _MOST_LEGS), step, counted)
    return end, axes


def _leg(stack: Stack, owner: Array, old: _State, home: Array) -> _State:
    xp, measured = namespace(old.axes), chart_at(stack, owner, old.end.links)
    # A log or logit needs no longer unit than its own, and long strides would land on plateaus.
    shorter = xp.maximum(widest_link(stack, measured.axes), 1.0)
    chart = measured._replace(axes=measured.axes / shorter[..., None])
    peak = _climb(stack, owner, chart)
    value, links = peak.local.value, chart.links(peak.x)
    noise = usual_noise(value)
    settled = ~(value - chart.value > xp.maximum(_SETTLED, noise) + tolerance())
    best = update(
        settled & chart.is_level & xp.isfinite(value),
        lambda job: _look_back(stack, *job, home),
        (owner, chart._replace(centre=links, value=value)),
        (links, value),
    )
    returns = best[1] > value + xp.maximum(_WORTH_A_RETURN, noise)
    links, value = select(returns, best, (links, value))
    done = (settled & ~returns) | chart.is_spike
    converged = done & peak.converged & ~chart.is_spike
    still_rises = ~converged & (xp.abs(peak.local.gradient) > FAINT).any(-1)
    unbounded = chart.is_spike | (still_rises & _has_escaped(stack, links, home))
    excess = noise_at(stack, done & ~unbounded, owner, links, chart.axes.sum(1)) - noise
    converged &= excess < _TOO_NOISY
    end = End(links, value - _DOUBT * xp.maximum(excess, 0), converged, unbounded, chart.is_level)
    axes = select(converged | (old.end.value == -np.inf), measured.axes, old.axes)
    return _State(select(xp.isfinite(value), end, old.end), axes, done)


def _has_escaped(stack: Stack, links: Array, home: Array) -> Array:
    xp, far = namespace(links), epsilon() ** -_DIGITS
    limit = xp.where(is_bounded(stack.model.space), np.log(far), far * xp.maximum(abs(home), 1))
    return (abs(links - home) > limit).any(-1)


def _climb(stack: Stack, owner: Array, chart: Chart) -> Peak:
    def local(x: Array, job: Array) -> Local:
        own = take(chart, job)
        return clear_local(stack, owner[job], own.links(x), own.axes)

    xp, origin = namespace(chart.centre), namespace(chart.centre).zeros_like(chart.centre)
    ascents = begin(origin, CAUTIOUS, owner=xp.arange(len(owner)), patience=_PASSES)
    return climb(Objective(local, chart.axes[0].size), ascents, Route())


def _look_back(stack: Stack, owner: Array, chart: Chart, home: Array) -> tuple[Array, Array]:
    """The best point on the way home along any one axis, with its value.

    An ascent can overshoot onto a plateau, where the slope that leads back is too faint to see.
    """
    xp, jobs = namespace(chart.centre), np.arange(len(owner))
    way = chart.coordinates(home)[..., None] * chart.axes

    def look(state: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        best, count = state
        # Each call sees two points on each axis, one on either side of the half-way point.
        offsets = way * (count + 0.5) / _LOOKOUTS
        points = chart.centre[:, None] + xp.concatenate([way / 2 + offsets, way / 2 - offsets], 1)
        values = stack.values(owner, points)
        values = xp.where(xp.isfinite(values), values, -np.inf)
        new = points[jobs, values.argmax(1)], values.max(1)
        return select(new[1] > best[1], new, best), count + 1

    first = (chart.centre, chart.value), xp.zeros((), int)
    return repeat(xp, lambda state: state[1] < _LOOKOUTS // 2, look, first)[0]
