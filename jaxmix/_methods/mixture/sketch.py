"""Short tables that stand for long ones, so that a search need not read every row."""

import jax
import numpy as np

from jaxmix._model.families.base import Family
from jaxmix._model.table import Rows, Table, pad

# Sparseness is judged over runs of rows, longer than a small group, so that a group which is
# dense in itself but lies in a tail or a gap counts as sparse and keeps its rows.
_RUN = 64
_THIN = 64  # rows of a thinned table, on which a pass costs little more than the step after it


def sketch(family: Family, rows: Rows, size: int) -> Rows:
    """At most `size` rows, each the middle of a cell of one data set's sorted rows.

    Half the cells follow the weight, and half the width, down to a row each.
    """
    if rows.weights.size <= size:
        return rows
    n = int(np.count_nonzero(rows.weights))
    total = np.cumsum(rows.weights[:n])
    cells_below = _cells_by_width(family, rows, n, size // 2)
    cells_below += total * (size // 2 / total[-1])
    cuts = np.searchsorted(cells_below, np.arange(1, size), "right")
    cuts[1:] += cuts[1:] == cuts[:-1]  # a row that is worth more than a cell gets its own
    cuts = np.unique(np.append(0, cuts[cuts < n]))
    weights = np.add.reduceat(rows.weights[:n], cuts)
    middle = np.minimum(np.searchsorted(total, np.cumsum(weights) - weights / 2), n - 1)
    cells = jax.tree.map(lambda column: column[middle], rows)._replace(weights=weights)
    if rows.upper is None and rows.labels is None and not family.discrete:
        means = np.add.reduceat(rows.lower[:n] * rows.weights[:n], cuts) / weights
        alone = np.diff(cuts, append=n) == 1
        cells = cells._replace(lower=np.where(alone, cells.lower, means))
    return pad(cells, size)


def thinned(table: Table) -> Table | None:
    """Stacked tables with every few rows standing for their neighbours; None if that saves little.

    Unlike a sketch this is quick, but it keeps small groups only at the two ends. Labelled rows
    are too precious to thin.
    """
    if table.is_labelled or table.width < 4 * _THIN:
        return None
    return Table(*(rows and _thin(rows) for rows in table))


def _thin(rows: Rows) -> Rows:
    sets, width = rows.weights.shape
    if width <= _THIN:
        return rows
    # Each run has one row, and a share of the rest that falls to none at the ends.
    spare = np.maximum(np.count_nonzero(rows.weights, axis=1) - _THIN, 0)[:, None]
    steps = np.arange(_THIN + 1)
    edges = steps + np.rint(spare * np.sin(np.pi / 2 * steps / _THIN) ** 2).astype(int)
    edges += width * np.arange(sets)[:, None]
    weights = np.add.reduceat(rows.weights.ravel(), edges[:, :-1].ravel()).reshape(sets, _THIN)
    middle = (edges[:, :-1] + edges[:, 1:] - steps[1:] % 2) // 2  # even runs lean each way in turn
    return jax.tree.map(lambda column: column.ravel()[middle], rows)._replace(weights=weights)


def _cells_by_width(family: Family, rows: Rows, n: int, count: int) -> np.ndarray:
    """How many of `count` cells lie below each row, if their density follows the rows' gaps."""
    knots = np.append(np.arange(0, n - 1, _RUN // 2), n - 1)
    x = rows.lower[knots]
    if rows.upper is not None:
        x = np.nan_to_num(np.where(x > -np.inf, x, rows.upper[knots]), posinf=0.0, neginf=0.0)
    elif family.support[0] == 0 and x.min() > 0:
        x = np.log(x)
    lengths = np.diff(knots)
    gaps = np.pad(np.abs(np.diff(x)) / lengths, 1)
    gaps = np.maximum(gaps[1:-1], np.maximum(gaps[:-2], gaps[2:])) + 1e-300
    # Find the width of a cell, given that no run can have more cells than rows.
    width = lengths @ gaps / count
    for _ in range(60):
        cells = lengths * np.minimum(gaps / width, 1.0)
        if cells.sum() > 0.99 * count:
            break
        width *= cells.sum() / count
    return np.interp(np.arange(n), knots, np.append(0.0, np.cumsum(cells)))
