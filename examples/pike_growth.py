"""Age classes of pike, from their lengths alone, with the means on a growth curve.

The older classes overlap too much for a free mixture of five normals, with its 14 parameters. Put
the means on von Bertalanffy's curve and make the spreads proportional to them, and 8 are left.
It is still a mixture, but no option of `jm.fit` ties its components together in this way.

The fish are simulated, so that the estimates can be set beside the truth.
"""

import jax.numpy as jnp
import numpy as np

import jaxmix as jm

AGES = np.arange(1, 6)
TRUTH = {"weight": [0.15, 0.4, 0.25, 0.12, 0.08], "limit": 85, "rate": 0.22, "birth": -0.4}
TRUTH["cv"] = 0.08


def mean_length(params):
    return params["limit"] * (1 - jnp.exp(-params["rate"] * (AGES - params["birth"])))


def log_prob(params, lengths):
    mean = mean_length(params)
    mixture = {"weight": params["weight"], "mean": mean, "sd": params["cv"] * mean}
    return jm.loglik(jm.Normal(), mixture, lengths)


rng = np.random.default_rng(0)
true_means = np.asarray(mean_length(TRUTH))
lengths = rng.choice(true_means, 1000, p=TRUTH["weight"]) * rng.normal(1, TRUTH["cv"], 1000)

init = {"weight": [0.2] * 5, "limit": 100, "rate": 0.2, "birth": 0, "cv": 0.1}
bounds = {"weight": "simplex", "limit": (0, None), "rate": (0, None), "birth": (None, 1)}
fit = jm.maximize(log_prob, init, jm.Sample(lengths), bounds=bounds | {"cv": (0, 1)}, n_init=8)
print(fit)

means = fit.delta(mean_length)
print("\nage   mean length, cm   truth")
for age, mean, error, truth in zip(AGES, means.value, means.stderr, true_means, strict=True):
    print(f"{age:3}   {mean:8.1f} ± {error:3.1f}   {truth:6.1f}")
assert (np.abs(means.value - true_means) < 3 * means.stderr).all()
