"""Drawing new samples under the design of an observed one: its censoring, bins and window."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxmix._methods.bulk import Cells, is_bulky, table_drawer
from jaxmix._model.arrays import Array
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import holds_point_mass, log_terms
from jaxmix._model.draws import draw
from jaxmix._model.families.base import Family
from jaxmix._model.families.mixed import count_components
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample, frequencies, replace, upper_ends
from jaxmix._model.table import Rows

_SPARE_BINS = 32
Observe = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]
# Draws each unit's component and value, inside its window.
Drawer = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
Sizes = Callable[[np.random.Generator], np.ndarray]


def simulate(
    family: Family, params: Params, sample: Sample, rng: np.random.Generator
) -> Iterator[Sample]:
    """Endless samples from a mixture, each observed as `sample` was."""
    _check_whole_weights(sample)
    one_window = all(end.min() == end.max() for end in sample.truncation or ())
    if sample.kind == "grouped" and sample.labels is None and one_window:
        yield from _histograms(family, params, sample, rng)
    k, sample = count_components(family, params), snapped(sample)
    if is_bulky(frequencies(sample).sum(), sample.lower.size):
        rates = _label_rates(family, k, sample)
        yield from _tables(family, params, sample, _cells_of(sample), rates, rng)
    yield from unit_by_unit(family, k, functools.partial(_drawer, family, params), sample, rng)


def unit_by_unit(
    family: Family,
    k: int,
    drawer: Callable[[Sample], Drawer],
    sample: Sample,
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """The same with a row for each unit, whose values come from `drawer(units)`."""
    _check_whole_weights(sample)
    sample = snapped(sample)
    units, rates = _units(sample), _label_rates(family, k, sample)
    observe, values = _observer(units, _cells_of(sample)), drawer(units)
    while True:
        source, x = values(rng)
        lower, upper = observe(x, rng)
        labels = None
        if sample.labels is not None:
            labels = np.where(rng.random(source.size) < rates(source, lower, upper), source, -1)
        yield _with_rows(units, lower, upper, labels=labels)


def survival_steps(
    time: np.ndarray, ended: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan-Meier curve: the times at which it falls, and its value after each."""
    times, index = np.unique(time, return_inverse=True)
    ends = np.bincount(index, weights * ended, times.size)
    at_risk = np.cumsum(np.bincount(index, weights, times.size)[::-1])[::-1]
    if entry is not None:  # a unit that ends as it enters is at risk at that time
        first = np.minimum(np.searchsorted(times, entry, side="right"), index)
        at_risk -= weights.sum() - np.cumsum(np.bincount(first, weights, times.size))
    falls = ends > 0
    return times[falls], np.cumprod(1 - ends[falls] / at_risk[falls])


def snapped(sample: Sample) -> Sample:
    """The sample with interval ends that differ only by rounding error made equal."""
    if sample.upper is None:
        return sample
    ends, index = np.unique(np.stack([sample.lower, sample.upper]), return_inverse=True)
    with np.errstate(invalid="ignore"):
        apart = ~(np.diff(ends) < 1e-14 * np.abs(ends[np.isfinite(ends)]).max(initial=0))
    first = np.maximum.accumulate(np.append(0, apart * np.arange(1, ends.size)))
    lower, upper = ends[first][index].reshape(2, -1)
    return replace(sample, lower=lower, upper=upper)


def disjoint_cells(sample: Sample) -> np.ndarray | None:
    """The edges of the sample's intervals, if none overlaps another or an exact value."""
    lower, upper = sample.lower, upper_ends(sample)
    used = (frequencies(sample) > 0) | (sample.kind == "grouped")
    ranges = np.unique(np.stack([lower, upper], 1)[used & (lower < upper)], axis=0)
    edges = np.unique(ranges).astype(float)
    if (ranges[1:, 0] < ranges[:-1, 1]).any():
        return None
    exact = lower[used & (lower == upper)]
    inside = np.searchsorted(ranges[:, 0], exact) > np.searchsorted(ranges[:, 1], exact, "right")
    return None if inside.any() else edges


def is_right_censored(sample: Sample) -> bool:
    """Whether every row is exact or open above."""
    upper = upper_ends(sample)
    return bool(((sample.lower == upper) | (upper == np.inf) | (frequencies(sample) == 0)).all())


def draw_inside(
    weight: Array, below: Array, mass: Array, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A component and a level of its CDF for each of `count` units.

    Each component has its weight, and its chances to fall below a unit's window and inside it.
    """
    share, below, mass = np.broadcast_arrays(np.cumsum(weight * mass, 0), below, mass)
    source = (rng.random(count) * share[-1] > share[:-1]).sum(0)
    place = source, np.arange(count) % mass.shape[1]
    return source, np.clip(below[place] + mass[place] * rng.random(count), 1e-300, 1 - 2**-53)


def _check_whole_weights(sample: Sample) -> None:
    if (frequencies(sample) % 1).any():
        raise ValueError("drawing from the model needs whole-number weights")


def _cells_of(sample: Sample) -> np.ndarray | None:
    """`disjoint_cells`, for a sample whose design can be told."""
    edges = disjoint_cells(sample)
    if edges is None and not is_right_censored(sample):
        raise ValueError(
            "overlapping intervals do not reveal the inspection times, so new data cannot be "
            "drawn from the model; use the nonparametric bootstrap"
        )
    return edges


def _histograms(
    family: Family, params: Params, bins: Sample, rng: np.random.Generator
) -> Iterator[Sample]:
    """Counts in the same bins. Draws beyond a closed end get further bins of its width."""
    edges = np.append(bins.lower, bins.upper[-1]).astype(float)
    steps = np.arange(1, _SPARE_BINS + 1)
    below = edges[0] - (edges[1] - edges[0]) * steps if np.isfinite(edges[:2]).all() else []
    above = edges[-1] + (edges[-1] - edges[-2]) * steps if np.isfinite(edges[-2:]).all() else []
    wide = np.unique(np.concatenate([[-np.inf], below, edges, above, [np.inf]]))
    window = None if bins.truncation is None else tuple(end[0] for end in bins.truncation)
    seen = np.clip(wide, *(window or (None, np.inf)))
    rows = Rows(seen[:-1], seen[1:], None, None)
    terms = log_terms(family, params, rows, find_reach(family, seen))
    chances = np.where(seen[:-1] < seen[1:], params["weight"] @ np.exp(terms), 0.0)
    own = np.searchsorted(wide, edges[[0, -2]])
    while True:
        counts = rng.multinomial(int(bins.weights.sum()), chances / chances.sum())
        used = np.append(np.flatnonzero(counts), own)
        first, last = used.min(), used.max() + 1
        yield Sample.grouped(wide[first : last + 1], counts[first:last], truncation=window)


def _tables(
    family: Family,
    params: Params,
    sample: Sample,
    edges: np.ndarray | None,
    rates: Callable[..., np.ndarray],
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """The same samples as unit by unit, but as frequency tables; none if that is no cheaper."""
    used = frequencies(sample) > 0
    sample = jax.tree.map(lambda a: a[used], replace(sample, covariates=None, coding=None))
    ends = np.array(sample.truncation or np.outer([-np.inf, np.inf], sample.weights), dtype=float)
    windows, window = np.unique(ends.T, axis=0, return_inverse=True)
    if len(windows) * sample.lower.size > sample.weights.sum():
        return
    if edges is None:
        cells, sizes = _censoring_cells(sample, windows, window.ravel())
    else:
        cells, sizes = _common_cells(sample, edges, windows, window.ravel())
    table = table_drawer(family, params, cells)
    while True:
        kind, source, lower, upper, weights = table(sizes(rng), rng)
        labels = None
        if sample.labels is not None:
            known = rng.binomial(weights, rates(source, lower, upper))
            labels = np.append(source, np.full(source.size, -1))
            weights = np.append(known, weights - known)
            kind, lower, upper = (np.tile(column, 2) for column in (kind, lower, upper))
        truncation = sample.truncation and (cells.start[kind, 0], cells.stop[kind, 0])
        yield _with_rows(
            sample, lower, upper, weights=weights, labels=labels, truncation=truncation
        )


def _common_cells(
    sample: Sample, edges: np.ndarray, windows: np.ndarray, window: np.ndarray
) -> tuple[Cells, Sizes]:
    """A kind of unit for each window, all with the same cells, and how many there are."""
    edges, hidden = _whole_line(sample, edges)
    totals = np.bincount(window, sample.weights).astype(np.int64)
    return Cells(edges[:-1], edges[1:], hidden, windows[:, :1], windows[:, 1:]), lambda _: totals


def _censoring_cells(
    sample: Sample, windows: np.ndarray, window: np.ndarray
) -> tuple[Cells, Sizes]:
    """A kind of unit for each window and censoring time, and a way to draw how many there are.

    This is the scheme of `_observer`, followed through the censoring times in turn.
    """
    time, weights, survived = sample.lower, sample.weights, sample.upper == np.inf
    times, remaining = survival_steps(time, survived, weights)
    hazards = np.append(1 - remaining / np.append(1.0, remaining[:-1]), 1.0)
    survivors, failures = counts = np.zeros((2, hazards.size, len(windows)), dtype=np.int64)
    np.add.at(
        counts, (1 - survived, np.searchsorted(times, time), window), weights.astype(np.int64)
    )

    def sizes(rng: np.random.Generator) -> np.ndarray:
        ended, waiting = np.zeros_like(survivors), np.zeros(len(windows), dtype=np.int64)
        for i, hazard in enumerate(hazards):
            ended[i] = rng.binomial(waiting + failures[i], hazard)
            waiting += failures[i] - ended[i]
        return (survivors + ended).ravel()

    cutoff = np.repeat(np.append(times, time.max()), len(windows))[:, None]
    lower, upper = np.minimum(cutoff, [-np.inf, np.inf]), np.maximum(cutoff, [-np.inf, np.inf])
    start, stop = np.hsplit(np.tile(windows, (hazards.size, 1)), 2)
    return Cells(lower, upper, np.array([False, True]), start, stop), sizes


def _whole_line(sample: Sample, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges that cover every value, and whether each cell hides the values in it."""
    exact = sample.lower == upper_ends(sample)
    edges = np.unique(np.concatenate([[-np.inf], edges, [np.inf]]))
    return edges, np.isin(edges[:-1], sample.lower[~exact]) | ~exact.any()


def _with_rows(sample: Sample, lower: np.ndarray, upper: np.ndarray, **columns: object) -> Sample:
    """New rows of the sample's kind."""
    kind = "intervals" if sample.kind == "grouped" else sample.kind
    ends = {"lower": lower, "upper": None if sample.upper is None else upper}
    return replace(sample, kind=kind, **ends, **columns)


def _units(sample: Sample) -> Sample:
    """The sample with a row per unit."""
    counts = frequencies(sample)
    units = jax.tree.map(lambda a: np.repeat(a, counts.astype(int)), sample)
    return replace(units, weights=None)


def _drawer(family: Family, params: Params, units: Sample) -> Drawer:
    n, weight = units.lower.size, np.asarray(params["weight"])
    below, mass = np.zeros((weight.size, 1)), np.ones((weight.size, 1))
    if units.truncation is not None:
        start, stop = (end.astype(float) for end in units.truncation)
        reach = find_reach(family, (start, stop))
        mass = np.exp(log_terms(family, params, Rows(start, stop, None, None), reach))
        before = Rows(np.full(n, -np.inf), start, None, None)
        below = np.exp(log_terms(family, params, before, reach))

    def values(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        source, p = draw_inside(weight[:, None], below, mass, n, rng)
        return source, draw(family, params, source, p)

    return values


def _observer(units: Sample, edges: np.ndarray | None) -> Observe:
    """Turns true values into rows."""
    lower, upper = units.lower, upper_ends(units)
    exact = lower == upper
    if edges is not None:  # bins, detection limits, or one cut-off for all
        edges, hidden = _whole_line(units, edges)

        def to_cells(x: np.ndarray, _: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            cell = np.searchsorted(edges, x) - 1
            lower, upper = np.where(hidden[cell], (edges[cell], edges[cell + 1]), x)
            return lower, upper

        return to_cells
    # Davison and Hinkley's conditional scheme: a survivor keeps its censoring time, and a
    # failure draws a later one from the Kaplan-Meier estimate of the censoring times.
    times, remaining = survival_steps(lower, ~exact, np.ones(lower.size))
    level = np.append(1.0, remaining)[np.searchsorted(times, lower)]
    times = np.append(times, lower.max())

    def censor(x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        later = times[np.searchsorted(-remaining, -level * rng.random(x.size))]
        cutoff = np.where(exact, later, lower)
        return np.minimum(x, cutoff), np.where(x <= cutoff, x, np.inf)

    return censor


def _label_rates(family: Family, k: int, sample: Sample) -> Callable[..., np.ndarray]:
    """The chance that a unit is labelled, from its component and its row's ends.

    Rows that look alike are labelled as often as in the sample, whatever their component, as
    the likelihood assumes. The point mass is named only if the sample names it.
    """
    labels = np.full(sample.lower.size, -1) if sample.labels is None else sample.labels
    weights, point_mass = frequencies(sample), k
    named = bool(weights[labels == point_mass].any())

    def look(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.where(named & holds_point_mass(family, lower, upper), 2, upper == np.inf)

    looks = look(sample.lower, upper_ends(sample))
    known, total = (np.bincount(looks, w, 3) for w in (weights * (labels >= 0), weights))
    rates = known / np.maximum(total, 1)
    return lambda source, lower, upper: rates[look(lower, upper)] * (named | (source != point_mass))
