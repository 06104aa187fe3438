"""Lines through the working values, from which starts take their shares of the rows."""

import math
from typing import NamedTuple

import numpy as np

from jaxmix._methods.mixture.chance import random_rows, uniforms
from jaxmix._methods.regression.chart import free_coefficients
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import some
from jaxmix._methods.regression.points import Points
from jaxmix._methods.regression.rough import least_squares
from jaxmix._model.arrays import Array, dot, namespace
from jaxmix._model.numerics import HALF_LOG_2PI

# A search for a missed line tries so many through a few rows each, and refines the best by EM.
_TRIALS, _PARALLEL_TRIALS, _REFINEMENTS = 12, 3, 3
_NARROWEST, _WIDEST = 0.01, 0.7  # of the trial lines, as shares of the fit's own width
_FEWEST_ROWS = 5.0  # that a trial line is supposed to hold
_NORMAL_WIDTH = math.sqrt(math.tau * math.e)  # one over a normal's typical density, in sds


class Cloud(NamedTuple):
    """The working values of the family with the widest support, over its location's columns."""

    design: Array
    z: Array
    noise: Array
    weights: Array
    precision: Array
    log_stretch: Array
    pooled: Array  # the slopes of one line through all the rows
    stiff: Array  # which of them a component cannot have to itself
    key: Array  # of the start's random numbers

    def fit(self, shares: Array) -> Array:
        """The line through shares of the rows."""
        return least_squares(self.design, self.z, shares * self.precision, self.pooled, self.stiff)

    def residual(self, line: Array) -> Array:
        """The working values less a line."""
        return self.z - (line[:, None] @ self.design)[:, 0]


def cloud_of(
    layout: Layout, points: Points, design: Array, origin: Array, key: Array
) -> Cloud | None:
    """The cloud of stacked points; None if no family has a parameter."""
    every = zip(layout.groups, points.groups, strict=True)
    groups = [(member, at, own) for (member, at), own in every if estimated(member)]
    if not groups:
        return None
    member, places, own = min(groups, key=lambda g: (g[0].support[0], -g[0].support[1]))
    xp, first = namespace(own.z), layout.parameters[estimated(member)[0]]
    columns, precision = some(design, first.columns), own.precision(member)
    pooled = own.sign[:, None] * first.part(origin)[:, first.entries(places)[0]]
    level = average(own.z - (pooled[:, None] @ columns)[:, 0], own.weights)
    pooled = pooled + level * (np.arange(len(first.columns)) == 0)
    stiff = xp.broadcast_to(~first.part(free_coefficients(layout)[1]).any(0), pooled.shape)
    return Cloud(
        columns, own.z, own.noise, own.weights, precision, own.log_stretch, pooled, stiff, key
    )


def average(values: Array, weights: Array) -> Array:
    """The weighted mean over the rows, in a column."""
    return (dot(values, weights) / weights.sum(-1))[:, None]


def direction(design: Array, key: Array) -> Array:
    """Each row's place along one column, or as often along a random mixture of them all."""
    xp, u = namespace(design), uniforms(key, 2, design.shape[1])
    mixture, is_single = u[:, 1:] - 0.5, u[:, :1] < 0.5
    largest = xp.abs(mixture).max(-1, keepdims=True, initial=0)
    mixture = xp.where(is_single & (abs(mixture) < largest), 0.0, mixture)
    mixture = mixture / xp.sqrt(dot(mixture, mixture))[:, None]
    return (mixture[:, None] @ design[:, 1:])[:, 0]


def fanning(cloud: Cloud, residual: Array) -> Array:
    """Each row's place along the direction in which the residuals fan out most.

    Where lines cross, that is the direction in which their slopes differ (Li, 1992).
    """
    xp, columns, weights = namespace(residual), cloud.design[:, 1:], cloud.weights
    size = xp.abs(residual) / xp.sqrt(cloud.noise + average(residual**2, weights) + 1e-30)
    excess = weights * (size - average(size, weights))
    axes = xp.linalg.eigh((columns * excess[:, None]) @ columns.mT)[1][..., -1]
    oblique = np.sqrt(2.0 + np.arange(axes.shape[-1], dtype=axes.dtype))  # fixes the axis's sign
    axes = axes * xp.sign(axes @ oblique)[:, None]
    return (axes[:, None] @ columns)[:, 0]


def tilted(residual: Array, along: Array, angle: Array, shape: Array) -> Array:
    """A key whose runs are lines that cross at a place set by `angle`.

    For some values of `shape` they are parallel instead, or are pieces along the covariate.
    """
    xp = namespace(residual)
    crossed = residual * (xp.cos(np.pi * angle) + xp.sin(np.pi * angle) * along)
    has_covariate = (along != 0).any(-1, keepdims=True)
    return xp.where(has_covariate & (shape > 0.3), xp.where(shape > 0.8, along, crossed), residual)


def thresholds(key: Array, weights: Array, levels: Array, blend: Array | float) -> Array:
    """The quantiles of a key; or, as `blend` goes to one, those shares of its range."""
    xp, order = namespace(key), namespace(key).argsort(key, axis=-1)
    ends = xp.concatenate([levels, 0 * weights[:, :1] + np.array([1e-9, 1 - 1e-6], key.dtype)], -1)
    places = random_rows(xp.take_along_axis(weights, order, -1), ends)
    found = xp.take_along_axis(key, xp.take_along_axis(order, places, -1), -1)
    low, high = found[:, -2:-1], found[:, -1:]
    return (1 - blend) * found[:, :-2] + blend * (low + levels * (high - low))


def worst_first(cloud: Cloud, each: Array, focus: Array) -> Array:
    """Chances that favour the rows a fit describes worst, and even out as `focus` goes to one."""
    xp, is_real = namespace(each), cloud.weights > 0
    order = xp.argsort(xp.where(is_real, each + cloud.log_stretch, np.inf), axis=-1)
    rank = cloud.design.shape[1] + xp.argsort(order, axis=-1).astype(each.dtype)
    return is_real * rank ** -xp.floor(3 - 3 * focus)


def missed_line(cloud: Cloud, each: Array, chances: Array, size: Array) -> Array:
    """Each row's share in a line that has more rows near it than a fit expects.

    `each` is the rows' log-likelihood under the fit. The trial lines go through a few rows each,
    drawn with these `chances`.
    """
    xp, weights, (lanes, count, _) = namespace(each), cloud.weights, cloud.design.shape
    log_density, total = xp.clip(each + cloud.log_stretch, -60, 60), weights.sum(-1, keepdims=True)
    rows = random_rows(chances, uniforms(cloud.key, 3, _TRIALS * count))
    few = xp.take_along_axis(cloud.design, rows[:, None], -1).reshape(lanes, count, _TRIALS, count)
    z = xp.take_along_axis(cloud.z, rows, -1).reshape(lanes, _TRIALS, count)
    trial = np.arange(_TRIALS)[:, None]
    n_free = xp.where(
        trial < _PARALLEL_TRIALS, 1, 1 + (~cloud.stiff[:, None, 1:]).sum(-1, keepdims=True)
    )
    used = (np.arange(count) < n_free).astype(each.dtype)
    line = least_squares(
        xp.swapaxes(few, 1, 2), z, used, cloud.pooled[:, None], cloud.stiff[:, None]
    )

    has_density = weights * (abs(log_density) < 30)
    usual = xp.exp(-dot(log_density, has_density) / (has_density.sum(-1) + 1e-30)) / _NORMAL_WIDTH
    narrowing = _WIDEST * (_NARROWEST / _WIDEST) ** uniforms(cloud.key, 4, _TRIALS)
    share = _FEWEST_ROWS / total * xp.maximum(total / (3 * _FEWEST_ROWS), 1.0) ** size**2

    def odds(residual: Array, variance: Array, share: Array) -> Array:
        """For each row, of coming from a line against coming from the fit."""
        variance = variance + cloud.noise[:, None]
        exponent = -0.5 * residual**2 / variance - (log_density + HALF_LOG_2PI)[:, None]
        return share[:, None] * xp.exp(xp.clip(exponent, -60, 60)) / xp.sqrt(variance)

    variance = (usual[:, None] * narrowing)[..., None] ** 2
    # A row that stands for many is evidence of a narrow line only once.
    ratio = odds(cloud.z[:, None] - line @ cloud.design, variance, share)
    gains = xp.log1p(ratio * weights[:, None]).sum(-1)
    # A line gains from the rows that it was drawn through, the more so the narrower it is.
    best = xp.argmax(gains + n_free[..., 0] * xp.log(narrowing), -1)[:, None, None]
    line, least = (xp.take_along_axis(a, best, 1)[:, 0] for a in (line, variance))
    variance, residual = least, cloud.residual(line)
    for step in range(_REFINEMENTS + 1):
        ratio = odds(residual[:, None], variance[:, None], share)[:, 0]
        taken = ratio / (1 + ratio)
        if step < _REFINEMENTS:
            residual, mass = cloud.residual(cloud.fit(taken)), dot(taken, weights)[:, None] + 1e-30
            found = dot(taken * weights, residual**2 - cloud.noise)[:, None] / mass
            variance, share = xp.maximum(found, least / 4), xp.minimum(mass / total, 0.5)
    return taken
