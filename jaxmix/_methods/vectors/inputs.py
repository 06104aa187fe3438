"""From vectors to the estimator's inputs: checks, standard units and a table."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.table import Rows, Table, tabulate, trace_table
from jaxmix._model.arrays import Array, constant, diagonal, dot, join, namespace
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.numerics import epsilon
from jaxmix._model.vectors import Vectors

_ROUNDINGS = 64  # a column whose spread is so few units in its last place is constant
_MOST_GAPS = 2**14  # values that are enough to show a column's resolution


class Inputs(NamedTuple):
    """A table of standardised columns, and the way back to the user's units."""

    table: Table
    centre: Array
    scale: Array
    resolution: Array  # the typical gap between a standardised column's distinct values
    valid: Array

    def units(self, layout: Layout) -> tuple[Array, Array]:
        """For stacked inputs: a point in the user's units is the first, plus the second times it."""
        zero, (a, b) = 0 * self.scale[:, :1], layout.pairs
        squares = self.scale[:, a] * self.scale[:, b]
        shift, unit = [zero, self.centre, 0 * squares], [1 + zero, self.scale, squares]
        return join(shift, -1)[:, None], join(unit, -1)[:, None]

    @property
    def log_stretch(self) -> Array:
        """What standardising has added to each log-likelihood of a stack."""
        seen = 1.0 if self.table.seen is None else self.table.seen
        cells = (self.table.weights.sum(-1)[..., None] * seen).sum(1)
        return (cells * namespace(self.scale).log(self.scale)).sum(-1)


class NoMaximum(ValueError):
    """The data lie in a plane, so that the likelihood is unbounded whatever the components."""


def prepare(layout: Layout, data: Vectors, has_ridge: bool) -> Inputs:
    """Inputs for one concrete data set, or an error that says why it cannot be fitted."""
    data = jax.tree.map(np.asarray, data)
    check(layout, data)
    used = np.flatnonzero(_weights(data, np))
    if used.size < (least := layout.k + (not has_ridge)):
        raise ValueError(f"the data have {used.size} usable rows; give at least {least}")
    rows = _merged(data, used[_order(data, used)])
    rows, centre, scale = _standardised(layout, rows)
    for lacking, message in () if has_ridge else _shortages(layout, rows, data):
        if lacking:
            raise NoMaximum(message)
    return Inputs(tabulate(layout, rows)[0], centre, scale, _resolution(rows), np.True_)


def trace(layout: Layout, data: Vectors) -> Inputs:
    """Inputs for a traced data set."""
    check_shape(layout, data)
    rules = list(data.row_faults(layout.k))
    raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
    if isinstance(data.values, np.ndarray) and not isinstance(data.weights, jax.Array):
        data.check_cells()
    valid = ~(jnp.asarray(any_fault(rules)) | data.bad_cells.any())
    data, weights = jax.tree.map(jnp.asarray, data), _weights(data, jnp)
    # A row of no weight keeps its cells if they are finite, since a derivative may ask for them.
    x = jnp.where(jnp.isfinite(data.values), data.values, np.nan if data.incomplete else 0.0).T
    order = jnp.lexsort(constant(x)[::-1])
    rows = jax.tree.map(lambda a: a[..., order], Rows(x, weights, data.labels))
    rows, centre, scale = _standardised(layout, rows)
    for lacking, _ in _shortages(layout, constant(rows), data):
        valid &= ~lacking
    table = trace_table(rows, data.incomplete)
    return Inputs(table, centre, scale, _resolution(constant(rows)), valid)


def check(layout: Layout, data: Vectors) -> None:
    """Raise a ValueError if some row of a concrete data set breaks a rule."""
    check_shape(layout, data)
    raise_first(data.row_faults(layout.k))
    data.check_cells()


def check_shape(layout: Layout, data: Vectors) -> None:
    """Raise a ValueError unless the data have the model's columns, and few enough classes."""
    if (d := data.values.shape[-1]) != layout.d:
        raise ValueError(f"the data have {d} columns, but the model has {layout.d}")
    if len(data.classes or ()) > layout.k:
        raise ValueError(
            f"the labels name the components {data.classes}, but n_components is {layout.k}; mark "
            "unknown rows with a missing value"
        )


def _weights(data: Vectors, xp: ModuleType) -> Array:
    """The frequencies, with none for a row that has neither a cell nor a label."""
    weights = xp.asarray(data.frequencies, dtype=float)
    if not data.incomplete:
        return weights
    is_labelled = False if data.labels is None else data.labels >= 0
    return xp.where(xp.logical_or(is_labelled, ~xp.isnan(data.values).all(-1)), weights, 0.0)


def _order(data: Vectors, used: np.ndarray) -> np.ndarray:
    """The order of the rows by their first column, then by their second, and so on."""
    first = data.values[used, 0]
    order = np.argsort(first)
    if (np.diff(first[order]) > 0).all():
        return order
    last = [] if data.labels is None else [data.labels[used]]
    return np.lexsort([*last, *data.values[used].T[::-1]])


def _merged(data: Vectors, order: np.ndarray) -> Rows:
    """The rows in that order, with equal neighbours as one."""
    x, weights = np.ascontiguousarray(data.values[order].T), data.frequencies[order]
    labels = None if data.labels is None or data.labels.max() < 0 else data.labels[order]
    is_same = ((x[:, 1:] == x[:, :-1]) | (np.isnan(x[:, 1:]) & np.isnan(x[:, :-1]))).all(0)
    is_same &= labels is None or labels[1:] == labels[:-1]
    if not is_same.any():
        return Rows(x, weights, labels)
    firsts = np.flatnonzero(np.append(True, ~is_same))
    totals = np.add.reduceat(weights, firsts)
    return Rows(x[:, firsts], totals, None if labels is None else labels[firsts])


def _standardised(layout: Layout, rows: Rows) -> tuple[Rows, Array, Array]:
    """The rows in standard units, with each column's centre and scale; a constant one is zero."""
    xp, (x, weights, _) = namespace(rows.x), constant(rows)
    if xp is jnp or np.isnan(x).any():
        x, weights = xp.nan_to_num(x), weights * (x == x)
    weights = weights / (weights.sum(-1, keepdims=True) + 1e-300)
    centre = dot(x, weights)
    x = x - centre[:, None]
    size = xp.abs(x).max(-1) + xp.finfo(x.dtype).tiny  # keeps the squares within range
    x /= size[:, None]
    scale = size * xp.sqrt(dot(x * weights, x))
    varies = scale > _ROUNDINGS * epsilon() * xp.abs(centre)
    if layout.covariance == "spherical":  # its columns must keep one unit
        scale = xp.where(varies, scale, 0.0).max() + 0 * scale
        scale = xp.where(scale > 0, scale, 1.0)
    else:
        scale = xp.where(varies, scale, 1.0)
    x = rows.x - centre[:, None]
    x *= (varies / scale)[:, None]
    return rows._replace(x=x), centre, scale


def _shortages(layout: Layout, rows: Rows, data: Vectors) -> Iterator[tuple[Any, str]]:
    """Ways in which standardised rows determine no covariance."""
    xp, x, is_used = namespace(rows.x), rows.x, rows.weights > 0
    seen = (x == x) & is_used
    is_empty, is_constant = ~seen.any(-1), ~(seen & (x != 0)).any(-1)
    for a in range(layout.d):
        yield is_empty[a], f"{data.subject(a)} has no values; remove it"
        yield is_constant[a], f"{data.subject(a)} is constant; remove it"
    yield is_used.sum() < layout.k, f"there are fewer distinct rows than the {layout.k} components"
    if layout.is_diagonal:
        return
    fewer = "use fewer columns, or covariance='diag'"
    yield is_used.sum() <= layout.d, f"there are no more distinct rows than columns; {fewer}"
    is_whole = seen.all(0)
    if xp is jnp or not is_whole.all():
        apart = seen.astype(x.dtype) @ seen.T.astype(x.dtype) == 0
        a, b = divmod(int(apart.argmax()), layout.d) if xp is np else (0, 0)
        yield apart.any(), f"no row has both {data.subject(a)} and {data.subject(b)}; {fewer}"
        x = xp.where(is_whole, x, 0.0)
    # What each column adds to those before it, in the complete rows.
    weights = rows.weights * is_whole / (dot(rows.weights, is_whole) + 1e-30)
    mean = x @ weights
    values, axes = xp.linalg.eigh((x * weights) @ x.T - mean * mean[:, None])
    added = diagonal(xp.linalg.qr(xp.sqrt(xp.maximum(values, 0.0))[:, None] * axes.T, "r")) ** 2
    is_idle = (added < 100 * epsilon() ** 0.75) & (is_whole.sum() > 2 * layout.d * ~is_whole.all())
    for a in range(1, layout.d):
        yield is_idle[a], f"{data.subject(a)} is collinear with the columns before it; remove it"


def _resolution(rows: Rows) -> Array:
    xp, step = namespace(rows.x), -(-rows.weights.size // _MOST_GAPS)
    gaps = xp.diff(xp.sort(rows.x[:, ::step], -1), axis=-1)
    logs = xp.log(xp.where(gaps > 0, gaps, 1.0))
    return xp.exp(logs.sum(-1) / xp.maximum((gaps > 0).sum(-1), 1))
