"""The curvature check: whether a log-likelihood is as quadratic as Wald intervals assume."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.batch import Stacked
from jaxmix._engine.boundary import host
from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._model.constraints import flatten

# At the ends of a 95% Wald interval a quadratic has fallen by 1.92. In simulations, Wald
# intervals cover as they should if every fall lies between these two.
_Z, _LEAST_FALL, _MOST_FALL = 1.96, 1.4, 3.0
_CHUNK = 128  # data sets whose inputs are held at once


def holds(estimator: Estimator, estimate: Estimate, data: Any) -> bool:
    """Whether one fit passes the check."""
    with host():
        return bool(_passes(estimator, estimator.prepare(data), estimate))


def count_failures(estimator: Estimator, estimates: Estimate, datasets: Sequence[Any]) -> int:
    """How many fits of a batch have the status OK and yet fail the check."""
    failures = 0
    with host():
        for start in range(0, len(datasets), _CHUNK):
            for members, inputs in estimator.prepare_many(datasets[start : start + _CHUNK]):
                for i in np.flatnonzero(estimates.status[start + members] == 0):
                    one = Stacked(inputs)[i], Stacked(estimates)[start + members[i]]
                    failures += not _passes(estimator, *one)
    return failures


@jax.jit
def _passes(estimator: Estimator, inputs: Any, estimate: Estimate) -> Array:
    """Step to each end of each Wald interval, with the others where the quadratic puts them.

    No quadratic describes a confidence region that holds a second peak.
    """
    space, likelihood = estimator.space, estimator.settled(estimate).likelihood(inputs)
    assert likelihood is not None
    varies = np.flatnonzero(np.concatenate([block.varies for block in space.sorted_blocks]))
    if not varies.size:
        return jnp.array(True)

    def links(x: Array) -> Array:
        return flatten(space.link(likelihood.constrain(x)))[varies]

    peak = likelihood.unconstrain(estimate.params)
    local, slopes = likelihood.local(peak), jax.jacfwd(links)(peak)
    directions = slopes @ inverse_information(local)
    stderr = jnp.sqrt((directions * slopes).sum(1))
    steps = _Z * directions / stderr[:, None]
    ends = jnp.concatenate([peak + steps, peak - steps])
    values, reached = lax.map(lambda x: (likelihood.value(x), links(x)), ends)
    # Where the coordinates bend, a step falls short of the Wald end or goes beyond it.
    travel = jnp.diagonal((reached - links(peak)).reshape(2, varies.size, -1), 0, 1, 2)
    falls = (local.value - values).reshape(2, -1) * (_Z * stderr / travel) ** 2
    alone = estimate.extras.get("margin", jnp.inf) > _Z**2 / 2
    return alone & ((falls > _LEAST_FALL) & (falls < _MOST_FALL)).all()
