"""The order in which a fit lists its components. Arrays have a first axis of fits."""

from typing import Any, cast

import numpy as np

from jaxmix._model.arrays import Array, namespace
from jaxmix._model.constraints import Params, Space
from jaxmix._model.distribution import mean_and_sd
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.families.heavy import HeavyTailed
from jaxmix._model.kernels import for_each
from jaxmix._model.table import Table

_TIED = 1e-6  # means within so many standard deviations differ only by where the ascent stopped


def movable(family: Family, space: Space, held: Params, table: Table) -> Array:
    """The components that neither labels nor held values tie to their place."""
    first, k = table.observed[0].lower, space[spread_of(family)].shape[0]
    free = namespace(first).ones((len(first), k), dtype=bool)
    for name, values in held.items():  # one value held for all leaves them interchangeable
        is_free, values = space[name].is_free[:k], values[:, :k]
        free &= is_free | ((values == values[:, :1]).all(-1, keepdims=True) & ~is_free.any())
    for rows in table.observed if table.is_labelled else ():
        named = rows.labels[:, None] == np.arange(k)[:, None]
        free &= ~(named & (rows.weights[:, None] > 0)).any(-1)
    return free


def by_mean(family: Family, params: Params, free: Array) -> Array:
    """Positions by mean, then by spread, for the `free` components; any point mass stays last."""
    xp, (fits, k) = namespace(params["weight"]), free.shape
    own = {name: params[name].ravel() for name in family.constraints}
    # A mean that may not exist gives way to the median, so that the order never jumps.
    is_heavy = isinstance(family, HeavyTailed)
    centre = cast(Any, type(family))._median_and_width if is_heavy else mean_and_sd
    mean, sd = (a.reshape(fits, 1, k) for a in for_each(centre, family, own))
    tied = abs(mean - mean.mT) < _TIED * xp.minimum(sd, sd.mT)
    after, earlier = xp.where(tied, sd < sd.mT, mean < mean.mT), np.tri(k, k, -1, dtype=bool)
    after |= ~after.mT & earlier  # equals keep their order
    others, places = free[:, None], np.arange(k)
    score = ((after & others).sum(-1) * k + places)[:, None]
    rank, slot = ((score < score.mT) & others).sum(-1), (earlier & others).sum(-1)
    ranked = (((rank[:, None] == slot[..., None]) & others) * places).sum(-1)
    return xp.concatenate([xp.where(free, ranked, places), xp.full((fits, 1), k)], -1)


def reordered(params: Params, order: Array) -> Params:
    """Arrays whose last axis counts components, in each fit's `order`."""

    def move(value: Array) -> Array:
        places = order[:, : value.shape[-1]].reshape(len(order), *[1] * (value.ndim - 2), -1)
        return namespace(value, order).take_along_axis(value, places, -1)

    return {name: move(value) for name, value in params.items()}
