"""The curves of a mixture, and their confidence bands."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.estimator import Estimate
from jaxmix._engine.progress import progress
from jaxmix._inference import delta, profile
from jaxmix._model import distribution
from jaxmix._model.constraints import POSITIVE, UNIT, Bounds, Params, constrain, unconstrain
from jaxmix._model.families.base import Family
from jaxmix._model.numerics import LOG_ZERO, as_float

NAMES = ("pdf", "cdf", "sf", "hazard", "quantile")
# Interquartile ranges from a quantile at which its limit is sought; beyond them it is open.
_STEPS = 4.0 ** np.arange(-1, 4)
_ENDLESS = 200.0  # a log density that a walk reaches only where its arithmetic gives out
# Wald limits of a quantile are kept if the band of the CDF puts them within this factor as far out.
_AGREEMENT = 1.5


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def values(family: Family, curve: str, reach: int, params: Params, x: Array) -> Array:
    """A curve at x."""
    flat = as_float(x).ravel()

    def tail(side: int, x: Array) -> Array:
        value = distribution.log_cdf_sf(family, params, x, reach)[side]
        unreached = (reach > 0) & jnp.isfinite(x) & (jnp.minimum(x, family.support[1]) > reach)
        return jnp.where(unreached, jnp.nan, jnp.minimum(value, 0.0))

    def log_pdf() -> Array:
        value = distribution.log_pdf(family, params, flat)
        return jnp.where(value < LOG_ZERO / 2, -jnp.inf, value)

    curves: dict[str, Callable[[], Array]] = {
        "logpdf": log_pdf,
        "pdf": lambda: jnp.exp(log_pdf()),
        "cdf": lambda: jnp.exp(tail(0, flat)),
        "logcdf": lambda: tail(0, flat),
        "logsf": lambda: tail(1, flat),
        "sf": lambda: jnp.exp(tail(1, flat)),
        "hazard": lambda: jnp.exp(log_pdf() - tail(1, flat - family.discrete)),
        "quantile": lambda: distribution.quantile(family, params, flat, reach),
    }
    missing = jnp.isnan(flat) | jnp.isnan(params["weight"]).any()
    return jnp.where(missing, jnp.nan, curves[curve]()).reshape(jnp.shape(x))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def wald_band(
    family: Family, curve: str, reach: int, level: float, params: Params, cov: Array, x: Array
) -> delta.Interval:
    """A curve with limits by the delta method."""
    function = functools.partial(values, family, curve, reach, x=x)
    return delta.propagate(function, params, cov, level, _bounds(family, curve))


def profile_band(
    problem: tuple[Any, Estimate, Any], curve: str, reach: int, x: np.ndarray, z: float
) -> np.ndarray:
    """A curve's lower and upper limits, where the log-likelihood has fallen by z²/2."""
    family, params = problem[0].family, problem[1].params
    link = _Link(family, "cdf" if curve in ("sf", "quantile") else curve, reach)
    walk = profile.curve_ends(*problem, link, z)

    def ends(x: float) -> np.ndarray:
        centre = evaluate(link.__call__, params, np.array([x]))[0]
        # Outside the support, and at its ends, a curve is the same for all parameters.
        return walk(x) if abs(centre) < -LOG_ZERO / 2 else np.full(2, centre)

    def limits(x: float) -> np.ndarray:
        if curve == "quantile":
            return _quantile_limits(family, params, ends, x)
        links = -ends(x)[::-1] if curve == "sf" else ends(x)
        if curve in ("pdf", "hazard") and links[1] > _ENDLESS:
            links[1] = np.inf
        return evaluate(lambda u: constrain(u, _bounds(family, curve)), links)

    found = list(progress(((1, limits(point)) for point in x.flat), x.size, "profiling"))
    return np.reshape(found, (-1, 2)).T.reshape(2, *x.shape)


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
    failing = 1 - params["weight"][-1] * distribution.has_atom(params)
    marks = failing * np.array([0.25, 0.75, min(p / failing, 0.999)])
    marks = evaluate(functools.partial(values, family, "quantile", 0), params, marks)
    first, third, start = evaluate(lambda x: unconstrain(x, family.support), marks)

    def place(steps: float) -> float:
        return evaluate(lambda u: constrain(u, family.support), start + steps * (third - first))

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


class _Link(NamedTuple):
    """A curve on its unconstrained scale, computed from logs so that far tails keep their slope."""

    family: Family
    curve: str
    reach: int

    def __call__(self, params: Params, x: Array) -> Array:
        at = functools.partial(values, self.family, reach=self.reach, params=params)
        if self.curve == "cdf":
            return at("logcdf", x=x) - at("logsf", x=x)
        if self.curve == "hazard":
            return at("logpdf", x=x) - at("logsf", x=x - self.family.discrete)
        return at("logpdf", x=x)


def _bounds(family: Family, curve: str) -> Bounds:
    return {"cdf": UNIT, "sf": UNIT, "quantile": family.support}.get(curve, POSITIVE)
