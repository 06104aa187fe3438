"""The likelihood over the candidate splits, above the counts that they divide."""

from typing import Any

import numpy as np

from jaxmix._front.plots import new_axes

_MOST_BARS = 100


def draw_split(fit: Any, ax: Any) -> Any:
    """Draw one split. Each candidate sits midway between the two counts that it separates."""
    sample = fit._problem("a plot")[2]
    ax = new_axes(ax)
    values, weights = fit._estimator.prepare(sample)[:2]
    values, weights = values[weights > 0], weights[weights > 0]
    _draw_groups(ax, values, weights, fit.sizes)

    following = np.minimum(np.searchsorted(values, fit.candidates) + 1, values.size - 1)
    known = fit._estimator.sizes is not None
    places = fit.candidates if known else (fit.candidates + values[following]) / 2
    profile = np.where(np.isfinite(fit.profile), fit.profile, np.nan)
    marker = "o" if places.size <= _MOST_BARS else None
    name = "candidate splits" if fit.sizes.size == 2 else "best split, by its last cut"
    ax.plot(places, profile, color="black", marker=marker, markersize=3.5, lw=1.2, label=name)
    if places.size:
        best = places[np.nanargmax(profile)]
        ax.plot(best, fit.loglik, "*", color="C3", markersize=13, label="maximum")
    for index, b in enumerate(np.atleast_1d(fit.threshold)):
        ax.axvline(b, color="0.4", ls="--", lw=1, label=None if index else "threshold")
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.6 * (high - low), high)  # room for the bars
    ax.set_xlabel(fit._name("name") or "count", parse_math=False)
    ax.set(ylabel="classification log-likelihood", title=fit._title())
    ax.legend(frameon=False, fontsize="small")
    return ax


def _draw_groups(ax: Any, values: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> None:
    """A histogram along the foot of the axes, coloured by group."""
    width = np.ceil((values[-1] - values[0] + 1) / _MOST_BARS)
    bins = ((values - values[0]) // width).astype(int)
    centres = values[0] + (width - 1) / 2 + width * np.arange(bins[-1] + 1)
    ends, running = np.cumsum([0, *sizes]), np.cumsum([0, *weights])
    scale, bottom = 0.33 / np.bincount(bins, weights).max(), np.zeros(centres.size)
    for j, size in enumerate(sizes):
        heights = scale * np.bincount(bins, np.diff(running.clip(ends[j], ends[j + 1])))
        ax.bar(
            centres[heights > 0],
            heights[heights > 0],
            0.9 * width,
            bottom[heights > 0],
            alpha=0.6,
            label=f"population {j}: {size:.10g} counts",
            transform=ax.get_xaxis_transform(),
        )
        bottom += heights
    ax.set_xlim(centres[0] - 1.5 * width, centres[-1] + 1.5 * width)
