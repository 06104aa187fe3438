"""Short tables that stand for long ones, so that a search need not read every row."""

import jax
import numpy as np

from jaxmix._engine.batch import Stacked
from jaxmix._methods.mixture.chance import thinning, with_small_groups
from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.mixture.likelihood import BLOCK
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.likelihood import log_joint
from jaxmix._methods.regression.model import Model
from jaxmix._model.arrays import Array, join, take
from jaxmix._model.table import Rows, Table, bucket, pad

_ROWS_PER_PARAMETER = 24  # on fewer, a sketch has chance peaks of its own
_AT_ONCE = 2**15  # rows, so that the temporaries stay in cache


def size_of_sketch(layout: Layout) -> int:
    """The most rows in each part of a sketch."""
    return max(BLOCK, bucket(_ROWS_PER_PARAMETER * layout.space.size))


def is_long(layout: Layout, table: Table) -> bool:
    """Whether a sketch would save enough to be worth its noise."""
    return any(rows.lower.shape[-1] > 2 * size_of_sketch(layout) for rows, _ in table.signed)


def even(layout: Layout, table: Table) -> Table:
    """Evenly spaced rows of each of some stacked tables."""
    size = size_of_sketch(layout)
    return Table(
        *(rows and join([_thinned(one, size, None) for one in Stacked(rows)]) for rows in table)
    )


def about(model: Model, x: Array) -> Table:
    """The same for one data set, with the rows that the fit at x describes worst."""
    size, (*observed, windows) = size_of_sketch(model.layout), model.table
    exact, ranges = (r and _thinned(take(r, 0), size, _each(model, r, x)) for r in observed)
    return Table(exact, ranges, windows and _thinned(take(windows, 0), size, None))


def _each(model: Model, rows: Rows, x: Array) -> np.ndarray:
    flat, found = model.chart.coefficients(x), []
    for start in range(0, rows.lower.shape[-1], _AT_ONCE):
        part = take(rows, np.s_[..., start : start + _AT_ONCE])
        found.append(log_sum_and_shares(log_joint(model.layout, flat, part, model.reach)))
    each, shares = take(join(found, -1), 0)
    return with_small_groups(each, shares * (rows.weights > 0), size_of_sketch(model.layout))


def _thinned(rows: Rows, size: int, each: np.ndarray | None) -> Rows:
    if rows.weights.size <= size:
        return take(rows, None)
    places, weights = thinning(rows.weights, size, each)
    kept = jax.tree.map(lambda column: column[..., places], rows)
    return take(pad(kept._replace(weights=weights), size), None)
