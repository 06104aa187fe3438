"""Short tables that stand for long ones, so that a search need not read every row."""

import numpy as np

from jaxmix._methods.mixture.chance import key_of, thinning, with_small_groups
from jaxmix._methods.vectors.crowds import surprise
from jaxmix._methods.vectors.em import Model
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.likelihood import completed, memberships
from jaxmix._methods.vectors.starts import whitener_of
from jaxmix._methods.vectors.table import Table, tabulate
from jaxmix._model.arrays import Array, take

_FEWEST_ROWS = 2048
_SCANS, _CROWDS, _CROWD_ROWS = 2, 3, 40  # sets of grids; crowds that are kept, and the rows of each
_ROWS_PER_MEAN = 24  # for each component and column; on fewer, a covariance is mostly noise


def size_of_sketch(layout: Layout) -> int:
    """The most rows in a sketch."""
    return max(_FEWEST_ROWS, _ROWS_PER_MEAN * layout.k * layout.d)


def is_long(model: Model) -> bool:
    """Whether a sketch would save enough to be worth its noise."""
    return int(np.count_nonzero(model.table.weights[0])) > 2 * size_of_sketch(model.layout)


def about(model: Model, point: Array, with_crowds: bool) -> Table:
    """Evenly spaced rows of one data set, with those that a point describes worst."""
    table, size = model.table, size_of_sketch(model.layout)
    each, shares = take(memberships(model.layout, point[None], table), 0)
    merit = with_small_groups(each, shares * (table.weights.ravel() > 0), size)
    if with_crowds:
        merit[_crowded(model, point[None], each)] = -np.inf
    kept, weights = thinning(table.weights.ravel(), size, merit)
    strip, row = np.divmod(kept, table.weights.shape[-1])
    one_each = Table(
        table.x[:, strip, :, row].swapaxes(0, 1)[..., None],
        weights[None, :, None],
        None if table.labels is None else table.labels[:, strip, row, None],
        None if table.seen is None else table.seen[:, strip],
    )
    return take(tabulate(model.layout, take(one_each.rows, 0))[0], None)


def _crowded(model: Model, point: Array, each: Array) -> np.ndarray:
    """The rows in and about the most surprising crowds."""
    weight, _, covariance = model.layout.unpack(point)
    whitener = whitener_of((weight[..., None, None] * covariance).sum(1))
    x, weights = completed(model.layout, point, model.table), model.table.weights.reshape(1, -1)
    keys = key_of(np.arange(_SCANS), np.array(0))[:, None]
    odds = np.max([surprise(x, weights, each[None], whitener, key)[0] for key in keys], 0)
    y, found = (whitener @ x)[0], []
    for _ in range(_CROWDS):
        distance = np.where(weights[0] > 0, ((y - y[:, [odds.argmax()]]) ** 2).sum(0), np.inf)
        found.append(np.argpartition(distance, _CROWD_ROWS)[:_CROWD_ROWS])
        odds[found[-1]] = 0
    return np.concatenate(found)
