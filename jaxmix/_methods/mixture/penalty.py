"""An optional penalty that keeps the spreads alike and the weights away from zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._engine.maximize import Likelihood
from jaxmix._engine.newton import Local, by_autodiff
from jaxmix._methods.evidence import collapsible
from jaxmix._model.constraints import Params, Space, flatten, unconstrain
from jaxmix._model.families.base import Family


def log_prior(family: Family, space: Space, params: Params) -> Array:
    """Σ log w - 2 Σ (log s - its mean)², for spreads s: with two, Σ log w - (log s₁/s₂)²."""
    total = jnp.log(params["weight"] + np.finfo(np.float32).tiny).sum()
    if collapsible(family, space).any():
        spread = space.blocks[-1]
        logs = unconstrain(params[spread.name], spread.bounds)
        total -= 2 * ((logs - logs.mean()) ** 2).sum()
    return total


def is_overbearing(
    family: Family, space: Space, params: Params, cov: Array, strength: Array
) -> Array:
    """Whether the penalty moves the estimates by more than a standard error."""
    pull = strength * flatten(jax.grad(lambda p: log_prior(family, space, p))(params))
    return pull @ cov @ pull > 1


def penalised(likelihood: Likelihood, family: Family, space: Space, strength: Array) -> Likelihood:
    """`likelihood` plus `strength` times the log prior."""

    def extra(x: Array) -> Array:
        return strength * log_prior(family, space, likelihood.constrain(x))

    def local(x: Array) -> Local:
        return Local(*map(jnp.add, likelihood.local(x), by_autodiff(extra)(x)))

    return likelihood._replace(value=lambda x: likelihood.value(x) + extra(x), local=local)
