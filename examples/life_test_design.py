"""Choosing a life test's duration by gradient descent on expected information and cost.

The expected log-likelihood is the log-likelihood of a weighted sample: quadrature nodes for the
failures of each type, and one row for the survivors. Its Hessian is the expected information.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmix as jm

UNITS, WEIGHT, MEANS = 369, np.array([0.3, 0.7]), np.array([230.0, 340.0])
COST_PER_HOUR = 1e-3  # in units of the log of the generalised variance
NODES, WIDTHS = np.polynomial.legendre.leggauss(24)


def expected_sample(hours):
    time = hours * (NODES + 1) / 2
    failures = (WEIGHT / MEANS)[:, None] * jnp.exp(-time / MEANS[:, None]) * hours * WIDTHS / 2
    survivors = WEIGHT @ jnp.exp(-hours / MEANS)
    labels = np.repeat([0, 1, -1], [time.size, time.size, 1])
    weights = UNITS * jnp.append(failures, survivors)
    return jm.Sample.censored(
        jnp.append(jnp.tile(time, 2), hours), labels >= 0, weights=weights, labels=labels
    )


def loss(log_hours):
    sample = expected_sample(jnp.exp(log_hours))

    def loglik(u):
        params = {"weight": jnp.stack([u[0], 1 - u[0]]), "mean": jnp.exp(u[1:])}
        return jm.loglik(jm.Exponential(), params, sample)

    information = -jax.hessian(loglik)(np.append(WEIGHT[0], np.log(MEANS)))
    return COST_PER_HOUR * jnp.exp(log_hours) - jnp.linalg.slogdet(information)[1]


with jax.enable_x64(True):
    loss_and_slope = jax.jit(jax.value_and_grad(loss))
    log_hours = np.log(300.0)
    for _ in range(60):
        value, slope = map(float, loss_and_slope(np.float64(log_hours)))
        log_hours -= 0.2 * slope
    on_a_grid = [float(loss_and_slope(point)[0]) for point in np.log(np.arange(100, 4000, 50))]

print(f"Run the test for {np.exp(log_hours):.0f} hours.")
assert value <= min(on_a_grid)
