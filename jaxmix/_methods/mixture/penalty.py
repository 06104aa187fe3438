"""An optional penalty that keeps the spreads alike and the weights away from zero."""

import numpy as np

from jaxmix._engine.newton import Local
from jaxmix._methods.evidence import collapsible
from jaxmix._model.arrays import Array, dot, namespace
from jaxmix._model.constraints import Params, Space, link_slope, unconstrain
from jaxmix._model.families.base import Family, spread_of

_TINY = float(np.finfo(np.float32).tiny)  # keeps the log of an empty weight finite


def log_prior(family: Family, space: Space, params: Params) -> Local:
    """Σ log w - 2 Σ (log s - its mean)², for spreads s: with two, Σ log w - (log s₁/s₂)².

    The derivatives are in component coordinates.
    """
    weight, spread = params["weight"], space[spread_of(family)]
    xp, width, k = namespace(weight), weight.shape[-1], spread.shape[0]
    size = width * len(space.blocks)
    # From the spreads' links to their deviations, each in its component coordinate.
    centring = np.zeros((k, size))
    if collapsible(family, space).any():
        centring[:, size - width : size - width + k] = np.eye(k) - 1 / k
    deviations = unconstrain(params[spread.name], spread.bounds) @ centring
    information = xp.broadcast_to(4 * centring.T @ centring, (len(weight), size, size))
    value = xp.log(weight + _TINY).sum(-1) - 2 * dot(deviations, deviations)
    on_weights = np.arange(size) < width
    return Local(
        value, on_weights - 4 * deviations, information, on_weights + information.diagonal(0, 1, 2)
    )


def is_overbearing(
    family: Family, space: Space, params: Params, cov: Array, strength: Array
) -> Array:
    """Whether the penalty moves the estimates by more than a standard error."""
    gradient = log_prior(family, space, params).gradient.reshape(len(cov), len(space.blocks), -1)
    pull = {}
    for row, block in enumerate(space.blocks):
        value = params[block.name]
        slope = value + _TINY if block.simplex else link_slope(value, block.bounds)
        pull[block.name] = strength * gradient[:, row, : block.shape[0]] / slope
    flat = space.flatten(pull)
    return dot(flat, dot(cov, flat[:, None])) > 1
