"""Modified power series distributions: P(x) = a(x) g(theta)^x / f(theta)."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._model.columns import Column
from jaxmix._model.constraints import POSITIVE, Bounds, Params, constrain
from jaxmix._model.families.base import Family, defines
from jaxmix._model.families.settings import derived
from jaxmix._model.modes import usual_arithmetic
from jaxmix._model.numerics import LOG_ZERO, as_float, epsilon, find_root, log1mexp


class Series(Family):
    """A count family that is a modified power series whenever it has one free parameter."""

    support = POSITIVE
    discrete = True

    def log_g(self, theta: Array) -> Array:
        """log g(theta)."""
        raise NotImplementedError

    def log_f(self, theta: Array) -> Array:
        """log f(theta)."""
        raise NotImplementedError

    def mean(self, params: Params) -> Array:
        """The mean, (log f)' / (log g)'."""
        theta = self._theta(params)
        return _slope(self.log_f, theta) / _slope(self.log_g, theta)

    def variance(self, params: Params) -> Array:
        """The variance, mean' / (log g)'."""
        theta = self._theta(params)
        return _slope(lambda t: self.mean(self._named(t)), theta) / _slope(self.log_g, theta)

    def inverse_mean(self, mean: Column) -> Array:
        """The parameter that gives `mean`; near the end of its range if none does."""
        [bounds], (low, high) = self.constraints.values(), self.support
        mean = as_float(mean)
        # Aim beyond an end of the support, which only the limit attains.
        target = mean - (mean <= low) + (mean >= high)
        sign = jnp.sign(_slope(self.log_g, constrain(as_float(0.0), bounds)))

        def excess(u: Array) -> Array:
            gap = sign * (self.mean(self._named(constrain(u, bounds))) - target)
            return jnp.where(jnp.isfinite(gap), gap, -LOG_ZERO * u)  # f may overflow far out

        return constrain(find_root(excess, jnp.full(mean.shape, -_far()), _far()), bounds)

    def start(self, mean: Array, variance: Array) -> Params:
        return self._named(self.inverse_mean(self._inside(mean)))

    def _inside(self, mean: Array) -> Array:
        """The mean, moved off the ends of the support."""
        return jnp.clip(mean, self.support[0] + 0.02, self.support[1] - 0.02)

    def _interior(self, theta: Array) -> Array:
        """The parameter, moved off the ends of its range."""
        [bounds] = self.constraints.values()
        return jnp.clip(theta, *constrain(as_float([-_far(), _far()]), bounds))

    def _information(self, theta: Array) -> Array:
        """The Fisher information of one count."""
        return _slope(self.log_g, theta) ** 2 * self.variance(self._named(theta))

    def _theta(self, params: Params) -> Array:
        [name] = self.constraints
        return as_float(params[name])

    def _named(self, theta: Array) -> Params:
        [name] = self.constraints
        return {name: theta}


class PowerSeries(Series):
    """Your own modified power series distribution, with parameter `theta`.

    P(x) = a(x) g(theta)^x / f(theta). The mean, the variance and the inverse of the mean come
    from automatic differentiation.

    Args:
        log_a: log a(x), elementwise in JAX; -inf where x is impossible.
        log_g: log g(theta), elementwise; g may rise or fall.
        log_f: log f(theta), elementwise.
        bounds: The open range of theta.
        support: The lowest and the highest count; by default, found from `log_a` and `log_f`.
    """

    def __init__(
        self,
        log_a: Callable[[Array], Array],
        log_g: Callable[[Array], Array],
        log_f: Callable[[Array], Array],
        bounds: Bounds,
        *,
        support: Bounds | None = None,
    ) -> None:
        if len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise ValueError(f"bounds must be a pair (lower, upper) in order, not {bounds!r}")
        self._functions = log_a, log_g, log_f
        self._bounds = float(bounds[0]), float(bounds[1])
        self.support = self._find_support(support)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {"theta": self._bounds}

    def log_a(self, x: Array) -> Array:
        """log a(x)."""
        return self._functions[0](x)

    def log_g(self, theta: Array) -> Array:
        return self._functions[1](theta)

    def log_f(self, theta: Array) -> Array:
        return self._functions[2](theta)

    def log_prob(self, params: Params, x: Array) -> Array:
        theta, x = self._theta(params), as_float(x)
        base = self.log_a(x)
        power = jnp.maximum(self.log_g(theta), LOG_ZERO)
        return jnp.where(base > LOG_ZERO, base, LOG_ZERO) + x * power - self.log_f(theta)

    def _find_support(self, given: Bounds | None) -> Bounds:
        """The counts that `log_a` allows, less any at the low end that `log_f` leaves out."""
        counts = np.arange(4096.0) + (0 if given is None else given[0])
        with jax.ensure_compile_time_eval(), jax.enable_x64(True), usual_arithmetic():
            theta = constrain(as_float([[-8], [-4], [0], [4], [8]]), self._bounds)
            base = np.asarray(self.log_a(as_float(counts))) + 0 * counts
            log_g, log_f = self.log_g(theta), self.log_f(theta)
        allowed = np.isfinite(base) & (given is None or counts <= given[1])
        if not allowed.any():
            raise ValueError(
                f"log_a is not finite for any count up to {counts[-1]:g}; give support="
            )
        lows, high = counts[allowed], counts[allowed][-1] if not allowed[2048:].any() else math.inf
        with np.errstate(all="ignore"):
            terms = base[allowed] + lows * np.asarray(log_g) - np.asarray(log_f)
            ended = np.isfinite(terms).all(1) & ((terms[:, -1] < terms.max(1) - 25) | (high < 4096))
            totals = np.exp(terms[ended])[:, ::-1].cumsum(1)[:, ::-1]
        whole = (np.abs(totals - 1) < 0.01).all(0)[: None if given is None else 1]
        if not whole.any():
            worst = np.abs(totals[:, 0] - 1).argmax()
            raise ValueError(
                f"the probabilities sum to {totals[worst, 0]:.4g} at theta = "
                f"{np.asarray(theta)[ended][worst, 0]:.4g}; correct log_f, bounds or support"
            )
        return (float(lows[whole.argmax()]), float(high)) if given is None else (given[0], given[1])

    def __repr__(self) -> str:
        return "PowerSeries(...)"


class ZeroTruncated(Series):
    """A count family given that the count is positive; Abu-Salih's decapitated form.

    The parameters are those of `family`. Each component is truncated by itself, so a
    mixture's weights are shares of the units that were seen.
    """

    def __init__(self, family: Family) -> None:
        if not (isinstance(family, Family) and family.discrete):
            raise ValueError(
                f"ZeroTruncated needs a count family such as Poisson(), not {family!r}"
            )
        self.family = family

    support = derived(lambda self: (max(self.family.support[0], 1.0), self.family.support[1]))

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return self.family.constraints

    def log_g(self, theta: Array) -> Array:
        return self._series.log_g(theta)

    def log_f(self, theta: Array) -> Array:
        return self._series.log_f(theta) + self._log_kept(self._named(theta))

    def log_prob(self, params: Params, x: Array) -> Array:
        return self.family.log_prob(params, x) - self._log_kept(params)

    def mean(self, params: Params) -> Array:
        return self.family.mean(params) * jnp.exp(-self._log_kept(params))

    def variance(self, params: Params) -> Array:
        log_kept = self._log_kept(params)
        shift = self.mean(params) ** 2 * jnp.expm1(log_kept)
        return self.family.variance(params) * jnp.exp(-log_kept) + shift

    def start(self, mean: Array, variance: Array) -> Params:
        if self.family.support[0] == 0:
            mean = mean - mean**-2  # roughly undoes the truncation of a Poisson
        return self.family.start(mean, variance)

    def _lacks(self, method: str) -> bool:
        return not defines(self.family, method)

    @property
    def _series(self) -> Series:
        if not isinstance(self.family, Series):
            raise ValueError(f"{self.family!r} is not a modified power series")
        return self.family

    def _log_kept(self, params: Params) -> Array:
        if self.family.support[0] > 0:
            return as_float(0.0)
        return log1mexp(self.family.log_prob(params, as_float(0.0)))

    def __repr__(self) -> str:
        return f"ZeroTruncated({self.family!r})"


def _far() -> float:
    """How far out an unconstrained parameter can go and still be told from its bound."""
    return -0.9 * math.log(epsilon())


def _slope(function: Callable[[Array], Array], theta: Array) -> Array:
    return jax.jvp(function, (theta,), (jnp.ones_like(theta),))[1]
