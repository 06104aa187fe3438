"""The least and the greatest value of any quantity in a likelihood's confidence region.

A stiff spring holds the quantity near a chosen value while the rest is maximised. Wherever the
spring settles is exactly on the profile. Each end of each interval is a *walk* of such ascents
away from the estimate, and all the walks go side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.estimator import signature
from jaxmix._engine.likelihood import Surface
from jaxmix._engine.newton import CAUTIOUS, CONFIDENT, Local, begin
from jaxmix._engine.progress import meter
from jaxmix._engine.route import WORTH_COMPILING, Route, demand
from jaxmix._model.arrays import Array, diagonal, dot, namespace, put, select, take

_STIFFNESS = 200.0  # times the likelihood's own curvature, so that a spring gives by under 1%
_OPEN_AFTER = 45.0  # unconstrained units travelled without a fall in the likelihood
_LOGIT_LIMIT = 25.0  # beyond this, a parameter with two bounds cannot be told from its bound
_MOST_TRIALS = 40  # in one walk; an end that is bracketed takes about eight
_SWEEPS = 3  # later ones seldom move an end
_TOLERANCE = 1e-6  # of each ascent, in log-likelihood; it moves an end by a millionth of an error
_LEVEL = 1e-3  # a rise in the root below this is a plateau, such as where a component is empty
_JUMP = 1e-4  # a bracket this narrow, as a share of its distance, holds a jump between two ridges
# A coordinate with less curvature than this sits on a boundary. It is pulled in this far, so that
# the next ascent can leave the boundary.
_NO_CURVATURE, _PULLED_IN = 1e-3, 6.0
_TRIALS_A_COMPILATION = 250  # NumPy takes as long over these, some dozens of profiles' worth
_LANES = 8  # once compiled; most walks end early


class Quantities(NamedTuple):
    """Functions of the parameters, each on an unbounded scale."""

    values: Callable[[Array], Array]  # of them all, with a row for each point
    local: Callable[[Array, Array], Local]  # of one for each point, by its index
    boxed: np.ndarray  # which are logits


class _Trial(NamedTuple):
    distance: np.ndarray  # of the spring's anchor from the estimate
    root: np.ndarray  # the square root of twice the fall in log-likelihood
    value: np.ndarray  # where the quantity settled
    x: np.ndarray
    start: np.ndarray  # for the next ascent
    is_level: np.ndarray  # whether the profile has not fallen since the trial before


class _Springs(NamedTuple):
    """For each walk, a quantity, the sign that makes its end a maximum, and its spring."""

    which: Array
    sign: Array
    anchor: Array
    stiffness: Array


def only_fit(x: Array) -> Array:
    """The owner of each point on the surface of a single fit."""
    return namespace(x).zeros(len(x), dtype=int)


def extremes(surface: Surface, quantities: Quantities, z: float) -> np.ndarray:
    """The two ends of each quantity, where the log-likelihood has fallen by z²/2.

    A ridge may bend so that one quantity's walk goes where another's could not. Each end
    therefore sets out again from the most extreme point that any walk, or the search for the
    estimate, found inside the region.
    """
    size, peaks = quantities.boxed.size, surface.peaks[0]
    which, signs = np.repeat(np.arange(size), 2), np.tile([-1.0, 1.0], size)
    heights = surface.value(peaks, only_fit(peaks))
    peaks = select(heights > heights[0] - z**2 / 2, peaks, peaks[:1])
    walks = _Walks(surface, quantities, _Springs(which, signs, 0 * signs, 0 * signs), heights[0])
    ends, points = np.full(2 * size, -np.inf), np.tile(peaks[0], (2 * size, 1))
    pending = np.arange(2 * size)
    for _ in range(_SWEEPS):
        found, points[pending] = walks.run(pending, points[pending], z)
        ends[pending] = np.maximum(found, ends[pending])
        inside = np.concatenate([points, peaks])
        reach = np.nan_to_num(quantities.values(inside)[:, which] * signs, nan=-np.inf)
        slack = 1e-6 * np.abs(np.nan_to_num(ends - reach[len(points)], posinf=0.0))
        points, pending = inside[reach.argmax(0)], np.flatnonzero(reach.max(0) > ends + slack)
        if not pending.size:
            break
    return (ends * signs).reshape(-1, 2)


class _Walks(NamedTuple):
    surface: Surface
    quantities: Quantities
    springs: _Springs
    top: Array

    def run(self, walks: np.ndarray, origin: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
        """Raise each quantity until the likelihood has fallen far enough, then close in on that.

        Returns the quantities there, and the last points inside.
        """
        here, boxed = (
            self.surface.local(origin, only_fit(origin)),
            self.quantities.boxed[self.springs.which[walks]],
        )
        inner = self._trial(0.0 * walks, origin, here, self._quantity(origin, walks).value)
        centre = np.where(boxed, np.clip(inner.value, -_LOGIT_LIMIT, _LOGIT_LIMIT), inner.value)
        slope = self._quantity(inner.start, walks).gradient
        curvature, axes = np.linalg.eigh(np.nan_to_num(here.information, posinf=0.0, neginf=0.0))
        stderr = np.sqrt((dot(axes.mT, slope[:, None]) ** 2 / (np.abs(curvature) + 1)).sum(-1))
        farthest = np.where(boxed, _LOGIT_LIMIT - centre, _OPEN_AFTER * np.sqrt(dot(slope, slope)))
        inner = inner._replace(value=centre, root=np.minimum(inner.root, z - 1e-9))
        beyond = inner.distance + np.inf
        outer = unbracketed = inner._replace(distance=beyond, root=beyond)
        with meter("profiling", "ends") as show:
            for count in range(_MOST_TRIALS):
                close = (outer.root - z) * (z - inner.root) < 1e-6
                close |= outer.distance - inner.distance < _JUMP * inner.distance
                if not (live := np.flatnonzero(~close & (inner.distance < farthest))).size:
                    break
                show(walks.size - live.size, walks.size)
                distance = _next_distance(inner, outer, z, count, stderr, farthest)
                springs = centre + distance, _STIFFNESS / stderr**2
                new = self._settle(*take((walks, distance, *springs, inner), live))
                new = new._replace(is_level=new.root < inner.root[live] + _LEVEL)
                inner = put(inner, live, select(new.root < z, new, take(inner, live)))
                outer = put(outer, live, select(new.root < z, take(outer, live), new))
                outer = select(inner.distance < outer.distance, outer, unbracketed)
        share = (z - inner.root) / (outer.root - inner.root)
        crossing = inner.value + share * (outer.value - inner.value)
        return np.where(np.isinf(outer.root) | np.isnan(crossing), np.inf, crossing), inner.x

    def _settle(
        self, walks: np.ndarray, distance: np.ndarray, anchor: Array, stiffness: Array, last: _Trial
    ) -> _Trial:
        """Climb on from the last trial, with each walk's spring at its anchor."""
        springs = take(self.springs, walks)._replace(anchor=anchor, stiffness=stiffness)
        functions = self.surface.local, self.quantities.local
        local, route = Partial(_with_spring, *functions, put(self.springs, walks, springs)), Route()
        if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(local)):  # so it is pure
            so_far = demand(signature(local), 1)._replace(earlier_calls=0)
            route = so_far.route(WORTH_COMPILING / _TRIALS_A_COMPILATION)._replace(sets=_LANES)
        # Damping would pull a step off a level ridge that runs across the coordinates.
        damping = np.where(last.is_level, CONFIDENT, CAUTIOUS)
        ascents = begin(last.start, damping, owner=walks, tolerance=_TOLERANCE)
        peak = climb(Objective(local, self.surface.evaluations), ascents, route)
        value = self._quantity(peak.x, walks).value
        height = peak.local.value + np.where(peak.gain < _TOLERANCE, peak.gain, 0.0)
        height += stiffness * (value - anchor) ** 2 / 2
        return self._trial(distance, peak.x, peak.local._replace(value=height), value)

    def _quantity(self, x: Array, walks: np.ndarray) -> Local:
        return _signed(self.quantities.local, take(self.springs, walks), x)

    def _trial(self, distance: np.ndarray, x: Array, local: Local, value: Array) -> _Trial:
        fall = self.top - local.value
        root = np.where(np.isnan(fall), np.inf, np.sqrt(2 * np.maximum(fall, 0)))
        is_loose = np.abs(diagonal(local.information)) < _NO_CURVATURE
        start = np.where(is_loose, np.clip(x, -_PULLED_IN, _PULLED_IN), x)
        return _Trial(distance, root, np.asarray(value), np.asarray(x), start, root < 0)


def _signed(quantity: Callable[[Array, Array], Local], springs: _Springs, x: Array) -> Local:
    return Local(*((springs.sign * part.T).T for part in quantity(x, springs.which)))


def _with_spring(
    likelihood: Callable[[Array, Array], Local],
    quantity: Callable[[Array, Array], Local],
    springs: _Springs,
    x: Array,
    walks: Array,
) -> Local:
    own = take(springs, walks)
    held = _signed(quantity, own, x)
    stretch, slope = held.value - own.anchor, held.gradient
    force = own.stiffness * stretch
    bend = own.stiffness[:, None, None] * slope[:, None] * slope[..., None]
    bend -= force[:, None, None] * held.information
    spring = Local(
        -force * stretch / 2, -force[:, None] * slope, bend, namespace(x).abs(diagonal(bend))
    )
    return likelihood(x, only_fit(x)).plus(spring)


def _next_distance(
    inner: _Trial, outer: _Trial, z: float, count: int, stderr: np.ndarray, farthest: np.ndarray
) -> np.ndarray:
    """Outward until the end is bracketed, and then by false position, with safer steps between."""
    # Short strides keep each ascent on the ridge that leads from the estimate.
    stretch = np.where(inner.is_level, 2.0, np.clip(1.05 * z / (inner.root + 1e-9), 1.05, 2.0))
    outward = np.minimum(stretch * inner.distance if count else stderr, farthest)
    # A smooth profile is done within a dozen trials; halving then closes on a jump soonest.
    margin = 0.5 if count > 12 and count % 3 else 0.2 if count % 3 == 2 else 1e-3
    share = np.clip((z - inner.root) / (outer.root - inner.root), margin, 1 - margin)
    between = inner.distance + share * (outer.distance - inner.distance)
    # A long stride may have fallen onto a lower ridge, so a doubtful end is tried from nearer by.
    is_doubted = (inner.is_level | (count > 12)) & (count % 3 == 0)
    return np.where(np.isinf(outer.distance), outward, select(is_doubted, outer.distance, between))
