"""From vectors to the estimator's inputs: checks, standard units and a table."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.estimator import Group
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.table import Rows, Table, tabulate, trace_table
from jaxmix._model.arrays import Array, constant, diagonal, dot, join, namespace, take
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.numerics import epsilon
from jaxmix._model.vectors import Vectors

_ROUNDINGS = 64  # a column whose spread is so few units in its last place is constant
_COLLINEAR = 30  # times the variance that EM adds to guard against rounding
_ALL_THE_VARIANCE = 0.9  # a row with such a share of it is a code for a missing value, or a slip
_MOST_GAPS = 2**14  # values that are enough to show a column's resolution


class Inputs(NamedTuple):
    """A table of standardised columns, and the way back to the user's units."""

    table: Table
    centre: Array
    scale: Array
    resolution: Array  # the typical gap between a standardised column's distinct values
    valid: Array

    def units(self, layout: Layout) -> tuple[Array, Array]:
        """For stacked inputs, the shift and the factor that take a point to the user's units."""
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
    rows = _merged(_sorted(_rows_of(data if used.size == len(data.values) else take(data, used))))
    rows, centre, scale = _standardised(layout, rows)
    for lacking, message in () if has_ridge else _shortages(layout, rows, data):
        if lacking:
            raise NoMaximum(message)
    return Inputs(tabulate(layout, rows)[0], centre, scale, _resolution(rows), np.array(True))


def prepare_plain(layout: Layout, batch: Vectors) -> Iterator[Group]:
    """Inputs for those stacked data sets that have no gap, fault or repeated row, all at once."""
    is_plain = np.isfinite(batch.values).all((1, 2)) & (batch.frequencies > 0).all(-1)
    members = np.flatnonzero(is_plain & ~any_fault(batch.row_faults(layout.k)))
    _, n, d = batch.values.shape
    if not (members.size and d == layout.d and n > layout.k >= len(batch.classes or ())):
        return
    rows = _sorted(_rows_of(take(batch, members)))
    is_bad: Array = _repeats(rows).sum(-1) > 0
    rows, centre, scale = _standardised(layout, rows)
    for lacking, _ in _shortages(layout, rows, batch):
        is_bad |= lacking
    inputs = Inputs(tabulate(layout, rows)[0], centre, scale, _resolution(rows), ~is_bad)
    if not is_bad.all():
        yield Group(members[~is_bad], take(inputs, ~is_bad) if is_bad.any() else inputs)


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


def _rows_of(data: Vectors) -> Rows:
    is_labelled = data.labels is not None and data.labels.max() >= 0
    return Rows(data.values.mT, data.frequencies, data.labels if is_labelled else None)


def _sorted(rows: Rows) -> Rows:
    """Concrete rows in the order of their first column, then of their second, and so on."""
    order = np.argsort(rows.x[..., 0, :])
    if not (np.diff(np.take_along_axis(rows.x[..., 0, :], order, -1)) > 0).all():
        last = [] if rows.labels is None else [rows.labels]
        order = np.lexsort([*last, *np.moveaxis(rows.x, -2, 0)[::-1]])
    order += order.shape[-1] * np.arange(order[..., 0].size).reshape(order[..., :1].shape)
    x = rows.x.mT.reshape(order.size, -1).take(order, 0)  # whole rows move the quickest
    weights, labels = jax.tree.map(lambda column: column.ravel()[order], rows[1:])
    return Rows(np.ascontiguousarray(x.mT), weights, labels)


def _repeats(rows: Rows) -> np.ndarray:
    """Whether each sorted row equals the next."""
    this, following = rows.x[..., :-1], rows.x[..., 1:]
    is_same = ((this == following) | (np.isnan(this) & np.isnan(following))).all(-2)
    return is_same & (rows.labels is None or np.diff(rows.labels) == 0)


def _merged(rows: Rows) -> Rows:
    """One data set's sorted rows, with equal ones as one."""
    if not (repeats := _repeats(rows)).any():
        return rows
    firsts = np.flatnonzero(np.append(True, ~repeats))
    return take(rows, np.s_[..., firsts])._replace(weights=np.add.reduceat(rows.weights, firsts))


def _standardised(layout: Layout, rows: Rows) -> tuple[Rows, Array, Array]:
    """The rows in standard units, with each column's centre and scale; a constant one is zero."""
    xp, x, weights = namespace(rows.x), constant(rows.x), constant(rows.weights)[..., None, :]
    if xp is jnp or np.isnan(x).any():
        x, weights = xp.nan_to_num(x), weights * (x == x)
    tiny = xp.finfo(x.dtype).tiny
    weights = weights / (weights.sum(-1, keepdims=True) + tiny)
    centre = dot(x, weights)
    x = x - centre[..., None]
    size = xp.maximum(x.max(-1), -x.min(-1)) + tiny  # keeps the squares within range
    x /= size[..., None]
    scale = size * xp.sqrt(dot(x * weights, x))
    varies = scale > _ROUNDINGS * epsilon() * xp.abs(centre)
    scale = xp.where(varies, scale, 0.0)
    if layout.covariance == "spherical":  # its columns must keep one unit
        scale = scale.max(-1, keepdims=True) + 0 * scale
    scale = xp.where(scale > 0, scale, 1.0)
    x = rows.x - centre[..., None]
    x *= (varies / scale)[..., None]
    return rows._replace(x=x), centre, scale


def _shortages(layout: Layout, rows: Rows, data: Vectors) -> Iterator[tuple[Any, str]]:
    """Ways in which standardised rows determine no covariance."""
    xp, x, is_used = namespace(rows.x), rows.x, rows.weights > 0
    seen, count = (x == x) & is_used[..., None, :], is_used.sum(-1)
    is_empty, is_constant = ~seen.any(-1), ~(seen & (x != 0)).any(-1)
    for a in range(layout.d):
        yield is_empty[..., a], f"{data.subject(a)} has no values; remove it"
        is_fatal = is_constant.all(-1) if layout.covariance == "spherical" else is_constant[..., a]
        yield is_fatal, f"{data.subject(a)} is constant; remove it"
    yield count < layout.k, f"there are fewer distinct rows than the {layout.k} components"
    if layout.is_diagonal:
        return
    fewer = "use fewer columns, or covariance='diag'"
    yield count <= layout.d, f"there are no more distinct rows than columns; {fewer}"
    is_whole = seen.all(-2)
    if xp is jnp or not is_whole.all():  # so there is one data set
        apart = seen.astype(x.dtype) @ seen.T.astype(x.dtype) == 0
        a, b = divmod(int(apart.argmax()), layout.d) if xp is np else (0, 0)
        yield apart.any(), f"no row has both {data.subject(a)} and {data.subject(b)}; {fewer}"
        x = xp.where(is_whole, x, 0.0)
    # What each column adds to those before it, in the complete rows.
    weights = (rows.weights * is_whole)[..., None, :]
    weights = weights / (weights.sum(-1, keepdims=True) + 1e-30)
    mean = x @ weights.mT
    values, axes = xp.linalg.eigh((x * weights) @ x.mT - mean * mean.mT)
    added = diagonal(xp.linalg.qr(xp.sqrt(xp.maximum(values, 0.0))[..., None] * axes.mT, "r")) ** 2
    is_clear = (is_whole.sum(-1) == count) | (is_whole.sum(-1) > 2 * layout.d)
    for a in range(1, layout.d):
        is_idle = is_clear & (added[..., a] < _COLLINEAR * epsilon() ** 0.75)
        is_dwarfed = (weights * x**2)[..., a, :].max(-1) > _ALL_THE_VARIANCE
        yield is_idle & is_dwarfed, f"one value of {data.subject(a)} dwarfs the rest; check its row"
        yield is_idle, f"{data.subject(a)} is collinear with the columns before it; remove it"


def _resolution(rows: Rows) -> Array:
    xp, step = namespace(rows.x), -(-rows.weights.shape[-1] // _MOST_GAPS)
    gaps = xp.diff(xp.sort(rows.x[..., ::step], -1), axis=-1)
    logs = xp.log(xp.where(gaps > 0, gaps, 1.0))
    return xp.exp(logs.sum(-1) / xp.maximum((gaps > 0).sum(-1), 1))
