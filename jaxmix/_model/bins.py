"""From bounds as they are written to intervals (lower, upper], which differ for counts.

The count 5+ is (4, inf), and the lifetime 5+ is (5, inf). A sample is built before its family is
known, so it carries both readings until `Labelling.code` chooses one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Fault, raise_first
from jaxmix._model.notations import WRITTEN, Form, is_written

ENDS = ("upper", "lower", "both", "floored")
GAPS = (
    "Each bin starts one step after the one before it ends, as in 10-19 and 20-29, so the bins "
    "seem to hold both their ends. Here a bin is (lower, upper], and the gaps are taken to be "
    "empty. Give ends='both' for counts or rounded values, or ends='floored' for values that were "
    "rounded down, such as ages. If the gaps are real, add them as bins of weight 0."
)
_GAPPED, _SHARED, _OVERTAKEN = 1, 2, 4  # the doubts about a row, as bits
_STEPS = 10.0 ** -np.arange(7)  # the last digits to which ends may have been written
_SLACK = 1e-6  # of a step, by which a decimal fraction may miss in binary
_EVEN_GAPS = 4  # between values on a coarser grid; chance would hardly leave so many
_INSPECTED = 4096  # rows show a layout of bins; sorting millions would slow every fit


class Intervals(NamedTuple):
    """The ends for measurements; and those for counts, with the doubts about each row."""

    lower: Array
    upper: Any  # None when every row is exact
    if_counts: tuple[Array, Array, Array] | None


def between(lower: Array, upper: Array) -> np.ndarray:
    """Two columns of ends as one of ranges."""
    if is_traced((lower, upper)):
        raise ValueError("ends= needs concrete data; build the Sample outside the traced function")
    lower, upper = np.broadcast_arrays(lower, upper)
    cells = np.empty(lower.shape, WRITTEN)
    cells["lower"], cells["upper"] = lower, upper
    cells["form"] = np.where(lower == upper, Form.EXACT, Form.RANGE)
    return cells


def to_intervals(values: Array, ends: str | None) -> Intervals:
    """Both readings of a column. `ends` says which of its ends a range holds."""
    if ends is not None and ends not in ENDS:
        raise ValueError(f"ends is {ends!r}; it must be one of {ENDS}")
    cells = np.asarray(values) if is_written(values) else between(values, values)
    lower, upper, form = cells["lower"].copy(), cells["upper"].copy(), cells["form"]
    is_range = (form == Form.RANGE) & (lower < upper)
    # A range or a plus is first taken to hold its ends, as counts are usually written.
    open_below = (form == Form.ABOVE) | ((is_range | (form == Form.PLUS)) & (ends == "upper"))
    open_above = (form == Form.BELOW) | (is_range & (ends == "lower"))
    counts = (
        np.where(lower >= upper, lower, np.where(open_below, lower, np.ceil(lower) - 1)),
        np.where(open_above, np.ceil(upper) - 1, upper),
    )
    doubts = _doubts(lower, upper, form) if ends is None else np.zeros(form.shape, np.int8)
    if ends in ("both", "floored"):
        step = _step(np.reshape([lower, upper], (1, -1)))[0]
        if np.isnan(step):
            raise ValueError(f"ends={ends!r} is for rounded values, but these have many decimals")
        _refuse_adjoining(lower[is_range], upper[is_range], ends)
        if not is_range.any():
            _refuse_wider_classes(lower[form == Form.EXACT], step, ends)
        below = step / 2 if ends == "both" else 0.0
        # Rounding again makes the ends of neighbours equal to the last bit.
        lower = np.round(lower + step * open_below - below, _STEPS.size)
        upper = np.round(upper - step * open_above + step - below, _STEPS.size)
    return Intervals(lower, upper, (*counts, doubts))


def doubt_faults(lower: Array, doubts: Array, discrete: bool) -> Iterator[Fault]:
    """Rows that have two readings, for counts or for measurements."""
    if not discrete:
        remedy = (
            "starts one step after the range below it ends; give ends='both' if values were "
            "rounded to the nearest, ends='floored' if they were rounded down, as ages are, or "
            "ends='upper' if the gaps are real"
        )
        yield Fault(doubts & _GAPPED > 0, lower, "the range from", remedy)
        return
    remedy = (
        "starts on a count at which another row ends; say which end a range holds, with "
        "ends='lower', ends='upper' or ends='both'"
    )
    yield Fault(doubts & _SHARED > 0, lower, "the range from", remedy)
    remedy = (
        "with a plus may or may not include that count, since other rows reach it; give "
        "ends='both' if it does, or ends='upper' if it means more than that"
    )
    yield Fault(doubts & _OVERTAKEN > 0, lower, "the count", remedy)


def survival_times(values: Array, event: Array) -> Array:
    """The times of a column that may mark survivors itself, if it agrees with the events."""
    if not is_written(values):
        return values
    time, is_open = values["lower"], values["upper"] == np.inf
    remedy = "is a range or an upper limit, so leave out the column of events"
    ranges = Fault((time < values["upper"]) & ~is_open, values["upper"], "the time up to", remedy)
    remedy = "is written as censored, but its status is a failure; correct one of them"
    clashes = [] if is_traced(event) else [Fault(is_open & (event == 1), time, "time", remedy)]
    raise_first([ranges, *clashes])
    return time.copy()


def has_gaps(lower: Array, upper: Array, discrete: bool) -> np.ndarray:
    """Whether each data set's rows are bins that stand one last digit apart."""
    stride = 1 + np.shape(lower)[-1] // _INSPECTED
    lower, upper = (np.atleast_2d(end)[:, ::stride].astype(float) for end in (lower, upper))
    order = np.lexsort((upper, lower))
    lower, upper = (np.take_along_axis(end, order, -1) for end in (lower, upper))
    with np.errstate(invalid="ignore"):
        steps = (lower[:, 1:] - upper[:, :-1]) / _step(np.hstack([lower, upper]))[:, None]
    is_new = ((lower[:, 1:] != lower[:, :-1]) | (upper[:, 1:] != upper[:, :-1])) & (steps == steps)
    is_bin = lower < upper
    # Exact measurements leave gaps anyway, whereas an exact count is a bin of its own.
    pairs = is_new & is_bin[:, 1:] & (discrete or is_bin[:, :-1])
    pairs &= discrete or np.isfinite(lower[:, :-1]) | np.isfinite(upper[:, 1:])
    close = (pairs & (np.abs(steps - 1) < _SLACK)).sum(-1)
    return (2 * close > pairs.sum(-1)) & ~(is_new & (steps < 1 - _SLACK)).any(-1)


def _doubts(lower: np.ndarray, upper: np.ndarray, form: np.ndarray) -> np.ndarray:
    closed = (form <= Form.RANGE) | (form == Form.AT_MOST)
    is_range = (form == Form.RANGE) & (lower < upper)
    tops = upper[closed & np.isfinite(upper)]
    shared = is_range & np.isin(lower, tops)
    overtaken = (form == Form.PLUS) & (lower <= tops.max(initial=-np.inf))
    is_bin = is_range | (form == Form.PLUS)
    bins = np.unique(np.stack([lower, upper], -1)[is_bin], axis=0)
    gapped = is_bin & (lower > lower[is_bin].min(initial=np.inf))
    gapped &= len(bins) > 1 and has_gaps(bins[:, 0], bins[:, 1], False)[0]
    return (_GAPPED * gapped + _SHARED * shared + _OVERTAKEN * overtaken).astype(np.int8)


def _step(ends: np.ndarray) -> np.ndarray:
    """The last digit to which each data set's ends are written; NaN if they are not rounded."""
    ends, step = np.where(np.isfinite(ends), ends, 0.0), np.full(len(ends), np.nan)
    for size in _STEPS:
        fits = (np.abs(ends / size - np.rint(ends / size)) < _SLACK).all(-1)
        step = np.where(np.isnan(step) & fits, size, step)
        if not np.isnan(step).any():
            break
    return step


def _refuse_wider_classes(values: np.ndarray, step: float, ends: str) -> None:
    """Single values such as 40, 45 and 50 stand for classes that are wider than a last digit."""
    gaps = np.diff(np.unique(np.rint(values[np.isfinite(values)] / step))).astype(np.int64)
    if (width := np.gcd.reduce(gaps)) > 1 and np.count_nonzero(gaps == width) >= _EVEN_GAPS:
        raise ValueError(
            f"the values are {width * step:g} apart, but ends={ends!r} would make classes only "
            f"{step:g} wide; give both ends of each class, with Sample.intervals"
        )


def _refuse_adjoining(lower: np.ndarray, upper: np.ndarray, ends: str) -> None:
    """The bins of a histogram cannot both hold the edge between them."""
    bins = np.unique(np.stack([lower, upper], -1), axis=0)
    if len(bins) > 1 and (bins[1:, 0] == bins[:-1, 1]).all():
        raise ValueError(
            f"with ends={ends!r}, two bins would hold {bins[1, 0]:g}; bins that adjoin take "
            "ends='lower' or ends='upper'"
        )
