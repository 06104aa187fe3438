"""Guarded arithmetic whose values and derivatives of every order stay accurate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmix._model import arrays
from jaxmix._model.columns import Column
from jaxmix._model.sharding import varying

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# Stands for log(0). Unlike -inf, it can be subtracted from itself and multiplied by zero.
LOG_ZERO = -1e30


def as_float(x: Column) -> Array:
    """An array in the current default precision."""
    return jnp.asarray(x, dtype=float)


def epsilon() -> float:
    """Machine epsilon of the current default precision."""
    return 2.0**-52 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2.0**-23


def smallest() -> float:
    """The least number that second derivatives can divide by twice, in the current precision."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).tiny) ** 0.45


def capped_exp(x: arrays.Array) -> arrays.Array:
    """exp(x), capped where the result could no longer be squared."""
    xp = arrays.namespace(x)
    return xp.exp(xp.minimum(x, math.log(xp.finfo(x.dtype).max) / 3))


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > -0.7
    gap = -jnp.expm1(jnp.where(near, x, -1.0))
    far = jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x)))
    return jnp.where(near, jnp.log(jnp.where(gap < smallest(), smallest(), gap)), far)


def log_ndtr(z: Array) -> Array:
    """The log of the normal CDF; JAX 0.10 loses its second derivative in the lower tail."""
    cut = 20.0 if epsilon() < 1e-10 else 6.0  # erfc squared underflows beyond
    far = z < -cut
    tail = jnp.where(far, z, -cut)
    inverse, series = 1 / tail**2, jnp.zeros_like(tail)
    for odd in range(17, 0, -2):
        series = -odd * inverse * (1 + series)
    asymptotic = -0.5 * tail**2 - jnp.log(-tail) - HALF_LOG_2PI + jnp.log1p(series)
    upper = z > 0
    small = 0.5 * lax.erfc(jnp.where(far, 0.0, jnp.where(upper, z, -z)) / math.sqrt(2))
    body = jnp.where(upper, jnp.log1p(-small), jnp.log(jnp.where(upper, 1.0, small)))
    return jnp.where(far, asymptotic, body)


def stirling_error(z: Array) -> Array:
    """log Gamma(z) minus Stirling's formula, for z > 0."""
    small = z < 10
    low = jnp.where(small, z, 1.0)
    shifted = jnp.where(small, z + 10, z)
    inverse = 1 / shifted
    series: Any = 0.0
    for term in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + term
    pair = low * (low + 9)  # z (z+1) ... (z+9), taken from both ends
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shift = (low + 9.5) * jnp.log(low + 10) - (low - 0.5) * jnp.log(low) - 10 - jnp.log(rising)
    return series * inverse + jnp.where(small, shift, 0.0)


def digamma_less_log(z: Array) -> Array:
    """digamma(z) - log(z), for z > 0, without the cancellation of that difference."""
    small = z < 10
    low = jnp.where(small, z, 1.0)
    inverse = 1 / jnp.where(small, z + 10, z)
    series = jnp.zeros_like(inverse)
    for term in (-1 / 12, 691 / 32760, -1 / 132, 1 / 240, -1 / 252, 1 / 120, -1 / 12):
        series = (series + term) * inverse**2
    # 1/z + ... + 1/(z+9), taken in pairs from both ends and over one denominator.
    pair = low * (low + 9)
    top, bottom = jnp.ones_like(pair), pair
    for offset in (8, 14, 18, 20):
        top, bottom = top * (pair + offset) + bottom, bottom * (pair + offset)
    shift = jnp.log1p(10 / low) - (2 * low + 9) * top / bottom
    return series - inverse / 2 + jnp.where(small, shift, 0.0)


def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), given top - bottom as well, so that it is accurate near zero."""
    near = jnp.abs(difference) < 0.5 * bottom
    close = jnp.log1p(jnp.where(near, difference, 0.0) / bottom)
    return jnp.where(near, close, jnp.log(top / bottom))


def log_poisson(x: Array, rate: Array) -> Array:
    """The Poisson log probability in saddle-point form, which holds for huge counts."""
    count = jnp.where(x > 0, x, 1.0)
    mean = jnp.where(x > 0, rate, 1.0)
    deviance = mean - count - count * log_ratio(mean, count, mean - count)
    body = -deviance - HALF_LOG_2PI - 0.5 * jnp.log(count) - stirling_error(count)
    return jnp.where(x > 0, body, -rate)


def log_binomial(x: Array, n: Column, prob: Array) -> Array:
    """The binomial log probability, for a real number of trials n."""
    n = as_float(n)
    value = log_poisson(x, n * prob) + log_poisson(n - x, n * (1 - prob)) - log_poisson(n, n)
    return jnp.where(x > n, LOG_ZERO, jnp.where(x == 0, n * jnp.log1p(-prob * (x == 0)), value))


@jax.custom_jvp
def log_negative_binomial(x: Array, mean: Array, size: Array) -> Array:
    """The saddle-point form: no cancellation near the Poisson limit or at huge counts."""
    count = jnp.where(x > 0, x, 1.0)
    ratio, gap = (size + count) / (size + mean), size * (count - mean) / (size + mean)
    body = (
        size * log_ratio(size * ratio, size, gap)
        + count * log_ratio(mean * ratio, count, -gap)
        + (stirling_error(size + count) - stirling_error(size) - stirling_error(count))
        - 0.5 * (jnp.log1p(count / size) + jnp.log(count))
    )
    return jnp.where(x > 0, body - HALF_LOG_2PI, -size * jnp.log1p(mean / size))


def _negative_binomial_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    """The scores in closed form, which compile in a fraction of the time that autodiff's take."""
    x, mean, size = primals
    total, count = size + mean, jnp.where(x > 0, x, 1.0)
    excess, tail = (x - mean) / total, digamma_less_log(size + x)

    def by_count() -> Array:
        slope = (
            tail - digamma_less_log(count + 1) + jnp.log((size + x) * mean / total / (count + 1))
        )
        return jnp.where(x > 0, slope, 0.0)

    def by_mean() -> Array:
        return size * jnp.where(x > 0, excess / jnp.where(x > 0, mean, 1.0), -1 / total)

    def by_size() -> Array:
        return tail - digamma_less_log(size) + (log_ratio(size + x, total, x - mean) - excess)

    moves = zip((by_count, by_mean, by_size), tangents, strict=True)
    change = sum(slope() * move for slope, move in moves if not isinstance(move, SymbolicZero))
    return log_negative_binomial(*primals), change


log_negative_binomial.defjvp(_negative_binomial_jvp, symbolic_zeros=True)


def log_gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """Logs of the regularised incomplete gamma functions P and Q, for x > 0.

    JAX's own have no second derivative in `a`. Here a power series serves x < 4, and elsewhere
    the smaller tail is integrated in log x by Gauss-Legendre quadrature.
    """
    a, x = as_float(a), as_float(x)
    front = log_poisson(a, x)
    small = x < 4
    terms = np.arange(1.0, 33.0)
    rising = jnp.log(a[..., None] + terms) @ np.triu(np.ones((32, 32)))
    powers = jnp.log(jnp.where(small, x, 1.0))[..., None] * terms
    series = jnp.log1p(jnp.exp(powers - rising).sum(-1))

    shape, point = jnp.where(small, 1.0, a), jnp.where(small, 4.0, x)
    sign = jnp.where(point < shape, -1.0, 1.0)
    span = _decay_span(*lax.stop_gradient((shape, point, sign)))
    nodes, weights = np.polynomial.legendre.leggauss(32)
    s = (sign * span)[..., None] * (nodes + 1) / 2
    integrand = jnp.exp(shape[..., None] * s - point[..., None] * jnp.expm1(s))
    quadrature = jnp.log(shape * span * (integrand @ weights) / 2)

    direct = front + jnp.where(small, series, quadrature)
    other = log1mexp(direct)
    lower = small | (sign < 0)
    return jnp.where(lower, direct, other), jnp.where(lower, other, direct)


def _decay_span(a: Array, x: Array, sign: Array) -> Array:
    """How far from log x the gamma integrand falls by a factor of exp(36)."""
    gap = jnp.abs(x - a)
    s = sign * 72 / (gap + jnp.sqrt(gap**2 + 72 * x))
    s = jnp.minimum(s, 3.0)
    for _ in range(3):
        s -= (x * jnp.expm1(s) - a * s - 36) / (x * jnp.exp(s) - a)
    return jnp.abs(s)


def find_root(function: Callable[[Any], Any], lower: Any, upper: Any) -> Any:
    """Elementwise roots of `function` between two bounds, differentiable to any order.

    The search runs in NumPy if the bounds and the function's values are NumPy's. Where the
    bounds hold no change of sign, the result is the one with the smaller residual and its
    derivative means nothing; callers check.
    """
    xp = arrays.namespace(lower, upper)
    if xp is np:
        lower, upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
        xp = arrays.namespace(first := function(lower))
    lower, upper = arrays.constant((xp.asarray(lower, dtype=float), xp.asarray(upper, dtype=float)))
    shape = (first if xp is np else jax.eval_shape(function, lower)).shape
    lower, upper = (
        xp.broadcast_to(a, np.broadcast_shapes(shape, upper.shape)) for a in (lower, upper)
    )
    halvings = 12 - int(math.log2(epsilon()))  # for a root some thousand times less than the range

    def bisect(f: Callable[[Any], Any], _: object = None) -> Any:
        rising = f(upper) > f(lower)

        def halve(
            state: tuple[arrays.Array, arrays.Array, int],
        ) -> tuple[arrays.Array, arrays.Array, int]:
            low, high, count = state
            middle = (low + high) / 2
            below = (f(middle) < 0) == rising
            return xp.where(below, middle, low), xp.where(below, high, middle), count + 1

        return arrays.repeat(xp, lambda state: state[2] < halvings, halve, (lower, upper, 0))[1]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1.0, slope)

    return (
        bisect(function) if xp is np else lax.custom_root(function, varying(lower), bisect, divide)
    )
