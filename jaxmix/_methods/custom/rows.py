"""Reading the user's data: any pytree of rows, with their weights."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.batch import Stacked
from jaxmix._model.arrays import Array, is_traced, namespace, select
from jaxmix._model.columns import Fault, is_frame, raise_first, to_array, to_numbers
from jaxmix._model.covariates import Text, is_absent
from jaxmix._model.sample import Sample, frequencies, replace
from jaxmix._model.terms import covariates_of

NEEDS_ROWS = "a value for each row, but log_prob returns their total; leave out the sum"
_LARGEST_INDEX = 2**31 - 1  # a larger whole number is a measurement, whose square could overflow


class Rows(NamedTuple):
    """One data set, as arrays."""

    data: Any
    weights: Any  # None if none were given


class Problem(NamedTuple):
    """One data set as the likelihood reads it."""

    data: Any
    weights: Array  # of each value that log_prob returns, so a lone 1 for a total
    n_obs: Array  # NaN if the data have no rows to count


def read(data: object, weights: Any) -> Rows:
    """A copy of the data in which every leaf is an array, and every frame a dict of them."""
    arrays = jax.tree_util.tree_map_with_path(_to_arrays, data, is_leaf=_is_whole)
    return Rows(arrays, None if weights is None else to_numbers(weights, "weight").astype(float))


def read_many(datasets: Any, weights: Any) -> Iterable[Rows | ValueError]:
    """A batch, in which a data set that cannot be read is replaced by its error."""
    if is_frame(datasets) or isinstance(datasets, str):
        raise ValueError(
            f"a {type(datasets).__name__} does not say what the data sets are; pass a list of "
            "them, or arrays whose first axis counts them"
        )
    is_stacked = isinstance(datasets, Mapping | tuple | Sample | np.ndarray | jax.Array)
    if is_stacked or not isinstance(datasets, Iterable):
        return _read_stacked(datasets, weights)
    pairs: Iterable[tuple[object, object]] = zip(datasets, itertools.repeat(weights))
    if weights is not None and not _is_one_column(weights):
        pairs = _paired(datasets, weights)
    sets = itertools.starmap(_read_or_error, pairs)
    return sets if isinstance(datasets, Iterator) else list(sets)


def count_rows(data: object) -> int | None:
    """The length that all the arrays share, if there is one. A lone number is not a row."""
    lengths = _lengths(data)
    return lengths[0] if len(lengths) == 1 else None


def check_result(shape: tuple[int, ...], rows: Rows) -> None:
    """Refuse a `log_prob` whose result has a shape that does not suit the data."""
    if shape and shape != (count_rows(rows.data),):
        raise ValueError(_wrong_shape(shape, _lengths(rows.data)))
    if not shape and rows.weights is not None:
        hint = ", or put the weights in the Sample" * isinstance(rows.data, Sample)
        raise ValueError(f"weights= needs {NEEDS_ROWS}{hint}")


def pose(rows: Rows, shape: tuple[int, ...]) -> Problem:
    """The problem for a `log_prob` whose result has this shape."""
    data, weights = rows
    data = _without_missing_covariates(data) if isinstance(data, Sample) else data
    count, counts = count_rows(data), data.weights if isinstance(data, Sample) else None
    if count == 0:
        raise ValueError("the data are empty; give at least one observation")
    check_result(shape, rows)
    if not shape:
        n_obs = np.array(count or np.nan, float) if counts is None else counts.sum().astype(float)
        return Problem(data, np.ones(()), n_obs)
    weights = np.ones(shape) if weights is None else weights
    if weights.shape != shape:
        raise ValueError(f"weights has shape {weights.shape}, but the data have {count} rows")
    if counts is not None:  # they are applied here, so log_prob must not apply them again
        data, weights = replace(data, weights=np.ones(shape, counts.dtype)), weights * counts
    weights = _checked(weights)
    return Problem(_without_unused_gaps(data, weights), weights, weights.sum())


def _lengths(data: object) -> list[int]:
    return sorted({leaf.shape[0] for leaf in jax.tree.leaves(data) if leaf.ndim})


def _wrong_shape(shape: tuple[int, ...], lengths: list[int]) -> str:
    found = f"log_prob returns the shape {shape}"
    if len(lengths) != 1:
        return (
            f"{found}, but the data's arrays have the lengths {lengths}; give each one entry per "
            "row, and let log_prob close over any other array"
        )
    hint = ". Is a column of shape (n, 1) meeting one of shape (n,)?" * (shape == 2 * (*lengths,))
    return f"{found}; it must return a value for each row, ({lengths[0]},), or their total{hint}"


def _checked(weights: Array) -> Array:
    """Bad weights are an error, or under a trace NaN, which makes the start invalid."""
    bad = ~((weights >= 0) & (weights < np.inf))
    if is_traced(weights):
        return select(bad.any() | ~weights.any(), np.nan, weights)
    raise_first([Fault(bad, weights, "weight", "must be finite and not negative")])
    if not weights.any():
        raise ValueError("every weight is zero; give at least one observation a positive weight")
    return weights


def _without_missing_covariates(sample: Sample) -> Sample:
    """No weight for rows that `dropna` drops. A missing level, as an index, would be the last."""
    if sample.coding is None:
        return sample
    table, weights = covariates_of(sample), frequencies(sample)
    for name in table.names:
        gaps = is_absent(column := table.column(name))
        if table.coding.dropna and (is_traced(gaps) or gaps.any()):
            weights = namespace(gaps, weights).where(gaps, 0.0, weights)
            sample = replace(sample, weights=weights)
        elif isinstance(column, Text) and not is_traced((gaps, weights)):
            remedy = "is missing; leave the column out, or build the Sample with dropna=True"
            raise_first(
                [Fault(gaps & (weights != 0), np.array(np.nan), f"the {name!r} value", remedy)]
            )
    return sample


def _without_unused_gaps(data: object, weights: Array) -> object:
    """Rows of no weight may have missing cells, which would still spoil the derivatives."""
    if not is_traced(weights) and weights.all():
        return data

    def mend(leaf: Array) -> Array:
        if not leaf.ndim or leaf.dtype.kind != "f":
            return leaf
        xp, unused = namespace(leaf, weights), (weights == 0).reshape(-1, *[1] * (leaf.ndim - 1))
        gaps = unused & xp.isnan(leaf)
        return leaf if xp is np and not gaps.any() else xp.where(gaps, heaviest(leaf), leaf)

    def heaviest(leaf: Array) -> Array:
        return namespace(leaf, weights).asarray(leaf)[weights.argmax()]

    return jax.tree.map(mend, data)


def _is_whole(node: object) -> bool:
    """Whether this is a list of numbers, or of such lists, and so one array."""
    while isinstance(node, list) and node and isinstance(node[0], list):
        node = node[0]
    return isinstance(node, list) and not (node and _holds_rows(node[0]))


def _holds_rows(item: object) -> bool:
    return isinstance(item, Mapping | Sample) or bool(getattr(item, "shape", ()))


def _to_arrays(path: tuple[object, ...], leaf: Any) -> object:
    if not is_frame(leaf):
        return _to_array(leaf, f"data{jax.tree_util.keystr(path)} value")
    columns = {}
    for name in leaf.columns:
        try:
            columns[name] = _to_array(leaf[name], "value")
        except ValueError:  # text and dates, which log_prob could not use
            continue
    return columns


def _to_array(column: Any, subject: str) -> Array:
    """Whole numbers and truth values keep their kind, for indices and masks."""
    if is_traced(column):
        return jax.numpy.asarray(column)
    array = to_array(column, subject)
    if array.dtype == bool:
        return array.copy()
    numbers = to_numbers(array, subject)
    is_huge = numbers.dtype.kind == "i" and np.abs(numbers).max(initial=0) > _LARGEST_INDEX
    return numbers.astype(float) if is_huge else numbers


def _read_or_error(data: object, weights: object) -> Rows | ValueError:
    try:
        return read(data, weights)
    except ValueError as error:
        return error


def _is_one_column(weights: Any) -> bool:
    is_listed = isinstance(weights, Sequence) and len(weights) > 0
    return np.ndim(weights[0]) == 0 if is_listed else getattr(weights, "ndim", 2) < 2


def _paired(datasets: Iterable[object], weights: Any) -> Iterator[tuple[object, object]]:
    absent = object()
    for data, own in itertools.zip_longest(datasets, weights, fillvalue=absent):
        if data is absent or own is absent:
            raise ValueError("weights must have one column for each data set, or one for them all")
        yield data, own


def _read_stacked(datasets: object, weights: Any) -> Stacked:
    data, weights = read(datasets, weights)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or max(map(len, shapes)) < 2:
        raise ValueError(
            f"the data have the shapes {shapes}; in a batch, the first axis of every array counts "
            "the data sets and the second their rows. Or pass a list of data sets"
        )
    count = shapes[0][0]
    if weights is not None:
        if weights.shape[:-1] not in ((), (count,)) or not weights.ndim:
            raise ValueError(f"weights has shape {weights.shape}, but there are {count} data sets")
        weights = namespace(weights).broadcast_to(weights, (count, weights.shape[-1]))
    return Stacked(Rows(data, weights))
