"""The exact profile with proportions held: the curve in θ, and tests of given proportions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.boundary import host
from jaxmix._engine.newton import newton
from jaxmix._methods.anderson import exact
from jaxmix._methods.anderson.data import Data, Inputs
from jaxmix._methods.anderson.estimator import Logistic


def deviances(settled: Logistic, data: Data, weights: np.ndarray) -> np.ndarray:
    """Twice the fall in log-likelihood for each row of `weights`, in which NaN means free."""
    with host():
        inputs = settled.prepare(data)
        return np.array([_deviance(settled, inputs, row) for row in weights])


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
    shrinks = jnp.array([1.0, 0.1 / chart.unit])
    local = exact.profile(chart, settled.penalty, hold).local

    def climb(shrink: Array) -> Array:
        return newton(local, chart.pack(jnp.maximum(log_weight, -5.0), shrink * coef)).local.value

    return 2 * jnp.maximum(whole.value(best) - jnp.nanmax(lax.map(climb, shrinks)), 0.0)
