"""The regularised incomplete beta function, with derivatives of every order in both shapes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DEPTH = 36.0  # the integrand is followed until it has fallen by exp(36), to the last digit
_NODES = 24  # enough for twelve digits where the fall is slowest
_LONGEST_GUESS = 3.0  # from farther out, Newton's method would creep down an exponential


def beta_tail(a: Array | float, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Whether x is in the lower tail of Beta(a, b), and that tail over x^a y^b / B(a, b).

    y is 1 - x, given so that it keeps its digits. The ratio is smooth up to both ends and never
    underflows; the caller multiplies it by a density, in logs.

    I(a, b) is two terms of its series plus I(a + 2, b), whose integrand falls quickly even for
    a tiny `a`. That is integrated in logit x by Gauss-Legendre quadrature.
    """
    lower = x * (b + 1) < y * (a + 1)
    # The integrand is written in the lesser of x and y, so that its two terms do not cancel.
    mirrored = y < x
    point, inwards = jnp.where(mirrored, y, x), lower == mirrored
    shape = jnp.where(mirrored, b, a) + jnp.where(inwards, 0.0, 2.0)
    total, sign = a + b + 2, jnp.where(inwards, 1.0, -1.0)

    end = _end_of_tail(*lax.stop_gradient((shape, total, point, sign)))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    s = end[..., None] * (nodes + 1) / 2
    integrand = jnp.exp(-_fall(shape[..., None], total[..., None], point[..., None], s))
    own, edge = jnp.where(lower, a, b), jnp.where(lower, x, y)
    rest = (a + b + 1) * edge * jnp.abs(end) * (integrand @ weights) / 2
    return lower, (1 + (a + b) * edge * (1 + rest) / (own + 1)) / own


def _fall(shape: Array, total: Array, x: Array, s: Array) -> Array:
    """How far the log of x^shape (1 - x)^(total - shape) falls as logit x moves by s."""
    return total * jnp.log1p(x * jnp.expm1(s)) - shape * s


def _end_of_tail(shape: Array, total: Array, x: Array, sign: Array) -> Array:
    """The s of this sign at which `_fall` is `_DEPTH`: by a parabola, and then Newton's method."""
    slope, bend = jnp.abs(total * x - shape), total * x * (1 - x)
    s = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * bend)))
    s = sign * jnp.minimum(s, _LONGEST_GUESS)
    for _ in range(3):
        moved = x * jnp.exp(s)
        s -= (_fall(shape, total, x, s) - _DEPTH) / (total * moved / (1 - x + moved) - shape)
    return s
