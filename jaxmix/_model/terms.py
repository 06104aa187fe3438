"""The columns of a design matrix, each a product of factors, and the rows they are learned from."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.covariates import (
    MAX_LEVELS,
    UNSEEN,
    Covariate,
    Covariates,
    Levels,
    Text,
    codes_in,
    common_levels,
    is_absent,
)
from jaxmix._model.expressions import Basis, column_code, expression
from jaxmix._model.sample import Sample

# Which column of a factor a term takes: its only one (None), one of a basis or the indicator of
# a level (a position), or a contrast (a value for each level).
Pick: TypeAlias = int | tuple[float, ...] | None


class Factor(NamedTuple):
    """An expression in the user's columns, and all that it has learned from the fitted rows."""

    code: str
    levels: Levels | None = None  # if it is categorical
    state: tuple[tuple[int, tuple[tuple[str, Any], ...]], ...] = ()

    def evaluate(self, columns: Mapping[str, Covariate]) -> Covariate | Basis:
        """The factor's value; NaN, or no level, wherever a column that it reads has none."""
        formula = expression(self.code)
        state = {at: {key: _thawed(item) for key, item in items} for at, items in self.state}
        value = formula(columns, state)
        if isinstance(value, Text):
            return Text(codes_in(self.levels or (), value), self.levels or ())
        gaps = functools.reduce(lambda a, b: a | b, (_gaps(columns[s]) for s in formula.sources))
        if isinstance(value, Basis):
            masked = {field: np.where(gaps, np.nan, a) for field, a in value.columns.items()}
            return value._replace(columns=masked)
        xp = namespace(gaps, value)
        value = xp.where(gaps, np.nan, xp.asarray(value, dtype=float))
        return value if self.levels is None else Text(codes_in(self.levels, value), self.levels)


class Term(NamedTuple):
    """One column of a design matrix: the product of a column from each of some factors."""

    name: str
    parts: tuple[tuple[str, Pick], ...]  # each factor's code, and which of its columns

    @classmethod
    def plain(cls, name: str) -> "Term":
        """A numeric column as it is."""
        return cls(name, ((column_code(name), None),))

    def evaluate(self, factors: Mapping[str, Covariate | Basis]) -> Array:
        """The column, from the values of the factors; NaN where it is not finite."""
        with np.errstate(all="ignore"):
            columns = (_picked(factors[code], pick) for code, pick in self.parts)
            return finite_or_nan(functools.reduce(lambda a, b: a * b, columns))


class Design(NamedTuple):
    """The linear predictor of one parameter."""

    name: str
    has_intercept: bool
    terms: tuple[Term, ...]


class Pool:
    """The rows of some samples that a model will use, from which its factors are learned."""

    def __init__(self, samples: Sequence[Sample], sources: Iterable[str]) -> None:
        self.sources = tuple(dict.fromkeys(sources))
        self._columns = [{s: covariates_of(one).column(s) for s in self.sources} for one in samples]
        self._used = [_used_rows(*pair) for pair in zip(samples, self._columns, strict=True)]
        found = {name: self._levels(name) for name in self.sources}
        self.levels = {name: levels for name, levels in found.items() if levels is not None}
        self.factors: dict[str, Factor] = {}

    def learn(self, code: str) -> tuple[Factor, Covariate | Basis]:
        """A factor with its levels and state, and a value that shows which columns it has."""
        formula, state = expression(code), dict[int, dict[str, Any]]()
        read = self._rows if formula.transforms else self._stand_in
        value = formula({name: read(name, code) for name in formula.sources}, state)
        levels = value.levels if isinstance(value, Text) else None
        if formula.is_categorical and isinstance(value, Basis):
            raise ValueError(f"{code} cannot be computed: C() takes a single column")
        if formula.levels is not None:
            levels = tuple(dict.fromkeys(formula.levels))
        elif formula.is_categorical and levels is None:
            value = formula({name: self._rows(name, code) for name in formula.sources}, state)
            levels = _distinct(np.asarray(value), code)
        frozen = tuple(
            (at, tuple((k, _frozen(v)) for k, v in s.items())) for at, s in state.items()
        )
        self.factors[code] = Factor(code, levels, frozen)
        return self.factors[code], value

    def _levels(self, name: str) -> Levels | None:
        """The levels in use, if the column is text. Traced codes may hold any of their levels."""
        declared, seen, has_numbers = [], set[object](), False
        for columns, used in zip(self._columns, self._used, strict=True):
            column = columns[name]
            if isinstance(column, Text):
                declared.append(column.levels)
                if is_traced(column.codes):
                    seen.update(column.levels)
                else:
                    counts = np.bincount(column.codes[used & (column.codes >= 0)])
                    seen.update(column.levels[code] for code in np.flatnonzero(counts))
            elif not has_numbers:  # a column with every cell missing is of neither kind
                has_numbers = is_traced(column) or not np.isnan(column).all()
        if declared and has_numbers:
            raise ValueError(
                f"the covariate {name!r} is text in some data sets and numbers in others; "
                "convert it to one kind"
            )
        return tuple(v for v in common_levels(declared) if v in seen) if declared else None

    def _rows(self, name: str, code: str) -> Covariate:
        columns: list[Any] = [columns[name] for columns in self._columns]
        if name in self.levels:
            columns = [codes_in(self.levels[name], column) for column in columns]
        if is_traced(columns):
            raise ValueError(
                f"{code} learns from the values of {name!r}, which are traced. Keep that column "
                "out of the transformation's arguments, or compute the term yourself as a column"
            )
        cells = np.concatenate([a[used] for a, used in zip(columns, self._used, strict=True)])
        return Text(cells, self.levels[name]) if name in self.levels else cells

    def _stand_in(self, name: str, _: str) -> Covariate:
        """A cell that shows what kind of value a factor has, even if the column is traced."""
        return Text(np.zeros(1, int), self.levels[name]) if name in self.levels else np.ones(1)


def covariates_of(sample: Sample) -> Covariates:
    """A sample's covariates, which it must have."""
    if sample.coding is None:
        raise ValueError(
            "the model reads covariates, but the data have none; give the data as "
            "Sample(values, covariates=table)"
        )
    return Covariates(sample.covariates, sample.coding)


def dummies(name: str, levels: Levels, reduced: bool = True) -> dict[str, Pick]:
    """The indicators of a factor's levels, named as formulaic names them."""
    if reduced:
        return {f"{name}[T.{level}]": i for i, level in enumerate(levels) if i}
    return {f"{name}[{level}]": i for i, level in enumerate(levels)}


def check_levels(name: str, factor: Factor) -> None:
    """Refuse a categorical factor that would vanish from the model for want of a second level."""
    if factor.levels is not None and len(factor.levels) < 2:
        found = f"only the level {factor.levels[0]!r}" if factor.levels else "no level"
        raise ValueError(f"{name!r} has {found} in the rows to be fitted; remove it")


def finite_or_nan(column: Array) -> Array:
    """The column with NaN for infinities; not a copy, if it is concrete and has none."""
    xp = namespace(column)
    infinite = xp.isinf(column)
    return column if xp is np and not infinite.any() else xp.where(infinite, np.nan, column)


def _used_rows(sample: Sample, columns: Mapping[str, Covariate]) -> np.ndarray:
    """The rows that will have a positive weight, as far as concrete columns show."""
    used = np.ones(sample.lower.shape, dtype=bool)
    if sample.weights is not None and not is_traced(sample.weights):
        used = np.asarray(sample.weights) > 0
    if sample.coding and sample.coding.dropna:
        for gaps in map(is_absent, columns.values()):
            used = used & ~gaps if isinstance(gaps, np.ndarray) else used
    return used


def _gaps(column: Covariate) -> Array:
    return column.codes < 0 if isinstance(column, Text) else column != column


def _picked(value: Any, pick: Any) -> Array:
    if isinstance(value, Basis):
        return list(value.columns.values())[pick]
    if isinstance(value, Text):
        row = pick if isinstance(pick, tuple) else np.arange(len(value.levels)) == pick
        table = np.append(row, [np.nan] * -UNSEEN)  # the negative codes read from the end
        return namespace(value.codes).asarray(table)[value.codes]
    return value


def _distinct(values: np.ndarray, code: str) -> Levels:
    """The levels that C() finds in numbers. Whole ones are named without a decimal point."""
    found = np.unique(values[np.isfinite(values)])
    if found.size > MAX_LEVELS:
        raise ValueError(f"{code} has more than {MAX_LEVELS} levels; merge some, or remove C()")
    is_whole = found.dtype.kind == "f" and (found % 1 == 0).all()
    return tuple(map(int, found) if is_whole else found.tolist())


def _frozen(item: Any) -> Any:
    """A piece of formulaic's state as plain tuples and numbers. Its dicts count from zero."""
    if isinstance(item, dict):
        item = [item[key] for key in sorted(item)]
    item = item.tolist() if isinstance(item, np.ndarray | np.generic) else item
    return tuple(map(_frozen, item)) if isinstance(item, list | tuple) else item


def _thawed(item: Any) -> Any:
    return np.array(item) if isinstance(item, tuple) else item
