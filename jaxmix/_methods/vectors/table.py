"""Rows as a multivariate likelihood reads them: in *strips* that lack the same cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.progress import checkpoint
from jaxmix._methods.vectors.layout import Layout
from jaxmix._model.arrays import Array, Result, join, namespace, take

_IN_CACHE = 2**17  # numbers in one temporary
_SHORTEST_STRIP = 128  # of complete rows, even if they have thousands of features
_ROWS_AN_INVERSE = 128  # that cost as much as a strip's own matrices


class Rows(NamedTuple):
    """Weighted rows, along the last axis."""

    x: Any  # (columns, rows), with NaN for a missing cell
    weights: Any
    labels: Any  # None when no row is labelled


class Table(NamedTuple):
    """Strips of rows, padded with rows of zero weight. A stack has a first axis of data sets."""

    x: Any  # (strips, columns, rows), with zero for a missing cell
    weights: Any  # (strips, rows)
    labels: Any
    seen: Any  # (strips, columns), 1 or 0; None when no cell is missing

    @property
    def size(self) -> int:
        """The rows of one data set, with their padding."""
        return int(self.weights.shape[-2] * self.weights.shape[-1])

    @property
    def n_obs(self) -> Array:
        """The total weight."""
        return self.weights.sum((-2, -1))

    @property
    def rows(self) -> Rows:
        """The strips of a stack, end to end."""
        x = self.x
        if self.seen is not None:
            x = namespace(x).where(self.seen[..., None] > 0, x, np.nan)
        return Rows(*jax.tree.map(end_to_end, (x, self.weights, self.labels)))


def end_to_end(array: Array) -> Array:
    """An array (lanes, strips, ..., rows) with its strips joined along the last axis."""
    moved = namespace(array).moveaxis(array, 1, -2)
    return moved.reshape(*moved.shape[:-2], -1)


def tabulate(layout: Layout, rows: Rows) -> tuple[Table, np.ndarray]:
    """The table of one concrete data set, and the place of each row in its `rows`.

    If no cell is missing, it may also be a stack of them.
    """
    n, gaps = rows.weights.shape[-1], np.isnan(rows.x)
    longest = max(_SHORTEST_STRIP, _IN_CACHE // layout.width)
    if not gaps.any():
        count = -(-n // longest)
        length, places, seen = _rounded(-(-n // count), 8), np.arange(n), None
    else:
        codes = np.ascontiguousarray(np.packbits(gaps, 0).T)
        codes = codes.view(f"V{codes.shape[1]}")[:, 0]
        pattern, sizes = np.unique(codes, return_inverse=True, return_counts=True)[1:]
        lengths = 2 ** np.arange(longest.bit_length())
        strips = -(-sizes // lengths[:, None])
        best = (strips.sum(1) * (lengths + _ROWS_AN_INVERSE)).argmin()
        length, strips = int(lengths[best]), strips[best]
        padding = length * (np.cumsum(strips) - strips) - (np.cumsum(sizes) - sizes)
        places = np.argsort(np.argsort(pattern, stable=True)) + padding[pattern]
        count = _rounded(int(strips.sum()), 1)
        seen = np.ones((count, layout.d))
        seen[places // length] = ~gaps.T
        rows = rows._replace(x=np.where(gaps, 0.0, rows.x))

    def in_strips(column: np.ndarray) -> np.ndarray:
        whole = np.zeros((*column.shape[:-1], count * length), column.dtype)
        whole[..., slice(n) if seen is None else places] = column
        return np.moveaxis(whole.reshape(*column.shape[:-1], count, length), -2, rows.x.ndim - 2)

    x, weights, labels = jax.tree.map(in_strips, rows)
    return Table(x, weights, labels, seen), places


def trace_table(rows: Rows, is_incomplete: bool) -> Table:
    """The table of traced rows. If cells may be missing, each row is a strip of its own."""
    if not is_incomplete:
        x, weights, labels = take(rows, None)
        return Table(x, weights, labels, None)
    xp, seen = namespace(rows.x), (rows.x == rows.x).T
    weights, labels = take(rows[1:], np.s_[:, None])
    return Table(xp.where(seen, rows.x.T, 0.0)[..., None], weights, labels, seen.astype(float))


def summed(function: Callable[[Table], Result], table: Table, point: Array, depth: int) -> Result:
    """The total of a function over the strips of stacked tables, a few strips at a time.

    The function holds `depth` numbers for each row and each component of `point`.
    """
    total, *others = _parts(table, point, depth)
    result = function(total)
    for part in others:
        checkpoint()
        result = jax.tree.map(np.add, result, function(part))
    return result


def by_row(function: Callable[[Table], Result], table: Table, point: Array, depth: int) -> Result:
    """The same for a function that answers for each row, with the strips end to end."""
    parts = _parts(table, point, depth)
    return join([jax.tree.map(end_to_end, function(part)) for part in parts], -1)


def _parts(table: Table, point: Array, depth: int) -> list[Table]:
    if namespace(point, *jax.tree.leaves(table)) is not np:
        return [table]
    (lanes, k, width), (_, count, d, length) = point.shape, table.x.shape
    numbers = length * max(width, lanes * k * depth) + lanes * k * d * d * (table.seen is not None)
    step = max(1, _IN_CACHE // max(numbers, 1))
    if step >= count:
        return [table]
    return [take(table, np.s_[:, start : start + step]) for start in range(0, count, step)]


def _rounded(size: int, least_step: int) -> int:
    """A size raised by up to an eighth, so that the data sets of a batch share a few shapes."""
    step = max(least_step, (1 << size.bit_length()) // 16)
    return -(-size // step) * step
