"""`Predictors`: which covariates act on which parameters, and how any rows are encoded."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmix._model.arrays import Array, Flag, constant, is_traced, namespace
from jaxmix._model.columns import Fault, Frame, RowError, is_frame, raise_first
from jaxmix._model.covariates import (
    UNSEEN,
    Covariate,
    Covariates,
    Levels,
    Text,
    cells_of,
    codes_in,
    is_absent,
    listed,
    named_columns,
    read_column,
    unknown_column,
)
from jaxmix._model.expressions import expression
from jaxmix._model.formulas import Request, read_term, rebuild
from jaxmix._model.modes import usual_arithmetic
from jaxmix._model.sample import Sample, frequencies, replace
from jaxmix._model.terms import Design, Factor, Pool, Term, covariates_of, finite_or_nan

Given = Mapping[str, Iterable[str] | str]  # a list of columns, or a formula, for each parameter

_NUMERAL = re.compile(r"\W*\d[\d\W]*")  # a number, a price or a date
_FEW_LEVELS = 12  # so many numerals may well be codes, such as months


@dataclasses.dataclass(frozen=True)
class Predictors:
    """The linear predictors of a model, as plain data. Build one with `learn` or `from_keys`."""

    designs: tuple[Design, ...] = ()
    settings: tuple[str, ...] = ()  # numeric columns that the model reads as they are
    sources: tuple[str, ...] = ()  # the user's own columns behind the terms and settings
    levels: tuple[tuple[str, Levels], ...] = ()  # of the sources that are text
    factors: tuple[Factor, ...] = ()

    def __post_init__(self) -> None:
        for factor in self.factors:  # they may have come from a file
            expression(factor.code)

    @classmethod
    def learn(
        cls, given: Given, samples: Sequence[Sample], settings: Iterable[str] = ()
    ) -> "Predictors":
        """The predictors `given`, with levels and knots from all the rows of positive weight."""
        requests, settings = _requests(given), tuple(settings)
        pool = Pool(samples, [*(s for r in requests.values() for s in r.sources), *settings])
        return cls._of([r.learn(name, pool) for name, r in requests.items()], settings, pool)

    @classmethod
    def from_keys(
        cls, keys: Iterable[str], sample: Sample, settings: Iterable[str] = ()
    ) -> "Predictors":
        """The predictors that keys such as "rate:age" and "rate:group[T.b]" stand for."""
        wanted: dict[str, list[str]] = {}
        for name, term in (key.split(":", 1) for key in keys if ":" in key):
            wanted.setdefault(name, []).append(term)
        pieces, settings = {}, tuple(settings)
        for term in (term for terms in wanted.values() for term in terms if term != "intercept"):
            table = covariates_of(sample)
            pieces[term] = read_term(term, table.names, dict(table.coding.levels))
        codes = [piece.code for term in pieces.values() for piece in term]
        pool = Pool([sample], [*(s for code in codes for s in expression(code).sources), *settings])
        built = rebuild(pieces, pool)
        designs = [
            Design(name, "intercept" in terms, tuple(built[t] for t in terms if t in built))
            for name, terms in wanted.items()
        ]
        return cls._of(designs, settings, pool)

    @classmethod
    def _of(cls, designs: list[Design], settings: tuple[str, ...], pool: Pool) -> "Predictors":
        for name in settings:
            if name in pool.levels:
                raise ValueError(
                    f"the covariate {name!r} is text or a category; convert it to numbers"
                )
        meanings = {name: Term.plain(name) for name in pool.sources}
        for term in (term for design in designs for term in design.terms):
            if term.name == "intercept":
                raise ValueError(
                    "a predictor cannot be called 'intercept', which names the constant that is "
                    "added for you; remove or rename that column"
                )
            if meanings.setdefault(term.name, term) != term:
                raise ValueError(f"two different columns are called {term.name!r}; rename one")
        return cls(
            tuple(design for design in designs if design.terms),
            tuple(dict.fromkeys(settings)),
            pool.sources,
            tuple(pool.levels.items()),
            tuple(pool.factors.values()),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that have predictors."""
        return tuple(design.name for design in self.designs)

    def terms(self, name: str) -> tuple[str, ...]:
        """The encoded columns that act on a parameter, without its intercept."""
        return tuple(term.name for d in self.designs if d.name == name for term in d.terms)

    def has_intercept(self, name: str) -> bool:
        """Whether a parameter's linear predictor has a constant."""
        return all(design.has_intercept for design in self.designs if design.name == name)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """Every term and setting, in order of first use."""
        terms = [term.name for design in self.designs for term in design.terms]
        return tuple(dict.fromkeys([*terms, *self.settings]))

    def encode(self, sample: Sample) -> Sample:
        """The same rows, with the `sources` and the `columns` as their only covariates.

        A bad cell becomes NaN, for `faults` to report. The exception is an unseen level in one
        concrete data set, which is an error here, while its name is still known.
        """
        if not self.sources:
            return replace(sample, covariates=None, coding=None)
        table = covariates_of(sample)
        if table.coding.stamp == self._stamp:
            return sample
        given = {name: table.column(name) for name in self.sources}
        weights = sample.weights
        with usual_arithmetic():
            for gaps in map(is_absent, given.values() if table.coding.dropna else ()):
                if is_traced(gaps) or gaps.any():
                    weights = frequencies(sample) if weights is None else weights
                    weights = namespace(gaps, weights).where(gaps, 0.0, weights)
            columns = self._encoded(given, _used(weights), sample.lower.ndim == 1)
        arrays, coding = Covariates.of(columns, stamp=self._stamp)
        return replace(sample, weights=weights, covariates=arrays, coding=coding)

    def faults(self, sample: Sample) -> Iterator[Fault]:
        """The rules on the covariates of an encoded sample. Rows of zero weight are exempt."""
        remedy = "correct it, remove the row, or drop missing cells with Sample(..., dropna=True)"
        return self._faults(sample.covariates, _used(sample.weights), remedy)

    def slips(self) -> Iterator[tuple[Flag, str]]:
        """Columns of text that look like measurements, and that no formula calls categories."""
        declared = [expression(factor.code) for factor in self.factors]
        meant = {source for e in declared if e.is_categorical for source in e.sources}
        for name, levels in self.levels:
            numerals = sum(bool(_NUMERAL.fullmatch(v)) for v in levels if isinstance(v, str))
            if name not in meant and numerals > max(_FEW_LEVELS, len(levels) / 2):
                message = (
                    f"The covariate {name!r} is text, such as {listed(levels[:2])}, and has a "
                    f"slope for each of its {len(levels)} levels. Convert it to numbers, or if it "
                    "is a category, name it in C() in a formula."
                )
                yield True, message

    def encode_rows(self, rows: Frame) -> dict[str, Array]:
        """The `columns` for new rows: a frame, a dict of columns and scalars, or a pandas row."""
        if not is_frame(rows) and hasattr(rows, "to_dict"):
            rows = rows.to_dict()
        table, given = named_columns(rows), {}
        for name in self.sources:
            if name not in table:
                raise unknown_column(name, list(table))
            try:
                given[name] = read_column(table[name], name in dict(self.levels))
            except ValueError as error:
                raise ValueError(f"the covariate {name!r} {error}") from None
        arrays, coding = Covariates.of(given)
        shapes = {name: array.shape for name, array in arrays.items()}
        if len(set(shapes.values()) - {()}) > 1:
            raise ValueError(f"the covariates have the shapes {shapes}; give them one length")
        shape = max(shapes.values(), default=())
        whole = Covariates(
            {n: namespace(a).broadcast_to(a, shape) for n, a in arrays.items()}, coding
        )
        with usual_arithmetic():
            arrays, _ = Covariates.of(
                self._encoded({n: whole.column(n) for n in given}, True, True)
            )
        rules = self._faults(arrays, True, "give it a value")
        raise_first(rule for rule in rules if not is_traced(rule[:2]))
        return {name: namespace(arrays[name]).asarray(arrays[name]) for name in self.columns}

    def decode(self, sample: Sample, source: str) -> np.ndarray:
        """One of the `sources` of an encoded sample, as numbers or as the names of levels."""
        return cells_of(covariates_of(sample).column(source))

    @functools.cached_property
    def _stamp(self) -> str:
        """A mark for the samples that these predictors, or equal ones, have encoded."""
        return hashlib.sha256(repr(self).encode()).hexdigest()[:16]

    @functools.cached_property
    def _derived(self) -> tuple[Term, ...]:
        """The terms that are not simply one of the user's columns."""
        terms = (term for design in self.designs for term in design.terms)
        return tuple(dict.fromkeys(term for term in terms if term.name not in self.sources))

    def _encoded(
        self, given: Mapping[str, Covariate], used: Flag, names_unseen: bool
    ) -> dict[str, Covariate]:
        """The sources in the fitted coding, and the terms that are derived from them."""
        sources: dict[str, Covariate] = {}
        for name, column in given.items():
            if (levels := dict(self.levels).get(name)) is not None:
                codes = codes_in(levels, column)
                if names_unseen and not is_traced((codes, used)):
                    _refuse_unseen(name, column, (codes == UNSEEN) & used, levels)
                sources[name] = Text(codes, levels)
            elif isinstance(column, Text):
                raise ValueError(
                    f"the covariate {name!r} is text here, such as {listed(column.levels[:1])}, "
                    "but the model was fitted to numbers; convert it"
                )
            else:
                sources[name] = finite_or_nan(column)
        shielded = {name: _shielded(column, used) for name, column in sources.items()}
        needed = {code for term in self._derived for code, _ in term.parts}
        values = {f.code: f.evaluate(shielded) for f in self.factors if f.code in needed}
        return sources | {term.name: term.evaluate(values) for term in self._derived}

    def _faults(self, arrays: Mapping[str, Any], used: Flag, remedy: str) -> Iterator[Fault]:
        """Sources come before terms, so that a row's error names the first cause."""
        levels, blank = dict(self.levels), np.array(np.nan)
        for name in self.sources:
            column, subject = arrays[name], f"the {name!r} value"
            if name in levels:
                missing = is_absent(Text(column, levels[name]))
                yield Fault(missing & used, blank, subject, f"is missing; {remedy}")
                yield Fault((column == UNSEEN) & used, blank, subject, _unseen(levels[name]))
            else:
                missing = column != column
                yield Fault(missing & used, column, subject, f"is missing or infinite; {remedy}")
        factors = {factor.code: factor for factor in self.factors}
        for term in self._derived:
            own = [factors[code] for code, _ in term.parts]
            read = {source for factor in own for source in expression(factor.code).sources}
            value, subject = blank, "the value"
            if len(read) == 1 and not read & set(levels):
                [source] = read
                value, subject = arrays[source], f"the {source!r} value"
            column = arrays[term.name]
            yield Fault((column != column) & used, value, subject, _undefined(term.name, own))


def sources_of(given: Given, known_columns: Iterable[Hashable]) -> tuple[str, ...]:
    """The columns that a `predictors=` dict reads; an error if one is not among those known."""
    known = list(map(str, known_columns))
    sources = dict.fromkeys(s for request in _requests(given).values() for s in request.sources)
    for name in sources:
        if name not in known:
            raise unknown_column(name, known)
    return tuple(sources)


def _requests(given: Given) -> dict[str, Request]:
    if not isinstance(given, Mapping):
        raise ValueError(
            f"predictors is {given!r}; give a dict from a parameter's name to a list of columns "
            "or a formula, such as {'mean': ['age']}"
        )
    return {name: Request.read(name, request) for name, request in given.items()}


def _used(weights: Array | None) -> Flag:
    return True if weights is None else weights != 0


def _shielded(column: Covariate, used: Flag) -> Covariate:
    """The column with no derivative in unused rows, where a term's own may be NaN."""
    if isinstance(column, Text) or used is True or not is_traced(column):
        return column
    return namespace(column).where(used, column, constant(column))


def _refuse_unseen(name: str, column: Covariate, unseen: Array, levels: Levels) -> None:
    if unseen.any():
        row = int(unseen.argmax())
        level = cells_of(column).item(row)
        raise RowError(f"the {name!r} value {level!r}", row, _unseen(levels))


def _unseen(levels: Levels) -> str:
    return f"is not one of the fitted levels {listed(levels)}; correct it, or remove the row"


def _undefined(term: str, factors: list[Factor]) -> str:
    """Why a term may have no value in a row whose cells are all present."""
    remedy = "remove the row, or change the formula"
    for factor in factors:
        formula = expression(factor.code)
        if formula.is_categorical:
            remedy = f"the fitted levels are {listed(factor.levels or ())}"
        elif "bs" in formula.transforms:
            remedy = "a spline ends with the fitted range, unless it has extrapolation='extend'"
    return f"gives the term {term!r} no finite value; {remedy}"
