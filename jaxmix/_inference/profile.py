"""Profile-likelihood intervals, for parameters and for curves."""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.estimator import Estimate, Estimator, Profiled
from jaxmix._engine.likelihood import Curve, Surface
from jaxmix._engine.newton import Local
from jaxmix._engine.route import host
from jaxmix._inference.delta import critical_value
from jaxmix._inference.walks import Quantities, extremes, only_fit
from jaxmix._model.arrays import Array, stacked, take
from jaxmix._model.constraints import Params, constrain

# Where the likelihood is far from quadratic, the chi-square cut-off covers too seldom. Simulated
# mixtures need a fall of 3.32 in place of 1.92 for 95%: the deviate of 99%, over that of 95%.
CALIBRATION = critical_value(0.99) / critical_value(0.95)


def surface_of(estimator: Estimator, estimate: Estimate, data: object) -> Surface:
    """The likelihood of one fit."""
    if not isinstance(estimator, Profiled):
        raise ValueError(
            "this estimator does not maximise a likelihood, so it has no profile; "
            "use method='wald' or method='bootstrap'"
        )
    return estimator.surface(*stacked((estimator.prepare(data), estimate)))


def intervals(estimator: Estimator, estimate: Estimate, data: object, z: float) -> Params:
    """An interval for each parameter; an end that the data leave open is its range's end."""
    space, varying = estimator.space, np.flatnonzero(estimator.space.varies)
    boxed = {b.name: np.full(b.shape, np.isfinite(b.bounds).all()) for b in space.blocks}
    with host():
        surface, links = surface_of(estimator, estimate, data), np.zeros((space.varies.size, 2))
        quantities = Quantities(
            lambda x: space.flatten(space.link(surface.params(x, only_fit(x))))[:, varying],
            Partial(_one_link, surface.link, varying),
            np.asarray(space.flatten(boxed))[varying],
        )
        if varying.size:
            links[varying] = extremes(surface, quantities, z)
        ends, limits = space.unflatten(links.T), {}
        for block in space.blocks:
            value = np.asarray(estimate.params[block.name])[..., None]
            found = np.moveaxis(constrain(ends[block.name], block.bounds), 0, -1)
            found = np.where([True, False], np.minimum(found, value), np.maximum(found, value))
            limits[block.name] = np.where(block.varies.reshape(value.shape), found, value)
    return limits


def curve_ends(surface: Surface, curve: Curve, at: np.ndarray, z: float) -> np.ndarray:
    """The two ends of a curve at each of a few places. Call it on the host."""

    def values(x: Array) -> np.ndarray:
        params = surface.params(x, only_fit(x))
        return np.array([curve(take(params, i), at) for i in range(len(x))])

    def local(x: Array, index: Array) -> Local:
        return surface.curve(x, only_fit(x), curve, at[index])

    return extremes(surface, Quantities(values, local, np.zeros(at.size, dtype=bool)), z)


def _one_link(link: Callable[..., Local], varying: Array, x: Array, index: Array) -> Local:
    return link(x, only_fit(x), varying[index])
