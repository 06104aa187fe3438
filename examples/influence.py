"""The influence of every observation on an estimate, from one gradient.

The derivative of an estimate in a row's weight predicts what leaving that row out would do.
"""

import jax
import numpy as np

import jaxmix as jm

rng = np.random.default_rng(0)
x = np.append(rng.normal(0, 1, 300), rng.normal(4, 1, 200))


def upper_mean(weights):
    return jm.fit(jm.Normal(), jm.Sample(x, weights=weights), 2).params["mean"][1]


with jax.enable_x64(True):
    predicted = -np.asarray(jax.jit(jax.grad(upper_mean))(np.ones(x.size)))

refits = jm.fit_many(jm.Normal(), jm.Sample(x, weights=1 - np.eye(x.size)), 2)
actual = refits.params["mean"][:, 1] - upper_mean(np.ones(x.size))

print("   value   predicted   leave-one-out")
for row in np.argsort(-np.abs(predicted))[:5]:
    print(f"{x[row]:8.3f}  {predicted[row]:10.5f}  {actual[row]:14.5f}")
assert np.abs(predicted - actual).max() < 0.1 * np.abs(actual).max()
