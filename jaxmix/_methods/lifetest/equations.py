"""Rider's moment equations for two exponentials. Equation numbers are Miller's.

The mean of x^k / k! is the k-th moment of the distribution of the two means.
"""

import math

import numpy as np
from scipy.special import comb

from jaxmix._methods.complete import inverse
from jaxmix._model.arrays import Array, dot, namespace, sigmoid
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import mix
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.table import Rows

# Lasting arrays are int32, since JAX keeps a 64-bit one in the precision at which it first met it.
_ORDERS = np.arange(1, 4, dtype=np.int32)
_PRODUCT_ORDERS = _ORDERS + _ORDERS[:, None]
_PRODUCT_FACTORS = comb(_PRODUCT_ORDERS, _ORDERS).round().astype(np.int32)


def sample_moments(rows: Rows) -> Array:
    """The means of x^k / k!, for k from 1 to 3."""
    x = rows.lower
    sums = [
        rows.weights @ power / math.factorial(k) for k, power in enumerate([x, x * x, x * x * x], 1)
    ]
    return namespace(x).stack(sums) / rows.weights.sum()


def dissect(moments: Array, weight: Array | None) -> Params:
    """The roots of (25) with (21), or (27); arbitrary but finite if there are none.

    Written about the mean, (25) has real roots on either side of it if `spread` is positive.
    Otherwise its roots are complex, or give a weight outside (0, 1).
    """
    xp, (mean, second, third) = namespace(moments), moments
    spread = xp.where(second > mean**2, second - mean**2, 1.0)
    if weight is None:
        lean = (third - 3 * mean * second + 2 * mean**3) / spread**1.5
        weights = sigmoid(2 * xp.arcsinh(lean / 2) * np.array([1, -1]))
    else:
        weights = xp.stack([weight, 1 - weight], -1)
    offsets = xp.sqrt(spread * weights[..., ::-1] / weights) * np.array([-1, 1])
    return {"weight": weights, "mean": mean + offsets}


def covariance(params: Params, is_weight_known: bool) -> Array:
    """The covariance of the flattened parameters, for one observation from the fitted mixture."""
    weight, mean = params["weight"], params["mean"]
    xp = namespace(mean)
    powers = xp.stack([mean**k for k in range(2 * _ORDERS.size + 1)])
    own = dot(powers, weight)
    # (30) to (32), and the same for a third moment.
    of_moments = _PRODUCT_FACTORS * own[_PRODUCT_ORDERS] - xp.outer(own[_ORDERS], own[_ORDERS])
    by_mean = _ORDERS[:, None] * weight * powers[_ORDERS - 1]
    by_weight = powers[_ORDERS, :1] - powers[_ORDERS, 1:]
    # One moment is matched for each of the two means and, unless it is known, the first weight.
    size = 2 if is_weight_known else 3
    slopes = inverse(xp.concatenate([by_mean, by_weight], 1)[:size, :size])
    slopes = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]])[:, :size] @ slopes
    return slopes @ of_moments[:size, :size] @ slopes.T


def loglik(params: Params, rows: Rows) -> Array:
    """The log-likelihood; -inf if the shorter mean is not positive."""
    xp, positive = namespace(rows.lower), params["mean"][..., 0] > 0
    mean = xp.where(positive[..., None], params["mean"], 1.0)[..., None]
    terms = xp.maximum(-rows.lower * (1 / mean) - xp.log(mean), LOG_ZERO)
    return xp.where(positive, dot(mix(params["weight"], terms), rows.weights), -np.inf)
