"""Train a feature map with optax, by gradients that pass through `anderson.fit`.

One class lies inside a ring of the other, so no linear log ratio tells them apart. A small
network learns one feature that does. Its loss is the squared distance of the estimate from the
known proportion of a training compound, less a multiple of the maximised likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmix import anderson

rng = np.random.default_rng(0)
labels = np.repeat([0, 1, -1], [150, 150, 200])


def draw(share):
    """Two labelled samples, and a compound with this share of the inner class."""
    inner = np.append(labels[:300] == 0, np.arange(200) < 200 * share)
    angle = rng.uniform(0, 2 * np.pi, inner.size)
    ring = np.column_stack([np.cos(angle), np.sin(angle)])
    return 2.0 * ~inner[:, None] * ring + 0.6 * rng.normal(size=ring.shape)


def loss(network, x, share):
    feature = jax.nn.softplus(x @ network["inner"] + network["bias"]) @ network["outer"]
    fit = anderson.fit(feature, labels, penalty=0.1)
    error = fit.params["weight"][0] - share
    # Log L* rewards a feature that tells the samples apart, even while the error is still noise.
    return 100 * error**2 - fit.loglik / 10, error


optimiser = optax.adam(0.05)


@jax.jit
def step(network, state, x, share):
    gradient, error = jax.grad(loss, has_aux=True)(network, x, share)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(network, updates), state, error


def mean_error(network, state, tests):
    """On new samples; the update is discarded."""
    return np.mean([abs(step(network, state, x, share)[2]) for x, share in tests])


with jax.enable_x64(True):
    shapes = {"inner": (2, 8), "bias": (8,), "outer": (8,)}
    network = {name: jnp.asarray(0.3 * rng.normal(size=shape)) for name, shape in shapes.items()}
    state = optimiser.init(network)
    tests = [(draw(share), share) for share in np.linspace(0.1, 0.9, 17)]
    before = mean_error(network, state, tests)
    for share in rng.uniform(0.1, 0.9, 100):
        network, state, _ = step(network, state, draw(share), share)
    after = mean_error(network, state, tests)

print(f"mean error of the proportion: {before:.3f} before training, {after:.3f} after")
assert after < 0.04 and after < before / 3
