"""A mixture's cumulative curves and its hazard, each with its band, over the data's own."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxmix._front.plots import Axes, estimates
from jaxmix._front.plots.fitted import POINTS, Fitted, window
from jaxmix._inference.delta import Interval
from jaxmix._methods.design import is_right_censored
from jaxmix._model.sample import Sample

# The scale of probability on which each family is a straight line, and its inverse.
PAPERS = {
    "weibull": (lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z))),
    "lognormal": (ndtri, ndtr),
    "normal": (ndtri, ndtr),
}
_PERCENTS = 0.001, 0.01, 0.1, 1, 5, 10, 25, 50, 75, 90, 99, 99.9
_MOST_MARKS = 300  # more would merge into a bar
_EDGE = 1e-12  # keeps a probability of 0 or 1 on the paper


def cumulative(ax: Axes, fit: Fitted, sample: Sample, is_survival: bool) -> None:
    """Survival or the CDF, with each component's part of it and a mark for each censored row."""
    from matplotlib.ticker import AutoLocator

    def shown(alive: Any) -> Any:
        return alive if is_survival else 1 - alive

    x, found = _grid(ax, fit, sample), estimates.survival(fit, sample)
    times, alive = found.times, found.alive
    if found.is_steps:
        times = np.concatenate([x[:1], times, x[-1:]])
        alive = np.concatenate([[found.first], alive, alive[-1:] if alive.size else [found.first]])
    elif not is_survival:  # the data do not say how values lie under the lowest limit
        times, alive = (a[times > fit.family.support[0]] for a in (times, alive))
    if fit.shows_data:
        style = _data_style(fit, found.name) | {"drawstyle": "steps-post" * found.is_steps or None}
        ax.plot(times, shown(alive), linewidth=1.2, **style)
        _censoring(
            ax, fit, sample, lambda at: shown(alive[np.searchsorted(times, at, "right") - 1])
        )
    band = fit.band("sf", x)
    _with_band(ax, fit, x, Interval(*map(shown, band)))
    everywhere = np.full(x.shape, np.inf)
    parts = fit.parts(x, everywhere) if is_survival else fit.parts(-everywhere, x)
    for j, part in enumerate(parts if len(parts) > 1 and not fit.first_colour else []):
        ax.plot(x, part, **fit.component(j) | {"linestyle": "--"})
    # Rare failures would be invisible on a scale from zero.
    lowest = np.nanmin([*alive, *band.lower, *band.value])
    limits = (0, 1.02) if lowest < 0.5 else (lowest - 0.05 * (1 - lowest), 1.02 - 0.02 * lowest)
    limits = limits if is_survival or lowest < 0.5 else (0, 1.05 * (1 - lowest))
    if fit.first_colour:
        limits = min(limits[0], ax.get_ylim()[0]), max(limits[1], ax.get_ylim()[1])
    ax.set(ylabel="survival" if is_survival else "share at or below", ylim=limits)
    ax.set_yticks(
        [
            tick
            for tick in AutoLocator().tick_values(*limits)
            if limits[0] <= tick <= min(limits[1], 1)
        ]
    )


def probability(ax: Axes, fit: Fitted, sample: Sample, paper: str) -> None:
    """The CDF on a scale that makes one component a straight line, so that a mixture bends."""
    from matplotlib.ticker import NullLocator

    found, (forward, inverse) = estimates.survival(fit, sample), PAPERS[paper]
    before = np.append(found.first, found.alive[:-1])
    share = 1 - (found.alive + before) / 2 if found.is_steps else 1 - found.alive
    seen = (share > _EDGE) & (share < 1 - _EDGE) & (found.alive < before - _EDGE)
    seen &= (found.times > 0) | (paper == "normal")
    if not seen.any():
        raise ValueError("the data have no failure to put on a probability plot")
    ax.set_yscale("function", functions=(lambda p: forward(np.clip(p, _EDGE, 1 - _EDGE)), inverse))
    if fit.shows_data:
        style = _data_style(fit, "data") | {"markersize": 3.5, "zorder": 3}
        ax.plot(found.times[seen], share[seen], "o", **style)
    x = _grid(ax, fit, sample, found.times[seen].min())
    _with_band(ax, fit, x, fit.band("cdf", x))
    limits = inverse(forward(share[seen][[0, -1]]) + np.array([-0.6, 0.6]))
    if fit.first_colour:
        limits = min(limits[0], ax.get_ylim()[0]), max(limits[1], ax.get_ylim()[1])
    ax.set_yticks(np.array(_PERCENTS) / 100, [f"{percent:g}" for percent in _PERCENTS])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.grid(color="0.92")
    ax.set(ylabel=f"per cent at or below, on {paper.replace('wei', 'Wei')} paper", ylim=limits)


def hazard(ax: Axes, fit: Fitted, sample: Sample, bins: int | np.ndarray | None) -> None:
    """The hazard, over the rate of failure in bins where the data have exact times."""
    ends = sample.upper[np.isfinite(sample.upper)]
    x = _grid(ax, fit, sample, ends.min() if ends.size else None)
    x, rates = np.unique(x.round()) if fit.family.discrete else x, np.zeros(1)
    if (
        is_right_censored(sample)
        and (window(sample)[1] == np.inf).all()
        and not fit.family.discrete
    ):
        edges, rates = estimates.hazard(sample, bins)
        if fit.shows_data and rates.size:
            ax.stairs(rates, edges, baseline=None, **_data_style(fit, "failures per time at risk"))
    band = fit.band("hazard", x)
    _with_band(ax, fit, x, band)
    # A hazard may be infinite at the start, and its band wide at the end.
    top = 1.3 * max(rates.max(initial=0), np.nanquantile(np.append(band.value, 0), 0.95))
    ax.set(ylabel="hazard", ylim=(0, max(top, ax.get_ylim()[1] * bool(fit.first_colour)) or None))


def _grid(ax: Axes, fit: Fitted, sample: Sample, first: float | None = None) -> np.ndarray:
    """Points from `first`, or from where a unit could first be seen, to the last of the data."""
    ends, low = np.concatenate([sample.lower, sample.upper]), fit.family.support[0]
    ends = ends[np.isfinite(ends)]
    if ax.get_xscale() == "log":
        return np.geomspace(first or ends[ends > 0].min() / 1.5, ends.max(), POINTS)
    start = max(min(low, ends.min()) if np.isfinite(low) else ends.min(), window(sample)[0].min())
    return np.linspace(start if first is None else first, ends.max(), POINTS)


def _with_band(ax: Axes, fit: Fitted, x: np.ndarray, band: Interval) -> None:
    [line] = ax.plot(x, band.value, **fit.total())
    if np.isfinite(band.lower).sum() > 1:
        label = "95% band, may be too narrow" if fit.status else "95% band"
        style = {"color": line.get_color(), "alpha": 0.13, "linewidth": 0}
        is_said = label in ax.get_legend_handles_labels()[1]
        ax.fill_between(x, band.lower, band.upper, label=None if is_said else label, **style)


def _censoring(ax: Axes, fit: Fitted, sample: Sample, height: Any) -> None:
    """A tick for each survivor, and an arrowhead at each limit that values lay under."""
    is_below = (sample.lower <= fit.family.support[0]) & (sample.lower < sample.upper)
    for ends, marker, label in (
        (sample.lower[(sample.upper == np.inf) & (sample.lower > -np.inf)], "|", "censored"),
        (sample.upper[is_below & (sample.upper < np.inf)], "<", "under this limit"),
    ):
        if (ends := np.unique(ends)).size:
            ends = ends[:: -(-ends.size // _MOST_MARKS)]
            ax.plot(ends, height(ends), marker, markersize=6, **_data_style(fit, label))


def _data_style(fit: Fitted, label: str) -> dict[str, Any]:
    if fit.first_colour:
        return {"color": f"C{fit.first_colour}", "alpha": 0.6}
    return {"color": "0.5", "label": label}
