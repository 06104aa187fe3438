"""What users ask of one mixture beyond its curves: remaining life, cut-offs, the unseen.

Each function returns a `Quantity`. Whatever grid it needs is laid out once, from the estimates,
so that it is a smooth function of any parameters nearby. All are for the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxmix._model import curves, distribution, draws
from jaxmix._model.arrays import Array, take
from jaxmix._model.constraints import POSITIVE, REAL, UNIT, Bounds, Params
from jaxmix._model.families.base import Family, defines
from jaxmix._model.families.mixed import by_group, groups_of
from jaxmix._model.families.series import ZeroTruncated
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample, frequencies

# An integral's panels end at these quantiles of each component, and at distances that double.
_LEVELS = expit(np.linspace(-24, 24, 33))
_DOUBLINGS = np.arange(-40.0, 100.0)  # times the mixture's own spread
_NODES = 8  # in each panel, enough for twelve digits of a power
_RARE = 1e-3  # a cut-off with less of the mixture beyond it is not worth reporting
_SUBDIVISIONS, _ROUNDS = 32, 4  # in the search for a cut-off, before a last interpolation


class Quantity(NamedTuple):
    """A function of a mixture's parameters, and the range of its values."""

    of: Callable[[Params], np.ndarray]
    bounds: Bounds


def survival_given(family: Family, age: np.ndarray, x: np.ndarray) -> Quantity:
    """P(X > x) for a unit that has lasted to `age`."""
    points = np.stack(np.broadcast_arrays(np.maximum(x, age), age))
    reach = find_reach(family, points)

    def of(params: Params) -> np.ndarray:
        later, now = curves.values(family, "logsf", reach, params, points)
        return np.where(np.exp(now) > 0, np.exp(later - now), np.nan)

    return Quantity(of, UNIT)


def remaining_life(family: Family, estimates: Params, ages: np.ndarray) -> Quantity:
    """The mean of X - age for a unit that has lasted to each age."""
    marks = landmarks(family, estimates)
    rules = [_panels(marks - age, np.ptp(np.quantile(marks, [0.45, 0.55]))) for age in ages.flat]

    def of(params: Params) -> np.ndarray:
        found = []
        for age, (nodes, weights) in zip(ages.flat, rules, strict=True):
            logs = curves.values(family, "logsf", 0, params, np.append(age + nodes, age))
            areas = (np.exp(logs[:-1] - logs[-1]).reshape(nodes.shape) * weights).sum(1)
            found.append(_with_tail(areas) if logs[-1] > np.log(np.finfo(float).tiny) else np.nan)
        return np.reshape(found, ages.shape)

    return Quantity(of, POSITIVE)


def restricted_mean(family: Family, estimates: Params, ends: np.ndarray) -> Quantity:
    """The mean of the lesser of X and each end."""
    marks, is_positive = landmarks(family, estimates), family.support[0] >= 0
    unit = np.ptp(np.quantile(marks, [0.45, 0.55]))
    # The area under survival from zero; or else the end, less the area under the CDF below it.
    rules = [
        _panels(marks, unit, e) if is_positive else _panels(e - marks, unit) for e in ends.flat
    ]

    def of(params: Params) -> np.ndarray:
        found = []
        for end, (nodes, weights) in zip(ends.flat, rules, strict=True):
            curve, x = ("sf", nodes) if is_positive else ("cdf", end - nodes)
            areas = (curves.values(family, curve, 0, params, x) * weights).sum(1)
            found.append(min(end, 0) + areas.sum() if is_positive else end - _with_tail(areas))
        return np.where(np.isnan(ends), np.nan, np.reshape(found, ends.shape))

    return Quantity(of, POSITIVE if is_positive else REAL)


def has_moments(family: Family) -> bool:
    """Whether every component's family knows its mean and its variance."""
    members = [member for member, _ in groups_of(family, 1)]
    return all(defines(member, name) for member in members for name in ("mean", "variance"))


def component_moments(family: Family) -> dict[str, Quantity]:
    """Each component's mean and standard deviation."""

    def of(params: Params) -> np.ndarray:
        return np.array(distribution.each_component(distribution.mean_and_sd, family, params))

    means = POSITIVE if family.support[0] >= 0 else REAL
    return {
        "mean": Quantity(lambda p: of(p)[0], means),
        "sd": Quantity(lambda p: of(p)[1], POSITIVE),
    }


def cutoffs(family: Family, estimates: Params) -> tuple[Quantity, np.ndarray]:
    """The values at which the likeliest component changes, and the likeliest on each side."""
    marks = landmarks(family, estimates)
    grid = np.unique(_subdivided(family, marks[:-1], marks[1:], _NODES))
    grid = grid[(grid != 0) | (not family._zero_mass)]
    reach = find_reach(family, grid)
    below, above = (curves.values(family, side, reach, estimates, grid) for side in ("cdf", "sf"))
    above = above - estimates["weight"][-1] * distribution.is_cured(family, estimates)
    likeliest = _log_joint(family, estimates, grid).argmax(0)
    places = np.flatnonzero((np.diff(likeliest) != 0) & (below[1:] > _RARE) & (above[:-1] > _RARE))
    sides = np.append(
        likeliest[places], likeliest[places[-1] + 1 if places.size else len(grid) // 2]
    )

    def crossing(params: Params, pair: np.ndarray, near: float) -> float:
        x = grid
        for _ in range(_ROUNDS + 1):
            lead = np.subtract(*_log_joint(family, params, x)[pair])
            if not (falls := np.flatnonzero((lead[:-1] >= 0) & (lead[1:] < 0))).size:
                return np.nan
            i = falls[np.abs(x[falls] - near).argmin()]
            found = x[i] + (x[i + 1] - x[i]) * lead[i] / (lead[i] - lead[i + 1])
            x = np.unique(_subdivided(family, x[i], x[i + 1], _SUBDIVISIONS))
        return found

    def of(params: Params) -> np.ndarray:
        return np.array(
            [crossing(params, sides[i : i + 2], grid[at]) for i, at in enumerate(places)]
        )

    return Quantity(of, POSITIVE if family.support[0] >= 0 else REAL), sides


def misclassified(family: Family, cuts: np.ndarray, sides: np.ndarray) -> Quantity:
    """The share of each component that falls on another's side of these cut-offs."""
    edges, reach = np.concatenate([[-np.inf], cuts, [np.inf]]), find_reach(family, cuts)

    def of(params: Params) -> np.ndarray:
        k = len(_log_joint(family, params, edges[:1]))
        below, above = (
            np.exp(distribution.curve_terms(family, params, side, edges, reach, 0).value[:k])
            for side in ("below", "above")
        )
        mass = np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above))  # keeps small tails
        return (mass * (sides != np.arange(k)[:, None])).sum(1)

    return Quantity(of, UNIT)


def odds_unseen(family: Family, sample: Sample) -> Callable[[Params], np.ndarray]:
    """For each row, how many units like it went unseen, on average."""
    if sample.truncation is None:
        assert isinstance(family, ZeroTruncated)
        whole, zero = family.family, np.zeros(1)

        def by_component(params: Params) -> np.ndarray:
            missed = np.exp(distribution.curve_terms(whole, params, "at", zero, 0, 0).value[:, 0])
            return params["weight"] @ (missed / (1 - missed)) + 0 * frequencies(sample)

        return by_component
    start, stop = (np.asarray(end, float) for end in sample.truncation)
    reach = find_reach(family, (start, stop))

    def by_window(params: Params) -> np.ndarray:
        missed = curves.values(family, "cdf", reach, params, start)
        missed = missed + curves.values(family, "sf", reach, params, stop) * (stop < np.inf)
        return np.asarray(missed / (1 - missed))

    return by_window


def landmarks(family: Family, params: Params) -> np.ndarray:
    """Sorted values, between which every component's density is smooth."""
    found = [
        draws.quantiles(member, take(own, i), _LEVELS)
        for member, places, own in by_group(family, params)
        for i in range(len(places))
    ]
    marks = np.unique(found)
    return marks[np.isfinite(marks)]


def _panels(marks: np.ndarray, unit: float, end: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights from zero to `end`, with a row for each panel."""
    ladder = unit * 2**_DOUBLINGS
    edges = np.concatenate([[0.0], ladder, marks[marks < ladder[-3]]])
    edges = np.unique(edges.clip(0.0, max(end, 0.0)))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


def _with_tail(areas: Array) -> float:
    """The total of the panels' areas and of all beyond, where a power makes a geometric series."""
    ratio = areas[-1] / areas[-2] if areas[-1] > 0 else 0.0
    return float(areas.sum() + areas[-1] * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else np.inf


def _log_joint(family: Family, params: Params, x: np.ndarray) -> np.ndarray:
    """The log of each component's weight times its density; a point mass is left out."""
    terms = distribution.curve_terms(family, params, "at", x, 0, 0).value
    joint = np.asarray(terms + np.log(params["weight"])[:, None])
    return joint[: len(joint) - distribution.has_point_mass(family, params)]


def _subdivided(family: Family, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    points = np.linspace(low, high, count + 1)
    return points.round() if family.discrete else points
