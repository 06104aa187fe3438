"""Intervals for a quantity that is known only as a function on the host.

Its derivatives come from central differences, so nothing is compiled for it.
"""

from collections.abc import Callable

import numpy as np

from jaxmix._engine.estimator import Estimate
from jaxmix._engine.likelihood import Surface
from jaxmix._engine.newton import Local
from jaxmix._inference.delta import Interval, linearised
from jaxmix._inference.walks import Quantities, extremes, only_fit
from jaxmix._model.arrays import Array, take
from jaxmix._model.constraints import Space, constrain, link_slope, unconstrain
from jaxmix._model.quantities import Quantity

_STEP = 1e-4  # in standard errors, or in a chart's units; it leaves eight digits
_LEAPS = -30.0, -1.0, 1.0, 30.0  # in a chart's units; the longer return from any boundary


def wald(quantity: Quantity, space: Space, estimate: Estimate, level: float) -> Interval:
    """Limits by the delta method, on a scale that keeps them in range."""
    params, value = estimate.params, np.asarray(quantity.of(estimate.params))
    room = space.flatten({b.name: link_slope(params[b.name], b.bounds) for b in space.blocks})
    flat, stderr = space.flatten(params), space.flatten(estimate.stderr)
    is_bounded = space.flatten(
        {b.name: np.full(b.shape, np.isfinite(b.bounds).any()) for b in space.blocks}
    )
    steps = _STEP * np.where(is_bounded | np.isnan(stderr), np.fmin(stderr, room), stderr)
    jacobian = np.zeros((*value.shape, flat.size))
    for i in np.flatnonzero(steps > 0):
        move = steps[i] * (np.arange(flat.size) == i)
        above, below = (quantity.of(space.unflatten(flat + m)) for m in (move, -move))
        jacobian[..., i] = (above - below) / (2 * steps[i])
    return take(linearised(value, jacobian, estimate.cov, level, quantity.bounds), ())


def profile_limits(quantity: Quantity, surface: Surface, z: float) -> np.ndarray:
    """The lower and the upper limits, flattened, where the log-likelihood has fallen by z²/2."""

    def links(x: Array) -> np.ndarray:
        params = surface.params(x, only_fit(x))
        values = [np.ravel(quantity.of(take(params, i))) for i in range(len(x))]
        return unconstrain(np.array(values), quantity.bounds)

    [centre] = links(surface.peaks[0, :1])
    # A walk could never move a quantity that no parameter touches, and would call it unbounded.
    leaps = np.concatenate([leap * np.eye(surface.peaks.shape[-1]) for leap in _LEAPS])
    is_constant = (links(surface.peaks[0, 0] + leaps) == centre).all(0)
    ends, varies = np.stack([centre, centre]), np.flatnonzero(np.isfinite(centre) & ~is_constant)
    if varies.size:
        boxed = np.full(varies.size, np.isfinite(quantity.bounds).all())
        walked = Quantities(lambda x: links(x)[:, varies], _with_slopes(links, varies), boxed)
        ends[:, varies] = extremes(surface, walked, z).T
    return constrain(ends, quantity.bounds)


def _with_slopes(
    links: Callable[[Array], np.ndarray], varies: np.ndarray
) -> Callable[[Array, Array], Local]:
    """One link for each point, with its gradient. A walk needs no curvature to find its ends."""

    def local(x: Array, index: Array) -> Local:
        (count, size), steps = x.shape, _STEP * np.eye(x.shape[1])
        points = x[:, None] + np.concatenate([0 * steps[:1], steps, -steps])
        found = links(points.reshape(-1, size)).reshape(count, 1 + 2 * size, -1)
        found = found[np.arange(count), :, varies[index]]
        gradient = (found[:, 1 : 1 + size] - found[:, 1 + size :]) / (2 * _STEP)
        return Local(found[:, 0], gradient, np.zeros((count, size, size)), 0 * gradient)

    return local
