"""The exact profile with proportions held: the curve in θ, and tests of given proportions."""

import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.newton import Local, begin
from jaxmix._engine.route import Route, host
from jaxmix._methods.anderson.chart import LEAST_LOG_WEIGHT
from jaxmix._methods.anderson.data import Data
from jaxmix._methods.anderson.estimator import Logistic
from jaxmix._methods.anderson.exact import Profile
from jaxmix._model.arrays import Array

# Far from the estimate, flatter slopes than its own may lead to a higher peak. So these multiples
# of its coordinates are tried as well.
_FLATTER = (0.0, 0.1, 0.4)
_CLEARLY_INSIDE = 0.01  # in deviance; a walk finds its own end more closely than this
_PRECISION = 1e-7  # of an end


def deviances(settled: Logistic, data: Data, weights: np.ndarray) -> np.ndarray:
    """Twice the fall in log-likelihood for each row of `weights`, in which NaN means free."""
    with host():
        profile = settled.profile(settled.prepare(data))
        return _deviances(profile, profile.locate(settled.init), weights)


def widen(settled: Logistic, data: Data, limits: np.ndarray, critical: float) -> np.ndarray:
    """Intervals for the proportions, extended wherever a flatter log ratio fits well enough.

    A walk from the estimate stays on its ridge, which need not be the highest one at the end.
    """
    limits, k = np.array(limits), len(limits)
    classes, sides = np.nonzero(limits != [0, 1])
    if not classes.size:
        return limits
    with host():
        profile = settled.profile(settled.prepare(data))
        best, ends = profile.locate(settled.init), limits[classes, sides]

        def excess(shares: np.ndarray | float, classes: np.ndarray) -> np.ndarray:
            held = np.where(classes[:, None] == np.arange(k), np.reshape(shares, (-1, 1)), np.nan)
            return _deviances(profile, best, held) - critical

        at_side, at_end = excess(np.append(sides, ends), np.tile(classes, 2)).reshape(2, -1)
        ends = np.where(at_side < 0, sides, ends)
        for i in np.flatnonzero(~(at_side < 0) & (at_end < -_CLEARLY_INSIDE)):
            from scipy.optimize import brentq  # slow to import, and it adds a warning filter

            bracket, chosen = (ends[i], sides[i]), classes[i, None]
            ends[i] = brentq(lambda a, s=chosen: excess(a, s)[0], *bracket, xtol=_PRECISION)
    limits[classes, sides] = ends
    return limits


def _deviances(profile: Profile, best: Array, weights: np.ndarray) -> np.ndarray:
    chart = profile.chart
    log_weight, coef = chart.unpack(best)
    log_weight = np.maximum(log_weight, LEAST_LOG_WEIGHT)
    starts = [
        chart.pack(log_weight, a * coef) for a in np.append(np.array(_FLATTER) / chart.unit, 1.0)
    ]

    def local(x: Array, owner: Array) -> Local:
        return profile._replace(held=weights[owner]).local(x)

    owner = np.repeat(np.arange(len(weights)), len(starts))
    ascents = begin(np.tile(starts, (len(weights), 1)), owner=owner)
    peaks = climb(Objective(local, chart.design.evaluations), ascents, Route())
    heights = np.fmax.reduce(peaks.local.value.reshape(len(weights), -1), 1)
    return 2 * np.maximum(profile.value(best) - heights, 0.0)
