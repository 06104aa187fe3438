"""A mixture over the frequencies of its data: a histogram, or observed and expected counts."""

from typing import Any

import numpy as np

from jaxmix._front.plots import Axes
from jaxmix._front.plots.fitted import POINTS, Fitted, window
from jaxmix._model import distribution
from jaxmix._model.arrays import Array, take
from jaxmix._model.sample import Sample, replace

_MOST_BARS = 80
_BARS: dict[str, Any] = {"color": "0.85", "edgecolor": "white", "linewidth": 0.5}


def histogram(ax: Axes, fit: Fitted, sample: Sample, bins: np.ndarray | int | None) -> None:
    """The density of the data under each weighted component and their sum.

    On a logarithmic axis it is the density of the log, so that areas are still shares.
    """
    total, is_zero = sample.weights.sum(), (sample.lower == 0) & (sample.upper == 0)
    measured = take(sample, ~(is_zero & fit.family._zero_mass))  # a point mass has no density
    is_log = ax.get_xscale() == "log"
    scaled: Any = np.log10 if is_log else np.asarray
    if isinstance(bins, np.ndarray):
        edges = bins[np.isfinite(bins) & ((bins > 0) | (not is_log))]
    else:
        edges = _bins(replace(measured, lower=scaled(measured.lower)), bins)
        edges = 10**edges * np.linspace(1 - 1e-12, 1 + 1e-12, edges.size) if is_log else edges
    observed, ends = _tally(measured, edges), scaled(edges)
    heights = observed / total / np.diff(ends)
    _bars(ax, fit, edges, heights, _data_label("data", measured.weights.sum() - observed.sum()))
    margin = 0.04 * (ends[-1] - ends[0]) * np.array([-1, 1])
    view = 10 ** (ends[[0, -1]] + margin) if is_log else ends[[0, -1]] + margin
    low, high = np.clip(view, *fit.family.support)
    x = (np.geomspace if is_log else np.linspace)(low, high, POINTS + 2)[1:-1]
    parts = (
        fit.parts(x, None) * _exposure(fit, sample, x) / total * (x * np.log(10) if is_log else 1)
    )
    ax.plot(x, parts.sum(0), **fit.total())
    drawn = parts[: len(parts) - distribution.has_point_mass(fit.family, fit.params)]
    for j, part in enumerate(drawn if len(parts) > 1 else []):
        ax.plot(x, part, **fit.component(j))
        if not fit.first_colour:
            ax.fill_between(x, part, color=f"C{j}", alpha=0.15, linewidth=0)
    if fit.family._zero_mass and not is_log:
        ax.axvline(0, **fit.component(len(drawn)) | {"linestyle": ":"})
    # A spike would flatten everything else.
    top = 1.05 * max(heights.max(), np.fmin(parts.sum(0).max(), 2 * heights.max()))
    top = max(top, ax.get_ylim()[1]) if fit.first_colour else top
    ax.set(ylabel="density per decade" if is_log else "density", ylim=(0, top))


def _bars(ax: Axes, fit: Fitted, edges: np.ndarray, heights: np.ndarray, label: str) -> None:
    """The data: filled for the first fit on the axes, and in outline for a later one."""
    if not fit.first_colour:
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", label=label, **_BARS)
    elif fit.shows_data:
        ax.stairs(heights, edges, color=f"C{fit.first_colour}", alpha=0.6)


def counts(
    ax: Axes, fit: Fitted, sample: Sample, cells: np.ndarray | None, bins: int | None = None
) -> None:
    """Observed against expected frequencies, for each count or each of the data's own cells."""
    from matplotlib.ticker import MaxNLocator

    if cells is None:
        low, high = _range(sample)
        step = max(np.ceil((high - low + 1) / (bins or _MOST_BARS)), 1)
        edges = np.arange(low - 1, high + step, step)
    else:
        values = sample.lower[sample.lower == sample.upper]
        edges = np.unique(np.floor(np.concatenate([cells, values - 1, values])))
    observed, lower, upper = _tally(sample, edges), edges[:-1], edges[1:]
    if (upper - lower == 1).all():
        parts = fit.parts(upper, None) * _exposure(fit, sample, upper)
    else:
        start, stop = window(sample)
        inside = np.clip(edges, start.min(), stop.max())
        parts = fit.parts(inside[:-1], inside[1:]) * _exposure(fit, sample, inside[1:])
    if cells is None:
        x, width = (lower + 1 + upper) / 2, upper - lower
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        x, width = np.arange(float(upper.size)), np.ones(upper.size)
        names = list(map(_cell_name, np.maximum(lower + 1, fit.family.support[0]), upper))
        every = 1 + x.size // 14
        ax.set_xticks(x[::every], names[::every])
    label = _data_label("observed", sample.weights.sum() - observed.sum())
    _bars(ax, fit, np.append(x - width / 2, x[-1] + width[-1] / 2), observed, label)
    style = fit._replace(label="expected" if fit.label == "mixture" else fit.label).total()
    ax.plot(x, parts.sum(0), marker="o", markersize=4, zorder=3, **style)
    for j, part in enumerate(parts if len(parts) > 1 else []):
        ax.plot(x, part, marker=".", **fit.component(j))
    ax.set(ylabel="frequency", ylim=(0, 1.05 * ax.dataLim.ymax))


def _exposure(fit: Fitted, sample: Sample, x: np.ndarray) -> Array:
    """The number of units, seen or not, that a value at `x` would have been seen in."""
    if sample.truncation is None:
        return sample.weights.sum()
    start, stop = sample.truncation
    units = sample.weights / (fit.sf(start) - fit.sf(stop) * (stop < np.inf))

    def passed(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        return np.append(0.0, np.cumsum(units[order]))[np.searchsorted(ends[order], x)]

    return passed(start) - passed(stop)


def _range(sample: Sample) -> tuple[float, float]:
    """The span of exact values, without any so far out that they would hide the rest."""
    x = sample.lower
    low, high = np.quantile(x, [0.1, 0.9], weights=sample.weights, method="inverted_cdf")
    near = x[np.abs(x - (low + high) / 2) <= (8 * (high - low) or np.inf)]
    return float(near.min()), float(near.max())


def _bins(sample: Sample, wanted: int | None) -> np.ndarray:
    """Even bins. For rounded data each holds the same number of possible values."""
    low, high = _range(sample)
    count = wanted or np.clip(2.5 * sample.weights.sum() ** 0.4, 8, _MOST_BARS)
    gaps = np.diff(np.unique(sample.lower))
    step, width = gaps.min(initial=high - low or 1.0), (high - low) / count
    if (
        not wanted
        and step > width / 20
        and np.allclose(gaps / step, np.round(gaps / step), 0, 0.01)
    ):
        width = step * max(round(width / step), 1)
        return low - step / 2 + width * np.arange((high - low + step / 2) // width + 2)
    return np.linspace(np.nextafter(low, -np.inf), high, int(count) + 1)


def _tally(sample: Sample, edges: np.ndarray) -> np.ndarray:
    """The weight of the rows that end in each cell (edges[i], edges[i + 1]]."""
    return np.bincount(np.searchsorted(edges, sample.upper), sample.weights, edges.size + 1)[1:-1]


def _cell_name(first: float, last: float) -> str:
    if last == np.inf:
        return f"{first:.0f}+"
    return f"{last:.0f}" if first >= last else f"{first:.0f}-{last:.0f}"


def _data_label(name: str, left_out: float) -> str:
    return f"{name} ({left_out:.6g} more beyond the bars)" if left_out > 1e-6 else name
