"""The beta family, for proportions."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxmix._model.constraints import POSITIVE, UNIT, Params
from jaxmix._model.families.base import Family
from jaxmix._model.incomplete_beta import beta_tail
from jaxmix._model.numerics import HALF_LOG_2PI, as_float, epsilon, log1mexp, stirling_error

_LEAST_START = 0.1  # a precision for data so near both ends that their moments would give none


class Beta(Family):
    """The beta distribution, with parameters `mean` and `precision`.

    Its usual shapes are a = mean * precision and b = (1 - mean) * precision.
    """

    constraints = {"mean": UNIT, "precision": POSITIVE}
    support = UNIT

    def log_prob(self, params: Params, x: Array) -> Array:
        return _log_logit_density(params, x) - (jnp.log(x) + jnp.log1p(-x))

    def log_cdf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[0]

    def log_sf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[1]

    def mean(self, params: Params) -> Array:
        return params["mean"]

    def variance(self, params: Params) -> Array:
        return params["mean"] * (1 - params["mean"]) / (1 + params["precision"])

    def start(self, mean: Array, variance: Array) -> Params:
        mean = jnp.minimum(mean, 1 - epsilon())  # a mean of values next to 1 may round to it
        precision = mean * (1 - mean) / variance - 1
        return {"mean": mean, "precision": jnp.maximum(precision, _LEAST_START)}

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        a, b = map(as_float, _shapes(params))
        lower, ratio = beta_tail(a, b, as_float(x), 1 - as_float(x))
        direct = _log_logit_density(params, x) + jnp.log(ratio)
        other = log1mexp(direct)
        return jnp.where(lower, direct, other), jnp.where(lower, other, direct)

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        # A draw that rounded to an end could not be fitted again.
        inside = np.finfo(float).tiny, np.nextafter(1.0, 0.0)
        return np.clip(special.betaincinv(*_shapes(params), p), *inside)


def _shapes(params: Params) -> tuple[Array, Array]:
    return params["mean"] * params["precision"], (1 - params["mean"]) * params["precision"]


def _log_logit_density(params: Params, x: Array) -> Array:
    """The log of x^a (1 - x)^b / B(a, b), in saddle-point form, which holds at any precision."""
    mean, (a, b) = params["mean"], _shapes(params)
    fall = a * _log_over(x, mean, x - mean) + b * _log_over(1 - x, 1 - mean, mean - x)
    errors = stirling_error(jnp.stack([a + b, a, b]))  # together, so that it compiles once
    peak = 0.5 * jnp.log(a * (1 - mean)) - HALF_LOG_2PI + (errors[0] - errors[1] - errors[2])
    return peak + fall


def _log_over(x: Array, mean: Array, excess: Array) -> Array:
    """log(x / mean), given x - mean. Unlike `log_ratio`, it has derivatives at the tiniest x."""
    is_small = x < mean / 2
    close = jnp.log1p(jnp.where(is_small, 0.0, excess) / mean)
    return jnp.where(is_small, jnp.log(x) - jnp.log(mean), close)
