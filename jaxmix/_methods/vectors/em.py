"""EM, which climbs every start, with the extrapolation of Varadhan and Roland (2008).

A step is two matrix products with the rows' features. The columns must be standardised.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import SAME_HEIGHT
from jaxmix._engine.route import Route
from jaxmix._methods.mixture.ranking import CLOSE
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.likelihood import Marginals, marginals, posterior
from jaxmix._methods.vectors.table import Table, summed
from jaxmix._model.arrays import Array, Result, dot, join, namespace, repeat, select, update
from jaxmix._model.numerics import epsilon

_MOST_CYCLES = 200  # of three steps each; Newton's method takes a slower ridge from there
_STRIDE_GROWTH = 4.0  # of the longest extrapolation, after one that succeeded
_CYCLES_LEFT = 50.0  # an ascent is given up if so many rises like its last would set no record
_ROUNDINGS = 16  # a log-likelihood is uncertain by so many units in its last place
_COLLAPSED = 0.1  # the share of a variance, in some direction, that is owed to rounding's guard
_SHARING = 2**13  # evaluations; so a data set's lanes go eight at a time, and share features


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Stacked tables, and the mixture that is fitted to each."""

    table: Table
    layout: Layout = static()
    ridge: float = static(0.0)  # added to every variance

    def each(self, function: Callable[..., Result], jobs: tuple[Any, ...], route: Route) -> Result:
        """`function(model, *arguments)` for jobs (owner, *arguments)."""
        work = self.table.size * self.layout.k
        if len(self.table.x) > 1 or route.device is not None:
            return side_by_side(function, self, jobs, route, work)
        shared = functools.partial(function, self)
        return side_by_side(lambda _, *a: shared(*a), None, jobs, route, min(work, _SHARING))


class Ascent(NamedTuple):
    """The state of an ascent by EM, and what it is to achieve."""

    point: Array
    value: Array  # of the point one step before
    rise: Array  # in the last cycle
    stride: Array  # the longest extrapolation that it may take
    cycles: Array
    done: Array
    has_collapsed: Array
    owner: Array
    tolerance: Array  # the rise at which it stops
    patience: Array  # the cycles after which it stops anyway
    record: Array  # it is given up if it cannot come close to this value,
    known: Array  # or if it reaches a peak of this one

    @property
    def converged(self) -> Array:
        """Whether it has stopped rising."""
        return self.rise < _enough(self.tolerance, self.value)


def begin(points: Array, owner: Array, tolerance: Array | float, **goals: Any) -> Ascent:
    """Ascents from some points; `goals` are any of `done`, `patience`, `record` and `known`."""
    zero = namespace(points).zeros(points.shape[:-2], points.dtype)
    usual = {"done": 0, "patience": _MOST_CYCLES, "record": -np.inf, "known": -np.inf}
    done, *aims = (zero + value for value in (usual | goals).values())
    first = points, zero - np.inf, zero + np.inf, zero + 1, zero, done > 0, zero > 0
    return Ascent(*first, owner + zero.astype(int), zero + tolerance, *aims)


def ascend(model: Model, ascents: Ascent, route: Route) -> Ascent:
    """Finish a list of ascents. Only those that are still rising take each cycle."""

    def advance(some: Ascent) -> Ascent:
        return model.each(_cycle, (some.owner, some), route)

    xp = namespace(ascents.point)
    return repeat(xp, lambda a: ~a.done.all(), lambda a: update(~a.done, advance, a, a), ascents)


def step(model: Model, point: Array) -> tuple[Array, Array]:
    """The log-likelihood at a point, and EM's next point."""
    layout, table = model.layout, model.table
    common = _in_features(layout, point, None) if table.seen is None else None

    def expect(part: Table) -> tuple[Array, Array]:
        own, coefficients = common or _in_features(layout, point, part.seen)
        features = layout.features(part.x)
        each, shares = posterior(coefficients @ features, part)
        sums = (shares * part.weights[:, :, None]) @ features.mT
        sums = sums if common else _with_missing_cells(layout, point, own, sums)
        return dot(each, part.weights).sum(1), sums.sum(1)

    value, sums = summed(expect, table, point, 1)
    count = sums[..., :1] + 1e-30
    _, mean, squares = layout.split(sums / count)
    packed = squares - mean[..., layout.pairs[0]] * mean[..., layout.pairs[1]]
    return value, constrained(model, join([count / count.sum(1, keepdims=True), mean, packed], -1))


def constrained(model: Model, point: Array) -> Array:
    """The best point of the model's type of covariance, from each component's own moments."""
    layout, (weight, mean, packed) = model.layout, model.layout.split(point)
    packed = join([packed[..., : layout.d] + _guard(model, mean), packed[..., layout.d :]], -1)
    if layout.covariance == "tied":
        packed = weight[:, None] @ packed + 0 * packed
    if layout.covariance == "spherical":
        packed = packed.mean(-1, keepdims=True) + 0 * packed
    return join([point[..., : 1 + layout.d], packed], -1)


def collapsed(model: Model, point: Array) -> Array:
    """Which components have no spread left in some direction."""
    own = marginals(model.layout, point, None)
    share = dot((own.whitener**2).sum(-2), _guard(model, own.mean))[:, 0]
    return ~(share < (np.inf if model.ridge else _COLLAPSED))


def _guard(model: Model, mean: Array) -> Array:
    """Added to variances that are differences of moments, lest rounding make them negative."""
    return epsilon() ** 0.75 * (1 + mean**2) + model.ridge


def _enough(tolerance: Array, value: Array) -> Array:
    return tolerance + _ROUNDINGS * epsilon() * namespace(value).abs(value)


def _cycle(model: Model, state: Ascent) -> Ascent:
    """Two steps, a leap along the parabola through them, and a third step from there."""
    xp, start = namespace(state.point), state.point
    first = step(model, start)[1]
    plain = step(model, first)
    slope, bend = first - start, plain[1] - 2 * first + start
    length = xp.sqrt((slope**2).sum((1, 2)) / ((bend**2).sum((1, 2)) + 1e-30))
    length = xp.clip(length, 1.0, state.stride)[:, None, None]
    leapt = step(model, start + 2 * length * slope + length**2 * bend)
    is_better = leapt[0] >= plain[0]
    value, point = select(is_better, leapt, plain)
    stride = xp.maximum(length[:, 0, 0] * xp.where(is_better, _STRIDE_GROWTH, 0.5), 1.0)
    is_lost = xp.isnan(value)
    value, point = select(is_lost, (state.value, start), (value, point))
    rise, cycles = value - state.value, state.cycles + 1
    has_collapsed = is_lost | collapsed(model, point).any(-1)
    is_beaten = value + _CYCLES_LEFT * rise < state.record - CLOSE
    is_known = (xp.abs(value - state.known) < SAME_HEIGHT / 2) & (rise < 1)
    done = (rise < _enough(state.tolerance, value)) | (cycles >= state.patience)
    done |= has_collapsed | is_beaten | is_known
    return Ascent(point, value, rise, stride, cycles, done, has_collapsed, *state[-5:])


def _in_features(layout: Layout, point: Array, seen: Array | None) -> tuple[Marginals, Array]:
    """The marginals, and the coefficients of the features in each one's log joint."""
    own = marginals(layout, point, seen)
    precision = own.precision
    linear = (precision @ own.mean[..., None])[..., 0]
    level = own.height - 0.5 * dot(linear, own.mean)
    quadratic = -0.5 * layout.repeats * layout.packed(precision)
    return own, join([level[..., None], linear, quadratic], -1)


def _with_missing_cells(layout: Layout, point: Array, own: Marginals, sums: Array) -> Array:
    """The expected sums of whole rows' features, from those of the cells that each strip has."""
    covariance, (count, first, second) = layout.unpack(point[:, None])[2], layout.unpack(sums)
    slopes = covariance @ own.precision
    level = own.mean[..., None] - slopes @ own.mean[..., None]
    varying, n = slopes @ first[..., None], count[..., None, None]
    total = varying + n * level
    second = slopes @ (second @ slopes.mT - n * covariance) + n * covariance
    return layout.pack(count, total[..., 0], second + total * level.mT + level * varying.mT)
