"""Profile-likelihood intervals.

A stiff spring holds one quantity near a chosen value while the rest is maximised. Wherever the
spring settles is exactly on the profile. Each end of each interval is a *walk* of such ascents
away from the estimate, and all the walks go side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.estimator import Estimate, Estimator, Profiled
from jaxmix._engine.likelihood import Curve, Surface
from jaxmix._engine.newton import Local, begin
from jaxmix._engine.progress import meter
from jaxmix._engine.route import Route, host
from jaxmix._inference.delta import critical_value
from jaxmix._model.arrays import Array, diagonal, dot, put, select, stacked, take
from jaxmix._model.constraints import Params, constrain

_STIFFNESS = 200.0  # times the likelihood's own curvature, so that a spring gives by under 1%
_OPEN_AFTER = 45.0  # unconstrained units travelled without a fall in the likelihood
_LOGIT_LIMIT = 25.0  # beyond this, a parameter with two bounds cannot be told from its bound
_MOST_TRIALS = 40  # in one walk; an end that is bracketed takes about eight
_SWEEPS = 3  # later ones seldom move an end
# A coordinate with less curvature than this sits on a boundary. It is pulled in this far, so that
# the next ascent can leave the boundary.
_NO_CURVATURE, _PULLED_IN = 1e-3, 6.0
# Where the likelihood is far from quadratic, the chi-square cut-off covers too seldom. Simulated
# mixtures need a fall of 3.32 in place of 1.92 for 95%: the deviate of 99%, over that of 95%.
CALIBRATION = critical_value(0.99) / critical_value(0.95)


class _Quantities(NamedTuple):
    """Functions of the parameters, each on an unbounded scale."""

    values: Callable[[Array], Array]  # of them all, with a row for each point
    local: Callable[[Array, np.ndarray], Local]  # of one for each point, by its index
    boxed: np.ndarray  # which are logits


class _Trial(NamedTuple):
    distance: np.ndarray  # of the spring's anchor from the estimate
    root: np.ndarray  # the square root of twice the fall in log-likelihood
    value: np.ndarray  # where the quantity settled
    x: np.ndarray
    start: np.ndarray  # for the next ascent


def surface_of(estimator: Estimator, estimate: Estimate, data: Any) -> Surface:
    """The likelihood of one fit."""
    if not isinstance(estimator, Profiled):
        raise ValueError(
            "this estimator does not maximise a likelihood, so it has no profile; "
            "use method='wald' or method='bootstrap'"
        )
    return estimator.surface(*stacked((estimator.prepare(data), estimate)))


def intervals(estimator: Estimator, estimate: Estimate, data: Any, z: float) -> Params:
    """An interval for each parameter; an end that the data leave open is its range's end."""
    space, varying = estimator.space, np.flatnonzero(estimator.space.varies)
    boxed = {b.name: np.full(b.shape, np.isfinite(b.bounds).all()) for b in space.blocks}
    with host():
        surface, links = surface_of(estimator, estimate, data), np.zeros((space.varies.size, 2))
        quantities = _Quantities(
            lambda x: space.flatten(space.link(surface.params(x, _first(x))))[:, varying],
            lambda x, index: surface.link(x, _first(x), varying[index]),
            np.asarray(space.flatten(boxed))[varying],
        )
        if varying.size:
            links[varying] = _extremes(surface, quantities, z)
        ends, limits = space.unflatten(links.T), {}
        for block in space.blocks:
            value = np.asarray(estimate.params[block.name])[..., None]
            found = np.moveaxis(constrain(ends[block.name], block.bounds), 0, -1)
            found = np.where([True, False], np.minimum(found, value), np.maximum(found, value))
            limits[block.name] = np.where(block.varies.reshape(value.shape), found, value)
    return limits


def curve_ends(surface: Surface, curve: Curve, at: np.ndarray, z: float) -> np.ndarray:
    """The two ends of a curve at each of a few places. Call it on the host."""

    def values(x: Array) -> np.ndarray:
        params = surface.params(x, _first(x))
        return np.array([curve(take(params, i), at) for i in range(len(x))])

    def local(x: Array, index: np.ndarray) -> Local:
        return surface.curve(x, _first(x), curve, at[index])

    return _extremes(surface, _Quantities(values, local, np.zeros(at.size, dtype=bool)), z)


def _first(x: Array) -> np.ndarray:
    """Every point belongs to the surface's only fit."""
    return np.zeros(len(x), dtype=int)


def _extremes(surface: Surface, quantities: _Quantities, z: float) -> np.ndarray:
    """The least and the greatest of each quantity in the confidence region.

    A ridge may bend so that one quantity's walk goes where another's could not. Each end
    therefore sets out again from the most extreme point that any walk, or the search for the
    estimate, found inside the region.
    """
    size, peaks = quantities.boxed.size, surface.peaks[0]
    indices, signs = np.repeat(np.arange(size), 2), np.tile([-1.0, 1.0], size)
    heights = surface.value(peaks, _first(peaks))
    peaks = select(heights > heights[0] - z**2 / 2, peaks, peaks[:1])
    ends, points = np.full(2 * size, -np.inf), np.tile(peaks[0], (2 * size, 1))
    pending = np.ones(2 * size, dtype=bool)
    for _ in range(_SWEEPS):
        walks = _Walks(surface, quantities, indices[pending], signs[pending], heights[0])
        found, points[pending] = walks.run(points[pending], z)
        ends[pending] = np.maximum(found, ends[pending])
        inside = np.concatenate([points, peaks])
        reach = np.nan_to_num(quantities.values(inside)[:, indices] * signs, nan=-np.inf)
        slack = 1e-6 * np.abs(np.nan_to_num(ends - reach[len(points)], posinf=0.0))
        points, pending = inside[reach.argmax(0)], reach.max(0) > ends + slack
        if not pending.any():
            break
    return (ends * signs).reshape(-1, 2)


class _Walks(NamedTuple):
    """For each walk, a quantity and the sign that makes its end a maximum."""

    surface: Surface
    quantities: _Quantities
    which: np.ndarray
    sign: np.ndarray
    top: Array

    def run(self, origin: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
        """Raise each quantity until the likelihood has fallen far enough, then close in on that.

        Returns the quantities there, and the last points inside.
        """
        everyone, boxed = np.arange(len(origin)), self.quantities.boxed[self.which]
        here = self.surface.local(origin, _first(origin))
        inner = self._trial(0.0 * everyone, origin, here, self._quantity(origin, everyone).value)
        centre = np.where(boxed, np.clip(inner.value, -_LOGIT_LIMIT, _LOGIT_LIMIT), inner.value)
        slope = self._quantity(inner.start, everyone).gradient
        curvature, axes = np.linalg.eigh(np.nan_to_num(here.information, posinf=0.0, neginf=0.0))
        unit = np.sqrt((dot(axes.mT, slope[:, None]) ** 2 / (np.abs(curvature) + 1)).sum(-1))
        farthest = np.where(boxed, _LOGIT_LIMIT - centre, _OPEN_AFTER * np.sqrt(dot(slope, slope)))
        inner = inner._replace(value=centre, root=np.minimum(inner.root, z - 1e-9))
        outer = inner._replace(distance=inner.distance + np.inf, root=inner.distance + np.inf)
        with meter("profiling", "ends") as show:
            for count in range(_MOST_TRIALS):
                close = (outer.root - z) * (z - inner.root) < 1e-6
                if not (live := np.flatnonzero(~close & (inner.distance < farthest))).size:
                    break
                show(everyone.size - live.size, everyone.size)
                distance = _next_distance(inner, outer, z, count, unit, farthest)
                new = self._settle(
                    live, distance[live], centre[live], unit[live], inner.start[live]
                )
                inner = put(inner, live, select(new.root < z, new, take(inner, live)))
                outer = put(outer, live, select(new.root < z, take(outer, live), new))
        share = (z - inner.root) / (outer.root - inner.root)
        crossing = inner.value + share * (outer.value - inner.value)
        return np.where(np.isinf(outer.root) | np.isnan(crossing), np.inf, crossing), inner.x

    def _settle(
        self,
        walks: np.ndarray,
        distance: np.ndarray,
        centre: np.ndarray,
        unit: np.ndarray,
        x: Array,
    ) -> _Trial:
        """Climb from x, with a spring at `distance` from each centre; `unit` is one error."""
        anchor, stiffness = centre + distance, _STIFFNESS / unit**2

        def local(x: Array, job: Array) -> Local:
            held = self._quantity(x, walks[job])
            stretch, slope = held.value - anchor[job], held.gradient
            force = stiffness[job] * stretch
            bend = stiffness[job, None, None] * slope[:, None] * slope[..., None]
            bend -= force[:, None, None] * held.information
            spring = Local(
                -force * stretch / 2, -force[:, None] * slope, bend, np.abs(diagonal(bend))
            )
            return self.surface.local(x, _first(x)).plus(spring)

        objective = Objective(local, self.surface.evaluations)
        peak = climb(objective, begin(x, owner=np.arange(len(x))), Route())
        value = self._quantity(peak.x, walks).value
        height = peak.local.value + stiffness * (value - anchor) ** 2 / 2
        return self._trial(distance, peak.x, peak.local._replace(value=height), value)

    def _quantity(self, x: Array, walks: np.ndarray) -> Local:
        found, sign = self.quantities.local(x, self.which[walks]), self.sign[walks]
        return Local(*((sign * part.T).T for part in found))

    def _trial(self, distance: np.ndarray, x: Array, local: Local, value: Array) -> _Trial:
        fall = self.top - local.value
        root = np.where(np.isnan(fall), np.inf, np.sqrt(2 * np.maximum(fall, 0)))
        is_loose = np.abs(diagonal(local.information)) < _NO_CURVATURE
        start = np.where(is_loose, np.clip(x, -_PULLED_IN, _PULLED_IN), x)
        return _Trial(distance, root, np.asarray(value), np.asarray(x), start)


def _next_distance(
    inner: _Trial, outer: _Trial, z: float, count: int, unit: np.ndarray, farthest: np.ndarray
) -> np.ndarray:
    """Outward until the end is bracketed, and then by false position, with a safer third step."""
    # Short strides keep each ascent on the ridge that leads from the estimate.
    stretch = np.clip(1.05 * z / (inner.root + 1e-9), 1.05, 2.0)
    outward = np.minimum(stretch * inner.distance if count else unit, farthest)
    margin = 0.2 if count % 3 == 2 else 1e-3
    share = np.clip((z - inner.root) / (outer.root - inner.root), margin, 1 - margin)
    between = inner.distance + share * (outer.distance - inner.distance)
    return np.where(np.isinf(outer.distance), outward, between)
