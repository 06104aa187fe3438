"""A jaxmix likelihood inside another library's optimiser, here SciPy's, with a prior added."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmix as jm

radios = jm.datasets.arc1_radios()


def to_params(u):
    return {"weight": jax.nn.sigmoid(jnp.stack([u[0], -u[0]])), "mean": jnp.exp(u[1:])}


@jax.jit
@jax.value_and_grad
def loss(u, strength):
    """Minus the log posterior, under a prior that pulls the two log means together."""
    return strength * (u[1] - u[2]) ** 2 - jm.loglik(jm.Exponential(), to_params(u), radios)


with jax.enable_x64(True):
    modes = [optimize.minimize(loss, [0, 5, 5], (strength,), jac=True) for strength in (0.0, 50.0)]
    flat, pulled = (np.asarray(to_params(mode.x)["mean"]) for mode in modes)

print(f"means with a flat prior {flat.round(1)}, and pulled together {pulled.round(1)}")
np.testing.assert_allclose(flat, jm.fit(jm.Exponential(), radios, 2).params["mean"], rtol=1e-5)
assert flat[0] < pulled[0] < pulled[1] < flat[1]
