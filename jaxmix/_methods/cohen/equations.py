"""The estimating equations, and their derivatives in closed form.

Each of Cohen's estimators fixes five functions of a `Pair`. Derivatives are in its five
coordinates: the first weight, the two offsets and the two variances.

A normal obeys the heat equation: a derivative in its variance is half of two in its mean. So all
the derivatives of a mixture's moments, densities or probabilities come from a *ladder*: those of
each component in its mean alone, of the orders 0 to 4.
"""

import math
from typing import TypeAlias

import numpy as np

from jaxmix._methods.cohen.algebra import Pair
from jaxmix._methods.complete import inverse
from jaxmix._model.arrays import Array, dot, namespace

Ladder: TypeAlias = list[Array]  # for each order, an array of (..., components, items)
RUNGS = 5
FIRST_WEIGHT, OFFSETS, VARIANCES = 0, slice(1, 3), slice(3, 5)  # among the coordinates

# What an equation can fix: one of six moments about the overall mean, or a linear function.
NU1, NU2, NU3, NU4, NU5, NU6, WEIGHT, MEAN_GAP, VARIANCE_GAP, R = range(10)
_ORDERS = range(1, 7)
# Lasting arrays are int32, since JAX keeps a 64-bit one in the precision at which it first met it.
_LINEAR = np.array([[1, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1], [0, 1, 1, 0, 0]], np.int32)
CURVE = np.array([NU1, NU2, NU3, NU4, R], np.int32)  # what a point of Cohen's curve fixes


def gradients(weight: Array, ladder: Ladder) -> Array:
    """The gradient of the mixture's value at each item, as (..., coordinates, items)."""
    value, first, second, *_ = ladder
    weight, gap = weight[..., None], value[..., :1, :] - value[..., 1:, :]
    return namespace(weight, value).concatenate([gap, weight * first, weight * second / 2], -2)


def hessian(weight: Array, ladder: Ladder, multipliers: Array) -> Array:
    """The Hessian of the sum of one mixture's values, each times its multiplier."""
    xp = namespace(weight, multipliers)
    first, second, third, fourth = (dot(rung, multipliers) for rung in ladder[1:])
    edge = xp.concatenate([first, second / 2]) * np.array([1, -1, 1, -1])
    means, mixed, variances = (xp.diag(weight * a) for a in (second, third / 2, fourth / 4))
    inner = xp.block([[means, mixed], [mixed, variances]])
    return xp.block([[xp.zeros((1, 1)), edge[None]], [edge[:, None], inner]])


def moment_ladder(pair: Pair) -> Ladder:
    """The ladder of the six moments."""
    xp = namespace(*pair)
    moments = [xp.ones_like(pair.offset), pair.offset]
    for k in _ORDERS[:-1]:
        moments.append(pair.offset * moments[k] + k * pair.variance * moments[k - 1])
    return [
        xp.stack([math.perm(k, j) * moments[max(k - j, 0)] for k in _ORDERS], -1)
        for j in range(RUNGS)
    ]


def jacobian(pair: Pair) -> Array:
    """The gradients of all that an equation can fix, as (..., functions, coordinates)."""
    xp, moments = namespace(*pair), gradients(pair.weight, moment_ladder(pair)).mT
    linear = xp.broadcast_to(_LINEAR, (*moments.shape[:-2], *_LINEAR.shape))
    return xp.concatenate([moments, linear], -2)


def response(pair: Pair, fixed: Array) -> Array:
    """How the coordinates follow each of five `fixed` functions, as (..., coordinates, 5)."""
    return inverse(jacobian(pair)[..., fixed, :])


def fifth_slope(pair: Pair) -> Array:
    """The derivative of the fifth moment in r, along the curve."""
    return dot(jacobian(pair)[..., NU5, :], response(pair, CURVE)[..., -1])


def through_moments(responses: Array, fixed: Array, on_central: Array) -> Array:
    """Each row's influence on the coordinates, from that on the moments of the orders 2 to 6.

    The other functions are fixed at constants, on which no row has any.
    """
    return responses @ (fixed[:, None] == np.arange(NU2, NU6 + 1)) @ on_central
