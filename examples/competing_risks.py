"""Competing risks, beside a mixture, on Mendenhall and Hader's radio transmitters.

In a mixture, each unit belongs to one type from the start and can fail only in that way, so the
survival curves add: S = p S1 + (1 - p) S2. Under competing risks, every unit is exposed to both
causes and the first to strike ends its life, so the curves multiply: S = S1 S2. There is no
weight to estimate, and a failure from one cause is a censored time for the other.

Both are models of the same times and causes, so their likelihoods can be compared. The causes
are taken to be independent, which such data cannot test.
"""

import jax.numpy as jnp
import numpy as np

import jaxmix as jm

radios = jm.datasets.arc1_radios()
data = {"hours": radios.lower, "cause": radios.labels}  # a cause of -1 is a survivor


def log_prob(params, data):
    """A Weibull hazard for each cause: that of the one that struck, and survival from both."""
    hours, struck = data["hours"][:, None], data["cause"][:, None] == jnp.arange(2)
    log_exposure = params["shape"] * jnp.log(hours / params["scale"])
    log_hazard = log_exposure + jnp.log(params["shape"] / hours)
    return (struck * log_hazard - jnp.exp(log_exposure)).sum(1)


init, positive = {"scale": [1, 1], "shape": [1, 1]}, (0, None)
risks = jm.maximize(log_prob, init, data, bounds={"scale": positive, "shape": positive})
mixture = jm.lifetest.mendenhall_hader(radios)
print(risks, mixture, sep="\n\n")
print(f"\nAIC: competing risks {risks.aic:.1f}, mixture {mixture.aic:.1f}")

# The likelihood factorises, so each cause can be fitted alone, with the other as censoring.
for cause in range(2):
    alone = jm.fit(jm.Weibull(), jm.Sample.censored(data["hours"], data["cause"] == cause), 1)
    assert np.isclose(alone.params["shape"][0], risks.params["shape"][cause])
