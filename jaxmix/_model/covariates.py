"""Reading covariates: numbers as floats, and text as codes with their levels."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxmix._model import notations
from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import (
    Frame,
    as_series,
    frame_columns,
    is_frame,
    is_missing,
    to_array,
    to_numbers,
)
from jaxmix._model.modes import in_numpy

Level: TypeAlias = str | int | float | bool
Levels: TypeAlias = tuple[Level, ...]

MISSING, UNSEEN = -1, -2  # the codes of an empty cell, and of a level that a model lacks
MAX_LEVELS = 1000  # text with more is an identifier, whose levels would be dear to keep and hash
_HEAD = 2 * MAX_LEVELS  # cells that are read first, so that an identifier is refused cheaply
_LISTED = 20  # names in one message


class Text(NamedTuple):
    """A column of categories: each code is a position in `levels`."""

    codes: Any
    levels: Levels


Covariate: TypeAlias = Array | Text


class Coding(NamedTuple):
    """The static part of a sample's covariates."""

    levels: tuple[tuple[str, Levels], ...] = ()  # of each text column
    refused: tuple[tuple[str, str], ...] = ()  # the columns that cannot serve, and why
    dropna: bool = False
    stamp: str | None = None  # of the predictors that encoded the columns


class Covariates(NamedTuple):
    """Named columns, as a `Sample` holds them."""

    arrays: dict[str, Any]
    coding: Coding

    @classmethod
    def of(cls, columns: Mapping[str, Covariate], **coding: Any) -> "Covariates":
        """Columns with their levels set apart."""
        text = {name: c for name, c in columns.items() if isinstance(c, Text)}
        arrays = dict(columns) | {name: c.codes for name, c in text.items()}
        levels = tuple((name, text[name].levels) for name in sorted(text))
        return cls(arrays, Coding(levels, **coding))

    @property
    def names(self) -> list[str]:
        """Every column that was given."""
        return [*self.arrays, *dict(self.coding.refused)]

    def column(self, name: str) -> Covariate:
        """One column, or an error that says why it cannot be used."""
        if reason := dict(self.coding.refused).get(name):
            raise ValueError(f"the covariate {name!r} {reason}")
        if name not in self.arrays:
            raise unknown_column(name, self.names)
        array, levels = in_numpy(self.arrays[name]), dict(self.coding.levels).get(name)
        if levels is None:
            return namespace(array).asarray(array, dtype=float)
        return Text(namespace(array).asarray(array, dtype=np.int32), levels)


def read_covariates(table: Frame, values: object = None, dropna: bool = False) -> Covariates | None:
    """A frame or a dict of columns, whose rows go with those of `values`."""
    if table is None:
        return None
    columns, refused = {}, {}
    for name, column in named_columns(table).items():
        _check_index(name, column, values)
        try:
            columns[name] = read_column(column)
        except ValueError as error:
            refused[name] = str(error)
    return Covariates.of(columns, refused=tuple(sorted(refused.items())), dropna=bool(dropna))


def named_columns(table: Frame) -> dict[str, Any]:
    """The columns of a frame or a dict, unread, with text for names."""
    if not (is_frame(table) or isinstance(table, Mapping)) or hasattr(type(table), "collect"):
        raise ValueError(
            f"the covariates are a {type(table).__name__}; give a DataFrame or a dict of named "
            "columns, such as {'age': x[:, 0], 'dose': x[:, 1]}"
        )
    pairs = list(table.items()) if isinstance(table, Mapping) else frame_columns(table)
    for name, count in Counter(str(name) for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{count} covariates are named {name!r}; rename or remove the others")
    return {str(name): column for name, column in pairs}


def read_column(column: Any, is_text: bool = False) -> Covariate:
    """Numbers, or categories. The message of a ValueError completes "the covariate ... "."""
    if is_traced(column):
        return to_numbers(column)
    if (series := as_series(column)) is not None:
        return _read_series(series, is_text)
    return _read_cells(column, getattr(column, "categories", None), is_text)


def is_absent(column: Covariate) -> Array:
    """Which cells are missing."""
    return column.codes == MISSING if isinstance(column, Text) else column != column


def codes_in(levels: Levels, column: Covariate) -> Array:
    """Each cell's position among `levels`, or MISSING or UNSEEN."""
    if isinstance(column, Text):
        if column.levels == levels:
            return column.codes
        position = {level: i for i, level in enumerate(levels)}
        table = [*(position.get(level, UNSEEN) for level in column.levels), UNSEEN, MISSING]
        return namespace(column.codes).asarray(table, dtype=np.int32)[column.codes]
    xp = namespace(column)
    codes = xp.where(column != column, MISSING, UNSEEN)
    for code, level in enumerate(levels):
        if not isinstance(level, str):
            codes = xp.where(column == level, code, codes)
    return codes.astype(np.int32)


def cells_of(column: Covariate) -> np.ndarray:
    """A concrete column as it was given; None for a cell that has no level."""
    if isinstance(column, Text):
        return np.array([*column.levels, None, None], dtype=object)[column.codes, ...]
    return np.asarray(column)


def common_levels(lists: Sequence[Levels]) -> Levels:
    """The levels of several columns: sorted if each list is, and otherwise in their own order."""
    lists = sorted(dict.fromkeys(lists), key=len, reverse=True)
    union = tuple(dict.fromkeys(level for levels in lists for level in levels))
    return _sorted(union) if all(levels == _sorted(levels) for levels in lists) else union


def unknown_column(name: str, known: Sequence[str]) -> ValueError:
    """The error for a name that is not among the covariates."""
    folded = {other.lower(): other for other in known}
    nearest = difflib.get_close_matches(name.lower(), folded, 1)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    return ValueError(f"there is no covariate {name!r}{hint}; the columns are {listed(known)}")


def listed(names: Sequence[object]) -> str:
    """A list for a message, cut short if it is long."""
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return f"{list(names[:_LISTED])}{more}"


def _read_series(series: Any, is_text: bool) -> Covariate:
    import narwhals.stable.v2 as nw

    dtype, order = series.dtype, None
    if dtype.is_temporal() or dtype.is_nested():
        raise ValueError(_wrong_type(type(dtype).__name__))
    if dtype.is_numeric():
        series = series.cast(nw.Float64)
    elif dtype == nw.Enum:
        order = dtype.categories
    elif dtype == nw.Categorical and not series.implementation.is_polars():  # which has no order
        order = series.cat.get_categories().to_list()
    if len(series) > _HEAD and not dtype.is_numeric():
        _read_cells(series.head(_HEAD).to_numpy(), None, is_text or order is not None)
    return _read_cells(series.to_numpy(), order, is_text)


def _read_cells(column: Any, order: Iterable[object] | None, is_text: bool = False) -> Covariate:
    if isinstance(column, list | np.ndarray) and order is None and _is_long(column):
        _read_cells(column[:_HEAD], None, is_text)
    try:
        array = to_array(column, "covariate")
        if order is None and array.dtype.kind in "iufb":
            return to_numbers(array).astype(float, copy=False)
        if order is None and array.dtype.kind not in "OUT":
            raise TypeError(array.dtype)
        cells = array.ravel().tolist()
        distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        words = [cell for cell in distinct if isinstance(cell, str)]
        if order is None and not (words or is_text):
            return to_numbers(array)
    except (TypeError, ValueError):
        raise ValueError(_wrong_type(getattr(column, "dtype", "object"))) from None
    if order is None and not is_text and len(words) < len(distinct):
        other = next(cell for cell in distinct if not isinstance(cell, str))
        raise ValueError(f"mixes text, as in {words[0]!r}, with {other!r}; convert it to one kind")
    if order is None and not is_text:
        _refuse_numbers_with_gaps(words)
    if len(distinct) > MAX_LEVELS:
        raise ValueError(f"has more than {MAX_LEVELS} levels; merge some, or convert it to numbers")
    found = {cell: _plain(cell) for cell in distinct}
    levels = _sorted(set(found.values()))
    if order is not None:
        declared = tuple(dict.fromkeys(_plain(level) for level in order if not is_missing(level)))
        present = set(levels)
        levels = tuple(v for v in declared if len(declared) <= MAX_LEVELS or v in present)
    position = {level: i for i, level in enumerate(levels)}
    code = {cell: position[level] for cell, level in found.items()}
    codes = np.array([code.get(cell, MISSING) for cell in cells], dtype=np.int32)
    return Text(codes.reshape(array.shape), levels)


def _refuse_numbers_with_gaps(words: list[str]) -> None:
    """A mark such as "n/a" turns a whole column of numbers into text when a file is read."""
    marks = [word for word in words if word.strip().lower() in notations.MISSING]
    others = (notations.split(word) for word in words if word not in marks)
    if 0 < len(marks) < len(words) and all(p and p.form == notations.Form.EXACT for p in others):
        raise ValueError(
            f"holds numbers as text, beside {marks[0]!r}; convert it to numbers, with NaN for "
            "a missing one"
        )


def _is_long(column: list[object] | np.ndarray) -> bool:
    return getattr(column, "ndim", 1) == 1 and len(column) > _HEAD


def _wrong_type(kind: object) -> str:
    return f"has cells of type {kind}; convert them to numbers or text"


def _plain(level: object) -> Level:
    """A level as JSON can hold it. One of any other type, such as an interval, goes by its name."""
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return level if type(level) in (str, int, float, bool) else str(level)  # type: ignore[return-value]


def _sorted(levels: Iterable[Level]) -> Levels:
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def _check_index(name: str, column: Any, values: Any) -> None:
    """Rows are paired by position, which pandas objects with different indexes make doubtful."""
    if not (hasattr(column, "iloc") and hasattr(values, "iloc") and len(column) == len(values)):
        return
    if values.shape[1:] in ((), (1,)) and not column.index.equals(values.index):
        raise ValueError(
            f"the covariate {name!r} and the data have different pandas indexes; align them, as "
            "with covariates.loc[values.index], or pass values.to_numpy() to pair rows by position"
        )
