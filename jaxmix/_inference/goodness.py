"""Goodness of fit: observed against expected counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxmix._methods.design import disjoint_cells, is_right_censored, snapped
from jaxmix._model.arrays import Array
from jaxmix._model.columns import Column
from jaxmix._model.notices import warn
from jaxmix._model.sample import Sample, frequencies, upper_ends
from jaxmix._model.slips import SHARES, are_shares

Curve = Callable[[np.ndarray], Array]


class ChiSquare(NamedTuple):
    """Pearson's test, with the counts in each cell (edges[i], edges[i + 1]] after pooling."""

    statistic: float
    dof: int
    pvalue: float
    edges: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    def __repr__(self) -> str:
        cells = zip(self.edges, self.edges[1:], self.observed, self.expected, strict=False)
        lines = [f"  {f'{a:.4g} to {b:.4g}':>22}{o:>12.6g}{e:>12.1f}" for a, b, o, e in cells]
        title = f"chi-square {self.statistic:.2f} on {self.dof} d.f., P = {self.pvalue:.3g}"
        return "\n".join([title, f"  {'cell':>22}{'observed':>12}{'expected':>12}", *lines])


def chi_square(
    sample: Sample,
    log_sf: Curve,
    discrete: bool,
    n_params: int,
    edges: Column | None = None,
    min_expected: float = 5,
) -> ChiSquare:
    """Compare a sample with a fitted distribution, given by its log survival function.

    Labels are ignored. For lifetimes with staggered censoring or delayed entry,
    a cell's expected count is
    the hazard that the units at risk met in it (Hjort, 1990).
    """
    if are_shares(np.asarray(frequencies(sample)), sample.kind == "grouped"):
        warn(SHARES)
    sample = snapped(sample)
    used = frequencies(sample) > 0
    lower, upper, weights = sample.lower[used], upper_ends(sample)[used], frequencies(sample)[used]
    start, stop = (end[used] for end in sample.truncation or np.outer([-np.inf, np.inf], used + 1))
    cells = disjoint_cells(sample)
    by_hazard = cells is None or start.min() < start.max()
    staggered = is_right_censored(sample) and stop[0] == np.inf and not discrete
    if stop.min() < stop.max() or (by_hazard and not staggered):
        raise ValueError("overlapping intervals or windows do not fall into cells for a test")
    exact = lower == upper
    if edges is None:
        edges = _default_edges(lower[exact], weights[exact], None if by_hazard else cells)
    edges = np.asarray(edges, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("edges must be at least two increasing numbers")
    edges = np.unique(np.clip(edges, start.min(), stop[0]))
    counted = exact if by_hazard else np.ones(lower.size, dtype=bool)
    cell = np.maximum(np.searchsorted(edges, np.minimum(upper, stop)[counted]) - 1, 0)
    beyond = (cell >= edges.size - 1) | (discrete & (upper[counted] <= edges[0]))
    if beyond.any() or (np.maximum(lower, start)[counted] < edges[cell]).any():
        raise ValueError(
            "the cells (edges[i], edges[i + 1]] must cover the data, and cut no row's interval"
        )
    observed = np.bincount(cell, weights[counted], edges.size - 1)

    if by_hazard:
        hazard, entry, leave = -log_sf(edges), -log_sf(start), -log_sf(lower.astype(float))
        met = [weights @ (np.clip(level, entry, leave) - entry) for level in hazard]
        expected = np.diff(met)
    else:
        ends = np.exp(log_sf(np.array([start[0], stop[0]], dtype=float)))
        survival = np.exp(log_sf(edges))
        survival[-1] *= edges[-1] < np.inf  # a cured fraction lies in the last cell
        window = ends[0] - ends[1] * (stop[0] < np.inf)
        expected = -weights.sum() * np.diff(survival) / window
    keep = _pooled(expected, min_expected)
    observed, expected = (np.add.reduceat(counts, keep) for counts in (observed, expected))
    statistic = ((observed - expected) ** 2 / expected).sum()
    dof = keep.size - n_params - (not by_hazard)
    if dof < 1:
        warn(f"{keep.size} cells leave no degrees of freedom, so the test has no P value.")
    pvalue = chdtrc(dof, statistic) if dof > 0 else np.nan
    return ChiSquare(statistic, dof, pvalue, np.append(edges[keep], edges[-1]), observed, expected)


def _default_edges(x: np.ndarray, weights: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """The sample's own cells, and cuts between exact values that give about equal counts."""
    given = np.zeros(0) if cells is None else cells
    if not x.size:  # the end cells take the tails, where nothing was seen
        return np.concatenate([[-np.inf], given[1:-1], [np.inf]])
    values, index = np.unique(x, return_inverse=True)
    total = np.cumsum(np.bincount(index, weights))
    count = max(int(2 * total[-1] ** 0.4), 2)
    if values.size <= 2 * count:
        below = np.arange(values.size - 1)
    else:
        below = np.searchsorted(total, total[-1] * np.arange(1, count) / count)
        below = np.minimum(below, values.size - 2)
    cuts = (values[below] + values[below + 1]) / 2
    if given.size:  # no cut may fall inside one of the sample's own intervals
        cuts = cuts[
            np.searchsorted(given, values[below]) == np.searchsorted(given, values[below + 1])
        ]
    return np.unique(np.concatenate([[-np.inf], cuts, given, [np.inf]]))


def _pooled(expected: np.ndarray, least: float) -> np.ndarray:
    """The first cell of each pool; the last pool takes any remainder."""
    firsts, held = [0], 0.0
    for index, count in enumerate(expected):
        held += count
        if held >= least and held > 0:
            firsts.append(index + 1)
            held = 0.0
    return np.array(firsts[:-1] or [0])
