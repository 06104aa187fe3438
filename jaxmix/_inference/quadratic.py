"""The curvature check: whether a log-likelihood is as quadratic as Wald intervals assume."""

from collections.abc import Sequence

import numpy as np

from jaxmix._engine.batch import some_of
from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.estimator import Estimate, Profiled
from jaxmix._engine.route import host
from jaxmix._model.arrays import Array, diagonal, dot, stacked, take
from jaxmix._model.status import Status

# At the ends of a 95% Wald interval a quadratic has fallen by 1.92. In simulations, Wald
# intervals cover as they should if every fall lies between these two.
_Z, _LEAST_FALL, _MOST_FALL = 1.96, 1.4, 3.0
_CHUNK = 128  # data sets whose inputs are held at once


def holds(estimator: Profiled, estimate: Estimate, data: object) -> bool:
    """Whether one fit passes the check."""
    with host():
        return bool(_passes(estimator, *stacked((estimator.prepare(data), estimate)))[0])


def count_failures(estimator: Profiled, estimates: Estimate, datasets: Sequence[object]) -> int:
    """How many fits of a batch have the status OK and yet fail the check."""
    failures, sound = 0, np.flatnonzero(estimates.status == Status.OK)
    with host():
        for start in range(0, sound.size, _CHUNK):
            chosen = sound[start : start + _CHUNK]
            for members, inputs in estimator.prepare_many(some_of(datasets, chosen)):
                passes = _passes(estimator, inputs, take(estimates, chosen[members]))
                failures += int(np.count_nonzero(~passes))
    return failures


def _passes(estimator: Profiled, inputs: object, estimates: Estimate) -> Array:
    """Step to each end of each Wald interval, with the others where the quadratic puts them.

    No quadratic describes a confidence region that holds a second peak.
    """
    space, surface = estimator.space, estimator.surface(inputs, estimates)
    peak, varies = surface.peaks[:, 0], space.varies
    (fits, size), count = peak.shape, np.count_nonzero(varies)
    if not count:
        return np.ones(fits, dtype=bool)

    def links(x: Array, owner: np.ndarray) -> Array:
        return space.flatten(space.link(surface.params(x, owner)))[:, varies]

    owner = np.arange(fits)
    local, slopes = surface.local(peak, owner), surface.slopes(peak, owner)[:, varies]
    directions = slopes @ inverse_information(local)
    stderr = np.sqrt(dot(directions, slopes))
    steps = _Z * directions / stderr[..., None]
    ends = (peak[:, None] + np.concatenate([steps, -steps], 1)).reshape(-1, size)
    each = np.repeat(owner, 2 * count)
    falls = local.value[:, None, None] - surface.value(ends, each).reshape(fits, 2, count)
    # Where the coordinates bend, a step falls short of the Wald end or goes beyond it.
    reached = diagonal(links(ends, each).reshape(fits, 2, count, count))
    falls *= (_Z * stderr[:, None] / (reached - links(peak, owner)[:, None])) ** 2
    alone = getattr(estimates.extras, "margin", np.inf) > _Z**2 / 2
    return alone & ((falls > _LEAST_FALL) & (falls < _MOST_FALL)).all((1, 2))
