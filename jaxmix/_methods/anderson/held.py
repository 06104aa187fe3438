"""The exact profile with proportions held: the curve in θ, and tests of given proportions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.newton import newton
from jaxmix._engine.route import host
from jaxmix._methods.anderson import exact
from jaxmix._methods.anderson.base import Inputs
from jaxmix._methods.anderson.data import Data
from jaxmix._methods.anderson.estimator import Logistic


def deviances(settled: Logistic, data: Data, weights: np.ndarray) -> np.ndarray:
    """Twice the fall in log-likelihood for each row of `weights`, in which NaN means free."""
    with host():
        inputs = settled.prepare(data)
        return np.array([_deviance(settled, inputs, row) for row in weights])


def widen(settled: Logistic, data: Data, limits: np.ndarray, critical: float) -> np.ndarray:
    """Intervals for the proportions, extended wherever a flatter log ratio fits well enough.

    A walk from the estimate stays on its ridge, which need not be the highest one at the end.
    """
    from scipy.optimize import brentq  # slow to import, and it adds a warning filter

    limits, k = np.array(limits), len(limits)
    with host():
        inputs = settled.prepare(data)

        def excess(share: Any, s: int) -> float:
            held = np.where(np.arange(k) == s, share, np.nan)
            return float(_deviance(settled, inputs, held)) - critical

        for s, side in np.ndindex(k, 2):
            end = limits[s, side]
            if end != side and excess(side, s) < 0:
                limits[s, side] = side
            elif end != side and excess(end, s) < -0.01:
                limits[s, side] = brentq(excess, end, side, args=(s,), xtol=1e-7)
    return limits


@jax.jit
def _deviance(settled: Logistic, inputs: Inputs, weight: Array) -> Array:
    chart, free = settled.chart(inputs), jnp.isnan(weight)
    held = jnp.clip(jnp.nan_to_num(weight), 1e-12, 1 - 1e-12)

    def hold(log_weight: Array) -> Array:
        rest = jnp.log(jnp.maximum(1 - jnp.where(free, 0.0, held).sum(), 1e-12))
        shared = jax.nn.log_softmax(jnp.where(free, log_weight, -1e3))
        return jnp.where(free, rest + shared, jnp.log(held))

    whole = exact.profile(chart, settled.penalty)
    best = whole.unconstrain(settled.init)
    log_weight, coef = chart.unpack(best)
    # Far from the estimate, flatter slopes than its own may lead to a higher peak.
    shrinks = jnp.append(np.array([0.0, 0.1, 0.4]) / chart.unit, 1.0)
    local = exact.profile(chart, settled.penalty, hold).local

    def climb(shrink: Array) -> Array:
        return newton(local, chart.pack(jnp.maximum(log_weight, -5.0), shrink * coef)).local.value

    return 2 * jnp.maximum(whole.value(best) - jnp.nanmax(lax.map(climb, shrinks)), 0.0)
