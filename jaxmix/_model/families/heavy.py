"""Continuous families whose tails fall as a power, so that their moments may not exist."""

import math
from collections.abc import Mapping
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxmix._model.arrays import namespace
from jaxmix._model.constraints import POSITIVE, REAL, Bounds, Params
from jaxmix._model.families.base import Family
from jaxmix._model.incomplete_beta import beta_tail
from jaxmix._model.numerics import HALF_LOG_2PI, as_float, epsilon, log1mexp

_START_DF = 5.0  # from here an ascent feels the pull of both the Cauchy and the normal


class HeavyTailed(Family):
    """A family that a fit starts from winsorised moments, and orders by its medians."""

    def _median_and_width(self, params: Params) -> tuple[Array, Array]:
        """What stands in for the mean and the standard deviation."""
        raise NotImplementedError


class StudentT(HeavyTailed):
    """Student's t distribution, with parameters `loc`, `df` unless it is given, and `scale`.

    The mean is NaN for df <= 1. So is the variance, which is infinite for 1 < df <= 2.
    """

    def __init__(self, df: float | None = None) -> None:
        if df is not None and not (isinstance(df, Real) and 0 < df < math.inf):
            raise ValueError(f"df is {df!r}; it must be a positive number, or None to estimate it")
        self.df = None if df is None else float(df)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {"loc": REAL, **({} if self.df else {"df": POSITIVE}), "scale": POSITIVE}

    def log_prob(self, params: Params, x: Array) -> Array:
        z = (x - params["loc"]) / params["scale"]
        return _log_t_density(z, self._df(params)) - jnp.log(params["scale"])

    def log_cdf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[0]

    def log_sf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[1]

    def mean(self, params: Params) -> Array:
        return jnp.where(self._df(params) > 1, params["loc"], jnp.nan)

    def variance(self, params: Params) -> Array:
        df = self._df(params)
        finite = params["scale"] ** 2 * (1 + 2 / jnp.where(df > 2, df - 2, 1.0))
        return jnp.where(df > 2, finite, jnp.where(df > 1, jnp.inf, jnp.nan))

    def start(self, mean: Array, variance: Array) -> Params:
        df = self.df or _START_DF
        # Near the true factor, (df - 2) / df, where that exists, and positive where it does not.
        found = {"loc": mean, "df": df, "scale": jnp.sqrt(variance * df / (df + 2))}
        return {name: found[name] for name in self.constraints}

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        z = (x - params["loc"]) / params["scale"]
        left = z < 0
        direct = _log_t_beyond(jnp.where(left, -z, z), self._df(params))
        other = log1mexp(direct)
        return jnp.where(left, direct, other), jnp.where(left, other, direct)

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return params["loc"] + params["scale"] * special.stdtrit(self.df or params["df"], p)

    def _median_and_width(self, params: Params) -> tuple[Array, Array]:
        return params["loc"], params["scale"]

    def _df(self, params: Params) -> Array:
        """Capped where the family is normal to the last digit, and its cube is still finite."""
        return jnp.minimum(as_float(self.df or params["df"]), epsilon() ** -1.75)

    def __repr__(self) -> str:
        return f"StudentT(df={self.df:g})" if self.df else "StudentT()"


class LogLogistic(HeavyTailed):
    """The log-logistic distribution: P(X > x) = 1 / (1 + (x / scale) ** shape).

    The median is `scale`. The mean is infinite for shape <= 1, and the variance for shape <= 2.
    """

    constraints = {"scale": POSITIVE, "shape": POSITIVE}
    support = POSITIVE
    _is_portable = True

    def log_prob(self, params: Params, x: Array) -> Array:
        xp, z = namespace(x, *params.values()), self._log_odds(params, x)
        return xp.log(params["shape"]) - xp.log(x) + z - 2 * xp.logaddexp(0.0, z)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return -jnp.logaddexp(0.0, -self._log_odds(params, x))

    def log_sf(self, params: Params, x: Array) -> Array:
        return -jnp.logaddexp(0.0, self._log_odds(params, x))

    def mean(self, params: Params) -> Array:
        xp, angle = namespace(*params.values()), math.pi / params["shape"]
        return xp.where(params["shape"] <= 1, np.inf, params["scale"] * angle / xp.sin(angle))

    def variance(self, params: Params) -> Array:
        xp, angle = namespace(*params.values()), math.pi / params["shape"]
        finite = (params["scale"] * angle / xp.sin(angle)) ** 2 * (xp.tan(angle) / angle - 1)
        return xp.where(params["shape"] <= 2, np.inf, finite)

    def start(self, mean: Array, variance: Array) -> Params:
        xp = namespace(mean)
        # The shape at which log X spreads as in the log-normal with these moments.
        square = xp.log1p(variance / mean**2)
        angle = xp.sqrt(3 * square)
        # That scale gives the mean. Near a shape of one it would vanish, and gives way.
        factor = xp.minimum(xp.sinc(xp.minimum(angle / math.pi, 0.8)), xp.exp(-square / 2))
        return {"scale": mean * factor, "shape": math.pi / angle}

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return params["scale"] * np.exp(special.logit(p) / params["shape"])

    def _median_and_width(self, params: Params) -> tuple[Array, Array]:
        return params["scale"], params["scale"] / params["shape"]

    def _log_odds(self, params: Params, x: Array) -> Array:
        """Those of failing by x."""
        xp = namespace(x, *params.values())
        return params["shape"] * (xp.log(x) - xp.log(params["scale"]))


def _log_t_density(z: Array, df: Array) -> Array:
    """The standard t density, in terms that each tend to the normal's without cancellation."""
    return _log_t_peak(df) - (1 + 1 / df) / 2 * _soft_square(z, df)


def _log_t_peak(df: Array) -> Array:
    """The same at zero: an asymptotic series at df + 32, and a recurrence from there down."""
    steps = df[..., None] + np.arange(0, 32, 2)
    inverse, series = 1 / (df + 32), jnp.zeros_like(df)
    for term in (-31 / 36, 17 / 112, -1 / 20, 1 / 24, -1 / 4):
        series = series * inverse**2 + term
    return series * inverse - jnp.log1p(1 / steps / (steps + 2)).sum(-1) / 2 - HALF_LOG_2PI


def _soft_square(z: Array, df: Array) -> Array:
    """df log(1 + z² / df), which tends to z². A series keeps its slope in df as that vanishes."""
    near = z * z < 1e-3 * df  # where five terms reach the last digit
    square = jnp.where(near, z, 0.0) ** 2
    ratio = square / df
    series = 1 - ratio * (1 / 2 - ratio * (1 / 3 - ratio * (1 / 4 - ratio / 5)))
    log_ratio = 2 * jnp.log(jnp.where(near, 1.0, jnp.abs(z))) - jnp.log(df)  # z² may overflow
    return jnp.where(near, square * series, df * jnp.logaddexp(0.0, log_ratio))


def _log_t_beyond(z: Array, df: Array) -> Array:
    """log P(T > z) for z >= 0, since T² / (df + T²) is Beta(1/2, df/2)."""
    odds = jnp.minimum(z / jnp.sqrt(df), epsilon() ** -0.5) ** 2  # beyond, the ratio is constant
    central, ratio = beta_tail(0.5, df / 2, odds / (1 + odds), 1 / (1 + odds))
    # The probability between 0 and z if `central`, or else beyond z, is z times this.
    log_share = _log_t_density(z, df) + jnp.log(ratio / 2)
    inner = jnp.log(0.5 - jnp.where(central, z, 0.0) * jnp.exp(log_share))
    return jnp.where(central, inner, log_share + jnp.log(jnp.where(central, 1.0, z)))
