"""The named count families."""

import math
from collections.abc import Mapping
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.columns import Column
from jaxmix._model.constraints import POSITIVE, REAL, UNIT, Bounds, Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.series import Series
from jaxmix._model.families.settings import derived
from jaxmix._model.numerics import (
    LOG_ZERO,
    as_float,
    log_binomial,
    log_gamma_tails,
    log_negative_binomial,
    log_poisson,
)


class Poisson(Series):
    """The Poisson distribution, with parameter `rate`."""

    constraints = {"rate": POSITIVE}

    def log_prob(self, params: Params, x: Array) -> Array:
        return log_poisson(as_float(x), params["rate"])

    def log_cdf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[0]

    def log_sf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[1]

    def log_g(self, theta: Array) -> Array:
        return jnp.log(theta)

    def log_f(self, theta: Array) -> Array:
        return theta

    def mean(self, params: Params) -> Array:
        return self._theta(params)

    def variance(self, params: Params) -> Array:
        return self._theta(params)

    def inverse_mean(self, mean: Column) -> Array:
        return as_float(mean)

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        above, below = log_gamma_tails(jnp.floor(as_float(x)) + 1, params["rate"])
        return below, above


class GeneralizedNegativeBinomial(Series):
    """Jain and Consul's generalized negative binomial, with parameter `theta`.

    g = theta (1 - theta)^(beta - 1) and f = (1 - theta)^(-n). A `beta` of 0 is the binomial
    and 1 the negative binomial; between them the probabilities do not sum to one.
    """

    def __init__(self, n: float, beta: float) -> None:
        self.n, self.beta = _positive("n", n), _positive("beta", beta, zero=True)
        if 0 < beta < 1:
            raise ValueError(f"beta is {beta}; it must be 0, or at least 1")
        if beta == 0 and n % 1:
            raise ValueError(f"n is {n}; a binomial needs a whole number of trials")

    support = derived(lambda self: (0.0, float(self.n)) if self.beta == 0 else POSITIVE)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {"theta": (0.0, 1 / max(self.beta, 1))}

    def log_prob(self, params: Params, x: Array) -> Array:
        x = as_float(x)
        trials = self.n + self.beta * x
        return jnp.log(self.n / trials) + log_binomial(x, trials, self._theta(params))

    def log_g(self, theta: Array) -> Array:
        return jnp.log(theta) + (self.beta - 1) * jnp.log1p(-theta)

    def log_f(self, theta: Array) -> Array:
        return -self.n * jnp.log1p(-theta)

    def mean(self, params: Params) -> Array:
        theta = self._theta(params)
        return self.n * theta / (1 - self.beta * theta)

    def variance(self, params: Params) -> Array:
        theta = self._theta(params)
        return self.n * theta * (1 - theta) / (1 - self.beta * theta) ** 3

    def inverse_mean(self, mean: Column) -> Array:
        return as_float(mean) / (self.n + self.beta * as_float(mean))

    def __repr__(self) -> str:
        return f"GeneralizedNegativeBinomial(n={self.n:g}, beta={self.beta:g})"


class Binomial(GeneralizedNegativeBinomial):
    """Successes in `n` trials, with parameter `prob`. `n` may name a covariate."""

    constraints = {"prob": UNIT}

    def __init__(self, n: int | str) -> None:
        if isinstance(n, str):
            vars(self).update(n=n, beta=0.0)
        else:
            super().__init__(n, 0)

    _by_row = derived(lambda self: (("n", self.n),) if isinstance(self.n, str) else ())
    support = derived(lambda self: POSITIVE if self._by_row else (0.0, float(self.n)))

    def __repr__(self) -> str:
        return f"Binomial(n={self.n!r})" if self._by_row else f"Binomial(n={self.n:.0f})"


class RowBinomial(Family):
    """What `Binomial(n="column")` is fitted as: each row's trials arrive like a parameter."""

    constraints = {"prob": UNIT, "n": REAL}
    support = POSITIVE
    discrete = True

    def __init__(self, n: str) -> None:
        self.n = n

    _by_row = derived(lambda self: (("n", self.n),))

    def log_prob(self, params: Params, x: Array) -> Array:
        return log_binomial(as_float(x), lax.stop_gradient(params["n"]), params["prob"])

    def mean(self, params: Params) -> Array:
        return params["n"] * params["prob"]

    def variance(self, params: Params) -> Array:
        return self.mean(params) * (1 - params["prob"])

    def start(self, mean: Array, variance: Array) -> Params:
        """For one trial."""
        return {"prob": jnp.clip(mean, 1e-6, 1 - 1e-6), "n": jnp.ones_like(mean)}

    def __repr__(self) -> str:
        return f"Binomial(n={self.n!r})"


class NegativeBinomial(Series):
    """The negative binomial, or Polya-Eggenberger, distribution: a Poisson over a gamma.

    The parameters are `mean`, and `size` unless it is given; the variance is
    mean + mean^2 / size.
    """

    def __init__(self, size: float | None = None) -> None:
        self.size = None if size is None else _positive("size", size)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return dict.fromkeys(["mean"] if self.size else ["mean", "size"], POSITIVE)

    def log_prob(self, params: Params, x: Array) -> Array:
        return log_negative_binomial(as_float(x), as_float(params["mean"]), self._size(params))

    def log_g(self, theta: Array) -> Array:
        return -jnp.log1p(self._size({}) / theta)

    def log_f(self, theta: Array) -> Array:
        return self._size({}) * jnp.log1p(theta / self._size({}))

    def mean(self, params: Params) -> Array:
        return as_float(params["mean"])

    def variance(self, params: Params) -> Array:
        return params["mean"] + params["mean"] ** 2 / self._size(params)

    def inverse_mean(self, mean: Column) -> Array:
        return as_float(mean)

    def start(self, mean: Array, variance: Array) -> Params:
        mean = self._inside(mean)
        if self.size:
            return {"mean": mean}
        return {"mean": mean, "size": mean / _overdispersion(mean, variance)}

    def _size(self, params: Params) -> Array:
        return as_float(self.size or params["size"])


class GeneralizedPoisson(Series):
    """Consul and Jain's generalized Poisson distribution.

    g = theta exp(-lambda2 theta) and f = exp(lambda1 theta), with 0 <= lambda2 theta < 1. The
    parameters are `theta`, and `lambda2` unless it is given. A negative `lambda2` is refused,
    because the probabilities then do not sum to one.
    """

    def __init__(self, lambda1: float = 1, lambda2: float | None = None) -> None:
        self.lambda1 = _positive("lambda1", lambda1)
        self.lambda2 = None if lambda2 is None else _positive("lambda2", lambda2, zero=True)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        if self.lambda2 is None:
            return {"theta": POSITIVE, "lambda2": POSITIVE}
        return {"theta": (0.0, 1 / self.lambda2 if self.lambda2 else math.inf)}

    def log_prob(self, params: Params, x: Array) -> Array:
        x, theta, lambda2 = as_float(x), params["theta"], self._lambda2(params)
        spread = self.lambda1 + lambda2 * x
        value = jnp.log(self.lambda1 / spread) + log_poisson(x, theta * spread)
        return jnp.where(lambda2 * theta <= 1, value, LOG_ZERO)

    def log_g(self, theta: Array) -> Array:
        return jnp.log(theta) - self._lambda2({}) * theta

    def log_f(self, theta: Array) -> Array:
        return self.lambda1 * theta

    def mean(self, params: Params) -> Array:
        return self.lambda1 * params["theta"] / (1 - self._lambda2(params) * params["theta"])

    def variance(self, params: Params) -> Array:
        return self.mean(params) / (1 - self._lambda2(params) * params["theta"]) ** 2

    def inverse_mean(self, mean: Column) -> Array:
        return as_float(mean) / (self.lambda1 + self._lambda2({}) * as_float(mean))

    def start(self, mean: Array, variance: Array) -> Params:
        if self.lambda2 is not None:
            return super().start(mean, variance)
        mean = self._inside(mean)
        rest = (1 + _overdispersion(mean, variance)) ** -0.5
        theta = mean * rest / self.lambda1
        return {"theta": theta, "lambda2": (1 - rest) / theta}

    def _lambda2(self, params: Params) -> Array:
        return as_float(params["lambda2"] if self.lambda2 is None else self.lambda2)


class BorelTanner(GeneralizedPoisson):
    """The Borel-Tanner distribution, shifted to start at 0, with parameter `theta`.

    It counts the arrivals during a busy period that starts with `n` in the queue; for the
    total served, subtract `n` from the data.
    """

    def __init__(self, n: float = 1) -> None:
        super().__init__(_positive("n", n), 1)

    def __repr__(self) -> str:
        return f"BorelTanner(n={self.lambda1:g})"


class LogSeries(Series):
    """The logarithmic series distribution on 1, 2, ..., with parameter `theta`."""

    constraints = {"theta": UNIT}
    support = (1.0, math.inf)

    def log_prob(self, params: Params, x: Array) -> Array:
        theta = self._theta(params)
        return x * self.log_g(theta) - jnp.log(as_float(x)) - self.log_f(theta)

    def log_g(self, theta: Array) -> Array:
        return jnp.log(theta)

    def log_f(self, theta: Array) -> Array:
        return jnp.log(-jnp.log1p(-theta))


class NeymanA(Family):
    """Neyman's type A: a Poisson number of clusters, each of Poisson size.

    The parameters are the means of the two, `clusters` and `cluster_size`.
    """

    constraints = {"clusters": POSITIVE, "cluster_size": POSITIVE}
    support = POSITIVE
    discrete = True

    def log_prob(self, params: Params, x: Array) -> Array:
        clusters, size = as_float(params["clusters"]), as_float(params["cluster_size"])
        count = jnp.where(x > 0, as_float(x), 1.0)
        # Sum over the number of clusters, about the largest term. Where the terms are many
        # they are also smooth, and every few of them give the sum to full precision.
        level, given = lax.stop_gradient((jnp.log(clusters) - size, count))
        mode = jnp.maximum(jnp.exp(level), given / jnp.maximum(jnp.log(given) - level, 1.0))
        for _ in range(5):
            mode *= jnp.exp((level - jnp.log(mode) + given / mode) / (1 + given / mode))
        stride = jnp.maximum(jnp.floor(mode / jnp.sqrt(mode + given) / 2), 1.0)
        first = jnp.maximum(jnp.round(mode) - 28 * stride, 1.0)
        number = first[..., None] + stride[..., None] * np.arange(68.0)
        terms = log_poisson(number, clusters[..., None])
        terms += log_poisson(count[..., None], number * size[..., None])
        top = lax.stop_gradient(terms.max(-1))
        total = top + jnp.log(stride * jnp.exp(terms - top[..., None]).sum(-1))
        # Near the Poisson limit its derivatives cancel; expand in the number of empty clusters.
        zero, many = clusters * jnp.expm1(-size), level > 10 + jnp.log(given) * 4 / 3
        empty = jnp.where(many, clusters * jnp.exp(-size), 1.0)
        series = count * (count - 1) / (2 * empty) * (1 - (4 * count - 5) / (6 * empty))
        series += log_poisson(count, empty * size) + empty * size + zero
        return jnp.where(x > 0, jnp.where(many, series, total), zero)

    def mean(self, params: Params) -> Array:
        return params["clusters"] * params["cluster_size"]

    def variance(self, params: Params) -> Array:
        return self.mean(params) * (1 + params["cluster_size"])

    def start(self, mean: Array, variance: Array) -> Params:
        mean = jnp.maximum(mean, 0.02)
        size = _overdispersion(mean, variance)
        return {"clusters": mean / size, "cluster_size": size}


def _overdispersion(mean: Array, variance: Array) -> Array:
    """variance / mean - 1, kept away from the Poisson boundary, where a start would stall."""
    return jnp.maximum(variance / mean - 1, 0.25)


def _positive(name: str, value: float, *, zero: bool = False) -> float:
    valid = isinstance(value, Real) and math.isfinite(value) and float(value) >= 0
    if not valid or (value == 0 and not zero):
        kind = "a number that is not negative" if zero else "a positive number"
        raise ValueError(f"{name} is {value!r}; it must be {kind}")
    return float(value)
