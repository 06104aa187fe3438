"""Where rows crowd far more closely than a fit expects, as those of a small narrow group do.

Such rows may lie in the thick of a component, where no density marks them. Counting the rows in
each cell of a grid finds them for the price of a sort.
"""

import numpy as np

from jaxmix._methods.mixture.chance import uniforms
from jaxmix._model.arrays import Array, diagonal, namespace

_WIDEST, _NARROWING, _GRIDS = 2.5, 0.4, 3  # a cell's side in standard units, for each of the grids
_DOUBLINGS = 5  # a crowd is counted up to 32 rows
_PURPOSE = 100  # keeps these random numbers apart from those of k-means


def surprise(x: Array, weights: Array, each: Array, whitener: Array, key: Array) -> Array:
    """For each row, the log odds against the largest crowd that it heads in any of a few grids.

    `each` is the fit's log density, and `whitener` a triangular matrix that gives standard units.
    """
    xp, d, y = namespace(x, each), x.shape[1], whitener @ x
    log_rows = xp.log(weights.sum(-1, keepdims=True) / (weights + 1e-30))
    per_volume = each + log_rows - xp.log(diagonal(whitener)).sum(-1, keepdims=True)
    u, found = uniforms(key, _PURPOSE, 1 + 2 * d), xp.zeros_like(each)
    offsets, codes = u[:, 1 : 1 + d, None], xp.floor(2**23 * u[:, None, 1 + d :])
    for grid in range(_GRIDS):
        side = _WIDEST * _NARROWING ** (grid + u[:, :1])
        cells = xp.where(
            weights > 0, (codes @ xp.floor(y / side[..., None] + offsets))[:, 0], np.nan
        )
        order = xp.argsort(cells, axis=-1, stable=True)
        cells, expected = (xp.take_along_axis(a, order, -1) for a in (cells, per_volume))
        expected, odds = expected + d * xp.log(side), xp.zeros_like(each)
        for count in 2 ** np.arange(1, 1 + _DOUBLINGS, dtype=each.dtype):
            # The densest of a run of rows stands for their cell.
            expected = xp.maximum(expected, xp.roll(expected, -int(count) // 2, -1))
            excess = xp.clip(np.log(count) - expected, 0.0, 30.0)
            is_run = (cells == xp.roll(cells, 1 - int(count), -1)) & (2 < count < cells.shape[-1])
            odds = xp.maximum(odds, is_run * (count - 1) * (excess - 1 + xp.exp(-excess)))
        found = xp.maximum(found, xp.take_along_axis(odds, xp.argsort(order, axis=-1), -1))
    return found
