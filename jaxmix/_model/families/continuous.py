"""The continuous families."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmix._model.arrays import namespace
from jaxmix._model.constraints import POSITIVE, REAL, Params
from jaxmix._model.families.base import Family
from jaxmix._model.numerics import (
    HALF_LOG_2PI,
    log1mexp,
    log_gamma_tails,
    log_ndtr,
    log_poisson,
    smallest,
)


class Normal(Family):
    """The normal distribution, with parameters `mean` and `sd`."""

    constraints = {"mean": REAL, "sd": POSITIVE}
    _degree = 2
    _is_portable = True

    def log_prob(self, params: Params, x: Array) -> Array:
        xp = namespace(x, *params.values())
        z = (x - params["mean"]) * (1 / params["sd"])
        return -0.5 * z * z - (xp.log(params["sd"]) + HALF_LOG_2PI)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return log_ndtr((x - params["mean"]) / params["sd"])

    def log_sf(self, params: Params, x: Array) -> Array:
        return log_ndtr((params["mean"] - x) / params["sd"])

    def mean(self, params: Params) -> Array:
        return params["mean"]

    def variance(self, params: Params) -> Array:
        return params["sd"] ** 2

    def start(self, mean: Array, variance: Array) -> Params:
        xp = namespace(mean)
        return {"mean": mean, "sd": xp.sqrt(variance)}

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return params["mean"] + params["sd"] * special.ndtri(p)


class LogNormal(Family):
    """The log-normal distribution: log X is normal with mean `mu` and deviation `sigma`."""

    constraints = {"mu": REAL, "sigma": POSITIVE}
    support = POSITIVE
    _is_portable = True

    def log_prob(self, params: Params, x: Array) -> Array:
        xp = namespace(x, *params.values())
        z = (xp.log(x) - params["mu"]) / params["sigma"]
        return -0.5 * z * z - (xp.log(params["sigma"]) + HALF_LOG_2PI) - xp.log(x)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return log_ndtr((jnp.log(x) - params["mu"]) / params["sigma"])

    def log_sf(self, params: Params, x: Array) -> Array:
        return log_ndtr((params["mu"] - jnp.log(x)) / params["sigma"])

    def mean(self, params: Params) -> Array:
        xp = namespace(*params.values())
        return xp.exp(params["mu"] + params["sigma"] ** 2 / 2)

    def variance(self, params: Params) -> Array:
        xp = namespace(*params.values())
        return self.mean(params) ** 2 * xp.expm1(params["sigma"] ** 2)

    def start(self, mean: Array, variance: Array) -> Params:
        xp = namespace(mean)
        square = xp.log1p(variance / mean**2)
        return {"mu": xp.log(mean) - square / 2, "sigma": xp.sqrt(square)}

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return np.exp(params["mu"] + params["sigma"] * special.ndtri(p))


class Exponential(Family):
    """The exponential distribution, with parameter `mean`."""

    constraints = {"mean": POSITIVE}
    support = POSITIVE
    _degree = 1
    _closed = True
    _is_portable = True

    def log_prob(self, params: Params, x: Array) -> Array:
        xp = namespace(x, *params.values())
        return -x * (1 / params["mean"]) - xp.log(params["mean"])

    def log_cdf(self, params: Params, x: Array) -> Array:
        return log1mexp(self.log_sf(params, x))

    def log_sf(self, params: Params, x: Array) -> Array:
        return -x / params["mean"]

    def mean(self, params: Params) -> Array:
        return params["mean"]

    def variance(self, params: Params) -> Array:
        return params["mean"] ** 2

    def start(self, mean: Array, variance: Array) -> Params:
        xp = namespace(mean)
        return {"mean": xp.where(mean > 0, mean, xp.sqrt(variance))}

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return -params["mean"] * np.log1p(-p)


class Weibull(Family):
    """The Weibull distribution: P(X > x) = exp(-(x / scale) ** shape)."""

    constraints = {"scale": POSITIVE, "shape": POSITIVE}
    support = POSITIVE
    _is_portable = True

    def log_prob(self, params: Params, x: Array) -> Array:
        xp = namespace(x, *params.values())
        z = self._log_hazard(params, x)
        return xp.log(params["shape"]) - xp.log(x) + z - _hazard(z)

    def log_cdf(self, params: Params, x: Array) -> Array:
        z = self._log_hazard(params, x)
        return jnp.where(z < -36, z, log1mexp(-_hazard(jnp.maximum(z, -37))))

    def log_sf(self, params: Params, x: Array) -> Array:
        return -_hazard(self._log_hazard(params, x))

    def mean(self, params: Params) -> Array:
        xp = namespace(*params.values())
        return params["scale"] * xp.exp(_log_gamma(1 + 1 / params["shape"]))

    def variance(self, params: Params) -> Array:
        xp = namespace(*params.values())
        step = 1 / params["shape"]
        excess = _log_gamma(1 + 2 * step) - 2 * _log_gamma(1 + step)
        return self.mean(params) ** 2 * xp.expm1(excess)

    def start(self, mean: Array, variance: Array) -> Params:
        xp = namespace(mean)
        # The log-normal with these moments has nearly the same spread of log X.
        shape = math.pi / math.sqrt(6) / xp.sqrt(xp.log1p(variance / mean**2)) * 0.75
        return {"scale": mean / xp.exp(_log_gamma(1 + 1 / shape)), "shape": shape}

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return params["scale"] * (-np.log1p(-p)) ** (1 / params["shape"])

    def _log_hazard(self, params: Params, x: Array) -> Array:
        """The log of the cumulative hazard."""
        xp = namespace(x, *params.values())
        return params["shape"] * (xp.log(x) - xp.log(params["scale"]))


class Gamma(Family):
    """The gamma distribution, with parameters `shape` and `scale`."""

    constraints = {"scale": POSITIVE, "shape": POSITIVE}
    support = POSITIVE

    def log_prob(self, params: Params, x: Array) -> Array:
        shape = params["shape"]
        return log_poisson(shape, x / params["scale"]) + jnp.log(shape) - jnp.log(x)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[0]

    def log_sf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[1]

    def mean(self, params: Params) -> Array:
        return params["shape"] * params["scale"]

    def variance(self, params: Params) -> Array:
        return params["shape"] * params["scale"] ** 2

    def start(self, mean: Array, variance: Array) -> Params:
        return {"scale": variance / mean, "shape": mean**2 / variance}

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        return log_gamma_tails(params["shape"], x / params["scale"])

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return params["scale"] * special.gammaincinv(params["shape"], p)


def _hazard(z: Array) -> Array:
    """exp(z), continued along its tangent where it would overflow, so that it never levels off."""
    xp = namespace(z)
    capped = xp.minimum(z, -math.log(smallest()) / 1.4)
    return xp.exp(capped) * (1 + (z - capped))


def _log_gamma(x: Array) -> Array:
    return (special.gammaln if namespace(x) is np else lax.lgamma)(x)
