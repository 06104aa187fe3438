"""From the user's columns to numbers, and from numbers to the terms of the log ratio."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import (
    Column,
    RowError,
    column_name,
    frame_columns,
    is_frame,
    is_missing,
    to_array,
    to_numbers,
)

MAX_TERMS = 2000  # each Newton step factors a matrix of this size
MAX_CELLS = 2**29  # rows times terms: 4 GiB of them


class HasColumns(Protocol):
    """A data frame of any library."""

    @property
    def columns(self) -> Iterable[Hashable]: ...


Features: TypeAlias = Column | HasColumns  # one feature, or a matrix or a frame of several


class Encoding(NamedTuple):
    """The user's columns. A categorical one has levels, and an indicator for all but the first."""

    names: tuple[str, ...] | None
    levels: tuple[tuple[Hashable, ...] | None, ...]

    @property
    def columns(self) -> list[str]:
        """A name for each of the user's columns."""
        return list(self.names or (f"x{j}" for j in range(len(self.levels))))

    @property
    def sources(self) -> list[int]:
        """The user's column behind each encoded one."""
        return [j for j, levels in enumerate(self.levels) for _ in (levels[1:] if levels else [j])]

    @property
    def numeric(self) -> tuple[bool, ...]:
        """Which encoded columns are measurements and not indicators."""
        return tuple(self.levels[j] is None for j in self.sources)

    @property
    def encoded(self) -> list[str]:
        """A name for each encoded column."""
        names = []
        for name, levels in zip(self.columns, self.levels, strict=True):
            names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
        return names

    def describe(self, column: int) -> str:
        """One of the user's columns, for a message."""
        return f"column {self.names[column]!r}" if self.names else f"column {column}"


class Terms(NamedTuple):
    """The terms of a log ratio: a constant, the columns, and perhaps products of measurements."""

    numeric: tuple[bool, ...]
    quadratic: str | None = None

    @classmethod
    def of(cls, encoding: Encoding, quadratic: str | None = None) -> "Terms":
        """Linear terms treat all columns alike, and so share their compiled programs."""
        return cls(encoding.numeric if quadratic else (True,) * len(encoding.sources), quadratic)

    @property
    def size(self) -> int:
        """The number of terms, with the constant."""
        squared = sum(self.numeric) if self.quadratic else 0
        return 1 + len(self.numeric) + squared * (squared + 1) // 2

    @property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The two factors of each term, as positions in (1, x)."""
        linear = np.arange(1 + len(self.numeric))
        squared = 1 + np.flatnonzero(self.numeric if self.quadratic else [])
        first, second = np.triu_indices(squared.size)
        return np.append(0 * linear, squared[first]), np.append(linear, squared[second])

    def expand(self, x: Array) -> Array:
        """The terms of each row."""
        xp = namespace(x)
        padded = xp.concatenate([xp.ones((len(x), 1), x.dtype), x], 1)
        first, second = self.factors
        return padded[:, first] * padded[:, second] if self.quadratic else padded

    def names(self, encoding: Encoding) -> list[str]:
        """A name for each term but the constant."""
        columns = ["", *encoding.encoded]
        return [
            columns[j] if i == 0 else f"{columns[j]}^2" if i == j else f"{columns[i]}*{columns[j]}"
            for i, j in zip(*self.factors, strict=True)
        ][1:]


def learn(x: Any, categorical: Sequence[str | int], used: Array | bool) -> Encoding:
    """The encoding of `x`. Columns of text are categorical; levels come from the `used` rows."""
    names, table = _split(x)
    count = len(table)
    if not 0 < count <= MAX_TERMS:
        raise ValueError(
            f"x has {count} columns; it must have from 1 to the limit of {MAX_TERMS}, with a row "
            "for each observation"
        )
    declared = set()
    for key in [categorical] if isinstance(categorical, str | int) else categorical:
        if names and str(key) in names:
            declared.add(names.index(str(key)))
        elif isinstance(key, int | np.integer) and 0 <= key < count:
            declared.add(int(key))
        else:
            raise ValueError(f"categorical names {key!r}, which is not a column of x")
    encoding = Encoding(names, (None,) * count)
    if is_traced(x):
        if declared:
            raise ValueError("traced features cannot be categorical; pass indicator columns")
        return encoding
    dtypes = x.dtypes if is_frame(x) else [getattr(x, "dtype", None)]
    declared |= {j for j, t in enumerate(dtypes) if str(t).lower().startswith(("categor", "enum"))}
    levels = [
        _levels(table[j], used, encoding.describe(j))
        if j in declared or _is_text(table[j])
        else None
        for j in range(count)
    ]
    return Encoding(names, tuple(levels))


def encode(x: Any, encoding: Encoding, used: Array | bool = True) -> Array:
    """`x` as a matrix of floats, with NaN for missing cells. Frames are matched by name."""
    names, table = _split(x)
    if names and encoding.names and names != encoding.names and is_frame(x):
        if absent := [name for name in encoding.names if name not in names]:
            raise ValueError(f"x has no column {absent[0]!r}; give the columns that were fitted")
        table = [table[names.index(name)] for name in encoding.names]
    if len(table) != len(encoding.levels):
        raise ValueError(
            f"x has {len(table)} columns but the fit has {len(encoding.levels)}; give a row for "
            "each observation"
        )
    check_size(len(table[0]), len(encoding.sources))
    if not isinstance(table, list) and not any(encoding.levels) and table.dtype.kind in "iufb":
        return table.T.astype(float)
    if is_traced(x):
        raise ValueError("traced features cannot be categorical; pass indicator columns")
    parts = []
    for j, (column, levels) in enumerate(zip(table, encoding.levels, strict=True)):
        subject = f"{encoding.describe(j)} value"
        if levels is None:
            parts.append(to_numbers(column, subject).astype(float)[:, None])
            continue
        code = {level: i for i, level in enumerate(levels)}
        cells = column.tolist()
        codes = np.array([np.nan if is_missing(c) else code.get(c, -1) for c in cells])[:, None]
        if (new := np.flatnonzero((codes[:, 0] < 0) & used)).size:
            remedy = f"is not one of the fitted categories {list(levels)}"
            raise RowError(f"{subject} {cells[new[0]]!r}", int(new[0]), remedy)
        parts.append(np.where(np.isnan(codes), np.nan, codes == np.arange(1, len(levels))))
    return np.concatenate(parts, 1)


def check_size(rows: int, terms: int) -> None:
    """Refuse a design that is too large, before it is built."""
    if terms > MAX_TERMS or rows * terms > MAX_CELLS:
        raise ValueError(
            f"{rows} rows of {terms} terms are beyond the limit of {MAX_TERMS} terms and "
            f"{MAX_CELLS} cells; use fewer features, or a classifier's scores (cross_scores)"
        )


def count_rows(x: Any) -> int:
    """The number of rows of the features."""
    if not hasattr(x, "__len__") or getattr(x, "shape", None) == ():
        raise ValueError(f"x is {x!r}; give an array or a frame with a row for each observation")
    return len(x)


def _split(x: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The names of the columns, if they have any, and the columns."""
    if is_frame(x):
        pairs = frame_columns(x)
        return tuple(str(name) for name, _ in pairs), [to_array(c, "feature") for _, c in pairs]
    array: Any = jnp.asarray(x) if is_traced(x) else to_array(x, "feature")
    if array.ndim > 2:
        raise ValueError(f"x has shape {array.shape}; give a row for each observation")
    name = column_name(x)
    return (name,) if name else None, array.T if array.ndim == 2 else array.reshape(1, -1)


def _is_text(column: np.ndarray) -> bool:
    """Whether every cell is a word. Text among numbers, or digits in quotes, is a mistake."""
    if column.dtype.kind not in "OU":
        return False
    cells = [c for c in column.tolist() if not is_missing(c)]
    return bool(cells) and all(isinstance(c, str) for c in cells) and not _reads_as_numbers(cells)


def _reads_as_numbers(cells: list[str]) -> bool:
    digits = [c.strip("+- ").replace(".", "").replace(",", "").isdigit() for c in cells]
    return 2 * sum(digits) > len(cells)


def _levels(column: np.ndarray, used: Array | bool, subject: str) -> tuple[Hashable, ...]:
    found = {c for c in column[np.broadcast_to(used, column.shape)].tolist() if not is_missing(c)}
    if len(found) < 2:
        raise ValueError(f"{subject} is constant; remove it")
    if len(found) > MAX_TERMS:
        raise ValueError(
            f"{subject} has {len(found)} categories, beyond the limit of {MAX_TERMS}; remove it "
            "or merge categories"
        )
    return tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))
