"""Estimates that assume no family, over which a fit is drawn."""

from typing import NamedTuple

import numpy as np

from jaxmix._front.plots.fitted import Fitted, window
from jaxmix._methods.design import is_right_censored, survival_steps
from jaxmix._model.sample import Sample, frequencies, upper_ends

_FAILURES_A_BIN, _MOST_BINS = 12, 20  # of a hazard; fewer failures give mostly noise


class Survival(NamedTuple):
    """A survival curve from the data alone."""

    name: str
    times: np.ndarray
    alive: np.ndarray  # just after each time
    first: float  # before them all
    is_steps: bool


def survival(fit: Fitted, sample: Sample) -> Survival:
    """Kaplan and Meier's curve, or Turnbull's if the data have other intervals."""
    start, stop = window(sample)
    # Truncated data show only the shape within their window; the fit supplies the rest.
    top, bottom = 1.0, 0.0
    if sample.truncation is not None:
        top, bottom = fit.sf([start.min(), stop.max()]) * [1, stop.max() < np.inf]
    if is_right_censored(sample) and stop.min() == np.inf:
        entry = None if sample.truncation is None else start
        times, alive = survival_steps(sample.lower, sample.upper < np.inf, sample.weights, entry)
        return Survival("Kaplan-Meier", times, top * alive, top, True)
    times, alive = turnbull(sample)
    seen = np.isfinite(times)
    return Survival("Turnbull", times[seen], bottom + (top - bottom) * alive[seen], top, False)


def hazard(sample: Sample, bins: int | np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The edges of bins with about equal failures, and the failures per unit of time at risk."""
    time, failures = sample.lower, sample.weights * (sample.upper < np.inf)
    edges = bins
    if not isinstance(edges, np.ndarray):
        count = edges or int(np.clip(failures.sum() // _FAILURES_A_BIN, 1, _MOST_BINS))
        levels = np.linspace(0, 1, count + 1)
        edges = np.unique(np.quantile(time, levels, weights=failures, method="inverted_cdf"))
    start = np.minimum(window(sample)[0], time)
    at_risk = [
        sample.weights @ (time.clip(low, high) - start.clip(low, high))
        for low, high in zip(edges[:-1], edges[1:], strict=True)
    ]
    found = np.bincount(np.searchsorted(edges, time), failures, edges.size + 1)[1:-1]
    return edges, found / np.where(found > 0, at_risk, 1.0)


def turnbull(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's (1976) nonparametric survival curve within the window, at each interval end."""
    start, stop = window(sample)
    upper = np.minimum(upper_ends(sample), stop)
    lower = np.minimum(np.maximum(sample.lower, start), np.nextafter(upper, -np.inf))
    ends = np.stack([lower, upper, np.minimum(start, lower), stop])
    edges, weights = np.unique(ends), frequencies(sample)
    low, high, first, last = np.searchsorted(edges, ends)

    def demand(below: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each cell, the sum of weight over probability for the ranges that hold it."""
        share = weights / np.maximum(below[high] - below[low], 1e-14)
        steps = np.bincount(low, share, edges.size) - np.bincount(high, share, edges.size)
        return np.cumsum(steps)[:-1]

    # Mass can lie only between a lower end and an upper end with no end in between.
    cell = np.arange(edges.size - 1)
    mass = np.isin(cell, np.append(low, last)) & np.isin(cell + 1, np.append(high, first))
    below = np.append(0.0, np.cumsum(mass)) / mass.sum()
    for _ in range(2000):
        ratio = demand(below, low, high) / np.maximum(demand(below, first, last), 1e-14)
        total = np.append(0.0, np.cumsum(np.diff(below) * ratio.clip(0)))
        below, before = total / total[-1], below
        if np.abs(below - before).max() < 1e-7:
            break
    return edges, 1 - below
