"""Reading the user's columns and options: lists, NumPy, JAX, pandas and polars."""

import operator
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, SupportsIndex, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.notices import warn

# Cells as a user gives them: a number, a list that may have gaps, an array or a series.
Column: TypeAlias = ArrayLike | Sequence[object]
Frame: TypeAlias = Any  # a pandas or polars frame, or a dict of columns

# Larger inputs are referred to and not copied, to bound the working memory.
COPY_LIMIT = 2**24
_EXACT_BELOW = np.float64(2**53)  # a float holds every whole number up to here


class Fault(NamedTuple):
    """A rule on the rows of a data set: where it is broken, by which values, and the remedy."""

    where: Array
    values: Array
    subject: str
    remedy: str


class RowError(ValueError):
    """A refused value. Its parts stay apart, so that a table's reader can name its own row."""

    def __init__(self, value: str, position: int | tuple[int, ...], remedy: str) -> None:
        super().__init__(value, position, remedy)
        self.value, self.position, self.remedy = value, position, remedy

    def __str__(self) -> str:
        return f"{self.value} at position {self.position} {self.remedy}"


class ClassName(str):
    """A label that is known to name a class, even if it reads "-1"."""


def raise_first(faults: Iterable[Fault]) -> None:
    """Raise a ValueError that names the first value to break a rule, and its position."""
    found = [(int(np.argmax(f.where)), f) for f in faults if np.any(f.where)]
    if found:
        index, fault = min(found, key=lambda item: item[0])
        shape = np.shape(fault.where)
        value = np.broadcast_to(fault.values, shape).flat[index]
        raise RowError(f"{fault.subject} {value:.15g}", position_in(index, shape), fault.remedy)


def any_fault(faults: Iterable[Fault]) -> Array:
    """For each data set, whether some row breaks a rule."""
    broken: Any = np.False_
    for fault in faults:
        broken = broken | fault.where.any(-1)
    return broken


def weight_faults(weights: Array, if_missing: str) -> list[Fault]:
    """The rules on frequencies."""
    bad = (weights < 0) | (weights == np.inf)
    missing = Fault(weights != weights, weights, "weight", if_missing)
    return [missing, Fault(bad, weights, "weight", "must be finite and not negative")]


def is_missing(item: object) -> bool:
    """Whether one cell is None, NaN, masked, pandas' NA or blank text."""
    if isinstance(item, str):
        return not item.strip()
    try:
        return item is None or item is np.ma.masked or bool(item != item)
    except TypeError:  # pandas' NA has no truth value
        return True


def column_name(column: Any) -> str | None:
    """The name of a pandas or polars series, or of a frame's only column."""
    names = list(column.columns) if is_frame(column) else [getattr(column, "name", None)]
    return str(names[0]) if len(names) == 1 and not is_missing(names[0]) else None


def is_frame(table: object) -> bool:
    """Whether this is a data frame. A pandas series offers its row labels as attributes."""
    return hasattr(type(table), "columns")


def frame_columns(frame: Frame) -> list[tuple[Hashable, Any]]:
    """Each name in a data frame, with its series."""
    import narwhals.stable.v2 as nw

    try:
        table = nw.from_native(frame, eager_only=True)
    except (TypeError, nw.exceptions.DuplicateError):  # pandas lets a name repeat
        return list(frame.items())
    return [(name, table.get_column(name).to_native()) for name in table.columns]


def as_series(column: Any) -> Any:
    """A series of any library as one of narwhals; None for any other column."""
    if not any(hasattr(type(column), method) for method in ("to_frame", "to_pylist")):
        return None
    import narwhals.stable.v2 as nw

    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def to_array(column: Any, subject: str) -> np.ndarray:
    """Any column as a NumPy array, its cells unchanged and masked cells as None."""
    column = unmasked(column)
    try:
        array = np.asarray(column)
    except ValueError:
        raise ValueError(
            f"the {subject}s have rows of different lengths; give one data set, or pass a list "
            "of data sets to a function for batches such as fit_many"
        ) from None
    if array.dtype.kind in "US" and isinstance(column, list | tuple):
        array = np.array(column, dtype=object)  # NumPy would turn numbers beside text into text
    if is_frame(column) and array.shape[1:] == (1,):
        array, column = array[:, 0], column[column.columns[0]]
    return _with_whole_numbers(array, column)


def to_numbers(column: Column, subject: str = "value") -> Array:
    """A numeric array, with NaN for missing cells. Integers stay integers."""
    if is_traced(column):
        return jnp.asarray(column, dtype=float)
    array = to_array(column, subject)
    if array.dtype.kind in "iufb":
        dtype = np.int64 if np.can_cast(array.dtype, np.int64) else np.float64
        return array.astype(dtype, copy=array.size <= COPY_LIMIT)
    if array.dtype.kind not in "OUS":
        raise ValueError(f"the {subject}s have type {array.dtype}; convert them to real numbers")
    numbers = np.full(array.shape, np.nan)
    for index, item in enumerate(array.flat):
        if is_missing(item):
            continue
        if isinstance(item, str | bytes | complex) or not hasattr(item, "__float__"):
            remedy = "is not a number; convert or remove it"
            raise RowError(f"{subject} {_show(item)}", position_in(index, array.shape), remedy)
        numbers.flat[index] = item
    return numbers


def to_labels(column: Column) -> tuple[Array, tuple[str, ...] | None]:
    """Codes from 0, with -1 for unknown, and the sorted names if the labels were names."""
    if is_traced(column):
        return jnp.asarray(column, dtype=int), None
    array = to_array(column, "label")
    if array.dtype.kind in "OU" and any(isinstance(c, str) and c.strip() for c in array.flat):
        cells = [None if _is_unknown(c) else str(c) for c in array.flat]
        names = tuple(sorted({c for c in cells if c is not None}))
        code: dict[str | None, int] = {name: i for i, name in enumerate(names)}
        return np.array([code.get(c, -1) for c in cells]).reshape(array.shape), names
    codes = to_numbers(array, "label")
    if (codes == -1).any() and (codes != codes).any():
        warn("Both -1 and a missing label mean unknown; if -1 is a class, give the classes names.")
    codes = np.where(codes != codes, -1, codes)
    bad = (codes < -1) | (codes != np.floor(codes)) | (codes > 2**31)
    raise_first([Fault(bad, codes, "label", "is not an integer from 0, a name, or -1 for unknown")])
    return codes.astype(np.int64), None


def penalty_strength(penalty: Any, hint: str) -> Array:
    """An option that is a finite number from 0, or None for 0; a traced one is not checked."""
    if is_traced(penalty) and np.ndim(penalty) == 0:
        return penalty.astype(float)
    strength = np.asarray(0 if penalty is None else np.nan if is_traced(penalty) else penalty)
    if not (strength.dtype.kind in "biuf" and strength.ndim == 0 and 0 <= strength < np.inf):
        raise ValueError(f"penalty is {penalty!r}; use a finite number from 0, {hint}")
    return strength.astype(float)


def whole_number(name: str, value: SupportsIndex, least: int, most: int) -> int:
    """An option that must be a plain integer within limits."""
    try:
        number = operator.index(value)
    except TypeError:
        hint = "; under jit, mark it static" if is_traced(value) else ""
        raise ValueError(f"{name} must be a whole number, not {value!r}{hint}") from None
    if not least <= number <= most:
        raise ValueError(f"{name} is {number}; it must be from {least} to the limit of {most}")
    return number


def unmasked(column: Any) -> Any:
    """The column with None for each masked cell. NumPy drops the masks of a list's items."""
    if np.ma.isMaskedArray(column):
        if not np.ma.is_masked(column):
            return column.data[()]
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))[()]
    kinds = set(map(type, column)) if isinstance(column, list | tuple) else ()
    if any(issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in kinds):
        return [unmasked(item) for item in column]
    return column


def _is_unknown(label: object) -> bool:
    return not isinstance(label, ClassName) and (is_missing(label) or label in (-1, "-1"))


def _with_whole_numbers(array: np.ndarray, column: Any) -> np.ndarray:
    """The column's own cells, if a missing one made NumPy round long integers to floats."""
    listed = isinstance(column, list | tuple)
    if array.dtype.kind != "f" or not (listed or hasattr(type(column), "to_list")):
        return array
    if not (np.isfinite(array) & (np.abs(array) >= _EXACT_BELOW)).any():
        return array
    return np.array(column if listed else column.to_list(), dtype=object)


def position_in(index: int, shape: tuple[int, ...]) -> int | tuple[int, ...]:
    """The position of a flat index, as an error names it."""
    return index if len(shape) < 2 else tuple(map(int, np.unravel_index(index, shape)))


def _show(item: object) -> str:
    return repr(str(item) if isinstance(item, str) else item)
