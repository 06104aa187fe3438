"""The rules that a sample obeys whatever the model, and what to tell a user who breaks one."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from jaxmix._model.arrays import Array, Flag
from jaxmix._model.columns import Fault, raise_first, weight_faults
from jaxmix._model.notices import warn

MISSING = "is missing; remove the row, or build the Sample with dropna=True"
_NO_EDGE = "is missing; an open end is inf, or -inf below"


class Columns(Protocol):
    """The fields of a `Sample` that the rules read."""

    kind: str
    lower: Any
    upper: Any
    weights: Any
    labels: Any
    truncation: Any


def label_faults(sample: Columns, k: int) -> Iterator[Fault]:
    """The rule that a label is one of k components."""
    if sample.labels is not None:
        remedy = f"is not one of the {k} components; labels count from 0, with -1 for unknown"
        yield Fault((sample.labels >= k) | (sample.labels < -1), sample.labels, "label", remedy)


def check(sample: Columns) -> None:
    """Raise a ValueError if one concrete data set is malformed."""
    if sample.lower.size == 0:
        raise ValueError("the data are empty; give at least one observation")
    raise_first(faults(sample))
    if sample.weights is not None and not sample.weights.any():
        raise ValueError("every weight is zero; give at least one observation a positive weight")


def faults(sample: Columns) -> Iterator[Fault]:
    """The rules that every sample obeys. Rows of zero weight are exempt."""
    lower, used = sample.lower, True
    upper = lower if sample.upper is None else sample.upper
    if (weights := sample.weights) is not None:
        used = weights != 0
        yield from weight_faults(weights, MISSING)
    subject = {"exact": "value", "censored": "time"}.get(sample.kind, "lower end")
    if sample.upper is not None:
        yield from gap_faults(sample.kind, lower, upper, used)
    if lower.dtype.kind == "f":
        yield Fault((lower != lower) & used, lower, subject, MISSING)
        infinite = (lower == np.inf) | (upper == -np.inf)
        yield Fault(infinite & used, lower, subject, "is not finite; remove or censor it")
    if sample.upper is not None:
        yield Fault((upper != upper) & used, upper, "upper end", MISSING)
        if sample.kind == "grouped":
            yield Fault(
                upper <= lower, upper, "edge", "is not above the one before; sort the edges"
            )
        yield Fault((upper < lower) & used, upper, "upper end", "is below its lower end")
    if sample.truncation is not None:
        start, stop = sample.truncation
        for end in (start, stop):
            yield Fault((end != end) & used, end, "truncation", _NO_EDGE)
        yield Fault(~(start < stop) & used, start, "truncation", "must be below its upper end")
        touches = (lower < upper) & ((upper == start) | (lower == stop))
        outside = (upper < start) | (lower > stop) | touches
        yield Fault(outside & used, lower, subject, "is outside the truncation window")


def gap_faults(kind: str, lower: Array, upper: Array, used: Flag = True) -> Iterator[Fault]:
    """Missing ends that probably stand for censoring, so that their rows must not be dropped."""
    if kind == "grouped":
        yield from (Fault((end != end) & used, end, "edge", _NO_EDGE) for end in (lower, upper))
    elif kind == "intervals":
        no_lower, no_upper = lower != lower, upper != upper
        remedy = "is missing; an open end is {0}, so write {0} if the row is censored"
        yield Fault(no_lower & ~no_upper & used, lower, "lower end", remedy.format("-inf"))
        yield Fault(no_upper & ~no_lower & used, upper, "upper end", remedy.format("inf"))
    elif kind == "censored":
        remedy = "is missing; give a survivor the time at which it was last seen"
        yield Fault((lower != lower) & (upper == np.inf) & used, lower, "time", remedy)


def warn_if_censored_rows_go(kind: str, lower: Array, upper: Array, used: Flag = True) -> None:
    """Warn that dropna=True is about to delete rows that may be censored."""
    count = sum(np.count_nonzero(fault.where) for fault in gap_faults(kind, lower, upper, used))
    if count:
        advice = "a survivor needs the time at which it was last seen"
        advice = advice if kind == "censored" else "an open end is inf, or -inf below"
        warn(
            f"dropna=True drops {count} row(s) that may be censored, which biases a fit; {advice}."
        )
