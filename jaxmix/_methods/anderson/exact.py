"""The exact profile likelihood as a smooth function, with no inner minimisation.

Any logistic model P_s(x) divides the pooled rows into k distributions, f_s = P_s / Σ P_s, whose
log ratios have its slopes. The shares ν_s = Σ P_s / n are then the ones that the profile would
choose, so the model's own intercepts serve as coordinates in place of the log ratios'.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import by_autodiff
from jaxmix._methods.anderson import likelihood
from jaxmix._methods.anderson.design import Chart
from jaxmix._model.constraints import Params


def profile(
    chart: Chart, penalty: Array, hold: Callable[[Array], Array] = lambda free: free
) -> Likelihood:
    """The penalised profile likelihood; `hold` may replace some of the log proportions."""
    design = chart.design
    z, _, weights = design.rows

    def point(x: Array) -> likelihood.Point:
        log_weight, coef = chart.unpack(x)
        log_posterior = likelihood.log_posterior(likelihood.scores(coef, z))
        log_share = jnp.log(jnp.exp(log_posterior) @ weights / design.n_obs)
        return hold(log_weight), _shift(coef, -log_share), log_share

    def model(x: Array) -> tuple[likelihood.Point, Array]:
        return point(x), -penalty * design.ridge(chart.unpack(x)[1]) - chart.gauge(x)

    def unconstrain(params: Params) -> Array:
        """Exact at an optimum, where the shares are n*/n."""
        log_weight = jnp.log(jnp.maximum(params["weight"], 1e-30))
        coef = _shift(design.coefficients(params), design.log_totals(log_weight))
        return chart.pack(log_weight, coef)

    value = likelihood.objective(model, design.rows)
    local = jax.jit(by_autodiff(value))  # traced once, however often a profile calls it
    return Likelihood(value, local, lambda x: design.params(*point(x)[:2]), unconstrain)


def _shift(coef: Array, offsets: Array) -> Array:
    return coef.at[:, 0].add(offsets[:-1] - offsets[-1])
