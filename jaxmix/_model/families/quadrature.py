"""Rules for integrating, or summing, a function with one peak over a family's support.

The function is given by its log, `height`, which maps points on a last axis to values. It may
stand for a whole array of functions, and each gets nodes about its own peak, at its own scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.constraints import REAL, Bounds, constrain
from jaxmix._model.numerics import LOG_ZERO, epsilon, smallest
from jaxmix._model.sharding import varying

Height = Callable[[Array], Array]


class Rule(NamedTuple):
    """Nodes and weights on a last axis."""

    points: Array
    log_weights: Array
    exact: Array  # whether this is a plain sum of every term that matters


def integration_rule(
    height: Height, shape: tuple[int, ...], support: Bounds, nodes: int, depth: float
) -> Rule:
    """The trapezoidal rule in asinh of the unconstrained distance from the peak.

    It reaches out until the height has fallen by `depth`.
    """
    farthest = math.inf if support == REAL else -math.log(smallest())

    def place(u: Array) -> tuple[Array, Array]:
        point, slope = jax.jvp(lambda u: constrain(u, support), (u,), (jnp.ones_like(u),))
        return point, jnp.log(slope)

    def level(u: Array) -> Array:
        point, log_slope = place(u)
        return height(point) + log_slope

    def spread(t: Array) -> Array:
        return 1e-15 * jnp.sinh(t) if support == REAL else t

    def rises(t: Array) -> Array:
        value, slope = jax.jvp(level, (spread(t),), (jnp.ones_like(t),))
        return jnp.where(jnp.isfinite(value + slope), slope > 0, t < 0)

    peak = spread(_bisect(rises, (*shape, 1), -80.0, 80.0, 48)[0])
    floor = level(peak) - depth

    def matters(t: Array) -> Array:
        u = peak + np.array([-1, 1]) * jnp.exp(t)
        value = level(u)
        return (value > floor) & (value < jnp.inf) & (jnp.abs(u) < farthest)

    distances = jnp.exp(_bisect(matters, (*shape, 2), -45.0, 45.0, 12)[0])
    scale = distances.min(-1, keepdims=True) / 3
    ends = jnp.arcsinh(distances / scale)
    gap = ends.sum(-1, keepdims=True) / (nodes - 1)
    t = gap * np.arange(nodes) - ends[..., :1]
    points, log_slope = place(peak + scale * jnp.sinh(t))
    return Rule(points, log_slope + jnp.log(gap * scale * jnp.cosh(t)), jnp.array(False))


def summation_rule(
    height: Height, shape: tuple[int, ...], support: Bounds, nodes: int, depth: float
) -> Rule:
    """The counts within `depth` of the peak, or every few of them if they are too many."""
    most = -0.9 * math.log(epsilon())

    def count(t: Array) -> Array:
        return support[0] + jnp.floor(jnp.expm1(t))

    def rises(t: Array) -> Array:
        return jnp.diff(height(count(t) + np.arange(2))) > 0

    peak = count(_bisect(rises, (*shape, 1), 0.0, most, 48)[1])
    floor = height(peak) - depth

    def out_to(t: Array) -> Array:
        return peak + np.array([-1, 1]) * jnp.floor(jnp.expm1(t))

    ends = out_to(_bisect(lambda t: height(out_to(t)) > floor, (*shape, 2), 0.0, most, 12)[0])
    stride = jnp.ceil((jnp.diff(ends) + 1) / nodes)
    return Rule(ends[..., :1] + stride * np.arange(nodes), jnp.log(stride), stride[..., 0] == 1)


def log_total(rule: Rule, heights: Array) -> Array:
    """The log of the integral, from the heights at the nodes; NaN if the rule was too coarse."""
    terms = jnp.maximum(heights + rule.log_weights, LOG_ZERO)
    top = lax.stop_gradient(terms.max(-1))
    parts = jnp.exp(jnp.minimum(terms - top[..., None], 1.0))
    # The error of these rules is about the square of the error with half the nodes.
    halves = jnp.abs(parts @ (-1.0) ** np.arange(parts.shape[-1]))
    resolved = is_contained(rule, parts) & (
        rule.exact | (halves < epsilon() ** 0.2 * parts.sum(-1))
    )
    # Rounding swamps the test where the integral is too small to matter.
    negligible = top < -(epsilon() ** -0.6)
    return jnp.where(resolved | negligible, top + jnp.log(jnp.maximum(parts.sum(-1), 0.5)), jnp.nan)


def is_contained(rule: Rule, parts: Array) -> Array:
    """Whether the terms of a sum, which are not negative, have died away at both ends."""
    return rule.exact | (parts[..., 0] + parts[..., -1] <= epsilon() ** 0.35 * parts.sum(-1))


def _bisect(
    holds: Callable[[Array], Array], shape: tuple[int, ...], lower: float, upper: float, steps: int
) -> tuple[Array, Array]:
    """A tight bracket on the point beyond which `holds` fails."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = holds(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return lax.fori_loop(0, steps, halve, varying((jnp.full(shape, lower), jnp.full(shape, upper))))
