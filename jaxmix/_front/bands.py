"""Confidence bands for the curves of a mixture."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import logit

from jaxmix._engine.estimator import Estimate
from jaxmix._engine.progress import progress
from jaxmix._engine.route import host
from jaxmix._inference import delta, profile
from jaxmix._methods.base import SampleEstimator
from jaxmix._model import curves
from jaxmix._model.arrays import Array, portable
from jaxmix._model.constraints import POSITIVE, UNIT, Bounds, Params, constrain, unconstrain
from jaxmix._model.distribution import is_cured
from jaxmix._model.families.base import Family
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.sample import Sample

NAMES = ("pdf", "cdf", "sf", "hazard", "quantile")
# Interquartile ranges from a quantile at which its limit is sought; beyond them it is open.
_STEPS = 4.0 ** np.arange(-1, 4)
_ENDLESS = 200.0  # a log density that a walk reaches only where its arithmetic gives out
# Wald limits of a quantile are kept if the band of the CDF puts them within this factor as far out.
_AGREEMENT = 1.5
_POINTS_AT_ONCE = 32  # each walk is checked at every other point, so the cost grows as the square


@portable(0, 1, 2, 3)
def wald_band(
    family: Family, curve: str, reach: int, level: float, params: Params, cov: Array, x: Array
) -> delta.Interval:
    """A curve with limits by the delta method."""
    value = curves.values(family, curve, reach, params, x)
    slopes = curves.slopes(family, curve, reach, params, x, value)
    return delta.linearised(value, slopes, cov, level, _bounds(family, curve))


def profile_band(
    problem: tuple[SampleEstimator, Estimate, Sample],
    curve: str,
    reach: int,
    x: np.ndarray,
    z: float,
) -> np.ndarray:
    """A curve's lower and upper limits, where the log-likelihood has fallen by z²/2."""
    family, params = problem[0].family, problem[1].params
    link = curves.LogCurve(family, curve if curve in ("pdf", "hazard") else "odds", reach)

    def ends(x: np.ndarray) -> np.ndarray:
        found = np.stack([link(params, x)] * 2, -1)
        # Outside the support, and at its ends, a curve is the same for all parameters.
        if (varies := abs(found[:, 0]) < -LOG_ZERO / 2).any():
            found[varies] = profile.curve_ends(surface, link, x[varies], z)
        return found

    def limits(x: np.ndarray) -> np.ndarray:
        if curve == "quantile":
            return _quantile_limits(family, params, lambda x: ends(np.array([x]))[0], x[0])[None]
        links = -ends(x)[:, ::-1] if curve == "sf" else ends(x)
        if curve in ("pdf", "hazard"):
            links[links[:, 1] > _ENDLESS, 1] = np.inf
        return constrain(links, _bounds(family, curve))

    size = 1 if curve == "quantile" else _POINTS_AT_ONCE
    pieces = [x.ravel()[start : start + size] for start in range(0, x.size, size)]
    with host():
        surface = profile.surface_of(*problem)
        steps = ((piece.size, limits(piece)) for piece in pieces)
        found = [np.zeros((0, 2)), *progress(steps, x.size, "profiling", "points")]
    return np.concatenate(found).T.reshape(2, *x.shape)


def are_bent(p: np.ndarray, quantile: delta.Interval, cdf: delta.Interval, z: float) -> np.ndarray:
    """Which Wald limits of quantiles disagree with the band `cdf` at those limits.

    They do so where the CDF is nearly flat: between components, or near a cured fraction.
    """
    with np.errstate(all="ignore"):
        distance = np.abs(logit(cdf.value) - logit(p)) * cdf.value * (1 - cdf.value) / cdf.stderr
        agree = (np.abs(np.log(distance / z)) < np.log(_AGREEMENT)).all(0)
    certain = (quantile.stderr == 0) & np.isfinite(quantile.value)
    return (p > 0) & (p < 1) & ~(agree | certain)


def _quantile_limits(
    family: Family, params: Params, cdf_ends: Callable[[float], np.ndarray], p: float
) -> np.ndarray:
    """Where the band of the CDF crosses p. It may never do so, as when a fraction is cured."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    if not 0 < p < 1:
        return np.full(2, np.nan if np.isnan(p) else family.support[int(p)])
    failing = 1 - params["weight"][-1] * is_cured(family, params)
    marks = failing * np.array([0.25, 0.75, min(p / failing, 0.999)])
    marks = curves.values(family, "quantile", 0, params, marks)
    first, third, start = unconstrain(marks, family.support)

    def place(steps: float) -> float:
        return constrain(start + steps * (third - first), family.support)

    def crossing(side: int) -> float:
        @functools.cache
        def excess(steps: float) -> float:
            return np.clip(cdf_ends(place(steps))[side], -50, 50) - np.log(p / (1 - p))

        near, sign = 0.0, -np.sign(excess(0.0))
        for far in sign * _STEPS:
            if excess(far) * sign >= 0:
                return place(brentq(excess, near, far, xtol=1e-7, rtol=1e-5))
            near = far
        return family.support[int(sign > 0)]

    return np.array([crossing(1), crossing(0)])


def _bounds(family: Family, curve: str) -> Bounds:
    return {"cdf": UNIT, "sf": UNIT, "quantile": family.support}.get(curve, POSITIVE)
