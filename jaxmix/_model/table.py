"""A sample in the form that likelihoods read: sorted, ties merged, padded to a few sizes."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._model.arrays import Array, constant, namespace, stacked, take
from jaxmix._model.sample import Sample, frequencies, replace, upper_ends


class Rows(NamedTuple):
    """Weighted rows. Padding repeats a real row with zero weight."""

    lower: Any
    upper: Any  # None for exact values
    weights: Any
    labels: Any  # None when no row is labelled
    design: Any = None  # a regression's columns, as (..., columns, rows)


class Survivors(Rows):
    """Intervals that are all open above, so that one tail gives their probabilities."""


class Table(NamedTuple):
    """Exact rows, interval rows and truncation windows; None for a part that is absent."""

    exact: Rows | None
    ranges: Rows | None
    windows: Rows | None

    @property
    def observed(self) -> list[Rows]:
        """The parts that hold observations."""
        return [rows for rows in (self.exact, self.ranges) if rows is not None]

    @property
    def signed(self) -> list[tuple[Rows, int]]:
        """Each part with its sign in the log-likelihood, since a window divides the likelihood."""
        windows = [] if self.windows is None else [(self.windows, -1)]
        return [*((rows, 1) for rows in self.observed), *windows]

    @property
    def n_obs(self) -> Array:
        """The number of observations."""
        first, *rest = (rows.weights.sum(-1) for rows in self.observed)
        return sum(rest, first)

    @property
    def is_labelled(self) -> bool:
        """Whether the rows have labels."""
        return self.observed[0].labels is not None

    @property
    def width(self) -> int:
        """The number of rows in all the parts, with their padding."""
        return sum(rows.lower.shape[-1] for rows, _ in self.signed)


def bucket(n: int) -> int:
    """The padded size for n rows. Few sizes mean few compilations."""
    if n <= 128:
        return 0 if n == 0 else 32 if n <= 32 else 128
    power = 1 << (int(n) - 1).bit_length()
    step = power if power <= 2**14 else power // 8
    return -(-int(n) // step) * step


def count_values(values: np.ndarray, weights: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of one data set, in order, and their total weights."""
    low, high = values.min(), values.max()
    narrow = float(high) - float(low) < 4 * values.size and abs(float(low)) < 2**53
    if narrow and (values[:64] % 1 == 0).all():
        whole = values.astype(np.int64, copy=False)
        if whole is values or (whole == values).all():
            offset = 0 if 0 <= low < 2**16 else int(low)
            totals = np.bincount(whole - offset if offset else whole, weights)
            seen = np.flatnonzero(totals)
            return (seen + offset).astype(float), totals[seen].astype(float)
    rows, sizes = merge(Rows(values[None], None, None if weights is None else weights[None], None))
    return rows.lower[0, : sizes[0]], rows.weights[0, : sizes[0]]


def merge(rows: Rows) -> tuple[Rows, np.ndarray]:
    """Sort each data set by label and value, and merge ties; also the rows left in each."""
    if rows.design is not None:
        return _merge_with_design(rows)
    keys = {name: getattr(rows, name) for name in ("upper", "lower", "labels")}
    keys = {name: key for name, key in keys.items() if key is not None}
    weights = rows.weights
    count, width = rows.lower.shape
    if weights is not None:  # NaN sorts last
        keys["lower"] = np.where(weights > 0, keys["lower"], np.nan)
    if len(keys) == 1 and (weights is None or ((weights == 0) | (weights == 1)).all()):
        lower = np.sort(keys["lower"].astype(float, copy=False), axis=1)
        keys, weights = {"lower": lower}, (lower == lower).astype(float)
    else:
        order = np.lexsort(list(keys.values()), axis=1)
        keys = {name: np.take_along_axis(key, order, 1) for name, key in keys.items()}
        weights = np.ones(order.shape) if weights is None else np.take_along_axis(weights, order, 1)
    first = np.zeros((count, width), dtype=bool)
    first[:, 0] = True
    for key in keys.values():
        first[:, 1:] |= key[:, 1:] != key[:, :-1]
    first &= weights > 0
    sizes = np.count_nonzero(first, axis=1)
    if sizes.min() < width:
        starts = np.flatnonzero(first)
        kept = np.arange(max(sizes.max(), 1)) < sizes[:, None]
        totals = np.zeros(kept.shape)
        if starts.size:
            totals[kept] = np.add.reduceat(weights.ravel(), starts)
        for name, key in keys.items():
            keys[name] = np.repeat(key[np.arange(count), first.argmax(1), None], kept.shape[1], 1)
            keys[name][kept] = key.ravel()[starts]
        weights = totals
    return Rows(keys["lower"], keys.get("upper"), weights, keys.get("labels")), sizes


def merge_traced(rows: Rows) -> Rows:
    """Traced exact rows as `merge` and `pad` leave them: in order, ties merged, then padding."""
    keys = [rows.lower] if rows.labels is None else [rows.lower, rows.labels]
    order = jnp.lexsort([*keys, ~(rows.weights > 0)])
    rows, used = take(rows, order), rows.weights[order] > 0
    differs = jnp.stack([key[order][1:] != key[order][:-1] for key in keys]).any(0)
    slots = jnp.cumsum(jnp.append(False, differs & used[1:]))
    sources = jnp.zeros_like(order).at[slots].max(used * jnp.arange(order.size, dtype=order.dtype))
    totals = jnp.zeros_like(rows.weights).at[slots].add(jnp.where(used, rows.weights, 0))
    return take(rows, sources)._replace(weights=totals)


def pad(rows: Rows, width: int) -> Rows:
    """Rows cut or padded to `width` along the last axis."""

    def fit(column: np.ndarray, fill: float) -> np.ndarray:
        dtype = np.int32 if column is rows.labels else np.float64
        padded = np.empty((*column.shape[:-1], width), dtype)
        padded[..., : column.shape[-1]] = column[..., :width]
        padded[..., column.shape[-1] :] = fill
        return padded

    keys = jax.tree.map(lambda key: fit(key, key[..., :1]), rows._replace(weights=None))
    return keys._replace(weights=fit(rows.weights, 0.0))


def tabulate(sample: Sample) -> Table:
    """The table of one checked, concrete data set."""
    [(_, table)] = tabulate_many(stacked(sample))
    return take(table, 0)


def tabulate_many(batch: Sample, design: Array | None = None) -> Iterator[tuple[np.ndarray, Table]]:
    """Tables for a checked batch, stacked in groups of one shape, with each group's indices."""
    if batch.upper is batch.labels is design is None and batch.lower.shape[0] == 1:
        weights = None if batch.weights is None else batch.weights[0]
        values = batch.lower[0] if weights is None else batch.lower[0][weights > 0]
        values, totals = count_values(values, None if weights is None else weights[weights > 0])
        exact = Rows(values[None], None, totals[None], None), np.array([values.size])
        parts = [exact, None, None if batch.truncation is None else merge(_windows(batch))]
    else:
        parts = [None if rows is None else merge(rows) for rows in _separate(batch, np, design)]
    buckets = np.zeros((batch.lower.shape[0], 3), dtype=int)
    for column, part in enumerate(parts):
        if part is not None:
            sizes, inverse = np.unique(part[1], return_inverse=True)
            widths = [2 if column and 0 < size <= 2 else bucket(size) for size in sizes]
            buckets[:, column] = np.array(widths)[inverse]
    for shape in sorted(set(map(tuple, buckets.tolist()))):
        members = np.flatnonzero((buckets == shape).all(1))
        index = slice(None) if members.size == len(buckets) else members
        padded = [
            _marked(pad(take(part[0], index), width)) if part and width else None
            for part, width in zip(parts, shape, strict=True)
        ]
        yield members, Table(*padded)


def trace_table(
    sample: Sample, support: tuple[float, float], xp: ModuleType = jnp, design: Array | None = None
) -> Table:
    """The table of a data set in its own order, so that each row has a derivative or a result."""
    floats = jax.tree.map(lambda column: xp.asarray(column, dtype=float), sample)
    weights = xp.asarray(frequencies(floats), dtype=float)
    exact, ranges, windows = _separate(
        replace(floats, weights=weights, labels=sample.labels), xp, design
    )
    if exact is not None:  # rows of no weight must still have a finite density
        x = exact.lower
        usable = (exact.weights != 0) | ((x > support[0]) & (x < support[1]))
        inside = constant(x[xp.argmax(exact.weights)])
        inside = xp.where(exact.weights.max() > 0, inside, np.clip(1.0, *support))
        exact = exact._replace(lower=xp.where(usable, x, inside))
    ranges, windows = (None if rows is None else _open_unused(rows) for rows in (ranges, windows))
    if ranges is not None and windows is None and sample.kind == "censored":
        ranges = Survivors(*ranges)
    return Table(exact, ranges, windows)


def stack(samples: list[Sample]) -> Sample:
    """Concrete samples of one structure as a batch, short ones padded with zero weights."""
    width = max(sample.lower.size for sample in samples)
    if any(sample.lower.size < width for sample in samples):
        samples = [replace(sample, weights=frequencies(sample)) for sample in samples]

    def join(*columns: np.ndarray) -> np.ndarray:
        joined = np.empty((len(columns), width), np.result_type(*{c.dtype for c in columns}))
        for row, column in zip(joined, columns, strict=True):
            row[: column.size], row[column.size :] = column, column[-1]
        return joined

    batch = jax.tree.map(join, *samples)
    if batch.weights is not None:
        batch.weights[np.arange(width) >= np.c_[[sample.lower.size for sample in samples]]] = 0
    return batch


def _marked(rows: Rows) -> Rows:
    is_open = rows.upper is not None and (rows.upper[rows.weights > 0] == np.inf).all()
    return Survivors(*rows) if is_open else rows


def _merge_with_design(rows: Rows) -> tuple[Rows, np.ndarray]:
    """`merge`, by one arbitrary mixture of the columns, so that the rows' order does not matter."""
    weights = np.ones(rows.lower.shape) if rows.weights is None else rows.weights
    rows = rows._replace(weights=None)
    key = np.cos(np.arange(rows.design.shape[1])) @ rows.design
    for i, column in enumerate(jax.tree.leaves(rows._replace(design=None))):
        size = np.abs(np.where(np.isfinite(column) & (weights > 0), column, 0)).max(1)[:, None]
        key += np.arctan(column / (size + 1e-300)) * np.sqrt(3 + i)
    order = np.argsort(np.where(weights > 0, key, np.inf), axis=1)
    first = np.ones(order.shape, dtype=bool)
    key, weights = (np.take_along_axis(a, order, 1) for a in (key, weights))
    sets, places = np.nonzero(key[:, 1:] == key[:, :-1])
    first[sets, places + 1] = False
    for column in jax.tree.leaves(rows):  # equal keys are nearly always equal rows
        this, last = (column[sets, ..., order[sets, places + i]] for i in (1, 0))
        first[sets, places + 1] |= (this != last).any(tuple(range(1, this.ndim)))
    first &= weights > 0
    sizes = np.count_nonzero(first, axis=1)
    kept = np.arange(max(sizes.max(), 1)) < sizes[:, None]
    totals, sources = np.zeros(kept.shape), np.repeat(order[:, :1], kept.shape[1], 1)
    if sizes.any():
        totals[kept] = np.add.reduceat(weights.ravel(), np.flatnonzero(first))
        sources[kept] = order[first]
    return pick(rows, sources)._replace(weights=totals), sizes


def pick(rows: Rows, places: np.ndarray) -> Rows:
    """The rows at each stacked data set's own `places`."""

    def gather(column: np.ndarray) -> np.ndarray:
        return np.stack([own.take(at, -1) for own, at in zip(column, places, strict=True)])

    return jax.tree.map(gather, rows)


def _windows(sample: Sample, design: Array | None = None) -> Rows:
    return Rows(sample.truncation[0], sample.truncation[1], sample.weights, None, design)


def _separate(sample: Sample, xp: ModuleType, design: Array | None) -> Table:
    """Every row in every part that can hold it, weighted only in the part where it belongs."""
    lower, upper, labels = sample.lower, upper_ends(sample), sample.labels
    windows = None if sample.truncation is None else _windows(sample, design)
    if sample.upper is None:
        return Table(Rows(lower, None, sample.weights, labels, design), None, windows)
    weights, is_exact = frequencies(sample), lower == upper
    exact = Rows(lower, None, xp.where(is_exact, weights, 0.0), labels, design)
    if windows is not None:
        lower = xp.where(lower < windows.lower, windows.lower, lower)
        upper = xp.where(upper > windows.upper, windows.upper, upper)
    ranges = Rows(lower, upper, xp.where(is_exact, 0.0, weights), labels, design)
    return Table(None if sample.kind == "grouped" else exact, ranges, windows)


def _open_unused(rows: Rows) -> Rows:
    xp, usable = namespace(rows.lower), rows.lower < rows.upper
    return rows._replace(
        lower=xp.where(usable, rows.lower, -np.inf), upper=xp.where(usable, rows.upper, np.inf)
    )
