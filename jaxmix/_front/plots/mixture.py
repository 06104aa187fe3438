"""A fitted mixture over its data: a histogram, counts, or a survival curve."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front.plots import Axes, new_axes
from jaxmix._inference.delta import Interval
from jaxmix._methods.design import disjoint_cells, is_right_censored, survival_steps
from jaxmix._model import distribution
from jaxmix._model.arrays import Array, take
from jaxmix._model.columns import Column
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Sample, frequencies, replace, upper_ends
from jaxmix._model.status import Status
from jaxmix._model.table import Rows

_POINTS = 512
_MOST_BARS = 80
_TAIL = 0.002  # of a distribution, that is left out at each end
_BARS: dict[str, Any] = {"color": "0.85", "edgecolor": "white", "linewidth": 0.5}
_TOTAL: dict[str, Any] = {"color": "0.1", "linewidth": 1.6}


class Fitted(NamedTuple):
    """What a picture needs to know of a fit."""

    family: Family
    params: Params
    names: list[str]  # of the components
    title: str
    status: Status
    sf: Callable[[Column], Array]
    sf_band: Callable[[np.ndarray], Interval]

    def labels(self, weights: Array | None = None) -> list[str]:
        """For each component in a legend, with its share."""
        pairs = zip(self.names, self.params["weight"] if weights is None else weights, strict=True)
        return [plain(f"{name} ({100 * weight:.3g}%)").lstrip("_") for name, weight in pairs]


def plot_mixture(fit: Fitted, sample: Sample, ax: Axes | None = None) -> Axes:
    """Draw whichever picture suits the fit's data, and return the axes."""
    sample = jax.tree.map(np.asarray, sample)
    sample = replace(sample, weights=frequencies(sample), upper=upper_ends(sample))
    sample = take(sample, sample.weights > 0)
    exact = sample.lower == sample.upper
    closed = np.isfinite(sample.upper - sample.lower)
    start, stop = _window(sample)
    one_window = start.min() == start.max() and stop.min() == stop.max()
    cells = disjoint_cells(sample) if one_window and sample.kind != "censored" else None
    ax = new_axes(ax)
    if exact.all() and sample.kind != "censored":
        (_counts if fit.family.discrete else _histogram)(ax, fit, sample, None)
    elif cells is not None and fit.family.discrete:
        _counts(ax, fit, sample, cells)
    elif cells is not None and closed.sum() > 1 and not exact.any():
        _histogram(ax, fit, sample, cells)
    else:
        _survival(ax, fit, sample)
    return finish(ax, fit, sample.name or ("time" if sample.kind == "censored" else "value"))


def plot_curve(
    fit: Fitted, quantile: Callable[[Column], Array], name: str | None, ax: Axes | None
) -> Axes:
    """Draw a mixture that has no data: its density, or its probabilities, with its components."""
    seen = 1 - fit.params["weight"][-1] * distribution.is_cured(fit.family, fit.params)
    low, high = quantile(seen * np.array([_TAIL, 1 - _TAIL]))
    x, style = np.linspace(low, high, _POINTS + 2)[1:-1], "-"
    if fit.family.discrete:
        x, style = np.arange(low, high + 1, (high - low) // _POINTS + 1), ".-"
    ax, parts = new_axes(ax), _parts(fit, x, None)
    ax.plot(x, parts.sum(0), style, label="mixture", **_TOTAL)
    for j, part in enumerate(parts if len(parts) > 1 else []):
        ax.plot(x, part, style, color=f"C{j}", linewidth=1.2, label=fit.labels()[j])
    ax.set(ylabel="probability" if fit.family.discrete else "density", ylim=(0, None))
    return finish(ax, fit, name or "value")


def finish(ax: Axes, fit: Fitted, xlabel: str) -> Axes:
    """Add the title and the legend."""
    ax.set_title(plain(fit.title + (f"\n{fit.status.name}" if fit.status else "")))
    ax.set_xlabel(plain(xlabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax


def turnbull(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's (1976) nonparametric survival curve within the window, at each interval end."""
    start, stop = _window(sample)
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


def _histogram(ax: Axes, fit: Fitted, sample: Sample, cells: np.ndarray | None) -> None:
    """The density of the data under each weighted component and their sum."""
    total, is_zero = sample.weights.sum(), (sample.lower == 0) & (sample.upper == 0)
    measured = take(sample, ~(is_zero & fit.family._zero_mass))  # a point mass has no density
    edges = _bins(measured) if cells is None else cells[np.isfinite(cells)]
    observed, widths = _tally(measured, edges), np.diff(edges)
    label = _data_label("data", measured.weights.sum() - observed.sum())
    ax.bar(edges[:-1], observed / total / widths, widths, align="edge", label=label, **_BARS)
    margin = 0.04 * (edges[-1] - edges[0])
    low, high = np.clip([edges[0] - margin, edges[-1] + margin], *fit.family.support)
    x = np.linspace(low, high, _POINTS + 2)[1:-1]
    parts = _parts(fit, x, None) * _exposure(fit, sample, x) / total
    ax.plot(x, parts.sum(0), label="mixture", **_TOTAL)
    drawn = parts[: len(parts) - distribution.has_point_mass(fit.family, fit.params)]
    for j, part in enumerate(drawn if len(parts) > 1 else []):
        ax.plot(x, part, color=f"C{j}", linewidth=1.2, label=fit.labels()[j])
        ax.fill_between(x, part, color=f"C{j}", alpha=0.15, linewidth=0)
    if fit.family._zero_mass:
        ax.axvline(0, color=f"C{len(drawn)}", linestyle=":", label=fit.labels()[-1])
    tallest = (observed / total / widths).max()
    ax.set(ylabel="density", ylim=(0, min(ax.get_ylim()[1], 2 * tallest)))


def _counts(ax: Axes, fit: Fitted, sample: Sample, cells: np.ndarray | None) -> None:
    """Observed against expected frequencies, for each count or each of the data's own cells."""
    from matplotlib.ticker import MaxNLocator

    if cells is None:
        low, high = _range(sample)
        step = max(np.ceil((high - low + 1) / _MOST_BARS), 1)
        edges = np.arange(low - 1, high + step, step)
    else:
        values = sample.lower[sample.lower == sample.upper]
        edges = np.unique(np.floor(np.concatenate([cells, values - 1, values])))
    observed, lower, upper = _tally(sample, edges), edges[:-1], edges[1:]
    if (upper - lower == 1).all():
        parts = _parts(fit, upper, None) * _exposure(fit, sample, upper)
    else:
        start, stop = _window(sample)
        inside = np.clip(edges, start.min(), stop.max())
        parts = _parts(fit, inside[:-1], inside[1:]) * _exposure(fit, sample, inside[1:])
    if cells is None:
        x, width = (lower + 1 + upper) / 2, upper - lower
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        x, width = np.arange(float(upper.size)), np.ones(upper.size)
        names = list(map(_cell_name, np.maximum(lower + 1, fit.family.support[0]), upper))
        every = 1 + x.size // 14
        ax.set_xticks(x[::every], names[::every])
    label = _data_label("observed", sample.weights.sum() - observed.sum())
    ax.bar(x, observed, width, label=label, **_BARS)
    ax.plot(x, parts.sum(0), "o-", markersize=4, label="expected", zorder=3, **_TOTAL)
    for j, part in enumerate(parts if len(parts) > 1 else []):
        ax.plot(x, part, ".-", color=f"C{j}", linewidth=1, label=fit.labels()[j])
    ax.set(ylabel="frequency", ylim=(0, None))


def _survival(ax: Axes, fit: Fitted, sample: Sample) -> None:
    """The fitted survival curve and its band, over a nonparametric estimate."""
    start, stop = _window(sample)
    ends = np.concatenate([sample.lower, sample.upper])
    ends = ends[np.isfinite(ends)]
    first = fit.family.support[0] if np.isfinite(fit.family.support[0]) else ends.min()
    x = np.linspace(max(min(first, ends.min()), start.min()), ends.max(), _POINTS)
    # Truncated data show only the shape within their window; the fit supplies the rest.
    top, bottom = 1.0, 0.0
    if sample.truncation is not None:
        top, bottom = fit.sf([start.min(), stop.max()]) * [1, stop.max() < np.inf]
    if is_right_censored(sample) and stop.min() == np.inf:
        entry = None if sample.truncation is None else start
        times, alive = survival_steps(sample.lower, sample.upper < np.inf, sample.weights, entry)
        alive = np.concatenate([[1.0], alive, alive[-1:]])
        times = np.concatenate([x[:1], times, x[-1:]])
        ax.step(times, top * alive, where="post", label="Kaplan-Meier", **_TOTAL)
    else:
        times, alive = turnbull(sample)
        seen = np.isfinite(times)
        ax.plot(times[seen], bottom + (top - bottom) * alive[seen], label="Turnbull", **_TOTAL)
    band = fit.sf_band(x)
    ax.plot(x, band.value, color="C0", linewidth=1.8, label="mixture")
    if np.isfinite(band.lower).sum() > 1:
        label = "95% band, may be too narrow" if fit.status else "95% band"
        ax.fill_between(x, band.lower, band.upper, alpha=0.2, linewidth=0, label=label)
    lowest = ax.dataLim.ymin  # rare failures would be invisible on a scale from zero
    ax.set(ylabel="survival", ylim=(0, 1.02) if lowest < 0.5 else None)


def _window(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    everywhere = np.full(sample.lower.shape, np.inf)
    return sample.truncation or (-everywhere, everywhere)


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


def _parts(fit: Fitted, lower: np.ndarray, upper: np.ndarray | None) -> np.ndarray:
    """Each component's weighted density at values, or its weighted mass in cells."""
    rows = Rows(lower.astype(float), upper, None, None)
    reach = 0 if upper is None else find_reach(fit.family, upper)
    terms = functools.partial(distribution.log_terms, fit.family, reach=reach)
    return fit.params["weight"][:, None] * np.exp(evaluate(terms, fit.params, rows))


def _range(sample: Sample) -> tuple[float, float]:
    """The span of exact values, without any so far out that they would hide the rest."""
    x = sample.lower
    low, high = np.quantile(x, [0.1, 0.9], weights=sample.weights, method="inverted_cdf")
    near = x[np.abs(x - (low + high) / 2) <= (8 * (high - low) or np.inf)]
    return float(near.min()), float(near.max())


def _bins(sample: Sample) -> np.ndarray:
    """Even bins. For rounded data each holds the same number of possible values."""
    low, high = _range(sample)
    count = np.clip(2.5 * sample.weights.sum() ** 0.4, 8, _MOST_BARS)
    gaps = np.diff(np.unique(sample.lower))
    step, width = gaps.min(initial=high - low or 1.0), (high - low) / count
    if step > width / 20 and np.allclose(gaps / step, np.round(gaps / step), 0, 0.01):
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


def plain(text: str) -> str:
    """User text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
