"""`Sample`: observations of any kind, with their weights, labels and window."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.bins import Intervals, between, doubt_faults, survival_times, to_intervals
from jaxmix._model.columns import (
    Column,
    Fault,
    Frame,
    column_name,
    raise_first,
    to_labels,
    to_numbers,
)
from jaxmix._model.covariates import Coding, Covariates, read_covariates
from jaxmix._model.events import unclear
from jaxmix._model.modes import in_numpy
from jaxmix._model.notations import is_written
from jaxmix._model.notices import warn
from jaxmix._model.sample_rules import MISSING, check, warn_if_censored_rows_go
from jaxmix._model.text_columns import Codes, read_events, to_values
from jaxmix._model.vectors import Vectors, read_vectors

Window: TypeAlias = Sequence[Column | None] | Array  # (lower, upper); an end of None is open

_ARRAYS = ("lower", "upper", "weights", "labels", "truncation", "if_counts", "covariates")
_STATIC = ("kind", "classes", "name", "coding")


@jax.tree_util.register_pytree_node_class
class Sample:
    """Exact observations; see `censored`, `intervals`, `grouped` and `vectors` for other kinds.

    Every row is an interval (lower, upper], and equal ends mean an exact value. Arrays with
    two axes hold one data set per row, for the functions that fit batches.

    Args:
        values: The observations. Text may hold bounds: "500+", ">500", "<0.05" or "10-20".
        weights: Frequencies: a weight of 3 counts the row three times.
        labels: The component each row is known to come from: integers from 0 with -1 for
            unknown, or names with a missing value for unknown.
        truncation: The window (lower, upper] in which the mixture could be seen. Each end is
            a number, or an array with an entry per row for delayed entry.
        covariates: A frame or a dict of columns, with an entry per row, for a model's
            `predictors`. Columns that no model uses may hold anything. The attribute of this
            name is a dict of arrays, in which text has become integer codes.
        dropna: Drop the rows with a missing value, where the default is an error. A missing
            covariate drops its row only from a model that uses it.
        ends: Which of its ends a range holds: "upper", "lower", "both" for counts or rounded
            values, or "floored" for values that were rounded down.

    Example:
        >>> jm.Sample([0, 1, 2], weights=[30, 12, 3])
        Sample(exact, shape=(3,))
    """

    lower: Any
    upper: Any  # None when every row is exact
    weights: Any
    labels: Any
    truncation: Any
    kind: str
    classes: tuple[str, ...] | None
    name: str | None
    # A stored sample may lack these, so they have defaults.
    covariates: Any = None
    coding: Coding | None = None
    if_counts: Any = None  # other ends, until a family says whether written bounds are counts

    def __init__(
        self,
        values: Column,
        *,
        weights: Column | None = None,
        labels: Column | None = None,
        truncation: Window | None = None,
        covariates: Frame | None = None,
        dropna: bool = False,
        ends: str | None = None,
    ) -> None:
        table = read_covariates(covariates, values, dropna)
        name = column_name(values)
        values = to_values(values, name=name)
        kind, rows = "exact", Intervals(values, None, None)
        if is_written(values) or ends not in (None, "upper", "lower"):
            rows = to_intervals(values, ends)
            has_ranges = ((rows.lower < rows.upper) & (rows.upper < np.inf)).any()
            kind = "intervals" if has_ranges else "censored"
        self._build(kind, name, rows, weights, labels, truncation, table, dropna)

    @classmethod
    def censored(
        cls,
        time: Column,
        event: Column,
        *,
        weights: Column | None = None,
        labels: Column | None = None,
        truncation: Window | None = None,
        covariates: Frame | None = None,
        dropna: bool = False,
        failure: Codes | None = None,
    ) -> Self:
        """Lifetimes: `event` is true for a failure at `time`, false for survival beyond it.

        It may hold words such as "failed" and "suspended", or F and S. For other codes, `failure`
        gives the status of a failure, or a list of them, and every other row is censored.

        Example:
            >>> jm.Sample.censored([120, 340, 500], [True, True, False])
            Sample(censored, shape=(3,))
        """
        table, name = read_covariates(covariates, time, dropna), column_name(time)
        time = to_values(time, "time", name)
        event, _, doubt = read_events(event, column_name(event), failure)
        if doubt:  # no error, since ~table["censored"] keeps its name
            warn(f"In `event`, {doubt}.".replace("give the column as censored=NAME or ", ""))
        _check_length("event", event, time)
        time = survival_times(time, event)
        xp: ModuleType = jnp if is_traced((time, event)) else np
        invalid = xp.where(event == event, -np.inf, np.nan)  # only a missing event may be dropped
        upper = xp.where(event == 1, time, xp.where(event == 0, np.inf, invalid))
        if xp is np and upper.ndim == 1:
            bad = (event != 0) & (event != 1) & (event == event)
            missing = (event != event) & (not dropna)
            statuses = np.unique(event[event == event]) if bad.any() else ()
            raise_first(
                [
                    Fault(bad, event, "event", unclear(f"{code:g}" for code in statuses)),
                    Fault(missing, event, "event", MISSING),
                ]
            )
        sample = object.__new__(cls)
        rows = Intervals(time, upper, None)
        sample._build("censored", name, rows, weights, labels, truncation, table, dropna)
        return sample

    @classmethod
    def intervals(
        cls,
        lower: Column,
        upper: Column,
        *,
        weights: Column | None = None,
        labels: Column | None = None,
        truncation: Window | None = None,
        covariates: Frame | None = None,
        dropna: bool = False,
        ends: str | None = None,
    ) -> Self:
        """Values known to lie in (lower, upper]. Ends may be infinite; equal ends are exact.

        Bins such as 10 to 19 and 20 to 29 take `ends="both"`; see `Sample`.

        Example:
            >>> jm.Sample.intervals([0, 10, 20], [10, 10, np.inf])
            Sample(intervals, shape=(3,))
        """
        table = read_covariates(covariates, lower, dropna)
        lower, upper = to_numbers(lower, "lower end"), to_numbers(upper, "upper end")
        _check_length("upper", upper, lower)
        sample = object.__new__(cls)
        rows = Intervals(lower, upper, None)
        if ends not in (None, "upper"):
            rows = to_intervals(between(lower, upper), ends)
        sample._build("intervals", None, rows, weights, labels, truncation, table, dropna)
        return sample

    @classmethod
    def grouped(
        cls,
        edges: Column,
        counts: Column,
        *,
        labels: Column | None = None,
        truncation: Window | None = None,
        covariates: Frame | None = None,
    ) -> Self:
        """A histogram: `counts[i]` values in (edges[i], edges[i + 1]].

        Example:
            >>> jm.Sample.grouped([0, 10, 20, 30], [4, 9, 2])
            Sample(grouped, shape=(3,))
        """
        table = read_covariates(covariates, counts)
        edges, counts = to_numbers(edges, "edge"), to_numbers(counts, "count")
        if not (edges.ndim and counts.ndim and edges.shape[-1] == counts.shape[-1] + 1):
            raise ValueError(
                f"edges of shape {edges.shape} do not suit counts of shape {counts.shape}; "
                "give one more edge than counts"
            )
        sample = object.__new__(cls)
        rows = Intervals(edges[..., :-1], edges[..., 1:], None)
        sample._build("grouped", None, rows, counts, labels, truncation, table, False)
        return sample

    @staticmethod
    def vectors(
        x: Frame,
        *,
        weights: Column | None = None,
        labels: Column | None = None,
        incomplete: bool = False,
    ) -> Vectors:
        """Rows of several columns, for `MultivariateNormal`.

        Args:
            x: An array (rows, columns), a frame or a dict of columns. For `fit_many`, an array
                may have a first axis of data sets.
            weights: Frequencies.
            labels: The component of each row, where it is known.
            incomplete: Integrate missing cells out, where the default is an error. They are
                taken to be missing at random.

        Example:
            >>> jm.Sample.vectors([[1.0, 2.0], [3.0, np.nan]], incomplete=True)
            Sample(vectors, shape=(2, 2))
        """
        return read_vectors(x, weights, labels, incomplete)

    def _build(
        self,
        kind: str,
        name: str | None,
        rows: Intervals,
        weights: Any,
        labels: Any,
        truncation: Any,
        table: Covariates | None,
        dropna: bool,
    ) -> None:
        lower, upper, if_counts = rows
        if lower.ndim not in (1, 2):
            raise ValueError(f"the data have shape {lower.shape}; give one value per row")
        classes = None
        if weights is not None:
            weights = to_numbers(weights, "weight")
            _check_length("weights", weights, lower)
        if labels is not None:
            labels, classes = to_labels(labels)
            _check_length("labels", labels, lower)
        if truncation is not None:
            truncation = _window(truncation, lower)
        covariates, coding = table or (None, None)
        for key, column in (covariates or {}).items():
            _check_length(f"the covariate {key!r}", column, lower)
        arrays = lower, upper, weights, labels, truncation, if_counts
        xp: ModuleType = jnp if is_traced(arrays) else np
        shape = _common_shape((arrays, covariates))
        arrays = jax.tree.map(lambda a: xp.broadcast_to(a, shape), arrays)
        covariates = jax.tree.map(lambda a: namespace(a).broadcast_to(a, shape), covariates)
        fields = *arrays, covariates, kind, classes, name, coding
        vars(self).update(zip(_ARRAYS + _STATIC, fields, strict=True))
        if dropna:
            if xp is np:
                warn_if_censored_rows_go(kind, self.lower, self.upper, frequencies(self) != 0)
            missing = sum(a != a for a in jax.tree.leaves(arrays)) > 0
            vars(self)["weights"] = xp.where(missing, 0.0, frequencies(self))
            if xp is np and len(shape) == 1:
                kept = jax.tree.map(lambda a: a[~missing], (*arrays, covariates))
                vars(self).update(zip(_ARRAYS, kept, strict=True))
                if classes:
                    seen = tuple(classes[code] for code in np.unique(self.labels) if code >= 0)
                    vars(self).update(vars(recode(self, seen)))
        if xp is np and len(shape) == 1:
            check(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Sample cannot be changed; build a new one")

    def __repr__(self) -> str:
        return f"Sample({self.kind}, shape={np.shape(self.lower)})"

    def __getstate__(self) -> dict[str, object]:
        return jax.tree.map(in_numpy, vars(self))

    def tree_flatten(self) -> tuple[list[object], tuple[object, ...]]:
        return [getattr(self, name) for name in _ARRAYS], tuple(getattr(self, n) for n in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[object, ...], arrays: Iterable[object]) -> Self:
        sample = object.__new__(cls)
        vars(sample).update(zip(_ARRAYS + _STATIC, (*arrays, *static), strict=True))
        return sample


Observations: TypeAlias = Sample | Column  # one data set; a bare column means exact values
Batch: TypeAlias = Sample | Array | Iterable[Observations]  # a data set in each row or item


def as_sample(data: Observations) -> Sample:
    """One data set as a Sample; a bare array means exact values."""
    refuse_vectors(data)
    sample = data if isinstance(data, Sample) else Sample(data)
    if sample.lower.ndim != 1:
        raise ValueError(
            f"the data have shape {sample.lower.shape}; give one column of values. Several "
            "columns take MultivariateNormal(), and batches a function such as fit_many"
        )
    return sample


def refuse_vectors(data: object) -> None:
    """Raise a ValueError for vectors, where one column is wanted."""
    if isinstance(data, Vectors):
        raise ValueError("Sample.vectors holds several columns, which need MultivariateNormal()")


def replace(sample: Sample, **fields: object) -> Sample:
    """A copy with some fields changed, unchecked."""
    copy = object.__new__(Sample)
    vars(copy).update(vars(sample), **fields)
    return copy


def without_unused(sample: Sample) -> Sample:
    """The sample without its covariates, unless a model's predictors have encoded them."""
    if sample.coding is None or sample.coding.stamp:
        return sample
    return replace(sample, covariates=None, coding=None)


def settled(sample: Sample, discrete: bool) -> Sample:
    """The sample with any written bounds read as counts, or as measurements."""
    if sample.if_counts is None:
        return sample
    *ends, doubts = sample.if_counts
    lower, upper = ends if discrete else (sample.lower, sample.upper)
    rules = list(doubt_faults(sample.lower, doubts, discrete))
    if is_traced(doubts):
        lower = jnp.where(sum(rule.where for rule in rules) > 0, np.nan, lower)
    else:
        raise_first(rules)
    kind = "intervals" if discrete else sample.kind
    return replace(sample, lower=lower, upper=upper, kind=kind, if_counts=None)


def frequencies(sample: Sample) -> Any:
    """The weight of each row."""
    return np.ones(sample.lower.shape) if sample.weights is None else sample.weights


def upper_ends(sample: Sample) -> Any:
    """The upper end of each row."""
    return sample.lower if sample.upper is None else sample.upper


def tail_ends(sample: Sample) -> object:
    """A pytree of every end at which the likelihood needs a tail probability."""
    return None if sample.upper is None else (sample.lower, sample.upper), sample.truncation


def recode(sample: Sample, classes: tuple[str, ...]) -> Sample:
    """The sample with its named labels as positions in `classes`; others become unknown."""
    codes = [classes.index(name) if name in classes else -1 for name in sample.classes or ()]
    return replace(sample, labels=np.array([*codes, -1])[sample.labels], classes=classes)


def _check_length(name: str, column: Array, values: Array) -> None:
    if column.ndim not in (1, 2) or column.shape[-1:] != values.shape[-1:]:
        raise ValueError(
            f"{name} has shape {column.shape} but the data have shape {values.shape}; "
            "give one entry per row"
        )


def _common_shape(columns: object) -> tuple[int, ...]:
    shapes = {column.shape for column in jax.tree.leaves(columns)}
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"the columns have the shapes {sorted(shapes)}; give each the same number of data sets"
        ) from None


def _window(truncation: Window, values: Array) -> tuple[Array, Array]:
    if not hasattr(truncation, "__len__") or len(truncation) != 2:
        raise ValueError(f"truncation must be a pair (lower, upper), not {truncation!r}")
    start, stop = (
        to_numbers(default if end is None else end, "truncation")
        for end, default in zip(truncation, (-np.inf, np.inf), strict=True)
    )
    for end in (start, stop):
        if end.ndim:
            _check_length("truncation", end, values)
    return start, stop
